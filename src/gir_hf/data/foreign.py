"""Open someone else's column of (codebooks, frames) codes as a corpus."""

import zlib
from collections.abc import Iterator
from functools import partial

import datasets
import numpy as np
import pyarrow as pa

from gir_hf.codecs.base import Codec
from gir_hf.core.codes import as_integers, check_codes
from gir_hf.core.errors import GIRError, option
from gir_hf.core.locations import HubOptions
from gir_hf.core.provenance import digest
from gir_hf.data.corpus import CodeRows, Corpus, Shards
from gir_hf.data.data_sets import open_data_set
from gir_hf.data.files import DataFile
from gir_hf.data.format import as_table
from gir_hf.data.metadata import SPEAKER_COLUMNS, TEXT_COLUMNS, label
from gir_hf.data.rows import Row, read_rows

# Our columns that come along with the codes, and the names that they may have there.
LABELS = {"id": ("id",), "group": SPEAKER_COLUMNS, "text": TEXT_COLUMNS}
FEATURES = datasets.Features(
    frames=datasets.Value("int32"),
    codes=datasets.List(datasets.Value("int16")),
    **dict.fromkeys(LABELS, datasets.Value("string")),
)


def _is_held_out(codes: np.ndarray) -> bool:
    """A tenth of the rows, chosen by their content."""
    return zlib.crc32(codes[0].astype("<i2").tobytes(), 42) % 10 == 0


def _rows_with_codes(file: DataFile, column: str) -> Iterator[tuple[str, Row, np.ndarray]]:
    for number, row in enumerate(read_rows(file, [column])):
        where = f"Row {number} of {file.name}"
        try:
            codes = as_integers([] if row.get(column) is None else row[column])
        except GIRError as error:
            raise GIRError(f"{where}: {error}") from None
        if codes.size:
            yield where, row, codes


def _our_rows(files: list[DataFile], column: str, count: int, size: int, side: str | None) -> Iterator[Row]:
    """With `side`, only the rows that fall in that split are kept."""
    for where, row, found in (each for file in files for each in _rows_with_codes(file, column)):
        try:
            codes = check_codes(found, size=size, most=len(found))[0]
        except GIRError as error:
            raise GIRError(f"{where}: {error}") from None
        if len(codes) < count:
            raise GIRError(f"{where} has {len(codes)} codebooks in column '{column}', and the first has {count}.")
        if side is None or _is_held_out(codes) == (side == "validation"):
            labels = {ours: label(row, theirs) for ours, theirs in LABELS.items()}
            yield {"frames": codes.shape[1], "codes": codes[:count].T.astype(np.int16).ravel(), **labels}


def _count_codebooks(files: list[DataFile], name: str, column: str, codec: Codec) -> int:
    """As many as the first row has."""
    shape = next((codes.shape for file in files for _, _, codes in _rows_with_codes(file, column)), (0,))
    if len(shape) != 2 or shape[0] > codec.codebooks.count:
        raise GIRError(
            f"Column '{column}' of {name} must hold (codebooks, frames) codes with at most "
            f"{codec.codebooks.count} codebooks, and its first row is shaped {shape}. "
            f"Check {option('column')} and {option('codec')}."
        )
    return int(shape[0])


def _as_shard(rows: "partial[Iterator[Row]]", file: DataFile) -> pa.Table:
    return pa.Table.from_pylist(list(rows([file])), FEATURES.arrow_schema)


def _cached(rows: "partial[Iterator[Row]]", files: list[DataFile], hub: HubOptions) -> CodeRows:
    """The rows in the cache of `datasets`, under a name that changes with the files' bytes."""
    count = rows.keywords["count"]
    if next(rows(files), None) is None:
        return CodeRows(as_table([]), count)
    content = digest([rows.keywords, [file.checksum for file in files]])
    try:
        whole = datasets.Dataset.from_generator(
            lambda: rows(files), FEATURES, hub.get("cache_dir"), fingerprint=content
        )
    except datasets.exceptions.DatasetGenerationError as error:
        raise (error.__cause__ or error) from None
    return CodeRows(whole.data.table, count)


def open_foreign(name: str, column: str, codec: Codec, *, streaming: bool, hub: HubOptions) -> Corpus:
    """Open it as a corpus. Without a validation split of its own, a tenth of it is held out."""
    data_set = open_data_set(name, hub, streaming=streaming)
    found = data_set.splits(data_set.tables(column))
    train, validation = (
        [file for split, files in found.items() if split.startswith(starts) for file in files]
        for starts in (("train",), ("val", "dev"))
    )
    if not train:
        raise GIRError(f"{name} has no split whose name starts with 'train', only: {', '.join(found)}.")
    used = {*train, *validation}
    for split, files in found.items():
        data_set.leave_out((file for file in files if file not in used), f"in the split '{split}'")
    data_set.report()
    codebooks = codec.codebooks.first(_count_codebooks(train, name, column, codec))
    splits: dict[str, CodeRows | Shards] = {}
    for split, files in {"train": train, "validation": validation or train}.items():
        side = None if validation else split
        rows = partial(_our_rows, column=column, count=codebooks.count, size=codebooks.size, side=side)
        splits[split] = [partial(_as_shard, rows, file) for file in files] if streaming else _cached(rows, files, hub)
    lengths = [split.frames.tolist() for split in splits.values() if isinstance(split, CodeRows)]
    identity = [data_set.hub.get("revision")] if streaming else lengths
    content = digest([column, codebooks.fingerprint, identity])
    return Corpus(name, codebooks, {"codec": codec.name, "codec_revision": codec.revision, "digest": content}, splits)
