"""Have FFmpeg read a user's file and nothing else, and decide afterwards whether all of its sound was there."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import BinaryIO, cast

import av
import av.logging
from av.audio.stream import AudioStream

from gir_hf.core.errors import GIRError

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
GUESS_SLACK = 64  # bytes, for rounding and the first packet's own header
# What a program leaves in the header if it cannot go back to it. sox and arecord write about 2 GiB.
UNKNOWN_WAV_SIZES = {0, 0xFFFFFFFF, 0x7FFFFFFF, 0x80000000, *range(0x7FFFF000 - 255, 0x7FFFF001)}

_log_lock = threading.RLock()


class Track:
    """One pass through a file's sound track. FFmpeg is not told the file's name, so the content decides the format."""

    def __init__(self, file: BinaryIO, name: object) -> None:
        self._file = file
        self._name = name
        self._size = file.seek(0, os.SEEK_END)
        self._complainers: set[str] = set()  # the formats and decoders that have logged an error
        file.seek(0)
        nameless = SimpleNamespace(read=file.read, seek=file.seek, tell=file.tell)
        try:
            with self.hearing_errors():
                self.container = av.open(nameless, "r", container_options=RESTRICTIONS, metadata_errors="replace")
        except READ_ERRORS:
            raise GIRError(
                f"{name} is not audio that can be read, or is cut off. Copy it again, or convert it to WAV or FLAC."
            ) from None
        self.stream = cast(AudioStream, self.container.streams.best("audio"))
        if self.stream is None or self.stream.codec_context is None:
            raise GIRError(f"{name} has no sound track that can be decoded. Convert it to WAV or FLAC.")
        self.is_pcm = self.stream.codec_context.name.startswith("pcm_")
        self._kind = self.container.format.name
        self._bit_rate = self.stream.codec_context.bit_rate or 0  # decoding changes it
        self._seconds = 0.0  # decoded so far
        self._start = self._size  # the first packet's place in the file
        self._last_packet: av.Packet | None = None
        self._last_was_whole = True
        self._had_bad_packet = False
        self._gave_up = False  # the format's reader stopped before the end

    def close(self) -> None:
        """Free FFmpeg's memory. The file stays open."""
        self.container.close()

    @contextmanager
    def hearing_errors(self) -> Iterator[None]:
        """Note who logs an error: the readers of Ogg and Matroska skip damage with no other sign.

        The log's settings belong to the whole process, so they are put back afterwards.
        """
        with _log_lock, av.logging.Capture() as lines:
            level = av.logging.get_level()
            skip_repeated = av.logging.get_skip_repeated()
            av.logging.set_level(av.logging.ERROR)
            av.logging.set_skip_repeated(False)
            try:
                yield
            finally:
                av.logging.set_level(level)
                av.logging.set_skip_repeated(skip_repeated)
                self._complainers.update(source for _, source, _ in lines)

    def _packets(self) -> Iterator[av.Packet | None]:
        """The stream's packets, then `None`, which empties the decoder."""
        try:
            yield from (packet for packet in self.container.demux(self.stream) if packet.size)
        except READ_ERRORS:
            self._gave_up = True
        yield None

    def frames(self) -> Iterator[av.AudioFrame]:
        """Decode packet by packet, and go on past a bad one, as a player does."""
        decoder = self.stream.codec_context
        for packet in self._packets():
            try:
                frames = decoder.decode(packet)
                is_whole = not any(frame.is_corrupt for frame in frames)
            except av.FFmpegError:
                frames = []
                is_whole = packet is None or bytes(packet).startswith(TAGS)
            if packet is not None:
                self._start = self._start if self._last_packet else packet.pos or 0
                self._last_packet = packet
                self._last_was_whole = is_whole and not packet.is_corrupt
                self._had_bad_packet |= not self._last_was_whole
            for frame in frames:
                frame.rate = decoder.sample_rate  # an MP3 frame bears the rate of the one before
                if frame.samples and frame.rate:
                    self._seconds += frame.samples / frame.rate
                    frame.pts = None  # the samples follow one another, whatever their times say
                    yield frame

    def damage(self) -> str | None:
        """After the last frame, finish a sentence that begins with the file's name. A certain loss is raised."""
        found = f"{self._seconds:.2f} s"
        if missing := self._missing_seconds():
            problem = f"is cut off or damaged: it holds {found} of a stated {self._seconds + missing:.2f} s"
            if self._kind in EXACT_FORMATS:
                raise GIRError(f"{self._name} {problem}. Copy it again.")
            return problem
        if self._kind == "wav" and self._wav_size() in UNKNOWN_WAV_SIZES:  # streamed, so it ends where it ends
            return None
        if self._gave_up:
            return f"is cut off, damaged or changes its format after {found}"
        if self._ends_early():
            return f"is cut off: it ends in mid-stream after {found}"
        if self._kind.startswith(("matroska", "ogg")) and self._kind in self._complainers:
            return f"is cut off or damaged in places: {found} of it can be read"
        return "is damaged in places" if self._had_bad_packet else None

    def _missing_seconds(self) -> float:
        """How much less was decoded than the header states, or 0 if that is within the format's slack."""
        stream = self.stream
        if not stream.duration or not stream.time_base or not stream.rate:
            return 0.0
        if self._kind in EXACT_FORMATS:
            slack = (EXACT_FORMATS[self._kind] + 0.5) / stream.rate
        elif self.container.streams.video and not self._kind.startswith("mov"):
            return 0.0  # the length may be the picture's
        else:
            slack = 1.5 / stream.rate if self.is_pcm else TOLERANCE
        stated = float(stream.duration * stream.time_base)
        missing = stated - self._seconds
        # Where the header states no length, FFmpeg gives the one that the file's bytes would last at its bit rate.
        is_guess = abs(stated * self._bit_rate / 8 - (self._size - self._start)) <= GUESS_SLACK
        return missing if missing > slack and not is_guess else 0.0

    def _ends_early(self) -> bool:
        """Whether the file stops in mid-stream, judged without FFmpeg's length."""
        if not self._last_was_whole:
            return True
        if self._kind == "wav":  # FFmpeg drops a stated length that lies beyond the end of the file
            return self.is_pcm and self._start + self._wav_size() > self._size
        if self._kind == "mp3" and self._last_packet is not None:
            return not _is_whole_frame(self._last_packet)
        return self._kind == "ogg" and not _has_closing_page(self._file)

    def _wav_size(self) -> int:
        """The bytes of sound that a WAV file states, just before the first of them."""
        self._file.seek(max(0, self._start - 4))
        stated = self._file.read(4)
        self._file.seek(0)
        return int.from_bytes(stated, "big" if self._file.read(4) == b"RIFX" else "little")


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
