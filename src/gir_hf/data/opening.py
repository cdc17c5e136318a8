"""Open a corpus: ours or someone else's, on disk or on the Hub, downloaded or streamed."""

from collections.abc import Iterator
from fnmatch import fnmatchcase
from functools import partial
from pathlib import Path
from typing import Unpack

import datasets
import pyarrow as pa
from huggingface_hub import snapshot_download
from pyarrow import parquet

from gir_hf.codecs.base import Codec
from gir_hf.core.codebooks import Codebooks
from gir_hf.core.errors import GIRError, first_line, option
from gir_hf.core.files import check_input
from gir_hf.core.locations import HubOptions, downloading, find_local
from gir_hf.core.provenance import file_checksum
from gir_hf.core.schemas import read_stored
from gir_hf.data.corpus import CodeRows, Corpus
from gir_hf.data.data_sets import open_data_set
from gir_hf.data.files import DataFile
from gir_hf.data.foreign import open_foreign
from gir_hf.data.format import (
    GEOMETRY,
    RECORD,
    SPLITS,
    CorpusRecord,
    as_table,
    checked,
    measure,
    read_arrow,
    schema_like,
)

REMEDY = "Copy or tokenise it again."


def is_corpus(folder: Path) -> bool:
    """Whether `gir tokenize` finished this folder."""
    return (folder / RECORD).is_file()


def _read_codebooks(folder: Path, record: CorpusRecord) -> Codebooks:
    path = check_input(folder / GEOMETRY)
    if record.checksums and record.checksums.codebooks != file_checksum(path):
        raise GIRError(f"{path} is damaged: its checksum is wrong. {REMEDY}")
    codebooks = Codebooks.load(path)
    if (codebooks.fingerprint, codebooks.count) != (record.codec_fingerprint, record.num_codebooks):
        raise GIRError(f"{path} does not hold the codebooks that {RECORD} describes. {REMEDY}")
    return codebooks


def _shards(folder: Path, split: str, hub: HubOptions) -> Iterator[pa.Table]:
    if parquet_files := [str(path) for path in sorted(folder.glob(f"data/{split}-*.parquet"))]:
        table = datasets.Dataset.from_parquet(parquet_files, cache_dir=hub.get("cache_dir")).data.table
        yield table.cast(schema_like(table))
    else:
        yield from map(read_arrow, sorted(folder.glob(f"data/{split}-*.arrow")))


def _check_split(shards: Iterator[pa.Table], split: str, record: CorpusRecord, codebooks: Codebooks) -> None:
    expected = getattr(record.splits, split)
    size, checksum = measure(checked(shard, codebooks, has_checksum=bool(record.checksums)) for shard in shards)
    if (size.rows, size.frames) != (expected.rows, expected.frames):
        raise ValueError(f"{size.frames} frames in {size.rows} rows, not {expected.frames} in {expected.rows}")
    if record.checksums and getattr(record.checksums, split) != checksum:
        raise ValueError("the checksum is wrong")


def _fetch_shard(file: DataFile) -> pa.Table:
    with file.opened() as stream:
        table = parquet.ParquetFile(pa.BufferReader(stream.read())).read()
        return table.cast(schema_like(table))


def _open_ours(name: str, *, streaming: bool, hub: HubOptions) -> Corpus:
    folder = find_local(name, "corpora")
    streamed = open_data_set(name, hub, streaming=True) if streaming and folder is None else None
    if folder is None:
        hub = streamed.hub if streamed else hub
        wanted = [RECORD, GEOMETRY] if streamed else [RECORD, GEOMETRY, "data/*.parquet"]
        with downloading(name):
            folder = Path(snapshot_download(name, repo_type="dataset", allow_patterns=wanted, **hub))
    if not is_corpus(folder):
        raise GIRError(
            f"{name} is not a finished corpus (no {RECORD}). Make one with `gir tokenize AUDIO -o CORPUS`; "
            f"for someone else's tokens, name their {option('column')} and {option('codec')}."
        )
    record = read_stored(folder / RECORD, CorpusRecord, remedy=REMEDY)
    corpus = Corpus(name, _read_codebooks(folder, record), record.model_dump(), splits={})
    for split in SPLITS:
        if streamed:
            files = [file for file in streamed.everything.values() if fnmatchcase(file.name, f"data/{split}-*.parquet")]
            corpus.splits[split] = [partial(_fetch_shard, file) for file in files]
            continue
        try:
            # Mapped twice, so that the pages which the check reads do not stay in this process.
            _check_split(_shards(folder, split, hub), split, record, corpus.codebooks)
            table = pa.concat_tables(list(_shards(folder, split, hub)) or [as_table([])])
        except (ValueError, OSError, pa.ArrowException, datasets.exceptions.DatasetsError) as error:
            raise GIRError(f"{name} has missing or damaged {split} shards ({first_line(error)}). {REMEDY}") from None
        corpus.splits[split] = CodeRows(table, corpus.codebooks.count)
    return corpus


def open_corpus(
    name: str,
    *,
    streaming: bool = False,
    column: str | None = None,
    codec: Codec | None = None,
    **hub: Unpack[HubOptions],
) -> Corpus:
    """Open a folder or a Hub id, and check all of it that is on disk.

    With `streaming`, a few shards at a time are fetched from the Hub. A data set that `gir tokenize` did not make
    needs its `column` of (codebooks, frames) codes, and the `codec` that made them.
    """
    if column is None or is_corpus(Path(name)):
        return _open_ours(name, streaming=streaming, hub=hub)
    if codec is None:
        raise GIRError(
            f"Tokens alone do not say which codec made them. Name the codec of {name} with {option('codec')}."
        )
    return open_foreign(name, column, codec, streaming=streaming, hub=hub)
