"""The Fréchet distance between two sets of embeddings."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gir_hf.core.errors import GIRError


@dataclass
class Moments:
    """The mean and covariance of any number of vectors, in fixed memory."""

    count: int = 0
    total: Any = 0.0
    products: Any = 0.0

    def add(self, vectors: ArrayLike) -> "Moments":
        rows = np.atleast_2d(np.asarray(vectors, dtype=np.float64))
        if rows.ndim != 2 or (self.count and rows.shape[1] != len(self.total)):
            raise GIRError(f"Embeddings must be (vectors, width) with one width throughout, not {rows.shape}.")
        self.count, self.total, self.products = (
            self.count + len(rows),
            self.total + rows.sum(0),
            self.products + rows.T @ rows,
        )
        return self

    def gaussian(self) -> tuple[np.ndarray, np.ndarray]:
        mean = self.total / self.count
        return mean, (self.products - self.count * np.outer(mean, mean)) / (self.count - 1)

    @property
    def warning(self) -> str | None:
        width = np.size(self.total)
        if self.count >= 10 * width:
            return None
        return (
            f"FAD rests on {self.count} vectors of {width} dimensions, too few for a steady covariance (ten for "
            "each dimension). It is biased upward: use more clips, and compare only at equal counts."
        )


def frechet(ours: Moments, theirs: Moments) -> float:
    if min(ours.count, theirs.count) < 2:
        return math.nan
    (mean, covariance), (other_mean, other) = ours.gaussian(), theirs.gaussian()
    # With a symmetric root, the product's eigenvalues are real even when a covariance is singular.
    values, axes = np.linalg.eigh(covariance)
    root = axes * np.sqrt(values.clip(min=0))
    shared = np.sqrt(np.linalg.eigvalsh(root.T @ other @ root).clip(min=0)).sum()
    return max(0.0, float(np.square(mean - other_mean).sum() + np.trace(covariance) + np.trace(other) - 2 * shared))


def fad(estimates: ArrayLike, references: ArrayLike) -> float:
    """Fréchet audio distance between two (vectors, width) arrays of embeddings. Warns when they are too few."""
    ours, theirs = Moments().add(estimates), Moments().add(references)
    if np.shape(ours.total) != np.shape(theirs.total):
        raise GIRError(f"The embeddings differ in width: {len(ours.total)} and {len(theirs.total)}. Use one embedder.")
    if warning := ours.warning or theirs.warning:
        warnings.warn(warning, stacklevel=2)
    return frechet(ours, theirs)
