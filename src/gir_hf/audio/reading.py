"""Read whatever a player reads, block by block."""

import io
import logging
import os
from collections.abc import Generator, Iterator, Mapping
from contextlib import closing, contextmanager, nullcontext
from itertools import groupby
from pathlib import Path
from typing import Any, BinaryIO

import av
import numpy as np
import soundfile

from gir_hf.audio.ffmpeg import Track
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
        with self._open() as track, track.hearing_errors():
            first = next(track.frames(), None)
            if first is None:
                raise GIRError(f"{self.name} holds no samples, or is cut off. Record or export it again.")
            self.rate = _recorded_rate(track, first)
            self.channels = first.layout.nb_channels
            duration = track.container.duration or 0
            self.rough_length = max(0, duration) * self.rate // av.time_base  # the header's, for progress bars
            self._layout = first.layout
        check_format(self.rate, self.channels, self.name)

    def __iter__(self) -> Iterator[np.ndarray]:
        with self._open() as track, closing(self._converted(track)) as frames:
            while True:
                with track.hearing_errors():
                    frame = next(frames, None)
                if frame is None:
                    break
                block = frame.to_ndarray().reshape(-1, self.channels).T
                if not track.is_pcm:  # a damaged packet can decode to a huge burst
                    block = block.clip(-MAX_AMPLITUDE, MAX_AMPLITUDE)
                yield check_samples(block, self.name)
            if self.warning is None and (damage := track.damage()):
                self.warning = f"{self.name} {damage}. What could be decoded was used."
                log.warning("%s", self.warning)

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
    def _open(self) -> Iterator[Track]:
        opening = self.source.open("rb") if isinstance(self.source, Path) else nullcontext(self.source)
        with opening as file, closing(Track(file, self.name)) as track:
            yield track

    def _converted(self, track: Track) -> Generator[av.AudioFrame, None, None]:
        """Long frames of floats, all at the first one's rate and channels."""
        try:
            for _, frames in groupby(track.frames(), lambda frame: (frame.format.name, frame.layout.name, frame.rate)):
                converter = av.AudioResampler("flt", self._layout, self.rate, SAMPLES_PER_BLOCK)
                for frame in frames:
                    yield from converter.resample(frame)
                yield from converter.resample(None)
        except av.FFmpegError:
            raise GIRError(
                f"{self.name} is damaged: its format changes to one that cannot be read. Copy it again."
            ) from None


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


def _recorded_rate(track: Track, first: av.AudioFrame) -> int:
    """Opus always decodes at 48 kHz, and its header says what the recording had."""
    header = track.stream.codec_context.extradata or b""
    if not header.startswith(b"OpusHead"):
        return first.rate
    recorded = int.from_bytes(header[12:16], "little") or first.rate
    return next((rate for rate in OPUS_RATES if rate >= recorded), first.rate)
