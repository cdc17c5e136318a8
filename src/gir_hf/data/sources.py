"""Find the recordings in folders, tar files and data sets, and cut them into parts that processes share out."""

import io
import shutil
import tarfile
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path, PurePosixPath
from typing import BinaryIO, cast

import datasets
import numpy as np
import soundfile
from datasets.utils.file_utils import xopen

from gir_hf.audio import SUFFIXES, AudioReader, as_rate, scan_folder
from gir_hf.audio.folders import Listing
from gir_hf.core.errors import GIRError, first_line, option
from gir_hf.core.locations import HubOptions, downloading, find_local
from gir_hf.data.foreign import download_keywords, pinned
from gir_hf.data.format import AUDIO_COLUMN, Options, digest, file_checksum

RECORDINGS_PER_SHARD = 64
GROUPINGS = ("file", "folder", "prefix")
TAR_SUFFIXES = (".tar", ".tgz", ".tar.gz", ".tar.xz", ".tar.bz2")
MAX_MEMBER_IN_MEMORY = 1 << 25  # bytes; a larger member of a tar file waits on disk


@dataclass
class Recording:
    """One recording. `open` is called only if it is still to be done."""

    id: str
    open: Callable[[], AudioReader]
    columns: Mapping[str, object] = field(default_factory=dict)  # the rest of a data set's row

    def group(self, split_by: str) -> str:
        """Name what must stay on one side of the split with this recording."""
        path = PurePosixPath(self.id)
        if split_by in self.columns:
            return str(self.columns[split_by])
        if split_by == "file":
            return self.id
        if split_by == "folder":
            return str(path.parent)
        if split_by == "prefix":
            return path.stem.split("-")[0].split("_")[0]
        choices = ", ".join([*GROUPINGS, *self.columns])
        raise GIRError(f"{self.id} has no '{split_by}' to split by. Give {option('split_by')} one of: {choices}.")


@dataclass
class Content:
    """The bytes behind a part: files on this disk, or a commit on the Hub."""

    files: Sequence[Path] = ()
    commit: str | None = None

    @cached_property
    def digest(self) -> str:
        """Changes when any of the bytes do. The files are read when this is first asked for."""
        return digest([self.commit, *map(_checksum_if_readable, self.files)])

    def is_older_than(self, path: Path) -> bool:
        """Whether none of the files was modified after `path`."""
        return all(file.stat().st_mtime <= path.stat().st_mtime for file in self.files if file.exists())


def _checksum_if_readable(path: Path) -> str | None:
    try:
        return file_checksum(path) if path.is_file() else None
    except OSError:
        return None


@dataclass
class Part:
    """Recordings in a fixed order, which one process encodes."""

    identity: object  # the sources' names and sizes, which are known without reading them
    content: Content
    recordings: Callable[[], Iterator[Recording]]


def _printable(name: str) -> str:
    return name.encode(errors="backslashreplace").decode()


def _is_tar(path: Path) -> bool:
    return path.name.lower().endswith(TAR_SUFFIXES)


def _loose_files(names: dict[Path, str]) -> Iterator[Recording]:
    for path, name in names.items():
        yield Recording(name, partial(AudioReader, path, name))


def _open_member(archive: tarfile.TarFile, member: tarfile.TarInfo) -> AudioReader:
    copy = tempfile.SpooledTemporaryFile(MAX_MEMBER_IN_MEMORY)  # noqa: SIM115  (lives as long as its reader)
    name = _printable(member.name)
    try:
        shutil.copyfileobj(cast(BinaryIO, archive.extractfile(member)), copy)
    except (tarfile.TarError, EOFError) as error:
        raise GIRError(f"{name} is cut off inside its tar file ({first_line(error)}).") from None
    return AudioReader(cast(BinaryIO, copy), name)


def _refuse(message: str) -> AudioReader:
    raise GIRError(message)


def _tar_members(path: Path, name: str) -> Iterator[Recording]:
    listing = Listing()
    try:
        with tarfile.open(path, "r|*") as archive:  # read in order, and never unpacked to a path
            for member in archive:
                if member.isfile() and member.name.lower().endswith(SUFFIXES):
                    yield Recording(_printable(f"{name}/{member.name}"), partial(_open_member, archive, member))
                elif not member.isdir():
                    listing.passed_over[f"not an audio file, in {name}"].append(Path(member.name))
    except (tarfile.TarError, EOFError, FileNotFoundError, PermissionError) as error:
        yield Recording(name, partial(_refuse, f"{name} is a damaged tar file ({first_line(error)})."))
    listing.report()


def _file_parts(names: dict[Path, str]) -> list[Part]:
    """Each tar file is a part, and so is each run of loose files. `names` gives their ids."""

    def identity(path: Path) -> list[object]:
        return [names[path], path.stat().st_size if path.exists() else None]

    tars = [path for path in names if _is_tar(path)]
    loose = [path for path in names if not _is_tar(path)]
    parts = [Part(identity(tar), Content([tar]), partial(_tar_members, tar, names[tar])) for tar in tars]
    for start in range(0, len(loose), RECORDINGS_PER_SHARD):
        paths = loose[start : start + RECORDINGS_PER_SHARD]
        recordings = partial(_loose_files, {path: names[path] for path in paths})
        parts.append(Part([identity(path) for path in paths], Content(paths), recordings))
    return parts


def _audio_files(folder: Path, output: Path) -> list[Path]:
    listing = scan_folder(folder, [*SUFFIXES, ".tar", ".tgz", ".gz", ".xz", ".bz2"], without=output)
    found = []
    for path in listing.files:
        if path.suffix.lower() in SUFFIXES or _is_tar(path):
            found.append(path)
        else:
            listing.passed_over["compressed, and not a tar file"].append(path)
    listing.report()
    if not found:
        raise GIRError(f"{folder} holds no audio and no tar files. Check the path.")
    return found


@dataclass
class DataSet:
    """One split of a data set, streamed."""

    name: str
    rows: datasets.IterableDataset
    column: str
    is_local: bool
    token: str | bool | None

    def recordings(self, shard_index: int) -> Iterator[Recording]:
        """Give the recordings of one shard."""
        shard = self.rows.shard(self.rows.num_shards, shard_index)
        with downloading(self.name):
            for number, row in enumerate(shard):
                label = f"{self.name}/{shard_index}/{number}"
                cell = row.pop(self._audio_column(row))
                sidecar = row.get("json")  # where a WebDataset keeps its labels
                columns = {**sidecar, **row} if isinstance(sidecar, dict) else row
                yield Recording(label, partial(self._open_cell, cell, label), columns)

    def _audio_column(self, row: dict[str, object]) -> str:
        if self.column in row:
            return self.column
        by_suffix = [key for key in row if f".{key.lower()}".endswith(SUFFIXES)]
        if self.column == AUDIO_COLUMN and "__key__" in row and len(by_suffix) == 1:
            return by_suffix[0]  # a WebDataset names each column by its files' suffix
        raise GIRError(f"{self.name} has no column '{self.column}'. Give {option('column')} one of: {', '.join(row)}.")

    def _open_cell(self, value: object, label: str) -> AudioReader:
        """A cell is a path, bytes, {bytes, path} or {array, sampling_rate}."""
        cell = value if isinstance(value, dict) else {"bytes" if isinstance(value, bytes) else "path": value}
        if cell.get("array") is not None and cell.get("sampling_rate"):
            buffer = io.BytesIO()
            rate = as_rate(cell["sampling_rate"], label)
            soundfile.write(buffer, np.atleast_2d(np.asarray(cell["array"])).T, rate, "FLOAT", format="WAV")
            return AudioReader(buffer, label)
        if isinstance(data := cell.get("bytes"), bytes) and data:
            return AudioReader(io.BytesIO(data), label)
        if not isinstance(path := cell.get("path"), str):
            raise GIRError(f"{label} holds no audio.")
        return self._open_path(path, label)

    def _open_path(self, path: str, label: str) -> AudioReader:
        """A data set may name files where it lies itself, on this disk or on the Hub, also in a zip."""
        place = path.split("::", 1)[-1] if path.startswith("zip://") else path
        is_beside_it = "://" not in place if self.is_local else place.startswith("hf://datasets/")
        if not is_beside_it or "::" in place:
            raise GIRError(
                f"{label} names {path!r:.100}, which lies outside the data set and was not opened. "
                "Put the audio in a folder, and tokenise that."
            )
        if self.is_local and place == path:
            return AudioReader(Path(path), label)
        with xopen(path, "rb", download_config=datasets.DownloadConfig(token=self.token)) as file:
            return AudioReader(io.BytesIO(file.read()), label)


def _data_set_parts(name: str, files: list[Path] | None, options: Options, hub: HubOptions) -> list[Part]:
    """Make a part of each shard. `files` are all that its folder holds, or `None` for a Hub id."""
    revision = hub.get("revision")
    if files is None:
        hub = pinned(name, hub)
    content = Content(commit=hub.get("revision")) if files is None else Content(files)
    with downloading(name):
        builder = datasets.load_dataset_builder(name, options.subset, **download_keywords(hub))
        builder.config.decode_num_threads = 0  # else an AudioFolder on the Hub decodes ahead
        splits = builder.as_streaming_dataset()
    if options.split not in splits:
        raise GIRError(f"{name} has no split '{options.split}'. Give {option('split')} one of: {', '.join(splits)}.")
    rows = splits[options.split]
    rows.info.features = None  # the cells stay as they are stored, so that audio needs no torchcodec
    data_set = DataSet(name, rows, options.column, is_local=files is not None, token=hub.get("token"))
    identity = [name, options.subset, options.split, options.column, revision, rows.num_shards]
    return [Part(identity, content, partial(data_set.recordings, index)) for index in range(rows.num_shards)]


def _is_data_set(folder: Path, options: Options) -> bool:
    """Loose files and tar files are read as a data set only when its columns are needed."""
    return options.split_by not in GROUPINGS or any(folder.rglob("*.parquet"))


def find_parts(sources: list[str], output: Path, options: Options, hub: HubOptions) -> list[Part]:
    """Cut the sources into parts, in an order that depends on nothing else."""
    parts = []
    for number, source in enumerate(sources):
        root = find_local(source, "audio")
        if root is None:
            parts += _data_set_parts(source, None, options, hub)
        elif root.is_dir() and _is_data_set(root, options):
            listing = scan_folder(root, without=output)
            others = [path for paths in listing.passed_over.values() for path in paths]
            parts += _data_set_parts(source, sorted(listing.files + others), options, hub)
        else:
            prefix = f"{number}-{root.name}/" if len(sources) > 1 else ""
            top = root if root.is_dir() else root.parent
            paths = _audio_files(root, output) if root.is_dir() else [root]
            parts += _file_parts({path: _printable(prefix + path.relative_to(top).as_posix()) for path in paths})
    return parts
