"""Open a user's file with PyAV, so that FFmpeg reads those bytes and nothing else."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import SimpleNamespace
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
# Damage can also ask the file for an impossible position, or add a stream that PyAV does not expect.
READ_ERRORS = (av.FFmpegError, OSError, ValueError, OverflowError, IndexError)

_log_lock = threading.RLock()


class Message(NamedTuple):
    """A line of FFmpeg's log. `source` is the name of a format or of a decoder."""

    level: int
    source: str
    text: str


def open_container(file: BinaryIO) -> InputContainer:
    """Open `file` from its start. FFmpeg is not told its name, so the content decides the format."""
    file.seek(0)
    nameless = SimpleNamespace(read=file.read, seek=file.seek, tell=file.tell)
    return av.open(nameless, "r", container_options=RESTRICTIONS, metadata_errors="replace")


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
