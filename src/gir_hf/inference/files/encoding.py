"""From an audio file to tokens, and from tokens to a token file."""

import logging
import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from gir_hf.audio import AudioReader, loudness
from gir_hf.codecs.base import Codec
from gir_hf.core.errors import GIRError, option
from gir_hf.core.windows import run
from gir_hf.inference.encoding import encode_blocks
from gir_hf.inference.files.progress import with_progress
from gir_hf.tokens.files import write_tokens
from gir_hf.tokens.record import Origin, Tokens

log = logging.getLogger(__name__)

# DAC at 16 and 24 kHz decodes 8 samples short, and its player fails on a short result.
DAC_SPARE_SAMPLES = 10
FRAMES_PER_PIECE = 1024


def encode_file(reader: AudioReader, codec: Codec, count: int, *, as_dac: bool) -> Tokens:
    """Encode `count` codebooks. For a .dac file the audio is brought to -16 LUFS, which its player undoes."""
    most = codec.codebooks.count
    if count > most:
        raise GIRError(
            f"{option('keep')} is {count}, and the codec has {most} codebooks. Choose 1 to {most}.",
        )
    level = None
    gain = 1.0
    if as_dac:
        level, peak = loudness.measure(reader, reader.rate)
        gain = loudness.dac_gain(level, peak)
    length = 0

    def blocks() -> Iterator[np.ndarray]:
        nonlocal length
        for block in with_progress(reader, "Encoding", reader.rough_length, reader.rate):
            length += block.shape[1]
            yield block * np.float32(gain)
        if as_dac:
            spare = math.ceil(DAC_SPARE_SAMPLES * reader.rate / codec.sampling_rate)
            yield np.zeros((reader.channels, spare), np.float32)

    codes = encode_blocks(codec, blocks(), reader.rate, count).numpy()
    return Tokens(codes, Origin(codec.codebooks.fingerprint, reader.rate, length, level))


def save_tokens(path: Path, tokens: Tokens, codec: Codec) -> None:
    """Write a token file that names its codec."""
    origin = replace(tokens.origin, fingerprint=codec.codebooks.fingerprint)
    if path.suffix.lower() == ".dac":
        if codec.family != "dac":
            log.warning("%s holds the codes of %s: gir can play it, and DAC cannot.", path, codec.name)
        if origin.loudness is None or origin.length is None:
            origin = _as_played(tokens.codes, origin, codec)
    write_tokens(path, replace(tokens, origin=origin), size=codec.codebooks.size)


def _as_played(codes: np.ndarray, origin: Origin, codec: Codec) -> Origin:
    """A .dac file must state a length and a loudness. For bare codes, those of their own decode."""
    pieces = torch.from_numpy(codes).to(codec.device).split(FRAMES_PER_PIECE, dim=2)
    sound = run(codec.decoder(), map(codec.codebooks.latent, pieces))
    level, _ = loudness.measure((piece.cpu().numpy() for piece in sound), codec.sampling_rate)
    rate = origin.sampling_rate or codec.sampling_rate
    playable = max(1, (codes.shape[2] * codec.hop - DAC_SPARE_SAMPLES) * rate // codec.sampling_rate)
    return replace(
        origin,
        sampling_rate=rate,
        length=min(origin.length or playable, playable),
        loudness=level,
    )
