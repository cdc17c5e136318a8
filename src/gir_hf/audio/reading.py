"""Read whatever a player reads, and whatever a data set's cell holds, block by block."""

import io
import logging
import os
import re
import stat
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Generator, Iterator, Mapping
from contextlib import AbstractContextManager, closing, nullcontext
from itertools import groupby, pairwise
from pathlib import Path
from typing import Any, BinaryIO

import av
import numpy as np
import soundfile

from gir_hf.audio.ffmpeg import Track
from gir_hf.audio.waveforms import MAX_AMPLITUDE, as_rate, as_waveform, check_format, check_samples, resample_blocks
from gir_hf.core.errors import GIRError
from gir_hf.core.files import check_input

log = logging.getLogger(__name__)

SAMPLES_PER_BLOCK = 1 << 16
LIVE_BLOCKS_A_SECOND = 50
OPUS_RATES = (8_000, 12_000, 16_000, 24_000, 48_000)
WAV_START = re.compile(b"RIFF....WAVE", re.DOTALL)
WAV_START_BYTES = 12
BYTES_PER_SEARCH = 1 << 20


class Audio(ABC):
    """A recording that can be read many times. Iterating gives float32 blocks of (channels, samples)."""

    name: object  # what messages call it
    rate: int
    channels: int
    rough_length: int  # in samples, known without decoding, and so not always right
    warning: str | None = None  # of damage that it could be read past

    @abstractmethod
    def __iter__(self) -> Iterator[np.ndarray]: ...

    def read(self, limit: float | None = None) -> np.ndarray:
        """Read it as (channels, samples). Reading stops once it is past `limit` samples."""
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

    def decoded(self) -> "Samples":
        """Decode it into a temporary file, from which any stretch can be had at once."""
        with tempfile.TemporaryFile() as file:
            file.writelines(block.T.tobytes() for block in self)
            file.flush()
            samples = Samples(np.memmap(file, np.float32, "r").reshape(-1, self.channels).T, self.rate, self.name)
        samples.warning = self.warning
        return samples


class Samples(Audio):
    """A checked (channels, samples) waveform."""

    def __init__(self, waveform: np.ndarray, rate: int, name: object) -> None:
        self.waveform = waveform
        self.rate = rate
        self.name = name
        self.channels, self.rough_length = waveform.shape

    def __iter__(self) -> Iterator[np.ndarray]:
        for start in range(0, self.rough_length, SAMPLES_PER_BLOCK):
            yield np.array(self.waveform[:, start : start + SAMPLES_PER_BLOCK])


class AudioReader(Audio):
    """An audio file, or the sound track of a video. Its content decides the format.

    Where joined files differ in rate or channels, all are brought to the first one's. A FLAC or MP3 file that is
    shorter than its header states raises `GIRError` at its end. Any other damage is logged, and kept in `warning`.
    """

    def __init__(self, source: Path | BinaryIO, name: object = None) -> None:
        self.source = check_input(source) if isinstance(source, Path) else source
        self.name = name or source
        with self._open() as file:
            self._bounds = _joined_wavs(file)
            for piece in self._pieces(file):
                with closing(Track(piece, self.name)) as track, track.hearing_errors():
                    if first := next(track.frames(), None):
                        self.rate = _recorded_rate(track, first)
                        self._layout = first.layout
                        duration = max(0, track.container.duration or 0) * (len(self._bounds) - 1)
                        break
            else:
                raise GIRError(f"{self.name} holds no samples, or is cut off. Record or export it again.")
        self.channels = self._layout.nb_channels
        self.rough_length = duration * self.rate // av.time_base
        check_format(self.rate, self.channels, self.name)

    def __iter__(self) -> Iterator[np.ndarray]:
        with self._open() as file:
            for number, piece in enumerate(self._pieces(file)):
                try:
                    track = Track(piece, self.name)
                except GIRError:
                    if not number:
                        raise
                    self._warn(f"is cut off or damaged in its part {number + 1}")
                    continue
                with closing(track):
                    yield from self._blocks(track)

    def _open(self) -> AbstractContextManager[BinaryIO]:
        return self.source.open("rb") if isinstance(self.source, Path) else nullcontext(self.source)

    def _pieces(self, file: BinaryIO) -> Iterator[BinaryIO]:
        """The file itself, or each of the WAV files that were joined in it, since FFmpeg would stop after the first."""
        if len(self._bounds) == 2:
            yield file
            return
        for start, end in pairwise(self._bounds):
            file.seek(start)
            yield io.BytesIO(file.read(end - start))

    def _blocks(self, track: Track) -> Iterator[np.ndarray]:
        with closing(self._converted(track)) as frames:
            while True:
                with track.hearing_errors():
                    frame = next(frames, None)
                if frame is None:
                    break
                block = frame.to_ndarray().reshape(-1, self.channels).T
                if not track.is_pcm:  # a damaged packet can decode to a huge burst
                    block = block.clip(-MAX_AMPLITUDE, MAX_AMPLITUDE)
                yield check_samples(block, self.name)
        if damage := track.damage():
            self._warn(damage)

    def _warn(self, damage: str) -> None:
        if self.warning is None:
            self.warning = f"{self.name} {damage}. What could be decoded was used."
            log.warning("%s", self.warning)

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


def _find_wav(file: BinaryIO, position: int, size: int) -> int:
    """Where the first WAV file from `position` on begins, or else `size`."""
    for start in range(position, size, BYTES_PER_SEARCH):
        file.seek(start)
        if found := WAV_START.search(file.read(BYTES_PER_SEARCH + WAV_START_BYTES)):
            return start + found.start()
    return size


def _joined_wavs(file: BinaryIO) -> list[int]:
    """The bounds of the WAV files that follow one another in `file`. For any other file, its own."""
    size = file.seek(0, os.SEEK_END)
    bounds = [0]
    while bounds[-1] < size or len(bounds) == 1:
        file.seek(bounds[-1])
        head = file.read(WAV_START_BYTES)
        if not WAV_START.match(head):
            return [0, size]
        end = bounds[-1] + 8 + int.from_bytes(head[4:8], "little")
        file.seek(min(end, size))
        is_true = end == size or WAV_START.match(file.read(WAV_START_BYTES))  # a streamed file states no true size
        bounds.append(end if is_true else _find_wav(file, bounds[-1] + WAV_START_BYTES, size))
    return bounds


def _as_samples(values: Any) -> Any:
    """`datasets` and JSON give 16-bit samples back as plain integers, which tell no full scale."""
    if hasattr(values, "detach"):  # a tensor
        return values
    try:
        array = np.asarray(values)
    except ValueError:
        raise GIRError("Its channels differ in length. Give each the same number of samples.") from None
    is_16_bit = array.dtype == np.int64 and np.array_equal(array, array.astype(np.int16))
    return array.astype(np.int16) if is_16_bit else array


def open_audio(value: Any, name: object) -> Audio | None:
    """Audio as `datasets`, pipelines and people hand it over, or `None` for anything else.

    That is a path, a file or its bytes, `{"bytes", "path"}`, a decoder object, `(waveform, rate)`, or a mapping of
    "sampling_rate" and "array", "raw" or "audio".
    """
    if hasattr(value, "get_all_samples"):  # torchcodec's AudioDecoder
        samples = value.get_all_samples()
        value = (samples.data, samples.sample_rate)
    elif isinstance(value, Mapping):
        arrays = [value[key] for key in ("array", "raw", "audio") if value.get(key) is not None]
        if arrays and "sampling_rate" in value:
            rate = as_rate(value["sampling_rate"], name)
            try:
                return Samples(as_waveform(_as_samples(arrays[0]), rate), rate, name)
            except GIRError as error:
                raise GIRError(f"{name}: {error}") from None
        value = value.get("bytes") or value.get("path")
    if isinstance(value, tuple) and len(value) == 2 and np.ndim(value[1]) == 0:
        rate = as_rate(value[1], name)
        return Samples(as_waveform(value[0], rate), rate, name)
    if isinstance(value, str | os.PathLike):
        return AudioReader(Path(value), name)
    if isinstance(value, bytes):
        value = io.BytesIO(value)
    return AudioReader(value, name) if hasattr(value, "seek") else None


def read_audio(value: Any, name: object, *, longest: float | None = None) -> tuple[np.ndarray, int] | None:
    """The waveform and rate of what `open_audio` takes. A file is read only a little past `longest` seconds."""
    audio = open_audio(value, name)
    if audio is None:
        return None
    if isinstance(audio, Samples):
        return audio.waveform, audio.rate
    return audio.read(None if longest is None else longest * audio.rate), audio.rate


def _live_blocks(file: soundfile.SoundFile, name: object) -> Iterator[np.ndarray]:
    with file:
        left = file.frames  # never ask a pipe for more, or the next file's first bytes are lost
        while len(block := file.read(min(left, file.samplerate // LIVE_BLOCKS_A_SECOND), "float32", always_2d=True)):
            left -= len(block)
            yield check_samples(block.T, name)


def _next_live_file(descriptor: int, name: object) -> soundfile.SoundFile | None:
    try:
        return soundfile.SoundFile(os.dup(descriptor))
    except soundfile.LibsndfileError:
        if WAV_START.search(os.read(descriptor, BYTES_PER_SEARCH)):
            raise GIRError(f"{name} has other data between its WAV files. Save it, and name the file.") from None
        return None


def read_live(descriptor: int, name: object) -> tuple[Iterator[np.ndarray], int, int]:
    """The blocks of the WAV files in a pipe, each as soon as it has come, with the first one's rate and channels.

    libsndfile reads them, since FFmpeg would first wait for two seconds to look at.
    """
    if stat.S_ISREG(os.fstat(descriptor).st_mode):  # a file that the shell has put in the pipe's place
        reader = AudioReader(os.fdopen(descriptor, "rb", closefd=False), name)
        return iter(reader), reader.rate, reader.channels
    first = _next_live_file(descriptor, name)
    if first is None:
        raise GIRError(f"{name} is not audio that can be read as it arrives. Pipe in WAV, or name a file.")
    rate, channels = first.samplerate, first.channels
    check_format(rate, channels, name)

    def blocks(file: soundfile.SoundFile | None) -> Iterator[np.ndarray]:
        while file is not None:
            if file.channels != channels:
                raise GIRError(f"{name} changes from {channels} channels to {file.channels}. Name it as a file.")
            yield from resample_blocks(_live_blocks(file, name), as_rate(file.samplerate, name), rate)
            file = _next_live_file(descriptor, name)

    return blocks(first), rate, channels


def _recorded_rate(track: Track, first: av.AudioFrame) -> int:
    """Opus always decodes at 48 kHz, and its header says what the recording had."""
    header = track.stream.codec_context.extradata or b""
    if not header.startswith(b"OpusHead"):
        return first.rate
    recorded = int.from_bytes(header[12:16], "little") or first.rate
    return next((rate for rate in OPUS_RATES if rate >= recorded), first.rate)
