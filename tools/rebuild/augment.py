"""Random crops of the training audio at varied speed, tone and level."""

from pathlib import Path

import numpy as np
import soundfile
import soxr

from tools.rebuild.sources import RATE

# LibriSpeech has the fewest minutes and nearly all the speakers, so it is drawn most.
SHARES = {"librispeech": 0.5, "voices": 0.2, "music": 0.3}


class Crops:
    """Holds the training folder in memory and draws from it."""

    def __init__(self, folder: Path) -> None:
        self.groups = [
            [soundfile.read(path, dtype="int16")[0] for path in sorted((folder / group).rglob("*.flac"))]
            for group in SHARES
        ]

    def draw(self, rng: np.random.Generator, samples: int) -> np.ndarray:
        """One crop of that many samples."""
        clips = self.groups[rng.choice(len(SHARES), p=list(SHARES.values()))]
        clip = clips[rng.integers(len(clips))]
        rate = RATE + 400 * int(rng.integers(-6, 7))  # up to 15% slower or faster
        needed = samples * rate // RATE + 64
        start = rng.integers(max(1, len(clip) - needed))
        crop = np.resize(clip[start : start + needed], needed).astype(np.float32) / 32768
        crop = soxr.resample(crop, rate, RATE)
        crop = crop[1 : samples + 1] + rng.uniform(-0.6, 0.6) * crop[:samples]  # a brighter or darker tone
        gain = min(10 ** (rng.uniform(-12, 5) / 20), 0.99 / (np.abs(crop).max() + 1e-6))
        noise = 10 ** (rng.uniform(-100, -60) / 20) * rng.standard_normal(samples, dtype=np.float32)
        return np.asarray(rng.choice([-1, 1]) * gain * crop + noise, dtype=np.float32)
