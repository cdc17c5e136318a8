"""From a waveform at any rate to a codec's codes."""

from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from gir_hf.audio import resample_blocks
from gir_hf.codecs.base import SAMPLES_PER_CHUNK, Codec
from gir_hf.core.windows import run_whole


@torch.no_grad()
def encode_blocks(codec: Codec, blocks: Iterable[np.ndarray], rate: int, count: int) -> Tensor:
    """Blocks of (channels, samples) -> (channels, count, frames), on the CPU."""
    resampled = resample_blocks(blocks, rate, codec.sampling_rate)
    pieces = (torch.from_numpy(np.ascontiguousarray(block)).to(codec.device) for block in resampled)
    return run_whole(codec.encoder(count), pieces).cpu()


def encode_waveform(codec: Codec, waveform: np.ndarray, rate: int, count: int) -> Tensor:
    """(channels, samples) -> (channels, count, frames), on the CPU."""
    starts = range(0, waveform.shape[1], SAMPLES_PER_CHUNK)
    return encode_blocks(codec, (waveform[:, start : start + SAMPLES_PER_CHUNK] for start in starts), rate, count)
