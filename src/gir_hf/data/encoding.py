"""Encode recordings into a corpus's rows: short ones in batches, long ones piece by piece."""

import math
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np
import pyarrow as pa
import torch
from torch.nn.utils.rnn import pad_sequence

from gir_hf.audio import Audio, loudness, mono_blocks, resample_blocks
from gir_hf.codecs.base import Codec
from gir_hf.core.windows import run
from gir_hf.data.format import Options, as_table
from gir_hf.data.pitch import PitchTracker

FRAMES_PER_ROW = 1 << 14
MAX_WAITING_SAMPLES = 1 << 25  # of short clips, before they are sorted into batches
CPU_BATCH_SAMPLES = 1 << 19
GPU_BATCH_SAMPLES = 1 << 22
MAX_PADDING = 0.1  # the share of a batch's longest clip that its shortest may lack


@dataclass
class Variant:
    """A recording as it is (number 0), or an altered copy. `samples` give way to `codes`."""

    id: str
    group: str
    number: int
    source_rate: int
    samples: torch.Tensor | None = None
    codes: torch.Tensor | None = None
    pitch: np.ndarray | None = None

    def rows(self) -> list[dict[str, object]]:
        """Cut the codes into rows of at most `FRAMES_PER_ROW` frames."""
        assert self.codes is not None
        shared = {"id": self.id, "group": self.group, "variant": self.number, "sampling_rate": self.source_rate}
        num_rows = math.ceil(self.codes.shape[1] / FRAMES_PER_ROW)
        codes = np.array_split(self.codes.numpy(), num_rows, axis=1)
        pitches = [None] * num_rows if self.pitch is None else np.array_split(self.pitch, num_rows, axis=1)
        return [{**shared, "codes": piece, "pitch": pitch} for piece, pitch in zip(codes, pitches, strict=True)]


def plan_batches(frames: list[int], *, max_frames: int, padding: float) -> list[list[int]]:
    """Sort clips of these lengths into batches, and give each batch's indices, the longest first.

    A batch holds at most `max_frames` with its padding, unless it is one clip.
    """
    batches: list[list[int]] = []
    for index in sorted(range(len(frames)), key=lambda index: -frames[index]):
        longest = frames[batches[-1][0]] if batches else math.inf
        if frames[index] >= (1 - padding) * longest and (len(batches[-1]) + 1) * longest <= max_frames:
            batches[-1].append(index)
        else:
            batches.append([index])
    return batches


class ShardEncoder:
    """Encodes the recordings of one shard.

    No batch reaches across shards, so neither the number of processes nor an interruption can
    change which clips are encoded together.
    """

    def __init__(self, codec: Codec, options: Options) -> None:
        self.codec = codec
        self.options = options
        self.batch_samples = CPU_BATCH_SAMPLES if codec.device.type == "cpu" else GPU_BATCH_SAMPLES
        self.recordings: list[list[Variant]] = []

    def add(self, reader: Audio, *, id: str, group: str) -> None:
        """Read a recording and its altered copies. If that raises, nothing of it is kept."""
        gain = loudness.dac_gain(*loudness.measure(mono_blocks(reader), reader.rate)) if self.options.normalize else 1.0
        variants = [Variant(id, group, number, reader.rate) for number in range(self.options.augment + 1)]
        for variant in variants:
            pieces = self._pieces(reader, variant, gain)
            self._take(variant, self._labelled(variant, pieces) if self.options.pitch else pieces)
        self.recordings.append(variants)
        if sum(len(samples) for _, samples in self._waiting()) > MAX_WAITING_SAMPLES:
            self._encode_waiting()

    def finish(self) -> list[pa.Table]:
        """Give one table for each recording, in the order in which they came."""
        self._encode_waiting()
        return [as_table(row for variant in variants for row in variant.rows()) for variants in self.recordings]

    def _pieces(self, reader: Audio, variant: Variant, gain: float) -> Iterator[torch.Tensor]:
        """Mono at the codec's rate. A copy has another speed, frame phase, polarity and level."""
        speed = 1.0
        delay = 0
        if variant.number:
            rng = np.random.default_rng([zlib.crc32(f"{self.options.seed} {variant.id}".encode()), variant.number])
            speed = 1 + rng.integers(-4, 5) / 40
            delay = int(rng.integers(self.codec.hop))
            gain = gain * rng.choice([-1, 1]) * 10 ** (rng.uniform(-9, 3) / 20)
        yield torch.zeros(1, delay)
        for block in resample_blocks(mono_blocks(reader), reader.rate * speed, self.codec.sampling_rate):
            yield torch.from_numpy(block * np.float32(gain))

    def _labelled(self, variant: Variant, pieces: Iterator[torch.Tensor]) -> Iterator[torch.Tensor]:
        """Pass the pieces on, and after the last give the variant its labels of pitch."""
        tracker = PitchTracker(self.codec.sampling_rate)
        num_samples = 0
        for piece in pieces:
            tracker.add(piece.numpy())
            num_samples += piece.shape[1]
            yield piece
        variant.pitch = tracker.labels(math.ceil(num_samples / self.codec.hop), self.codec.frame_rate)

    def _take(self, variant: Variant, pieces: Iterator[torch.Tensor]) -> None:
        """Keep a short clip for a batch, and encode a long one as it is read."""
        start = []
        for piece in pieces:
            start.append(piece)
            if 2 * sum(held.shape[1] for held in start) > self.batch_samples:
                variant.codes = self._encode(chain(start, pieces))[0]
                return
        variant.samples = torch.cat(start, dim=1)[0]

    def _waiting(self) -> list[tuple[Variant, torch.Tensor]]:
        return [(variant, variant.samples) for variant in chain(*self.recordings) if variant.samples is not None]

    def _encode_waiting(self) -> None:
        waiting = self._waiting()
        frames = [math.ceil(len(samples) / self.codec.hop) for _, samples in waiting]
        # An encoder that looks ahead would hear the padding, so its batches are of equal lengths.
        is_causal = self.codec.context[1] == 0 and self.codec.encodes_in_exact_chunks
        padding = MAX_PADDING if is_causal else 0
        for batch in plan_batches(frames, max_frames=self.batch_samples // self.codec.hop, padding=padding):
            codes = self._encode([pad_sequence([waiting[index][1] for index in batch], batch_first=True)])
            for index, clip_codes in zip(batch, codes, strict=True):
                variant = waiting[index][0]
                variant.codes = clip_codes[:, : frames[index]]
                variant.samples = None

    @torch.no_grad()
    def _encode(self, pieces: Iterable[torch.Tensor]) -> torch.Tensor:
        encoder = self.codec.encoder(self.options.codebooks)
        on_device = (piece.to(self.codec.device) for piece in pieces)
        return torch.cat([codes.to("cpu", torch.int16) for codes in run(encoder, on_device)], dim=2)
