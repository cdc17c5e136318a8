"""Means and ratios with the one kind of interval that we report: Student's, at 95%, over independent groups."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit


def half_width(standard_error: float, num_groups: int) -> float:
    """Half of the 95% interval of an estimate from that many independent groups."""
    return float(stdtrit(num_groups - 1, 0.975) * standard_error)


class Mean(NamedTuple):
    """A figure over `size` values. With a single group it has no interval."""

    mean: float | None
    interval: float | None
    size: int

    @classmethod
    def of(cls, values: Iterable[float], groups: Sequence[str] | None = None) -> Self:
        """The mean of the values that are defined. Without `groups`, each value stands alone."""
        values = list(values)
        return cls.ratio(values, [1.0] * len(values), groups)

    @classmethod
    def ratio(cls, above: ArrayLike, below: ArrayLike, groups: Sequence[str] | None = None) -> Self:
        """The ratio of two paired means. Its error is the spread of the groups' residuals (the delta method)."""
        pairs = np.array([above, below], dtype=float)
        defined = np.isfinite(pairs).all(axis=0)
        tops, bottoms = pairs[:, defined]
        if not bottoms.sum():
            return cls(None, None, len(tops))
        ratio = float(tops.sum() / bottoms.sum())
        labels = np.arange(len(defined)) if groups is None else np.array(groups)
        _, group_numbers = np.unique(labels[defined], return_inverse=True)
        residuals = np.bincount(group_numbers, weights=tops - ratio * bottoms)
        if len(residuals) < 2:
            return cls(ratio, None, len(tops))
        error = np.sqrt(len(residuals) * residuals.var(ddof=1)) / abs(bottoms.sum())
        return cls(ratio, half_width(error, len(residuals)), len(tops))

    def summary(self) -> dict[str, float | None]:
        """The mean, the interval and the count, as a report stores them."""
        return {"mean": self.mean, "interval": self.interval, "count": self.size}
