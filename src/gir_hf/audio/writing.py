"""Write 16-bit audio to a file or a pipe, block by block."""

import io
import logging
import signal
import struct
import threading
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, Self

import numpy as np
import soundfile

from gir_hf.core.errors import GIRError
from gir_hf.core.files import atomic, send

log = logging.getLogger(__name__)

WRITABLE = {".wav": "PCM_16", ".flac": "PCM_16", ".ogg": "VORBIS", ".mp3": "MPEG_LAYER_III"}
MAX_WAV_BYTES = (1 << 32) - 64
MAX_VORBIS_RATE = 200_000  # above it the encoder crashes
SAMPLES_PER_WRITE = 1 << 16  # the Vorbis encoder crashes on very long writes too
# Audio is read with its channels in WAV's order, and Vorbis stores them in another.
VORBIS_ORDER = {
    3: [0, 2, 1],
    5: [0, 2, 1, 3, 4],
    6: [0, 2, 1, 4, 5, 3],
    7: [0, 2, 1, 5, 6, 4, 3],
    8: [0, 2, 1, 6, 7, 4, 5, 3],
}


class _CheckedFile(io.FileIO):
    """Remembers a failed write. libsndfile ignores those that it makes while it closes a file."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        """Write all of `data`. Nothing is raised, because C code calls this."""
        rest = memoryview(data)
        try:
            while rest and not self.failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return len(data)

    def check(self, path: Path) -> None:
        """Raise if any write has failed."""
        if self.failure:
            raise GIRError(f"{path} could not be written ({self.failure.strerror}). Check the free space.")


class _HeldSignals:
    """Holds back Ctrl-C and its like while libsndfile has a file open: its calls into Python would swallow them."""

    def __enter__(self) -> Self:
        self._is_holding = True
        self._waiting: list[int] = []
        numbers = signal.Signals if threading.current_thread() is threading.main_thread() else ()
        self._handlers: dict[int, Any] = {number: signal.getsignal(number) for number in numbers}
        self._handlers = {number: handler for number, handler in self._handlers.items() if callable(handler)}
        for number in self._handlers:
            signal.signal(number, self._receive)
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, handler)
        self._deliver()

    def _receive(self, number: int, _: object) -> None:
        self._waiting.append(number)
        if not self._is_holding:
            self._deliver()

    def _deliver(self) -> None:
        while self._waiting:
            number = self._waiting.pop()
            self._handlers[number](number, None)

    def except_in(self, blocks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """Pass blocks on, and let signals through while they are being made."""
        self._is_holding = False
        for block in blocks:
            self._is_holding = True
            self._deliver()
            yield block
            self._is_holding = False
        self._is_holding = True


def to_pcm16(waveform: np.ndarray) -> np.ndarray:
    """Turn (channels, samples) floats into (samples, channels) int16."""
    if not np.isfinite(waveform).all():
        raise GIRError("The result holds NaN or infinite samples. Check the model and its codec for damage.")
    return np.ascontiguousarray(np.clip(np.rint(waveform.T * 32768), -32768, 32767), dtype="<i2")


def write_audio(path: Path | None, blocks: Iterable[np.ndarray], *, rate: int, channels: int) -> None:
    """Write atomically, in the format of the suffix. With no path, write WAV on standard output."""
    if path is None:
        return send(_endless_wav(blocks, rate, channels))
    suffix = path.suffix.lower()
    if suffix == ".ogg" and rate > MAX_VORBIS_RATE:
        raise GIRError(
            f"{path} cannot hold audio at {rate} Hz: Ogg Vorbis ends at {MAX_VORBIS_RATE}. Write .wav or .flac."
        )
    if suffix == ".ogg" and channels in VORBIS_ORDER:
        blocks = (block[VORBIS_ORDER[channels]] for block in blocks)
    clipped = 0
    with atomic(path) as scratch, _CheckedFile(scratch, "w") as target, _HeldSignals() as held:
        try:
            with soundfile.SoundFile(target, "w", rate, channels, WRITABLE[suffix], format=suffix[1:]) as file:
                for block in held.except_in(blocks):
                    clipped += int((np.abs(block) > 1).sum())
                    for start in range(0, block.shape[1], SAMPLES_PER_WRITE):
                        file.write(to_pcm16(block[:, start : start + SAMPLES_PER_WRITE]))
                    target.check(path)
                    if suffix == ".wav" and target.tell() >= MAX_WAV_BYTES:
                        raise GIRError(f"{path} would pass 4 GB, the limit of WAV. Write .flac instead.")
            del file  # its finaliser would swallow Ctrl-C too
        except soundfile.LibsndfileError as error:
            target.check(path)
            raise GIRError(
                f"{path} could not be written with {channels} channels at {rate} Hz "
                f"({error.error_string.rstrip('.')}). Write .wav instead."
            ) from None
        target.check(path)
    if clipped:
        log.warning("%d samples of %s were beyond full scale and were clipped.", clipped, path)


def _endless_wav(blocks: Iterable[np.ndarray], rate: int, channels: int) -> Iterator[bytes]:
    """The bytes of a WAV file that states no length."""
    frame_bytes = 2 * channels
    layout = struct.pack("<IHHIIHH", 16, 1, channels, rate, frame_bytes * rate, frame_bytes, 16)
    header = b"RIFF\xff\xff\xff\xffWAVEfmt " + layout + b"data\xff\xff\xff\xff"
    for block in blocks:
        yield header + to_pcm16(block).tobytes()
        header = b""
