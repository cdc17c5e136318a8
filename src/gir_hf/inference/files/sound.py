"""From an audio file to tokens, and from tokens back to the source's rate, length and loudness."""

import math
import tempfile
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import TypeVar

import numpy as np
import torch
from tqdm.auto import tqdm

from gir_hf.audio import AudioReader, limit_blocks, loudness, resample_blocks
from gir_hf.codecs.base import Codec
from gir_hf.core.errors import GIRError
from gir_hf.inference.resynthesizer import Plan, Resynthesizer, encode_blocks
from gir_hf.tokens.record import Origin, Tokens

Block = TypeVar("Block", np.ndarray, torch.Tensor)


def with_progress(blocks: Iterable[Block], what: str, total: int, per_second: float) -> Iterator[Block]:
    """A bar in seconds of audio, shown on a terminal once the work has taken a second."""
    layout = "{desc} {percentage:3.0f}%|{bar}| {n:.0f}/{total:.0f} s of audio [{elapsed}<{remaining}]"
    with tqdm(
        desc=what, total=max(total, 1) / per_second, bar_format=layout, delay=1, leave=False, disable=None
    ) as bar:
        for block in blocks:
            bar.update(min(block.shape[-1] / per_second, (bar.total or 0) - bar.n))
            yield block


def encode_file(reader: AudioReader, codec: Codec, count: int, *, as_dac: bool) -> Tokens:
    """For a .dac file the audio is brought to -16 LUFS first, since its player undoes that."""
    level, gain, length = None, 1.0, 0
    if as_dac:
        level, peak = loudness.measure(reader, reader.rate)
        gain = loudness.dac_gain(level, peak)

    def blocks() -> Iterator[np.ndarray]:
        nonlocal length
        for block in with_progress(reader, "Encoding", reader.rough_length, reader.rate):
            length += block.shape[1]
            yield block * np.float32(gain)
        if as_dac:  # DAC at 16 and 24 kHz decodes 8 samples short, and its player fails on a short result
            yield np.zeros((reader.channels, math.ceil(10 * reader.rate / codec.sampling_rate)), np.float32)

    codes = encode_blocks(codec, blocks(), reader.rate, count).numpy()
    return Tokens(codes, Origin(codec.codebooks.fingerprint, reader.rate, length, level))


def chunks_of(tokens: Tokens) -> tuple[torch.Tensor, ...]:
    """The stretches of frames that are each one timeline."""
    codes = torch.from_numpy(tokens.codes)
    return codes.split(min(tokens.chunks.frames, codes.shape[2]), dim=2) if tokens.chunks else (codes,)


def _unpadded_span(codec: Codec, frames: int) -> slice:
    """The part of a chunk's ordinary decode that DAC's decoder gives with its padding turned off."""
    start, length = 3, frames - 6
    for stride in reversed(codec.network.config.downsampling_ratios):
        start, length = start * stride - math.ceil(stride / 2) + 39, (length + 1) * stride - 78
    if length <= 6:
        raise GIRError(f"This .dac file has a chunk of {frames} frames, too short to decode. Compress it again.")
    return slice(start + 3, start + length - 3)


def _decoded(gir: Resynthesizer, tokens: Tokens, plan: Plan) -> Iterator[np.ndarray]:
    for chunk in chunks_of(tokens):
        pieces = gir._restore(chunk, plan)
        if tokens.chunks and not tokens.chunks.padded:
            if gir.codec.network.config.model_type != "dac":
                raise GIRError("This .dac file is in unpadded chunks, which only DAC can decode. Check --model.")
            yield torch.cat(list(pieces), dim=1)[:, _unpadded_span(gir.codec, chunk.shape[2])].numpy()
        else:
            yield from (piece.numpy() for piece in pieces)


def _at_loudness(blocks: Iterable[np.ndarray], rate: int, level: float) -> Iterator[np.ndarray]:
    """The gain is known only at the end, so the sound waits on disk. One gain serves all channels."""
    with tempfile.TemporaryFile() as spool:
        count = 0

        def spooled() -> Iterator[np.ndarray]:
            nonlocal count
            for count, block in enumerate(blocks, 1):  # noqa: B007
                np.save(spool, block)
                yield block

        gain = np.float32(10 ** ((level - loudness.measure(spooled(), rate)[0]) / 20))
        spool.seek(0)
        yield from (np.load(spool) * gain for _ in range(count))


def sound_of(
    gir: Resynthesizer, tokens: Tokens, plan: Plan, decoded: torch.Tensor | None = None
) -> tuple[Iterator[np.ndarray], int]:
    """The restored audio in blocks, and its rate. `decoded` is the codec's output, if a batch has made it already."""
    origin, rate = tokens.origin, gir.sampling_rate
    blocks = _decoded(gir, tokens, plan) if decoded is None else chain([decoded.numpy()])
    blocks = with_progress(blocks, "Restoring", tokens.codes.shape[2] * gir.codec.hop, rate)
    if origin.loudness is not None:
        blocks = _at_loudness(blocks, rate, origin.loudness)
    target = origin.sampling_rate or rate
    return limit_blocks(resample_blocks(blocks, rate, target), origin.length), target
