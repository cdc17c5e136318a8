"""Read the rows of one file of a data set: Parquet, Arrow, JSON, CSV, or a tar file's members."""

import bz2
import csv
import gzip
import io
import json
import lzma
import shutil
import tarfile
import tempfile
from collections.abc import Collection, Iterator
from contextlib import suppress
from itertools import groupby, islice
from pathlib import PurePosixPath
from typing import IO, Any, cast

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from gir_hf.data.files import DAMAGE, DataFile

Row = dict[str, Any]
MEMBERS = "__members__"  # in a tar file's row: the name of the member behind each column

UNPACKERS: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
ROWS_PER_READ = 64
ROWS_SEARCHED = 1000  # for a column, in a file that does not list its columns
MAX_TITLE_LINES = 20
DELIMITERS = ",;\t|"
MAX_MEMBER_IN_MEMORY = 1 << 25  # bytes; a larger member of a tar file waits on disk
MAX_MEMBERS_A_ROW = 16


def _is_list(kind: pa.DataType) -> bool:
    return isinstance(kind, pa.ListType | pa.LargeListType | pa.FixedSizeListType)


def _as_array(values: pa.Array) -> Any:
    """Nested lists of numbers as an array of their own type. Anything uneven stays a list."""
    shape = [len(values)]
    flat = values
    while _is_list(flat.type) and len(flat) and not flat.null_count:
        lengths = {len(row) for row in flat}
        if len(lengths) > 1:
            break
        shape += lengths
        flat = flat.flatten()
    if flat.null_count or not (pa.types.is_integer(flat.type) or pa.types.is_floating(flat.type)):
        return values.to_pylist()
    return flat.to_numpy().reshape(shape)


def _value(cell: pa.Scalar) -> Any:
    if not cell.is_valid:
        return None
    if isinstance(cell, pa.ExtensionScalar):  # such as the Array2D of `datasets`
        return _value(cell.value)
    if isinstance(cell, pa.StructScalar):
        return {name: _value(part) for name, part in cell.items()}
    return _as_array(cell.values) if _is_list(cell.type) else cell.as_py()


def _arrow_batches(stream: IO[bytes]) -> Iterator[pa.RecordBatch]:
    is_indexed = stream.read(6) == b"ARROW1"
    stream.seek(0)
    if is_indexed:
        reader = pa.ipc.open_file(stream)
        return map(reader.get_batch, range(reader.num_record_batches))
    return iter(pa.ipc.open_stream(stream))


def _binary_rows(stream: IO[bytes], file: DataFile, without: str | None) -> Iterator[Row]:
    if file.format == "arrow":
        batches = _arrow_batches(stream)
    else:
        table = parquet.ParquetFile(stream, pre_buffer=False)
        names = [name for name in table.schema_arrow.names if name != without]
        batches = table.iter_batches(ROWS_PER_READ, columns=names, use_threads=False)
    for batch in batches:
        columns = {name: batch[name] for name in batch.column_names if name != without}
        for index in range(batch.num_rows):
            yield {name: _value(column[index]) for name, column in columns.items()}


def _text(stream: IO[bytes], file: DataFile, errors: str) -> IO[str]:
    if unpack := UNPACKERS.get(PurePosixPath(file.name).suffix.lower()):
        stream = unpack(stream)
    encoding = json.detect_encoding(stream.read(4))
    stream.seek(0)
    return io.TextIOWrapper(stream, encoding, errors, newline="")


def _json_rows(text: IO[str], file: DataFile) -> Iterator[Row]:
    if file.format == "json":  # a list of rows, or else lines after all
        with suppress(json.JSONDecodeError):
            whole = json.load(text)
            yield from (row for row in (whole if isinstance(whole, list) else [whole]) if isinstance(row, dict))
            return
        text.seek(0)
    for number, line in enumerate(text, 1):
        if line.strip():
            try:
                row = json.loads(line.lstrip("\ufeff"))
            except json.JSONDecodeError as error:
                raise ValueError(f"line {number} is not JSON: {error.msg}") from None
            yield row if isinstance(row, dict) else {}


def _csv_rows(text: IO[str], file: DataFile, keys: Collection[str]) -> Iterator[Row]:
    """The header is the first line that names one of `keys`, and it shows the delimiter."""
    keeps_quotes = file.format == "tsv" and not file.is_metadata  # in Common Voice, they belong to the sentence
    for skipped, line in enumerate(islice(text, MAX_TITLE_LINES), 1):
        headers = {mark: next(csv.reader([line], delimiter=mark, skipinitialspace=True), []) for mark in DELIMITERS}
        marks = [mark for mark, names in headers.items() if any(name.strip().lower() in keys for name in names)]
        if not marks:
            continue
        header = [name.strip() for name in headers[marks[0]]]
        quoting: Any = csv.QUOTE_NONE if keeps_quotes else csv.QUOTE_MINIMAL
        lines = csv.reader(text, delimiter=marks[0], quoting=quoting, skipinitialspace=True, strict=True)
        for cells in lines:
            if any(map(str.strip, cells[len(header) :])):
                raise ValueError(f"line {skipped + lines.line_num} has more cells than the header")
            if any(cells) and cells != headers[marks[0]]:
                yield dict(zip(header, cells, strict=False))
        return


def _member_value(archive: tarfile.TarFile, member: tarfile.TarInfo) -> Any:
    """Labels and arrays as values, and anything else as a file."""
    copy = tempfile.SpooledTemporaryFile(MAX_MEMBER_IN_MEMORY)  # noqa: SIM115  (lives as long as its row)
    shutil.copyfileobj(cast(IO[bytes], archive.extractfile(member)), copy)
    copy.seek(0)
    suffix = PurePosixPath(member.name).suffix.lower()
    with suppress(*DAMAGE, MemoryError):
        if suffix == ".json":
            return json.load(copy)
        if suffix == ".npy":
            return np.load(copy, allow_pickle=False)
        if suffix in (".txt", ".cls"):
            return copy.read().decode().strip()
    return copy


def _key_and_column(member: tarfile.TarInfo) -> tuple[str, str]:
    folder, slash, name = member.name.rpartition("/")
    stem, _, column = name.partition(".")
    return folder + slash + stem, column


def _tar_rows(stream: IO[bytes]) -> Iterator[Row]:
    """As in a WebDataset: neighbours whose names agree up to the first dot are a row, and the rest names the column."""
    with tarfile.open(fileobj=stream, mode="r|*") as archive:  # read in order, and never unpacked to a path
        for _, members in groupby((one for one in archive if not one.isdir()), lambda one: _key_and_column(one)[0]):
            row: Row = {MEMBERS: {}}
            for member in members:
                column = _key_and_column(member)[1]
                if column in row or len(row) > MAX_MEMBERS_A_ROW:
                    yield row
                    row = {MEMBERS: {}}
                row[column] = _member_value(archive, member) if member.isfile() else None
                row[MEMBERS][column] = member.name
            yield row["json"] | row if isinstance(row.get("json"), dict) else row


def read_rows(
    file: DataFile, keys: Collection[str], *, without: str | None = None, errors: str = "strict"
) -> Iterator[Row]:
    """Each row by its columns. One of the columns `keys` is expected, and the column `without` need not be read.

    `errors` says what to do with a letter that is not Unicode.
    """
    with file.opened() as stream:
        if file.format in ("parquet", "arrow"):
            yield from _binary_rows(stream, file, without)
        elif file.format == "tar":
            yield from _tar_rows(stream)
        elif file.format in ("json", "jsonl"):
            yield from _json_rows(_text(stream, file, errors), file)
        elif file.format == "transcripts":  # LibriSpeech's
            for name, _, said in (line.partition(" ") for line in _text(stream, file, errors)):
                yield {"path": f"{name}.flac", "text": said}
        else:
            yield from _csv_rows(_text(stream, file, errors), file, {key.lower() for key in keys})


def columns_of(file: DataFile, wanted: str) -> list[str]:
    """A file's columns. Where each row has its own, the search ends at the first row with the one that is `wanted`."""
    if file.format == "parquet":
        with file.opened() as stream:
            return list(parquet.read_schema(stream).names)
    columns: Row = {}
    for row in islice(read_rows(file, [wanted]), 1 if file.format == "arrow" else ROWS_SEARCHED):
        columns |= dict.fromkeys(row)
        if wanted in columns:
            break
    return [name for name in columns if name != MEMBERS]


def count_rows(file: DataFile, column: str) -> int:
    """How many rows a file has."""
    if file.format == "parquet":
        with file.opened() as stream:
            return int(parquet.read_metadata(stream).num_rows)
    return sum(1 for _ in read_rows(file, [column], without=column))


def bytes_a_row(file: DataFile, column: str) -> float:
    """As stored. Only the start of a tar file is read."""
    if file.format != "tar":
        return file.size / max(1, count_rows(file, column))
    with file.opened() as stream:
        ends = [stream.tell() for _ in islice(_tar_rows(stream), ROWS_PER_READ)]
    return ends[-1] / len(ends) if ends else file.size
