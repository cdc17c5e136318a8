"""The files of a data set, wherever they lie: on this disk, on the Hub or in a zip file."""

import csv
import lzma
import os
import re
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import IO

import pyarrow as pa
from huggingface_hub import HfFileSystem, hf_hub_download

from gir_hf.audio import SUFFIXES
from gir_hf.core.errors import GIRError, first_line
from gir_hf.core.locations import HubOptions
from gir_hf.core.provenance import checksum_if_readable

AUDIO_SUFFIXES = frozenset(SUFFIXES)
TABLES = ("parquet", "arrow", "jsonl", "json", "csv", "tsv")
FORMATS = {
    "parquet": r"\.parquet",
    "arrow": r"\.arrow",
    "jsonl": r"\.(jsonl|ndjson)(\.gz|\.bz2|\.xz)?",
    **{name: rf"\.{name}(\.gz|\.bz2|\.xz)?" for name in ("json", "csv", "tsv")},
    "tar": r"\.(tgz|tar(\.gz|\.bz2|\.xz)?)",
    "zip": r"\.zip",
    "transcripts": r"\.trans\.txt",
}
FORMAT = re.compile("|".join(f"(?P<{name}>{ending})$" for name, ending in FORMATS.items()))
# What the readers of these formats raise at a damaged file.
DAMAGE = (
    *(ValueError, EOFError, RecursionError, csv.Error, pa.ArrowException),
    *(tarfile.TarError, zipfile.BadZipFile, lzma.LZMAError, zlib.error),
)


class DownloadError(GIRError):
    """A file may be sound though it did not arrive, so no job goes on without it."""


def format_of(name: str) -> str | None:
    """By its name, a file is "audio", one of `FORMATS`, or nothing that is read."""
    name = name.lower()
    if name[name.rfind(".") :] in AUDIO_SUFFIXES:
        return "audio"
    found = FORMAT.search(name)
    return found and found.lastgroup


class DataFile:
    """A file on this disk. `name` is its path within the data set."""

    is_remote = False
    is_streamed = False

    def __init__(self, name: str, path: Path | None) -> None:
        self.name = name
        self.path = path
        self.format = format_of(name)

    @property
    def is_metadata(self) -> bool:
        """Whether its name says that it describes the audio beside it."""
        return self.format in TABLES and self.name.rpartition("/")[2].lower().startswith("metadata.")

    def open(self) -> IO[bytes]:
        """Open it for reading."""
        assert self.path is not None
        return self.path.open("rb")

    @contextmanager
    def opened(self) -> Iterator[IO[bytes]]:
        """Open it, and turn what goes wrong in reading it into a `GIRError`."""
        try:
            with self.open() as stream:
                yield stream
        except GIRError:
            raise
        except Exception as error:
            if self.is_remote and not isinstance(error, DAMAGE):
                raise DownloadError(
                    f"{self.name} could not be downloaded ({first_line(error)}). Check the network, and try again."
                ) from error
            if not isinstance(error, (OSError, *DAMAGE)):
                raise
            remedy = "Save it as UTF-8" if isinstance(error, UnicodeError) else "Mend it, or move it away"
            raise GIRError(f"{self.name} cannot be read ({first_line(error)}). {remedy}.") from None

    @cached_property
    def size(self) -> int:
        """In bytes, and 0 if it is missing."""
        try:
            return os.path.getsize(self.path or "")  # noqa: PTH202
        except OSError:
            return 0

    @cached_property
    def checksum(self) -> str | None:
        """Changes when its bytes do."""
        return checksum_if_readable(self.path) if self.path else None


class HubFile(DataFile):
    """A file of a commit on the Hub. It is read as it is needed with `streaming`, and else downloaded to the cache."""

    is_remote = True

    def __init__(self, name: str, size: int, blob: str, repo: str, hub: HubOptions, *, streaming: bool) -> None:
        super().__init__(name, None)
        self.size = size
        self.checksum = blob
        self.is_streamed = streaming
        self._repo = repo
        self._hub = hub

    def open(self) -> IO[bytes]:
        """Open it for reading."""
        if self.is_streamed:
            address = f"datasets/{self._repo}@{self._hub['revision']}/{self.name}"
            return HfFileSystem(token=self._hub.get("token")).open(address, "rb")
        return Path(hf_hub_download(self._repo, self.name, repo_type="dataset", **self._hub)).open("rb")


class HubAddress(DataFile):
    """A file that a row names by its whole address on the Hub."""

    is_remote = is_streamed = True

    def __init__(self, address: str, hub: HubOptions) -> None:
        super().__init__(address, None)
        self._token = hub.get("token")

    def open(self) -> IO[bytes]:
        """Open it for reading."""
        return HfFileSystem(token=self._token).open(self.name, "rb")


class ZipMember(DataFile):
    """A file in a zip file, which counts as a folder of that name."""

    def __init__(self, outer: DataFile, archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> None:
        super().__init__(f"{outer.name}/{member.filename}", None)
        self.size = member.file_size
        self.checksum = str(member.CRC)
        self.is_remote = outer.is_remote
        self._archive = archive
        self._member = member

    def open(self) -> IO[bytes]:
        """Open it for reading."""
        try:
            return self._archive.open(self._member)
        except RuntimeError as error:  # it has a password, or an unknown compression
            raise zipfile.BadZipFile(error) from None


def unzipped(file: DataFile) -> list[DataFile]:
    """The files in a zip file, which stays open for them."""
    with file.opened() as stream:
        members = zipfile.ZipFile(stream).infolist()
    archive = zipfile.ZipFile(file.path or file.open())
    return [ZipMember(file, archive, member) for member in members if not member.is_dir()]
