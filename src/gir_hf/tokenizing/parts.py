"""Recordings, and the runs of them that processes share out."""

import hashlib
import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path, PurePosixPath

from gir_hf.audio import AudioReader
from gir_hf.core.errors import GIRError, option
from gir_hf.data.integrity import file_checksum

RECORDINGS_PER_SHARD = 64
GROUPINGS = ("file", "folder", "prefix")


def digest(value: object) -> str:
    """Give sixteen hex digits that stand for a JSON value."""
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:16]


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
        raise GIRError(
            f"{self.id} has no '{split_by}' to split by. Give {option('split_by')} one of: {choices}.",
        )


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
