"""A run's limits, and how much of them is spent."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field

from gir_hf.training.records import State
from gir_hf.training.settings import Settings

# Of a limit on time, this much is kept for choosing the waveform defaults.
CALIBRATION_SHARE = 0.12
MIN_CALIBRATION_SECONDS = 20.0
MAX_CALIBRATION_SECONDS = 600.0


@dataclass
class Stopwatch:
    """Measures wall-clock and processor time together."""

    began: float = field(default_factory=time.monotonic)
    core_began: float = field(default_factory=time.process_time)

    def read(self) -> tuple[float, float]:
        """Seconds and core-seconds since it was made."""
        return time.monotonic() - self.began, time.process_time() - self.core_began


@dataclass(frozen=True)
class Budget:
    """The limits of a run. Steps, validations, saves and the final calibration all count."""

    settings: Settings

    def _time_limits(self) -> tuple[float, float]:
        """In seconds and in core-seconds."""
        return 3600 * (self.settings.max_hours or math.inf), 60 * (self.settings.max_core_minutes or math.inf)

    def _reserve(self, limit: float) -> float:
        if not self.settings.calibration_clips:
            return 0.0
        return min(CALIBRATION_SHARE * limit, MAX_CALIBRATION_SECONDS)

    def progress(self, state: State) -> float:
        """The share of the nearest limit that is used up. Training ends at 1."""
        spent = (state.seconds, state.core_seconds)
        shares = [used / (limit - self._reserve(limit)) for used, limit in zip(spent, self._time_limits(), strict=True)]
        if self.settings.max_steps:
            shares.append(state.step / self.settings.max_steps)
        return max(shares)

    def calibration_deadline(self, state: State, since: Stopwatch) -> Callable[[], bool]:
        """Make a test of whether the final calibration, begun when `since` was, must stop."""
        max_seconds, max_core_seconds = self._time_limits()
        seconds_left = max_seconds - state.seconds
        # A limit in steps names no time, so calibration gets its usual share of what the steps took.
        usual = max(MIN_CALIBRATION_SECONDS, CALIBRATION_SHARE * state.core_seconds)
        core_seconds_left = min(max_core_seconds - state.core_seconds, usual if self.settings.max_steps else math.inf)

        def out_of_time() -> bool:
            seconds, core_seconds = since.read()
            return seconds > seconds_left or core_seconds > core_seconds_left

        return out_of_time

    def phase(self, state: State) -> str:
        """The phase that the run is in. It never goes back to an earlier one when a limit is raised."""
        shares = self.settings.shares
        progress = self.progress(state)
        last_seen = state.history[-1].phase if state.history else None
        start = 1.0
        for name in reversed(shares):
            start -= shares[name]
            if progress >= start or name == last_seen:
                return name
        return next(iter(shares))
