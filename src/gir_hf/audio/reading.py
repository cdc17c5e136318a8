"""Read whatever a player reads, block by block."""

import io
import logging
import os
from collections.abc import Generator, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from itertools import groupby
from pathlib import Path
from typing import Any, BinaryIO, cast

import av
import numpy as np
import soundfile
from av.audio.stream import AudioStream
from av.container import InputContainer

from gir_hf.audio.ffmpeg import READ_ERRORS, TAGS, Damage, Evidence, find_damage, logging_into, open_container
from gir_hf.audio.waveforms import MAX_AMPLITUDE, as_rate, as_waveform, check_format, check_samples
from gir_hf.core.errors import GIRError
from gir_hf.core.files import check_input

log = logging.getLogger(__name__)

SAMPLES_PER_BLOCK = 1 << 16
LIVE_BLOCKS_A_SECOND = 50
OPUS_RATES = (8_000, 12_000, 16_000, 24_000, 48_000)


class AudioReader:
    """An audio file, or the sound track of a video. Its content decides the format, and messages call it `name`.

    Iterating gives float32 blocks of (channels, samples). Where joined files differ in rate or
    channels, all are brought to the first one's. A FLAC or MP3 file that is shorter than its header
    states raises `GIRError` at its end. Any other damage is logged, and kept in `warning`.
    """

    def __init__(self, source: Path | BinaryIO, name: object = None) -> None:
        self.source = check_input(source) if isinstance(source, Path) else source
        self.name = name or source
        self.warning: str | None = None
        evidence = Evidence()
        with self._open(evidence) as (_, stream), logging_into(evidence.messages):
            first = next(_decode(stream, evidence), None)
            if first is None:
                raise GIRError(f"{self.name} holds no samples, or is cut off. Record or export it again.")
            self.rate = _recorded_rate(stream, first)
            self.channels = first.layout.nb_channels
            duration = cast(InputContainer, stream.container).duration or 0
            self.rough_length = max(0, duration) * self.rate // av.time_base  # the header's, for progress bars
            self._layout = first.layout
        check_format(self.rate, self.channels, self.name)

    def __iter__(self) -> Iterator[np.ndarray]:
        evidence = Evidence()
        with self._open(evidence) as (file, stream), closing(self._blocks(stream, evidence)) as blocks:
            while True:
                with logging_into(evidence.messages):
                    block = next(blocks, None)
                if block is None:
                    break
                if not stream.codec_context.name.startswith("pcm_"):  # a damaged packet can decode to a huge burst
                    block = block.clip(-MAX_AMPLITUDE, MAX_AMPLITUDE)
                yield check_samples(block, self.name)
            if damage := find_damage(file, stream, evidence):
                self._report(damage)

    def read(self, limit: float | None = None) -> np.ndarray:
        """Read the file as (channels, samples). Reading stops once it is past `limit` samples."""
        return np.concatenate(list(self._up_to(limit)), axis=1)

    def length(self, limit: float | None = None) -> int:
        """Count the samples by decoding them. The count stops once it is past `limit`."""
        return sum(block.shape[1] for block in self._up_to(limit))

    def _up_to(self, limit: float | None) -> Iterator[np.ndarray]:
        samples = 0
        for block in self:
            yield block
            samples += block.shape[1]
            if limit is not None and samples > limit:
                return

    @contextmanager
    def _open(self, evidence: Evidence) -> Iterator[tuple[BinaryIO, AudioStream]]:
        with ExitStack() as stack:
            file = stack.enter_context(self.source.open("rb")) if isinstance(self.source, Path) else self.source
            try:
                with logging_into(evidence.messages):
                    container = stack.enter_context(open_container(file))
            except READ_ERRORS:
                raise GIRError(
                    f"{self.name} is not audio that can be read, or is cut off. "
                    "Copy it again, or convert it to WAV or FLAC."
                ) from None
            stream = cast("AudioStream | None", container.streams.best("audio"))
            if stream is None or stream.codec_context is None:
                raise GIRError(f"{self.name} has no sound track that can be decoded. Convert it to WAV or FLAC.")
            yield file, stream

    def _blocks(self, stream: AudioStream, evidence: Evidence) -> Generator[np.ndarray, None, None]:
        try:
            for _, frames in groupby(_decode(stream, evidence), _frame_format):
                converter = av.AudioResampler("flt", self._layout, self.rate, SAMPLES_PER_BLOCK)
                for frame in frames:
                    yield from map(self._as_block, converter.resample(frame))
                yield from map(self._as_block, converter.resample(None))
        except av.FFmpegError:
            raise GIRError(
                f"{self.name} is damaged: its format changes to one that cannot be read. Copy it again."
            ) from None

    def _as_block(self, frame: av.AudioFrame) -> np.ndarray:
        return frame.to_ndarray().reshape(-1, self.channels).T

    def _report(self, damage: Damage) -> None:
        if damage.is_fatal:
            raise GIRError(f"{self.name} {damage.problem}. Copy it again.")
        if self.warning is None:
            self.warning = f"{self.name} {damage.problem}. What could be decoded was used."
            log.warning("%s", self.warning)


def read_audio(value: Any, name: object, *, longest: float | None = None) -> tuple[np.ndarray, int] | None:
    """The waveform and rate of audio as `datasets` and pipelines hand it over, or `None` for anything else.

    That is a path, a file's bytes, `{"bytes", "path"}`, a decoder object, `(waveform, rate)`, or a mapping of
    "sampling_rate" and "array", "raw" or "audio". A file is read only a little past `longest` seconds.
    """
    if hasattr(value, "get_all_samples"):  # torchcodec's AudioDecoder
        samples = value.get_all_samples()
        value = (samples.data, samples.sample_rate)
    elif isinstance(value, Mapping):
        arrays = [value[key] for key in ("array", "raw", "audio") if value.get(key) is not None]
        if arrays and "sampling_rate" in value:
            value = (arrays[0], value["sampling_rate"])
        else:
            value = value.get("bytes") or value.get("path")
    if isinstance(value, tuple) and len(value) == 2 and np.ndim(value[1]) == 0:
        rate = as_rate(value[1], name)
        return as_waveform(value[0], rate), rate
    if not isinstance(value, bytes | str | os.PathLike):
        return None
    reader = AudioReader(io.BytesIO(value) if isinstance(value, bytes) else Path(value), name)
    return reader.read(None if longest is None else longest * reader.rate), reader.rate


def read_live(descriptor: int, name: object) -> tuple[Iterator[np.ndarray], int, int]:
    """The blocks of WAV in a pipe, each as soon as it has come, with their rate and channels.

    libsndfile reads them, since FFmpeg would first wait for two seconds to look at.
    """
    try:
        file = soundfile.SoundFile(descriptor, closefd=False)
    except soundfile.LibsndfileError:
        raise GIRError(f"{name} is not audio that can be read as it arrives. Pipe in WAV, or name a file.") from None
    check_format(file.samplerate, file.channels, name)

    def blocks() -> Iterator[np.ndarray]:
        with file:
            while len(block := file.read(file.samplerate // LIVE_BLOCKS_A_SECOND, "float32", always_2d=True)):
                yield check_samples(block.T, name)

    return blocks(), file.samplerate, file.channels


def _packets(stream: AudioStream, evidence: Evidence) -> Iterator[av.Packet | None]:
    """The stream's packets, then `None`, which empties the decoder."""
    try:
        for packet in cast(InputContainer, stream.container).demux(stream):
            if packet.size:
                yield packet
    except READ_ERRORS:
        evidence.stopped = True
    yield None


def _decode(stream: AudioStream, evidence: Evidence) -> Iterator[av.AudioFrame]:
    """Decode packet by packet, and go on past a bad one, as a player does."""
    for packet in _packets(stream, evidence):
        try:
            frames = stream.codec_context.decode(packet)
            is_whole = not any(frame.is_corrupt for frame in frames)
        except av.FFmpegError:
            frames = []
            is_whole = packet is None or bytes(packet).startswith(TAGS)
        if packet is not None:
            evidence.last_packet = packet
            evidence.last_was_whole = is_whole and not packet.is_corrupt
            evidence.bad_packets += not evidence.last_was_whole
        for frame in frames:
            frame.rate = stream.codec_context.sample_rate  # an MP3 frame bears the rate of the one before
            if frame.samples and frame.rate:
                evidence.seconds += frame.samples / frame.rate
                frame.pts = None  # the samples follow one another, whatever their times say
                yield frame


def _frame_format(frame: av.AudioFrame) -> tuple[str, str, int]:
    return frame.format.name, frame.layout.name, frame.rate


def _recorded_rate(stream: AudioStream, first: av.AudioFrame) -> int:
    """Opus always decodes at 48 kHz, and its header says what the recording had."""
    header = stream.codec_context.extradata or b""
    if not header.startswith(b"OpusHead"):
        return first.rate
    recorded = int.from_bytes(header[12:16], "little") or first.rate
    return next((rate for rate in OPUS_RATES if rate >= recorded), first.rate)
