"""Write 16-bit audio to a file or a pipe, block by block."""

import io
import logging
import struct
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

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


@contextmanager
def _encoder(target: _CheckedFile, suffix: str, rate: int, channels: int) -> Iterator[Callable[[np.ndarray], None]]:
    """libsndfile runs in a thread of its own. In the main one, its calls to `target` would swallow Ctrl-C."""
    with ThreadPoolExecutor(1) as thread:
        opening = thread.submit(soundfile.SoundFile, target, "w", rate, channels, WRITABLE[suffix], format=suffix[1:])
        file = opening.result()
        try:
            yield lambda samples: thread.submit(file.write, samples).result()
        finally:
            thread.submit(file.close).result()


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
    with atomic(path) as scratch, _CheckedFile(scratch, "w") as target:
        try:
            with _encoder(target, suffix, rate, channels) as encode:
                for block in blocks:
                    clipped += int((np.abs(block) > 1).sum())
                    for start in range(0, block.shape[1], SAMPLES_PER_WRITE):
                        encode(to_pcm16(block[:, start : start + SAMPLES_PER_WRITE]))
                    target.check(path)
                    if suffix == ".wav" and target.tell() >= MAX_WAV_BYTES:
                        raise GIRError(f"{path} would pass 4 GB, the limit of WAV. Write .flac instead.")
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
