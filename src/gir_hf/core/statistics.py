"""Means and ratios with the one kind of interval that we report: Student's, at 95%, over independent groups."""

from collections.abc import Iterable, Sequence
from typing import Annotated, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field
from scipy.special import stdtrit

from gir_hf.core.schemas import Count, Schema
from gir_hf.core.tables import figure


def half_width(standard_error: float, num_groups: int) -> float:
    """Half of the 95% interval of an estimate from that many independent groups."""
    return float(stdtrit(num_groups - 1, 0.975) * standard_error)


class Summary(Schema):
    """A figure over `count` values, with the half-width of its 95% interval. With a single group it has none."""

    mean: float | None
    interval: Annotated[float, Field(ge=0)] | None
    count: Count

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
            return cls(mean=None, interval=None, count=len(tops))
        ratio = float(tops.sum() / bottoms.sum())
        labels = np.arange(len(defined)) if groups is None else np.array(groups)
        _, group_numbers = np.unique(labels[defined], return_inverse=True)
        residuals = np.bincount(group_numbers, weights=tops - ratio * bottoms)
        if len(residuals) < 2:
            return cls(mean=ratio, interval=None, count=len(tops))
        error = np.sqrt(len(residuals) * residuals.var(ddof=1)) / abs(bottoms.sum())
        return cls(mean=ratio, interval=half_width(error, len(residuals)), count=len(tops))

    def text(self, digits: int, sign: str = "", *, scale: int = 1) -> str:
        """As in `1.20 ± 0.05`. With `sign="+"`, a positive mean shows it."""
        parts = {"mean": self.mean, "interval": self.interval}
        return figure({name: value and scale * value for name, value in parts.items()}, digits, sign)
