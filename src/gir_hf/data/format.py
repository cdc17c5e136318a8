"""A corpus on disk: shards of rows under data/, corpus.json, codebooks.safetensors and a card."""

from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Annotated

import numpy as np
import pyarrow as pa
from huggingface_hub import DatasetCardData
from pydantic import Field

from gir_hf.core.cards import Credits, read_credits, render
from gir_hf.core.files import atomic
from gir_hf.core.runs import SplitSize
from gir_hf.core.schemas import Count, PositiveCount, Schema, Stored
from gir_hf.data.integrity import Tally

FORMAT_VERSION = 1
RECORD = "corpus.json"
GEOMETRY = "codebooks.safetensors"
SPLITS = ("train", "validation")
FRAMES_PER_SHARD = 1 << 22
AUDIO_COLUMN = "audio"
SCHEMA = pa.schema(
    [
        ("id", pa.string()),  # the source file; a long file's rows share it
        ("group", pa.string()),  # what stays on one side of the split
        ("variant", pa.int16()),  # 0 for the audio as it is, more for augmented copies
        ("sampling_rate", pa.int32()),  # the source's
        ("frames", pa.int32()),
        ("codes", pa.list_(pa.int16())),  # flat, frame after frame, so that a crop is one slice
    ]
)


class Options(Schema):
    """The options of `gir tokenize` that shape a corpus. A job resumes only with those that it began with."""

    codebooks: PositiveCount | None = None  # None, until the job begins, for the codec's usual number
    validation: float = 0.1
    seed: int = 42
    split_by: str = "file"
    normalize: bool = False
    augment: Count = 0
    column: str = AUDIO_COLUMN
    subset: str | None = None
    split: str = "train"


class JobRecord(Stored):
    """What a corpus is made of. It is stored alone while the job runs."""

    NEWEST_VERSION = FORMAT_VERSION

    input: str  # a digest of the sources' names and sizes
    codec_fingerprint: str
    options: Options


class Problem(Schema):
    """What was wrong with one recording."""

    id: str
    reason: str


class Splits(Schema):
    """Both sides of a corpus."""

    train: SplitSize
    validation: SplitSize


class Checksums(Schema):
    """Of each split's rows, and of the file with the codebooks."""

    train: str
    validation: str
    codebooks: str


class CorpusRecord(JobRecord):
    """corpus.json. The fields with defaults came after the first release."""

    codec: str | None
    codec_revision: str | None
    num_codebooks: PositiveCount
    frame_rate: Annotated[float, Field(ge=0.01, le=1e6)]
    digest: str  # by which a run knows its data again
    splits: Splits
    skipped: list[Problem]
    damaged: list[Problem] = Field(default_factory=list)  # used, as far as they could be decoded
    input_content: str | None = None  # a digest of the sources' bytes
    checksums: Checksums | None = None
    held_out_by: str | None = None  # "file", where all the recordings were of one group


def corpus_card(record: CorpusRecord, *, name: str, suffix: str, credits: Credits | None = None) -> str:
    """The card of a corpus, which also tells `datasets` where the rows are. `suffix` is that of its shards."""
    credits = credits or read_credits(None)
    filled = [split for split in SPLITS if getattr(record.splits, split).rows]
    files = [{"split": split, "path": f"data/{split}-*.{suffix}"} for split in filled]
    # `datasets` finds its cache by the folder's name and by this, so it must differ from corpus to corpus.
    config = {"config_name": "default", "description": f"corpus {record.digest}", "data_files": files}
    metadata = DatasetCardData(
        pretty_name=name,
        license=credits.license,
        task_categories=["audio-to-audio"],
        tags=["codec-resynthesis", "audio-tokens"],
        configs=[config],
    )
    return render("corpus.md", metadata, name=name, record=record.model_dump(), credits=credits)


def as_table(rows: Iterable[Mapping[str, object]]) -> pa.Table:
    """Make a table of rows whose `codes` are (codebooks, frames) arrays."""
    flat_rows = []
    for row in rows:
        codes = np.asarray(row["codes"], dtype=np.int16)
        flat_rows.append({**row, "frames": codes.shape[1], "codes": codes.T.ravel()})
    return pa.Table.from_pylist(flat_rows, SCHEMA)


def write_arrow(path: Path, tables: Iterable[pa.Table]) -> None:
    """Write tables as one shard, atomically."""
    with atomic(path) as scratch, pa.OSFile(str(scratch), "wb") as sink, pa.ipc.new_stream(sink, SCHEMA) as writer:
        for table in tables:
            writer.write_table(table)


def read_arrow(path: Path) -> pa.Table:
    """Map a shard into memory."""
    return pa.ipc.open_stream(pa.memory_map(str(path))).read_all()


def _as_shards(tables: Iterable[pa.Table]) -> Iterator[pa.Table]:
    waiting = []
    frames = 0
    for table in tables:
        waiting.append(table)
        frames += int(table["frames"].to_numpy().sum())
        if frames >= FRAMES_PER_SHARD:
            yield pa.concat_tables(waiting).combine_chunks()
            waiting = []
            frames = 0
    if frames:
        yield pa.concat_tables(waiting).combine_chunks()


def write_split(folder: Path, split: str, tables: Iterable[pa.Table]) -> Tally:
    """Write one split's shards, and sum them up."""
    tally = Tally()
    for index, shard in enumerate(_as_shards(tables)):
        write_arrow(folder / "data" / f"{split}-{index:05d}.arrow", [shard])
        tally.add(shard)
    return tally
