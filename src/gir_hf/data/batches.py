"""Draw training batches from a weighted mix of corpora."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from gir_hf.data.corpus import Corpus


def pad(crops: Sequence[np.ndarray], frames: int) -> tuple[Tensor, Tensor]:
    """Stack (codebooks, frames) crops into codes and their mask.

    The padding is -1, which is no code, so a model that forgot the mask would refuse it.
    """
    codes = np.full((len(crops), len(crops[0]), frames), -1, dtype=np.int64)
    for row, crop in zip(codes, crops, strict=True):
        row[:, : crop.shape[1]] = crop
    return torch.from_numpy(codes), torch.from_numpy(codes[:, 0] >= 0)


@dataclass
class Mix:
    """Corpora with weights, to draw crops of `frames` frames from.

    A batch depends on the seed and its own number alone: not on earlier batches, nor on the number
    of processes.
    """

    corpora: Sequence[Corpus]
    weights: Sequence[float]
    frames: int
    seed: int

    def draw(self, split: str, step: int, rows: range) -> tuple[Tensor, Tensor]:
        """Give these `rows` of the batch of `step`, as codes and their mask."""
        pool_step = step if split == "train" else 0
        pools = [corpus.clips(split, seed=self.seed, step=pool_step) for corpus in self.corpora]
        weights = [weight if len(pool) else 0 for weight, pool in zip(self.weights, pools, strict=True)]
        bounds = np.cumsum(weights)
        num_codebooks = min(corpus.codebooks.count for corpus in self.corpora)
        crops = []
        for row in rows:
            rng = np.random.default_rng([self.seed, split == "train", step, row])
            chosen = int(bounds.searchsorted(rng.random() * bounds[-1], side="right"))
            pool = pools[min(chosen, len(pools) - 1)]
            crops.append(pool.crop(rng, self.frames)[:num_codebooks])
        return pad(crops, self.frames)

    @property
    def has_validation(self) -> bool:
        """Whether any corpus holds validation rows."""
        return any(len(corpus.clips("validation", seed=self.seed)) for corpus in self.corpora)
