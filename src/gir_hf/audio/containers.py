"""Open a user's file with PyAV, so that FFmpeg reads those bytes and nothing else."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import BinaryIO, NamedTuple

import av
import av.logging
from av.container import InputContainer

# FFmpeg's readers of formats that hold their own sound. Playlists and scripts, which name other
# files and addresses, are not among them.
FORMATS = (
    *("wav", "w64", "flac", "mp3", "ogg", "aiff", "mov", "matroska", "aac", "loas", "amr", "caf"),
    *("asf", "avi", "flv", "mpeg", "mpegts", "mxf", "nut", "rm", "ac3", "eac3", "dts", "truehd"),
    *("au", "nistsphere", "voc", "ircam", "iff", "sox", "avr", "epaf", "pvf", "sds", "wve", "xwma"),
    *("wv", "ape", "tta", "tak", "shn", "mpc", "mpc8", "dsf", "qoa", "oma", "qcp"),
)
RESTRICTIONS = {"format_whitelist": ",".join(FORMATS), "protocol_whitelist": "none"}

_log_lock = threading.RLock()


class Message(NamedTuple):
    """A line of FFmpeg's log. `source` is the name of a format or of a decoder."""

    level: int
    source: str
    text: str


class _Nameless:
    """A file without its name, so that the content alone decides the format."""

    def __init__(self, file: BinaryIO) -> None:
        self.read = file.read
        self.tell = file.tell
        self._file = file

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        """Move in the file. Damage can ask for any position, and FFmpeg expects -1 for a bad one."""
        try:
            return self._file.seek(offset, whence)
        except (OSError, ValueError, OverflowError):
            return -1


def open_container(file: BinaryIO) -> InputContainer:
    """Open `file` from its start."""
    file.seek(0)
    return av.open(_Nameless(file), "r", container_options=RESTRICTIONS, metadata_errors="replace")


@contextmanager
def logging_into(messages: set[Message]) -> Iterator[None]:
    """Collect FFmpeg's warnings and errors, its only word on much damage.

    The log's settings belong to the whole process, so they are put back afterwards.
    """
    with _log_lock, av.logging.Capture() as lines:
        level = av.logging.get_level()
        skip_repeated = av.logging.get_skip_repeated()
        av.logging.set_level(av.logging.WARNING)
        av.logging.set_skip_repeated(False)
        try:
            yield
        finally:
            av.logging.set_level(level)
            av.logging.set_skip_repeated(skip_repeated)
            messages.update(Message(*line) for line in lines)
