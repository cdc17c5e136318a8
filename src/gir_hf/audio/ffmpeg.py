"""Have FFmpeg read a user's file and nothing else, and decide afterwards whether all of its sound was there."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import BinaryIO, NamedTuple

import av
import av.logging
from av.audio.stream import AudioStream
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

# These state their length only after the last sample is written, so a shortfall is certainly a
# loss. The number is how many samples a decoder may fall short all the same.
EXACT_FORMATS = {"flac": 0, "mp3": 4608}
TOLERANCE = 0.15  # the same in seconds, for other compressed formats
TAGS = (b"ID3", b"TAG", b"APETAGEX", b"LYRICS")  # found between joined files, and after the last frame
MAX_OGG_PAGE = 65_307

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


class Damage(NamedTuple):
    """`problem` completes a sentence that begins with the file's name."""

    problem: str
    is_fatal: bool = False


@dataclass
class Evidence:
    """What was seen on one pass through a file."""

    messages: set[Message] = field(default_factory=set)
    seconds: float = 0.0  # decoded
    bad_packets: int = 0
    stopped: bool = False  # the format's reader gave up before the end
    last_packet: av.Packet | None = None
    last_was_whole: bool = True

    def logged(self, text: str) -> bool:
        """Whether FFmpeg's log holds `text`."""
        return any(text in message.text for message in self.messages)

    @property
    def length_was_guessed(self) -> bool:
        """Whether FFmpeg found no length that it could believe in the header."""
        return self.logged("Estimating duration from bitrate")


def find_damage(file: BinaryIO, stream: AudioStream, evidence: Evidence) -> Damage | None:
    """Say what is wrong with a file that has been read to its end, if anything."""
    found = evidence.seconds
    if evidence.logged("Ignoring maximum wav data size"):  # streamed, so it ends where it ends
        return None
    is_exact = stream.container.format.name in EXACT_FORMATS
    missing = _missing_seconds(stream, evidence)
    if evidence.stopped and not (is_exact and missing):
        return Damage(f"is cut off, damaged or changes its format after {found:.2f} s")
    if missing:
        stated = found + missing
        return Damage(f"is cut off or damaged: it holds {found:.2f} s of a stated {stated:.2f} s", is_exact)
    if _ends_early(file, stream, evidence):
        return Damage(f"is cut off: it ends in mid-stream after {found:.2f} s")
    return Damage("is damaged in places") if _has_holes(stream, evidence) else None


def _missing_seconds(stream: AudioStream, evidence: Evidence) -> float:
    """How much less was decoded than the header states, or 0 if that is within the format's slack."""
    if not stream.duration or not stream.time_base or not stream.rate or evidence.length_was_guessed:
        return 0.0
    kind = stream.container.format.name
    if kind in EXACT_FORMATS:
        slack = (EXACT_FORMATS[kind] + 0.5) / stream.rate
    elif stream.container.streams.video and not kind.startswith("mov"):
        return 0.0  # the length may be the picture's
    else:
        slack = 1.5 / stream.rate if _is_pcm(stream) else TOLERANCE
    missing = float(stream.duration * stream.time_base) - evidence.seconds
    return missing if missing > slack else 0.0


def _ends_early(file: BinaryIO, stream: AudioStream, evidence: Evidence) -> bool:
    """Whether the file stops in mid-stream, judged without a stated length."""
    kind = stream.container.format.name
    if not evidence.last_was_whole or evidence.logged("File ended prematurely"):
        return True
    if kind == "wav":  # FFmpeg drops a stated length that lies beyond the end of the file
        return _is_pcm(stream) and evidence.length_was_guessed
    if kind == "mp3" and evidence.last_packet is not None:
        return not _is_whole_frame(evidence.last_packet)
    return kind == "ogg" and not _has_closing_page(file)


def _has_holes(stream: AudioStream, evidence: Evidence) -> bool:
    """Whether something in the middle could not be decoded, or failed its checksum."""
    kind = stream.container.format.name
    errors = [message for message in evidence.messages if message.level <= av.logging.ERROR]
    skipped_by_reader = kind.startswith(("matroska", "ogg")) and any(error.source == kind for error in errors)
    return bool(evidence.bad_packets) or skipped_by_reader or evidence.logged("CRC mismatch")


def _is_pcm(stream: AudioStream) -> bool:
    return stream.codec_context.name.startswith("pcm_")


def _is_whole_frame(packet: av.Packet) -> bool:
    """The MP3 decoder plays half a frame without a word, but its parser waits for the rest."""
    data = bytes(packet)
    return data.startswith(TAGS) or bool(av.CodecContext.create("mp3", "r").parse(data))


def _has_closing_page(file: BinaryIO) -> bool:
    """Ogg states no length, and FFmpeg does not say whether the page that ends the stream came."""
    size = file.seek(0, os.SEEK_END)
    file.seek(max(0, size - 2 * MAX_OGG_PAGE))
    tail = file.read()
    page = tail[tail.rfind(b"OggS\0") :]
    if len(page) < 27:
        return False
    is_last = bool(page[5] & 4)
    body_start = 27 + page[26]
    return is_last and len(page) >= body_start + sum(page[27:body_start])
