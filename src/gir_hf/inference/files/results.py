"""Restore a file's tokens: to sound at the source's rate, length and loudness, or to a file of more tokens."""

import logging
import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from gir_hf.audio import limit_blocks, loudness, resample_blocks, with_progress
from gir_hf.codecs.base import Codec
from gir_hf.core.codes import MISSING
from gir_hf.core.errors import GIRError, option
from gir_hf.core.windows import run
from gir_hf.inference.encoding import DAC_SPARE_SAMPLES
from gir_hf.inference.restoration import Restoration
from gir_hf.tokens.files import write_tokens
from gir_hf.tokens.record import Origin, Tokens

log = logging.getLogger(__name__)

MOST_GAIN_WITH_GAPS = 6  # dB. What was lost may be all the speech, and what is left only the background.
FRAMES_PER_PIECE = 1024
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
        raise GIRError(f"This .dac file is in unpadded chunks, which only DAC can decode. Check {option('model')}.")
    start = OUTER_CONVOLUTION_LOSS
    length = frames - 2 * OUTER_CONVOLUTION_LOSS
    for stride in reversed(codec.network.config.downsampling_ratios):
        start = start * stride - math.ceil(stride / 2) + RESIDUAL_UNITS_LOSS
        length = (length + 1) * stride - 2 * RESIDUAL_UNITS_LOSS
    if length <= 2 * OUTER_CONVOLUTION_LOSS:
        raise GIRError(f"This .dac file has a chunk of {frames} frames, too short to decode. Compress it again.")
    return slice(start + OUTER_CONVOLUTION_LOSS, start + length - OUTER_CONVOLUTION_LOSS)


def _decode(restoration: Restoration, tokens: Tokens) -> Iterator[np.ndarray]:
    for codes in _timelines(tokens):
        if tokens.chunks and not tokens.chunks.padded:
            span = _unpadded_span(restoration.codec, codes.shape[2])
            yield torch.cat(list(restoration.sound(codes)), dim=1)[:, span].numpy()
        else:
            yield from (piece.numpy() for piece in restoration.sound(codes))


def decode_together(restoration: Restoration, inputs: list[Tokens]) -> list[np.ndarray]:
    """The codec's (channels, samples) output for each short input, with one batch through the model."""
    channels = [torch.from_numpy(channel) for tokens in inputs for channel in tokens.codes]
    sounds = iter(restoration.sound_of_clips(channels))
    return [np.stack([next(sounds).numpy() for _ in tokens.codes]) for tokens in inputs]


def restored_sound(
    restoration: Restoration, tokens: Tokens, decoded: np.ndarray | None = None
) -> tuple[Iterator[np.ndarray], int]:
    """Give the audio in blocks, and its rate. `decoded` is the codec's output, if it is made already."""
    codec = restoration.codec
    origin = tokens.origin
    pieces = _decode(restoration, tokens) if decoded is None else [decoded]
    blocks = with_progress(pieces, "Restoring", tokens.codes.shape[2] * codec.hop, codec.sampling_rate)
    if origin.loudness is not None:
        has_gaps = (tokens.codes[:, 0] == MISSING).any()
        most_gain = MOST_GAIN_WITH_GAPS if has_gaps else math.inf
        blocks = loudness.at_level(blocks, codec.sampling_rate, origin.loudness, most_gain)
    rate = origin.sampling_rate or codec.sampling_rate
    return limit_blocks(resample_blocks(blocks, codec.sampling_rate, rate), origin.length), rate


def restored_tokens(restoration: Restoration, tokens: Tokens) -> Tokens:
    """Give the same tokens with the further codebooks of `Restoration.tokens`."""
    pieces = (piece.numpy() for codes in _timelines(tokens) for piece in restoration.tokens(codes))
    shown = with_progress(pieces, "Restoring", tokens.codes.shape[2], restoration.codec.frame_rate)
    return replace(tokens, codes=np.concatenate(list(shown), axis=2))


def save_tokens(path: Path, tokens: Tokens, codec: Codec) -> None:
    """Write a token file that names its codec."""
    origin = replace(tokens.origin, fingerprint=codec.codebooks.fingerprint)
    if path.suffix.lower() == ".dac":
        if codec.family != "dac":
            log.warning("%s holds the codes of %s: gir can play it, and DAC cannot.", path, codec.name)
        origin = _as_played(tokens, origin, codec)
    write_tokens(path, replace(tokens, origin=origin), size=codec.codebooks.size, frame_rate=codec.frame_rate)


def _as_played(tokens: Tokens, origin: Origin, codec: Codec) -> Origin:
    """A .dac file must state a loudness, and a length that DAC can play. For bare codes, those of their own decode."""
    if tokens.chunks:
        return origin
    level = origin.loudness
    if level is None:
        pieces = torch.from_numpy(tokens.codes).to(codec.device).split(FRAMES_PER_PIECE, dim=2)
        sound = run(codec.decoder(), map(codec.codebooks.latent, pieces))
        level, _ = loudness.measure((piece.cpu().numpy() for piece in sound), codec.sampling_rate)
    rate = origin.sampling_rate or codec.sampling_rate
    playable = max(1, (tokens.codes.shape[2] * codec.hop - DAC_SPARE_SAMPLES) * rate // codec.sampling_rate)
    return replace(origin, sampling_rate=rate, length=min(origin.length or playable, playable), loudness=level)
