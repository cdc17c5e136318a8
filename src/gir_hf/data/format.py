"""A corpus on disk: shards of rows under data/, corpus.json, codebooks.safetensors and a card. And how damage shows."""

import zlib
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Annotated

import numpy as np
import pyarrow as pa
from huggingface_hub import DatasetCardData
from pydantic import Field

from gir_hf.core.cards import Credits, read_credits, render
from gir_hf.core.codebooks import Codebooks
from gir_hf.core.files import atomic
from gir_hf.core.provenance import digest
from gir_hf.core.runs import SplitSize
from gir_hf.core.schemas import Count, PositiveCount, Schema, Stored

RECORD = "corpus.json"
GEOMETRY = "codebooks.safetensors"
SPLITS = ("train", "validation")
AUDIO_COLUMN = "audio"
ZERO_BLOCK = 512  # no codec gives this many zeros in a row in several codebooks; a failed disk or copy does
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
PITCH_VALUES = 12  # in each frame
SCHEMA_WITH_PITCH = SCHEMA.append(pa.field("pitch", pa.list_(pa.int8())))  # flat, as the codes are


class Options(Schema):
    """The options of `gir tokenize` that shape a corpus. A job resumes only with those that it began with."""

    codebooks: PositiveCount
    validation: float = 0.1
    seed: int = 42
    split_by: str = "file"
    normalize: bool = False
    augment: Count = 0
    pitch: bool = False
    column: str = AUDIO_COLUMN
    subset: str | None = None
    split: str | None = None  # by default `train`, or the whole of a plain folder


class JobRecord(Stored):
    """What a corpus is made of."""

    input: str  # a digest of the sources' names and sizes
    codec_fingerprint: str
    options: Options

    def recipe(self) -> dict[str, object]:
        """What another job must share to go on with this one's work."""
        options = {name: getattr(self.options, name) for name in Options.model_fields}
        options["split"] = self.options.split or "train"  # as older records have it; `audio` tells the two apart
        return {"audio": self.input, "codec": self.codec_fingerprint, **options}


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


def schema_like(table: pa.Table) -> pa.Schema:
    """The columns that a corpus's table must have: with pitch, if this one has it."""
    return SCHEMA_WITH_PITCH if "pitch" in table.column_names else SCHEMA


def as_table(rows: Iterable[Mapping[str, object]]) -> pa.Table:
    """Make a table of rows whose `codes` are (codebooks, frames) arrays. All or none have a (12, frames) `pitch`."""
    flat_rows = []
    schema = SCHEMA
    for row in rows:
        codes = np.asarray(row["codes"], dtype=np.int16)
        flat_rows.append({**row, "frames": codes.shape[1], "codes": codes.T.ravel()})
        if row.get("pitch") is not None:
            flat_rows[-1]["pitch"] = np.asarray(row["pitch"], dtype=np.int8).T.ravel()
            schema = SCHEMA_WITH_PITCH
    return pa.Table.from_pylist(flat_rows, schema)


def write_arrow(path: Path, tables: Sequence[pa.Table]) -> None:
    """Write tables as one shard, atomically."""
    schema = schema_like(tables[0]) if tables else SCHEMA
    with atomic(path) as scratch, pa.OSFile(str(scratch), "wb") as sink, pa.ipc.new_stream(sink, schema) as writer:
        for table in tables:
            writer.write_table(table)


def read_arrow(path: Path) -> pa.Table:
    """Map a shard into memory."""
    table = pa.ipc.open_stream(pa.memory_map(str(path))).read_all()
    if not table.schema.equals(schema_like(table)):
        raise ValueError("the columns are not a corpus's")
    return table


def measure(shards: Iterable[pa.Table]) -> tuple[SplitSize, str]:
    """A split's size and checksum. Neither depends on how its rows are cut into shards, nor on Arrow or Parquet."""
    size = SplitSize(rows=0, frames=0)
    column_sums: dict[str, int] = defaultdict(int)
    for batch in (batch for shard in shards for batch in shard.to_batches() if len(batch)):
        size.rows += len(batch)
        size.frames += int(batch["frames"].to_numpy().sum())
        for name in batch.column_names:
            if name in ("codes", "pitch"):
                data = batch[name].flatten().to_numpy().data
            else:
                data = "".join(f"{cell}\0" for cell in batch[name].to_pylist()).encode()
            column_sums[name] = zlib.crc32(data, column_sums[name])
    return size, digest([column_sums[name] for name in sorted(column_sums)])


def checked(table: pa.Table, codebooks: Codebooks, *, has_checksum: bool) -> pa.Table:
    """Raise `ValueError` unless each row is whole frames of these codebooks. With no checksum, look for wiped codes."""
    table.validate(full=True)
    highest_codes = []
    for batch in filter(len, table.to_batches()):
        frames = batch["frames"].to_numpy().astype(np.int64)
        lengths = batch["codes"].value_lengths().to_numpy()
        if frames.min() < 1 or not np.array_equal(lengths, frames * codebooks.count):
            raise ValueError("a row's length does not match its codes")
        if "pitch" in batch.column_names and not np.array_equal(batch["pitch"].value_lengths(), frames * PITCH_VALUES):
            raise ValueError("a row's length does not match its pitch")
        codes = batch["codes"].flatten().to_numpy()
        highest_codes.append(codes.max())
        if codes.min() < 0 or highest_codes[-1] >= codebooks.size:
            raise ValueError(f"there are codes outside 0..{codebooks.size - 1}")
        blocks = codes[: len(codes) // ZERO_BLOCK * ZERO_BLOCK].reshape(-1, ZERO_BLOCK)
        if not has_checksum and codebooks.count > 1 and not blocks.any(axis=1).all():
            raise ValueError("a stretch of its codes is all zeros")
    if not has_checksum and len(table) and not any(highest_codes):
        raise ValueError("its codes are all zeros")
    return table
