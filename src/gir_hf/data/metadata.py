"""Read the tables that describe a folder's audio: who speaks, what is said, and which stretch of a file is meant."""

import math
import os
import posixpath
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from gir_hf.core.errors import GIRError
from gir_hf.core.files import decode_text
from gir_hf.data.data_sets import DataSet
from gir_hf.data.files import DataFile
from gir_hf.data.rows import Row, read_rows

FILE_COLUMNS = ("file_name", "filename", "file name", "audio_file_name", "path", "file", "audio")
TEXT_COLUMNS = ("text", "sentence", "transcription", "transcript")
SPEAKER_COLUMNS = ("speaker", "speaker_id", "client_id")
CLOCK = re.compile(r"(?:(?:(\d+):)?(\d+):)?(\d+(?:[.,]\d*)?(?:[eE][-+]?\d+)?|[.,]\d+) ?s?")
THOUSANDS = re.compile(r"[1-9]\d{0,2},\d{3}")

Stretch = tuple[float, float | None]  # in seconds; with no end, to the end of the file
WHOLE: Stretch = (0.0, None)


def label(row: Mapping[str, object], columns: Iterable[str]) -> str | None:
    """The first of these cells that is filled, as text."""
    for column in columns:
        if (cell := row.get(column)) is not None and (text := str(cell).strip()):
            return text
    return None


def _seconds(row: Row, column: str) -> float | None:
    cell = row.get(column)
    text = label(row, [column])
    if text is None or (isinstance(cell, float) and math.isnan(cell)):
        return None
    if THOUSANDS.fullmatch(text):
        raise ValueError(f"its {column} of {text} may be a fraction or thousands; write it with a point")
    if not (clock := CLOCK.fullmatch(text)):
        raise ValueError(f"its {column} of {text!r:.30} is not a time; give seconds, such as 2.5")
    hours, minutes, seconds = (float((part or "0").replace(",", ".")) for part in clock.groups())
    return 3600 * hours + 60 * minutes + seconds


def stretch_of(row: Row) -> Stretch:
    """The stretch between a row's `start` and `end`. Raises `ValueError` if they are not times."""
    start, end = _seconds(row, "start") or 0.0, _seconds(row, "end")
    if end is not None and end <= start:
        raise ValueError(f"its end of {end:g} s is not after its start of {start:g} s")
    return start, end


def describes_audio(file: DataFile) -> bool:
    """Whether it is a table of metadata: an audio folder's, Common Voice's or LibriSpeech's."""
    return file.is_metadata or file.format in ("tsv", "transcripts")


def _tables_above(data_set: DataSet) -> list[DataFile]:
    """One folder of a data set may be named alone, as Common Voice's `clips` often is."""
    if data_set.folder is None or not Path(data_set.name).is_dir():
        return []
    folder = Path(os.path.abspath(data_set.folder))  # noqa: PTH100  (links stay as they are)
    paths = [*folder.parent.glob("metadata.*"), *(folder.parent.glob("*.tsv") if folder.name == "clips" else [])]
    return [file for path in sorted(paths) if describes_audio(file := DataFile(f"../{path.name}", path))]


def _mentions_times(table: DataFile) -> bool:
    with suppress(OSError), table.open() as stream:
        return bool(re.search(r"""(?im)(^|[,;\t|"]) ?(start|end) ?([,;\t|"\r]|$)""", decode_text(stream.read(4096))))
    return False


@dataclass
class Metadata:
    """What the tables say of each stretch of each audio file. Column names are in lower case."""

    rows: dict[str, dict[Stretch, Row]] = field(default_factory=lambda: defaultdict(dict))  # by the file's name
    faults: list[tuple[str, str]] = field(default_factory=list)  # the file that a useless row names, and why

    def stretches(self, file: DataFile) -> dict[Stretch, Row]:
        """The file's rows. One for the whole of a file that is cut into stretches only adds its columns to theirs."""
        rows = self.rows.get(file.name, {WHOLE: {}})
        if len(rows) > 1 and WHOLE in rows:
            return {stretch: rows[WHOLE] | row for stretch, row in rows.items() if stretch != WHOLE}
        return rows


class _TableReader:
    def __init__(self, data_set: DataSet) -> None:
        self.data_set = data_set
        self.metadata = Metadata()
        self._top = Path(os.path.abspath(data_set.folder or "/")).as_posix().rstrip("/") + "/"  # noqa: PTH100
        self._names = {unicodedata.normalize("NFC", self._top + name): name for name in data_set.everything}

    def _find(self, folder: str, name: str) -> str | None:
        for place in (folder, folder + "clips/"):  # Common Voice keeps its audio in the latter
            if found := self._names.get(place + name):
                return found
            path = posixpath.normpath(posixpath.join(place, name.replace("\\", "/")))
            if found := self._names.get(unicodedata.normalize("NFC", path)):
                return found
        return None

    def read(self, table: DataFile) -> None:
        """Take in one table, or leave it out with the reason."""
        is_own = not table.name.startswith("../")
        folder = self._top + table.name[: table.name.rfind("/") + 1]
        try:
            rows = [
                {column.strip().lower(): cell for column, cell in row.items()}
                for row in read_rows(table, FILE_COLUMNS, errors="replace")
            ]
        except GIRError as error:
            if is_own and _mentions_times(table):  # without it, each file would pass for one whole recording
                raise
            return self.data_set.leave_out([table] * is_own, str(error))
        names = [label(row, FILE_COLUMNS) for row in rows]
        files = [name and self._find(folder, name) for name in names]
        if not any(files):
            if is_own and table.is_metadata and _mentions_times(table):
                raise GIRError(f"{table.name} has times, and names none of the audio. Put paths in its file_name.")
            return self.data_set.leave_out([table] * is_own, "it names none of the audio in a column file_name")
        has_bad_letters = False
        for number, (row, name, file) in enumerate(zip(rows, names, files, strict=True), 1):
            if file:
                has_bad_letters |= self._add(row, file, f"Row {number} of {table.name}")
            elif is_own and table.is_metadata:  # the others list whole corpora, of which people hold a part
                problem = f"names {name!r:.100}, which is not there" if name else "names no file"
                self.metadata.faults.append((name or table.name, f"Row {number} of {table.name} {problem}."))
        if has_bad_letters:
            self.data_set.leave_out([table], "only its cells with letters that are not UTF-8; save it as UTF-8")

    def _add(self, row: Row, file: str, where: str) -> bool:
        """Returns whether a cell had to be dropped."""
        known = self.metadata.rows[file]  # from here on, the file counts as described
        try:
            stretch = stretch_of(row) if "start" in row or "end" in row else WHOLE
        except ValueError as error:
            self.metadata.faults.append((file, f"{where} cannot be used: {error}."))
            return False
        legible = {column: cell for column, cell in row.items() if not (isinstance(cell, str) and "\ufffd" in cell)}
        known[stretch] = known[stretch] | legible if stretch in known else legible
        return len(legible) < len(row)


def read_metadata(data_set: DataSet, tables: list[DataFile], *, with_labels: bool) -> Metadata:
    """Read these tables, and any just above the folder. Without `with_labels`, only those that may hold times."""
    tables = [table for table in (*_tables_above(data_set), *tables) if with_labels or table.is_metadata]
    if not tables:
        return Metadata()
    reader = _TableReader(data_set)
    for table in tables:
        reader.read(table)
    return reader.metadata
