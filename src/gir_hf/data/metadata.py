"""Read the tables that describe a folder's audio: who speaks, what is said, and which stretch of a file is meant."""

import logging
import os
import posixpath
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from gir_hf.core.errors import ONCE, GIRError
from gir_hf.core.files import decode_text
from gir_hf.data.data_sets import DataSet
from gir_hf.data.files import DataFile
from gir_hf.data.rows import Row, read_rows
from gir_hf.data.stretches import WHOLE, Stretch, stretch_of, time_columns

log = logging.getLogger(__name__)

FILE_COLUMNS = ("file_name", "filename", "file name", "audio_file_name", "path", "file", "audio")
TEXT_COLUMNS = ("text", "sentence", "transcription", "transcript")
SPEAKER_COLUMNS = ("speaker", "speaker_id", "client_id")
# What may be wrong with one of several rows for a file.
REPEATED = "a row with the same file and times as an earlier one; for stretches, name the columns start and end"
UNCUT = "a row for the whole of a file that other rows cut into stretches"


def label(row: Mapping[str, object], columns: Iterable[str]) -> str | None:
    """The first of these cells that is filled, as text."""
    for column in columns:
        if (cell := row.get(column)) is not None and (text := str(cell).strip()):
            return text
    return None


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
        return any(time_columns(cell.strip() for cell in re.split(r'[,;\t|"\r\n]', decode_text(stream.read(4096)))))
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
        taken: dict[str, dict[Stretch, str]] = defaultdict(dict)  # by file: the row that gave each stretch
        for number, (row, name, file) in enumerate(zip(rows, names, files, strict=True), 1):
            if file:
                has_bad_letters |= self._add(row, file, f"Row {number} of {table.name}", taken[file])
            elif is_own and table.is_metadata:  # the others list whole corpora, of which people hold a part
                problem = f"names {name!r:.100}, which is not there" if name else "names no file"
                self.metadata.faults.append((name or table.name, f"Row {number} of {table.name} {problem}."))
        if has_bad_letters:
            self.data_set.leave_out([table], "only its cells with letters that are not UTF-8; save it as UTF-8")
        cut_files = [stretches for stretches in taken.values() if len(stretches) > 1]
        for stretches in cut_files:
            if WHOLE in stretches:
                self._pass_over(stretches[WHOLE], UNCUT)
        if cut_files and not any(end for stretches in cut_files for _, end in stretches):
            log.warning("%s has no end or duration, so each row runs to the end of its file.", table.name, extra=ONCE)

    def _pass_over(self, where: str, reason: str) -> None:
        self.data_set.left_out.passed_over[reason].append(Path(where))

    def _add(self, row: Row, file: str, where: str, taken: dict[Stretch, str]) -> bool:
        """Returns whether a cell had to be dropped. `taken` holds the file's earlier rows in this table."""
        known = self.metadata.rows[file]  # from here on, the file counts as described
        try:
            stretch = stretch_of(row)
        except ValueError as error:
            self.metadata.faults.append((file, f"{where} cannot be used: {error}."))
            return False
        if taken.setdefault(stretch, where) != where:
            self._pass_over(where, REPEATED)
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
