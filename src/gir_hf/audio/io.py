"""Read, resample and write audio, piece by piece. Waveforms are float32 arrays of (channels, samples)."""

import os
import struct
import sys
from collections.abc import Iterable, Iterator
from contextlib import nullcontext
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import soundfile
import soxr

from gir_hf.core.errors import GIRError, first_line
from gir_hf.core.files import atomic, check_input

SUFFIXES = (".wav", ".flac", ".mp3", ".ogg", ".oga", ".opus", ".aif", ".aiff")
WRITABLE = {".wav": "PCM_16", ".flac": "PCM_16", ".ogg": "VORBIS", ".mp3": "MPEG_LAYER_III"}
MAX_CHANNELS, MIN_RATE, MAX_RATE = 64, 1_000, 768_000
BLOCK = 1 << 16


def check_format(rate: object, channels: int, name: object) -> None:
    if not isinstance(rate, int | np.integer) or not MIN_RATE <= rate <= MAX_RATE:
        raise GIRError(f"{name} has a sampling rate of {rate!r:.30}. It must be a whole {MIN_RATE} to {MAX_RATE} Hz.")
    check_channels(channels, name)


def check_channels(channels: int, name: object) -> None:
    if not 1 <= channels <= MAX_CHANNELS:
        raise GIRError(f"{name} has {channels} channels, and the limit is {MAX_CHANNELS}. Split it, or mix it down.")


def find_files(folder: Path, suffixes: Iterable[str] = SUFFIXES) -> list[Path]:
    """Files under `folder` by suffix, in any letter case, in a fixed order. Hidden folders are passed over."""
    wanted = set(suffixes)
    found = (path for path in folder.rglob("*") if path.suffix.lower() in wanted and not path.is_dir())
    return sorted(path for path in found if not any(p.startswith(".") for p in path.relative_to(folder).parts[:-1]))


class _Sequential(soundfile.SoundFile):
    def seekable(self) -> bool:
        return False  # else soundfile seeks after each read, which breaks MP3's bit reservoir


class AudioReader:
    """An audio file, by path or as an open binary file. Each iteration reads it from the start, in blocks."""

    def __init__(self, source: Path | BinaryIO, name: object = None) -> None:
        self.source, self.name = check_input(source) if isinstance(source, Path) else source, name or source
        with self._open() as file:
            self.rate, self.channels, self.declared, self.kind = (
                file.samplerate,
                file.channels,
                file.frames,
                file.format,
            )
        check_format(self.rate, self.channels, self.name)

    def _open(self) -> soundfile.SoundFile:
        try:
            if isinstance(self.source, Path):
                # By descriptor, so that the content decides the format, and any file name works.
                return _Sequential(os.open(self.source, os.O_RDONLY | getattr(os, "O_BINARY", 0)))
            self.source.seek(0)
            return _Sequential(self.source)
        except soundfile.LibsndfileError:
            raise GIRError(
                f"{self.name} is not audio that can be read. Convert it to WAV, FLAC, MP3, Ogg or Opus."
            ) from None

    def _length_is_stated(self) -> bool:
        """An MP3's length is a guess unless a Xing or Info frame states it, and a streamed file has none."""
        if self.kind != "MP3":
            return bool(self.declared < 1 << 40)
        with self.source.open("rb") if isinstance(self.source, Path) else nullcontext(self.source) as file:
            file.seek(0)
            head = file.read(10)
            tag = 10 + sum(byte << 7 * (3 - i) for i, byte in enumerate(head[6:])) if head[:3] == b"ID3" else 0
            file.seek(tag)
            first_frame = file.read(64)
        return b"Xing" in first_frame or b"Info" in first_frame

    def __iter__(self) -> Iterator[np.ndarray]:
        samples = 0
        with self._open() as file:
            while True:
                try:
                    block = file.read(BLOCK, dtype="float32", always_2d=True).T
                except soundfile.LibsndfileError as error:
                    raise GIRError(f"{self.name} is damaged or cut off ({first_line(error)}). Copy it again.") from None
                if not block.size:
                    break
                samples += block.shape[1]
                yield _finite(block, self.name)
        if samples == 0:
            raise GIRError(f"{self.name} holds no samples. Record or export it again.")
        if samples < self.declared - 4608 and self._length_is_stated():
            raise GIRError(f"{self.name} is cut off after {samples} of {self.declared} samples. Copy it again.")

    def length(self) -> int:
        """In samples: what the header says, or a count where it says nothing."""
        return int(self.declared) if self._length_is_stated() else sum(block.shape[1] for block in self)

    def read(self) -> np.ndarray:
        return np.concatenate(list(self), axis=1)


def _finite(waveform: np.ndarray, name: object) -> np.ndarray:
    if not (np.abs(waveform) < 1e6).all():
        raise GIRError(f"{name} holds samples that are NaN, infinite or far beyond -1..1. Check what made it.")
    return waveform


def as_waveform(values: Any, rate: int) -> np.ndarray:
    """Samples as (N,), (channels, N) or (N, channels), in integers or floats, from NumPy or torch."""
    if hasattr(values, "detach"):
        values = (values.float() if values.is_floating_point() else values).detach().cpu().numpy()
    array = np.asarray(values)
    if array.ndim not in (1, 2) or array.size == 0 or array.dtype.kind not in "iuf" or array.dtype == np.int64:
        raise GIRError(
            f"A waveform is a non-empty (channels, samples) array of floats, int16 or int32, and this is "
            f"{array.dtype} of shape {array.shape}."
        )
    array = np.atleast_2d(array)
    if len(array) > max(array.shape[1], 8):  # up to eight rows are channels, even of fewer samples than that
        array = array.T
    check_format(rate, len(array), "The waveform")
    if array.dtype.kind != "f":
        half = 2.0 ** (8 * array.dtype.itemsize - 1)
        array = array / half - (array.dtype.kind == "u")
    return _finite(np.array(array, dtype=np.float32, order="C"), "The waveform")


def resample_blocks(blocks: Iterable[np.ndarray], source: float, target: float) -> Iterator[np.ndarray]:
    """The blocks at another rate: exactly ceil(samples * target / source) samples."""
    if source == target:
        yield from blocks
        return
    stream, taken, given, channels = None, 0, 0, 0
    for block in blocks:
        stream, channels = stream or soxr.ResampleStream(source, target, len(block)), len(block)
        output = stream.resample_chunk(np.ascontiguousarray(block.T, dtype=np.float32))
        taken, given = taken + block.shape[1], given + len(output)
        yield output.T
    if stream is not None:  # some silence after the end, so that even a single sample comes through
        output = stream.resample_chunk(np.zeros((int(2 * source / target) + 2, channels), np.float32), last=True)
        yield output[: int(-(-taken * target // source)) - given].T


def resample(waveform: np.ndarray, source: float, target: float) -> np.ndarray:
    return np.concatenate(list(resample_blocks([waveform], source, target)), axis=1)


def limit_blocks(blocks: Iterable[np.ndarray], length: int | None) -> Iterator[np.ndarray]:
    """The first `length` samples."""
    for block in blocks:
        yield block[:, :length]
        length = None if length is None else max(0, length - block.shape[1])


def to_pcm16(waveform: np.ndarray) -> np.ndarray:
    """(channels, samples) floats -> (samples, channels) int16."""
    return np.ascontiguousarray(np.clip(np.rint(waveform.T * 32768), -32768, 32767), dtype="<i2")


def write_audio(path: Path, blocks: Iterable[np.ndarray], *, rate: int, channels: int) -> int:
    """Write atomically, in the format of the suffix. Returns how many samples had to be clipped."""
    clipped = 0
    with atomic(path) as scratch, scratch.open("w+b", buffering=0) as raw:
        suffix = path.suffix.lower()
        try:
            settings = {"format": suffix[1:], "subtype": WRITABLE[suffix], "closefd": False}
            with soundfile.SoundFile(raw.fileno(), "w", rate, channels, **settings) as file:
                for block in blocks:
                    clipped += int((np.abs(block) > 1).sum())
                    for start in range(0, block.shape[1], BLOCK):  # Vorbis crashes on very long writes
                        file.write(to_pcm16(block[:, start : start + BLOCK]))
                    if suffix == ".wav" and raw.tell() >= (1 << 32) - 64:
                        raise GIRError(f"{path} would pass 4 GB, the limit of WAV. Write .flac instead.")
        except soundfile.LibsndfileError as error:
            raise GIRError(
                f"{path} could not be written with {channels} channels at {rate} Hz ({first_line(error)}). "
                "Check the free space, or write .wav."
            ) from None
    return clipped


def write_pipe(blocks: Iterable[np.ndarray], *, rate: int, channels: int) -> None:
    """16-bit WAV of unknown length on standard output, each block as soon as it is ready."""
    layout = struct.pack("<IHHIIHH", 16, 1, channels, rate, 2 * channels * rate, 2 * channels, 16)
    header = b"RIFF\xff\xff\xff\xffWAVEfmt " + layout + b"data\xff\xff\xff\xff"
    for block in blocks:
        sys.stdout.buffer.write(header + to_pcm16(block).tobytes())
        sys.stdout.buffer.flush()
        header = b""
