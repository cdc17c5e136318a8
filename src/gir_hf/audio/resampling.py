"""Change the rate or the length of audio that arrives in blocks."""

from collections.abc import Iterable, Iterator

import numpy as np
import soxr


def resample_blocks(blocks: Iterable[np.ndarray], source: float, target: float) -> Iterator[np.ndarray]:
    """Take blocks from the rate `source` to `target`: exactly ceil(samples * target / source) samples."""
    if source == target:
        yield from blocks
        return
    stream = None
    samples_in = samples_out = channels = 0
    for block in blocks:
        channels = len(block)
        stream = stream or soxr.ResampleStream(source, target, channels)
        output = stream.resample_chunk(np.ascontiguousarray(block.T, dtype=np.float32))
        samples_in += block.shape[1]
        samples_out += len(output)
        yield output.T
    if stream is not None:
        # Some silence after the end, so that even a single sample comes through.
        silence = np.zeros((int(2 * source / target) + 2, channels), np.float32)
        total = int(-(-samples_in * target // source))
        yield stream.resample_chunk(silence, last=True)[: total - samples_out].T


def resample(waveform: np.ndarray, source: float, target: float) -> np.ndarray:
    """Take a whole (channels, samples) waveform from the rate `source` to `target`."""
    return np.concatenate(list(resample_blocks([waveform], source, target)), axis=1)


def limit_blocks(blocks: Iterable[np.ndarray], length: int | None) -> Iterator[np.ndarray]:
    """Keep the first `length` samples, or all if it is `None`."""
    for block in blocks:
        yield block[:, :length]
        if length is not None:
            length = max(0, length - block.shape[1])
