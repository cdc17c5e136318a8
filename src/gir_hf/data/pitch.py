"""Label each frame of speech with its pitch, level and voicing, by SwiftF0."""

from functools import cache
from typing import Any

import numpy as np

from gir_hf.data.format import PITCH_VALUES

PITCH_UNIT = 32  # the stored value that stands for 1
INSTANTS = PITCH_VALUES // 3  # in each frame
RANGE_HZ = (55, 600)
VOICED = 0.5  # the least confidence
QUIETEST_DB = -80
# The centres and spreads that bring speech to about -1..1.
PITCH_CENTRE_HZ, LOG_PITCH_SPREAD = 150, 0.35
LEVEL_CENTRE_DB, LEVEL_SPREAD_DB = -35, 13


@cache
def _detector() -> Any:
    from swift_f0 import SwiftF0  # it loads ONNX Runtime

    return SwiftF0(threads=1)


class PitchTracker:
    """Hears mono samples piece by piece, and holds only what it has found in them."""

    def __init__(self, rate: int) -> None:
        self._rate = rate
        self._stream = _detector().stream(*RANGE_HZ)
        self._results: list[Any] = []

    def add(self, samples: np.ndarray) -> None:
        """Hear the next samples."""
        self._results.append(self._stream.push(samples.ravel(), self._rate))

    def labels(self, num_frames: int, frame_rate: float) -> np.ndarray:
        """End the sound, and give (12, frames) int8: the pitch, level and voicing at the centre of each quarter.

        Where there is no voice, the pitch is drawn straight between its voiced neighbours.
        """
        results = [*self._results, self._stream.flush()]
        times, hertz, confidence, decibels = (
            np.concatenate([getattr(result, name) for result in results])
            for name in ("timestamps", "pitch_hz", "confidence", "loudness_db")
        )
        if not len(times):  # too short to hear
            times, hertz, confidence, decibels = np.array([[0], [PITCH_CENTRE_HZ], [0], [QUIETEST_DB]])
        instants = (np.arange(num_frames * INSTANTS) + 0.5) / (INSTANTS * frame_rate)
        pitch = np.zeros_like(instants)
        if (voiced := confidence >= VOICED).any():
            pitch = np.interp(instants, times[voiced], np.log(hertz[voiced] / PITCH_CENTRE_HZ)) / LOG_PITCH_SPREAD
        level = (np.interp(instants, times, decibels).clip(QUIETEST_DB) - LEVEL_CENTRE_DB) / LEVEL_SPREAD_DB
        voicing = 2 * np.interp(instants, times, confidence) - 1
        values = np.stack([pitch, level, voicing], axis=1).reshape(num_frames, PITCH_VALUES).T
        return np.asarray(np.rint(PITCH_UNIT * values).clip(-128, 127), np.int8)
