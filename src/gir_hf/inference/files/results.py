"""Restore a file's tokens: to more tokens, or to sound at the source's rate, length and loudness."""

import math
import tempfile
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
import torch

from gir_hf.audio import limit_blocks, loudness, resample_blocks
from gir_hf.codecs.base import Codec
from gir_hf.core.errors import GIRError, option
from gir_hf.inference.files.progress import with_progress
from gir_hf.inference.restoration import Restoration
from gir_hf.tokens.record import Tokens

# The samples that DAC's decoder loses at each end when its padding is turned off.
OUTER_CONVOLUTION_LOSS = 3  # its first and its last convolution, each of width 7
RESIDUAL_UNITS_LOSS = 39  # three of width 7 in each block, dilated by 1, 3 and 9


def _timelines(tokens: Tokens) -> tuple[torch.Tensor, ...]:
    """The stretches of frames that are restored alone: a .dac file's chunks, or else the whole."""
    codes = torch.from_numpy(tokens.codes)
    return codes.split(min(tokens.chunks.frames, codes.shape[2]), dim=2) if tokens.chunks else (codes,)


def _unpadded_span(codec: Codec, frames: int) -> slice:
    """The part of a chunk's ordinary decode that DAC's decoder gives with its padding turned off."""
    if codec.family != "dac":
        raise GIRError(
            f"This .dac file is in unpadded chunks, which only DAC can decode. Check {option('model')}.",
        )
    start = OUTER_CONVOLUTION_LOSS
    length = frames - 2 * OUTER_CONVOLUTION_LOSS
    for stride in reversed(codec.network.config.downsampling_ratios):
        start = start * stride - math.ceil(stride / 2) + RESIDUAL_UNITS_LOSS
        length = (length + 1) * stride - 2 * RESIDUAL_UNITS_LOSS
    if length <= 2 * OUTER_CONVOLUTION_LOSS:
        raise GIRError(
            f"This .dac file has a chunk of {frames} frames, too short to decode. Compress it again.",
        )
    return slice(start + OUTER_CONVOLUTION_LOSS, start + length - OUTER_CONVOLUTION_LOSS)


def _decode(restoration: Restoration, tokens: Tokens) -> Iterator[np.ndarray]:
    for codes in _timelines(tokens):
        if tokens.chunks and not tokens.chunks.padded:
            span = _unpadded_span(restoration.codec, codes.shape[2])
            yield torch.cat(list(restoration.sound(codes)), dim=1)[:, span].numpy()
        else:
            yield from (piece.numpy() for piece in restoration.sound(codes))


def _at_loudness(blocks: Iterable[np.ndarray], rate: int, level: float) -> Iterator[np.ndarray]:
    """The gain is known only at the end, so the sound waits on disk. One gain serves all channels."""
    with tempfile.TemporaryFile() as waiting:

        def stored() -> Iterator[np.ndarray]:
            for block in blocks:
                np.save(waiting, block)
                yield block

        found, _ = loudness.measure(stored(), rate)
        gain = np.float32(10 ** ((level - found) / 20))
        end = waiting.tell()
        waiting.seek(0)
        while waiting.tell() < end:
            yield np.load(waiting) * gain


def restored_sound(
    restoration: Restoration,
    tokens: Tokens,
    decoded: np.ndarray | None = None,
) -> tuple[Iterator[np.ndarray], int]:
    """Give the audio in blocks, and its rate. `decoded` is the codec's output, if it is made already."""
    codec = restoration.codec
    origin = tokens.origin
    pieces = _decode(restoration, tokens) if decoded is None else [decoded]
    blocks = with_progress(pieces, "Restoring", tokens.codes.shape[2] * codec.hop, codec.sampling_rate)
    if origin.loudness is not None:
        blocks = _at_loudness(blocks, codec.sampling_rate, origin.loudness)
    rate = origin.sampling_rate or codec.sampling_rate
    return limit_blocks(resample_blocks(blocks, codec.sampling_rate, rate), origin.length), rate


def restored_tokens(restoration: Restoration, tokens: Tokens) -> Tokens:
    """Give the same tokens with the further codebooks of `Restoration.tokens`."""
    pieces = (piece.numpy() for codes in _timelines(tokens) for piece in restoration.tokens(codes))
    shown = with_progress(pieces, "Restoring", tokens.codes.shape[2], restoration.codec.frame_rate)
    return replace(tokens, codes=np.concatenate(list(shown), axis=2))
