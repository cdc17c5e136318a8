"""Means with 95% intervals."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

Z95 = 1.959963984540054


@dataclass
class Mean:
    """A running mean and variance (Welford's). Undefined values are left out, and not counted."""

    count: int = 0
    mean: float = 0.0
    squares: float = 0.0

    @classmethod
    def of(cls, values: Iterable[float]) -> "Mean":
        """The mean of all these values."""
        mean = cls()
        for value in values:
            mean.add(value)
        return mean

    def add(self, value: float) -> None:
        """Count one more value, if it is finite."""
        if math.isfinite(value):
            deviation = value - self.mean
            self.count += 1
            self.mean += deviation / self.count
            self.squares += deviation * (value - self.mean)

    @property
    def interval(self) -> float | None:
        """The half-width of the normal 95% interval, as in the paper."""
        return Z95 * math.sqrt(self.squares / (self.count - 1) / self.count) if self.count > 1 else None

    def summary(self) -> dict[str, float | None]:
        """The mean, the interval and the count, as a report stores them."""
        return {"mean": self.mean if self.count else None, "interval": self.interval, "count": self.count}
