"""Find the recordings of a data set, in its files, tables and tar files, and cut them into parts to share out."""

import io
import posixpath
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property, lru_cache, partial
from pathlib import Path, PurePosixPath

from gir_hf.audio import Audio, AudioReader, open_audio
from gir_hf.audio.folders import Listing
from gir_hf.core.errors import GIRError, option
from gir_hf.core.locations import HubOptions
from gir_hf.core.provenance import digest
from gir_hf.data.data_sets import DataSet, open_data_set
from gir_hf.data.files import TABLES, DataFile, DownloadError, format_of
from gir_hf.data.format import AUDIO_COLUMN, Options
from gir_hf.data.metadata import describes_audio, read_metadata
from gir_hf.data.rows import MEMBERS, Row, read_rows
from gir_hf.data.stretches import WHOLE, Stretch, cut, is_cut_already, stretch_of, time_columns

RECORDINGS_PER_SHARD = 64
GROUPINGS = ("file", "folder", "prefix")


@dataclass
class Recording:
    """One recording. `open` is called only if it is still to be done, and raises `GIRError` if it is no use."""

    id: str
    open: Callable[[], Audio]
    file: str  # the id of the whole, if this is a stretch
    columns: Mapping[str, object] = field(default_factory=dict)  # the rest of its row

    def group(self, split_by: str) -> str:
        """Name what must stay on one side of the split with this recording."""
        path = PurePosixPath(self.file)
        if split_by == "file":
            return self.file
        for column in (split_by, split_by.lower()):
            if column in self.columns:
                return str(self.columns[column]).strip()
        if split_by == "folder":
            return str(path.parent)
        if split_by == "prefix":
            return path.stem.split("-")[0].split("_")[0]
        choices = ", ".join([*GROUPINGS, *self.columns])
        raise GIRError(f"{self.id} has no '{split_by}' to split by. Give {option('split_by')} one of: {choices}.")


@dataclass
class Part:
    """Recordings in a fixed order, which one process encodes."""

    identity: object  # names, sizes and labels, which are known without reading any audio
    files: Sequence[DataFile]
    recordings: Callable[[], Iterator[Recording]]
    named_files: Callable[[], Sequence[DataFile]] = tuple  # those that a table's rows point to

    @cached_property
    def content(self) -> str:
        """A digest that changes when any of its bytes do. The files are read when this is first asked for."""
        return digest([None, *(file.checksum for file in (*self.files, *self.named_files()))])


def _printable(name: str) -> str:
    return name.encode(errors="backslashreplace").decode()


def _refusal(id: str, reason: str) -> Recording:
    def refuse() -> Audio:
        raise GIRError(reason)

    return Recording(_printable(id), refuse, _printable(id))


def _open_file(file: DataFile, name: str) -> Audio:
    if file.path is not None:
        return AudioReader(file.path, name)
    with file.opened() as stream:
        return AudioReader(io.BytesIO(stream.read()), name)


class Source:
    """The recordings of one data set. Each id begins with `prefix`."""

    def __init__(self, data_set: DataSet, column: str = AUDIO_COLUMN, prefix: str = "") -> None:
        self.data_set = data_set
        self._column = column
        self._prefix = prefix
        self._decoded = lru_cache(1)(lambda file: _open_file(file, self._id(file.name)).decoded())
        self._stretches_in = lru_cache(1)(self._read_stretches)

    def _id(self, name: str) -> str:
        return _printable(self._prefix + name)

    def _open(self, file: DataFile, stretch: Stretch, name: str, count_stretches: Callable[[], int]) -> Audio:
        """A file that has several stretches cannot have been cut to one of them. Counting them may be slow."""
        if stretch == WHOLE:
            return _open_file(file, name)
        whole = self._decoded(file)
        return whole if is_cut_already(whole, stretch) and count_stretches() == 1 else cut(whole, stretch, name)

    def _loose_recordings(self, described: Mapping[DataFile, Mapping[Stretch, Row]]) -> Iterator[Recording]:
        for file, rows in described.items():
            whole = self._id(file.name)
            for (start, end), row in rows.items():
                id = whole if (start, end) == WHOLE else f"{whole} ({start} s to {f'{end} s' if end else 'the end'})"
                yield Recording(id, partial(self._open, file, (start, end), id, partial(len, rows)), whole, row)

    def _loose_parts(self, files: list[DataFile], tables: list[DataFile], label: str | None) -> list[Part]:
        """Runs of audio files, then the rows of their metadata that are no use."""
        metadata = read_metadata(self.data_set, tables, with_labels=label is not None)
        parts = []
        for start in range(0, len(files), RECORDINGS_PER_SHARD):
            described = {file: metadata.stretches(file) for file in files[start : start + RECORDINGS_PER_SHARD]}
            identity = []
            for file, rows in described.items():
                cuts = [(stretch, label and str(row.get(label.lower()))) for stretch, row in rows.items()]
                identity.append([self._id(file.name), file.size, *(cut for cut in cuts if cut != (WHOLE, None))])
            parts.append(Part(identity, list(described), partial(self._loose_recordings, described)))
        if faults := [_refusal(self._prefix + name, reason) for name, reason in metadata.faults]:
            parts.append(Part(metadata.faults, [], partial(iter, faults)))
        return parts

    def _named_file(self, cell: object, table: DataFile) -> DataFile | None:
        """The file that a cell points to, if it does."""
        path = (None if cell.get("bytes") else cell.get("path")) if isinstance(cell, dict) else cell
        if not isinstance(path, str) or (isinstance(cell, dict) and cell.get("array") is not None):
            return None
        return self.data_set.find(path, posixpath.dirname(table.name))

    def _named_files(self, table: DataFile) -> list[DataFile]:
        files: list[DataFile | None] = []
        with suppress(GIRError):  # reading its recordings will say so
            for row in read_rows(table, [self._column]) if self.data_set.folder else ():
                with suppress(GIRError):
                    files.append(self._named_file(row.get(self._column), table))
        return [file for file in files if file]

    def _read_stretches(self, table: DataFile) -> dict[DataFile | None, set[Stretch]]:
        """Those that a table's rows give each file."""
        stretches = defaultdict(set)
        for row in read_rows(table, [self._column]):
            with suppress(ValueError):  # opening that row will say so
                stretches[self._named_file(row.get(self._column), table)].add(stretch_of(row))
        return stretches

    def _open_cell(self, cell: object, row: Row, table: DataFile, name: str) -> Audio:
        file = self._named_file(cell, table)
        try:
            stretch = stretch_of(row)
        except ValueError as error:
            if file:
                raise GIRError(f"{name} cannot be used: {error}.") from None
            stretch = WHOLE  # the columns mean something else
        if file:
            return self._open(file, stretch, name, lambda: len(self._stretches_in(table)[file]))
        if (audio := open_audio(cell, name)) is None:
            raise GIRError(f"{name} holds no audio in a column '{self._column}'.")
        if stretch == WHOLE:
            return audio
        whole = audio.decoded()
        with suppress(GIRError):  # times that lie outside a row's own audio are those of its source
            return whole if is_cut_already(whole, stretch) else cut(whole, stretch, name)
        return whole

    def _table_recordings(self, table: DataFile) -> Iterator[Recording]:
        for number, row in enumerate(read_rows(table, [self._column])):
            id = self._id(f"{table.name}/{number}")
            cell = row.pop(self._column, None)
            if not isinstance(cell, dict | str | bytes | None):  # bare samples, with their rate in a column beside
                cell = {"array": cell, "sampling_rate": row.get("sampling_rate")}
            path = cell.get("path") if isinstance(cell, dict) else cell
            file = self._id(path) if isinstance(path, str) and time_columns(row).start else id
            yield Recording(id, partial(self._open_cell, cell, row, table, id), file, row)

    def _tar_recordings(self, tar: DataFile) -> Iterator[Recording]:
        listing = Listing()
        for row in read_rows(tar, []):
            members = row.pop(MEMBERS)
            sounds = [
                column
                for column, name in members.items()
                if row[column] is not None and format_of(name) == "audio" and self._column in (AUDIO_COLUMN, column)
            ]
            for column, name in members.items():
                if column in sounds:
                    id = self._id(f"{tar.name}/{name}")
                    yield Recording(id, partial(AudioReader, row[column], _printable(name)), id, row)
                elif not sounds or hasattr(row[column], "read"):  # else it labels the audio
                    listing.passed_over[f"not the audio, in {tar.name}"].append(Path(name))
        listing.report()

    def _packed_recordings(self, file: DataFile) -> Iterator[Recording]:
        try:
            yield from self._tar_recordings(file) if file.format == "tar" else self._table_recordings(file)
        except DownloadError:
            raise
        except GIRError as error:
            yield _refusal(self._prefix + file.name, str(error))

    def _not_in_tables(self, loose: list[DataFile], tables: list[DataFile]) -> list[DataFile]:
        """The audio files that are recordings of their own. Tables that point to files list all that count."""
        if self.data_set.folder is None or any(map(self._named_files, tables)):  # on the Hub, a look costs too much
            self.data_set.leave_out(loose, "read only where a row of a table names it")
            return []
        copied = set()
        for table in tables:
            with suppress(GIRError):
                cells = (row.get(self._column) for row in read_rows(table, [self._column]))
                copied |= {posixpath.basename(str(cell.get("path"))) for cell in cells if isinstance(cell, dict)}
        copies = {file for file in loose if posixpath.basename(file.name) in copied}
        self.data_set.leave_out(copies, "a table holds audio of this name")
        return [file for file in loose if file not in copies]

    def _sort_files(self, *, loose_first: bool) -> tuple[list[DataFile], list[DataFile]]:
        """The files that hold recordings, and the tables that describe them. All others are left out."""
        data_set = self.data_set
        loose, tars = ([file for file in data_set.files if file.format == kind] for kind in ("audio", "tar"))
        others = [file for file in data_set.files if file.format not in ("audio", "tar")]
        metadata = [file for file in others if loose and describes_audio(file)]
        kinds = ("parquet", "arrow") if loose or tars else TABLES  # text beside audio is about the audio
        tables = [file for file in others if file.format in kinds and not (loose and file.is_metadata)]
        accounted = {*metadata, *tables}
        data_set.leave_out((file for file in others if file not in accounted), "neither audio nor its metadata")
        if loose and loose_first:
            data_set.leave_out([*tars, *tables], "beside audio files, which are used instead")
            return loose, metadata
        tables = data_set.with_column(tables, self._column)
        if loose and tables and not (loose := self._not_in_tables(loose, tables)):
            data_set.leave_out(metadata, "it describes files that are read through a table")
        return [*tars, *tables, *loose], metadata

    def parts(self, *, split: str | None, label: str | None, loose_first: bool = False) -> list[Part]:
        """Each tar file and each table is a part, and so is each run of audio files.

        `label` is a column that will be needed. With `loose_first`, audio files rule out all others.
        """
        data_set = self.data_set
        files, metadata = self._sort_files(loose_first=loose_first)
        if not files:
            data_set.report()
            if data_set.other_columns:
                raise data_set.no_column(self._column)
            raise GIRError(f"{data_set.name} holds no audio and no tar files. Check the path.")
        has_splits = data_set.folder is None or label or any(file.format in TABLES for file in files)
        if split or (has_splits and not Path(data_set.name).is_file()):  # by default, a plain folder is used whole
            files = data_set.in_split(files, split or "train")
        parts = []
        for file in (file for file in files if file.format != "audio"):
            named = tuple if file.format == "tar" else partial(self._named_files, file)
            parts.append(Part([self._id(file.name), file.size], [file], partial(self._packed_recordings, file), named))
        loose = [file for file in files if file.format == "audio"]
        return parts + (self._loose_parts(loose, metadata, label) if loose else [])


def find_parts(sources: list[str], output: Path | None, options: Options, hub: HubOptions) -> list[Part]:
    """Cut the sources into parts, in an order that depends on nothing else, and say what is left out."""
    parts = []
    for number, name in enumerate(sources):
        data_set = open_data_set(name, hub, subset=options.subset, streaming=True, without=output)
        source = Source(data_set, options.column, f"{number}-{Path(name).name}/" if len(sources) > 1 else "")
        parts += source.parts(split=options.split, label=None if options.split_by in GROUPINGS else options.split_by)
        data_set.report()
    return parts
