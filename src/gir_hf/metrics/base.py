"""What every metric of one clip is given, and what it must provide."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from importlib.util import find_spec
from pathlib import Path
from typing import Generic, TypeVar

import numpy as np

from gir_hf.audio import resample
from gir_hf.core.errors import GIRError
from gir_hf.core.locations import HubOptions

Prepared = TypeVar("Prepared")


@dataclass
class Sound:
    """A mono clip.

    Args:
        samples (`np.ndarray` of shape `(samples,)`): The waveform.
        sampling_rate (`int`): Its rate in Hz.
        band (`float`): The share of the spectrum, from 0 Hz up, that its source could fill.
    """

    samples: np.ndarray
    sampling_rate: int
    band: float = 1.0
    _resampled: dict[int, np.ndarray] = field(default_factory=dict, repr=False)

    def at(self, rate: int) -> np.ndarray:
        """The samples at another rate. They are made once, however many metrics ask."""
        if rate not in self._resampled:
            self._resampled[rate] = resample(self.samples[None], self.sampling_rate, rate)[0]
        return self._resampled[rate]


class Scorer(ABC, Generic[Prepared]):
    """Computes one metric. A constructor that lacks a package or weights raises a `GIRError`.

    Args:
        device (`str`): Where a network runs.
        hub (`HubOptions`): The token and cache for a download.
    """

    def __init__(self, device: str, hub: HubOptions) -> None:
        self.device = device

    @abstractmethod
    def prepare(self, reference: Sound) -> Prepared:
        """Do the work that depends on the reference alone. It is called once for each clip."""

    @abstractmethod
    def score(self, estimate: Sound, reference: Prepared) -> float:
        """Score a sound of the reference's length and rate. NaN means undefined."""


def package_folder(name: str, install: str) -> Path:
    """Where a package lies, found without importing it. `install` is what to give pip if it is absent."""
    spec = find_spec(name)
    if spec is None or spec.origin is None:
        raise GIRError(f"The package {name} is not installed. Run: pip install {install}")
    return Path(spec.origin).parent
