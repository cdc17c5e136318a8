"""Encode one recording into a corpus's rows."""

import zlib
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import torch

from gir_hf.audio import AudioReader, loudness, resample_blocks
from gir_hf.codecs.base import Codec
from gir_hf.core.windows import run

FRAMES_PER_ROW = 1 << 14


def _mono(reader: AudioReader) -> Iterator[np.ndarray]:
    return (block.mean(axis=0, keepdims=True) for block in reader)


def _shifted(blocks: Iterable[np.ndarray], samples: int) -> Iterator[np.ndarray]:
    yield np.zeros((1, samples), dtype=np.float32)
    yield from blocks


@torch.no_grad()
def encode_rows(
    reader: AudioReader, codec: Codec, *, count: int, normalize: bool, augment: int, seed: str
) -> list[dict[str, Any]]:
    """The recording mixed to mono, then `augment` copies at another speed, level, polarity and frame phase."""
    level = loudness.dac_gain(*loudness.measure(_mono(reader), reader.rate)) if normalize else 1.0
    rows = []
    for variant in range(augment + 1):
        speed, gain, shift = 1.0, level, 0
        if variant:
            rng = np.random.default_rng([zlib.crc32(seed.encode()), variant])
            speed, shift = 1 + rng.integers(-4, 5) / 40, int(rng.integers(codec.hop))
            gain = level * rng.choice([-1, 1]) * 10 ** (rng.uniform(-9, 3) / 20)
        blocks = _shifted(resample_blocks(_mono(reader), reader.rate * speed, codec.sampling_rate), shift)
        pieces = (torch.from_numpy(block * np.float32(gain)).to(codec.device) for block in blocks)
        codes = torch.cat([piece[0].to("cpu", torch.int16) for piece in run(codec.encoder(count), pieces)], dim=1)
        for part in codes.tensor_split(-(-codes.shape[1] // FRAMES_PER_ROW), dim=1):
            rows.append({"variant": variant, "sampling_rate": reader.rate, "codes": part.numpy()})
    return rows
