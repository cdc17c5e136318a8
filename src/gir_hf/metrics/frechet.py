"""The Fréchet distance between two sets of embeddings."""

import math
import warnings
from dataclasses import dataclass, field
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from gir_hf.core.errors import GIRError

VECTORS_PER_DIMENSION = 10  # with fewer, a covariance is not steady


@dataclass(frozen=True)
class Moments:
    """The mean and covariance of any number of vectors, in fixed memory. Those of two sets add up."""

    count: int = 0
    total: np.ndarray = field(default_factory=lambda: np.zeros(()))
    products: np.ndarray = field(default_factory=lambda: np.zeros(()))

    @classmethod
    def of(cls, vectors: ArrayLike) -> Self:
        """From an array of (vectors, width)."""
        rows = np.atleast_2d(np.asarray(vectors, dtype=np.float64))
        if rows.ndim != 2:
            raise GIRError(f"Embeddings must be (vectors, width), not {rows.shape}.")
        with np.errstate(over="ignore", invalid="ignore"):
            products = rows.T @ rows
        if not np.isfinite(products).all():
            raise GIRError("The embeddings hold NaN or infinite values, so they have no FAD. Check the audio.")
        return cls(len(rows), rows.sum(axis=0), products)

    def __add__(self, other: "Moments") -> "Moments":
        return Moments(self.count + other.count, self.total + other.total, self.products + other.products)

    def gaussian(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the covariance."""
        mean = self.total / self.count
        return mean, (self.products - self.count * np.outer(mean, mean)) / (self.count - 1)

    @property
    def warning(self) -> str | None:
        """What to tell the reader if the vectors are too few."""
        width = self.total.size
        if self.count >= VECTORS_PER_DIMENSION * width:
            return None
        return (
            f"FAD rests on {self.count} vectors of {width} dimensions, too few for a steady covariance (ten for "
            "each dimension). It is biased upward: use more clips, and compare only at equal counts."
        )


def frechet(first: Moments, second: Moments) -> float:
    """The distance between the two Gaussians, or NaN if either has fewer than two vectors."""
    if min(first.count, second.count) < 2:
        return math.nan
    first_mean, first_covariance = first.gaussian()
    second_mean, second_covariance = second.gaussian()
    # With a symmetric root, the product's eigenvalues are real even when a covariance is singular.
    values, axes = np.linalg.eigh(first_covariance)
    root = axes * np.sqrt(values.clip(min=0))
    shared = np.sqrt(np.linalg.eigvalsh(root.T @ second_covariance @ root).clip(min=0)).sum()
    spread = np.trace(first_covariance) + np.trace(second_covariance) - 2 * shared
    return float(np.maximum(0.0, np.square(first_mean - second_mean).sum() + spread))  # which keeps a NaN


def fad(estimates: ArrayLike, references: ArrayLike) -> float:
    """Fréchet audio distance between two (vectors, width) sets of embeddings. It warns when they are too few."""
    first = Moments.of(estimates)
    second = Moments.of(references)
    if first.total.shape != second.total.shape:
        raise GIRError(f"The embeddings differ in width: {len(first.total)} and {len(second.total)}. Use one embedder.")
    if warning := first.warning or second.warning:
        warnings.warn(warning, stacklevel=2)
    return frechet(first, second)
