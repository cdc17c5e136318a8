"""Perceived likeness by Zimtohrli, Google's model of the ear. It serves for music too."""

import numpy as np

from gir_hf.core.locations import HubOptions
from gir_hf.metrics.base import Scorer, Sound, package_folder

RATE = 48_000
SHORTEST = RATE // 10  # samples; shorter clips are filled with silence


def _samples(sound: Sound) -> np.ndarray:
    samples = sound.at(RATE)
    return np.pad(samples, (0, max(0, SHORTEST - len(samples))))


class Zimtohrli(Scorer[np.ndarray]):
    """Zimtohrli's distance, mapped by its makers to a score from 1 to 5."""

    def __init__(self, device: str, hub: HubOptions) -> None:
        package_folder("zimtohrli", install="zimtohrli")
        from zimtohrli import mos_from_signals

        self.mos_from_signals = mos_from_signals

    def prepare(self, reference: Sound) -> np.ndarray:
        """The reference at 48 kHz. The library offers no way to keep its analysis."""
        return _samples(reference)

    def score(self, estimate: Sound, reference: np.ndarray) -> float:
        """5 for the reference itself."""
        return float(self.mos_from_signals(reference, _samples(estimate)))
