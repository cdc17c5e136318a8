"""More varied audio from the same recordings: other speeds, tones and levels, and two pieces of music at once.

A codec gives such audio new tokens, so a small model cannot learn its few hours by heart.
"""

from pathlib import Path

import numpy as np
import soundfile
import soxr

from tools.rebuild.sources import RATE

SAMPLES = 1 << 17  # about 8 s, and quick to transform
PIECES_PER_FILE = 8


def _excerpt(groups: list[list[Path]], rng: np.random.Generator, octaves: float) -> np.ndarray:
    """At unit level, and up to `octaves` slower or faster."""
    tracks = groups[rng.integers(len(groups))]
    track = tracks[rng.integers(len(tracks))]
    rate = 100 * round(RATE / 100 * 2 ** rng.uniform(-octaves, octaves))
    needed = SAMPLES * rate // RATE + 64
    start = rng.integers(max(1, soundfile.info(track).frames - needed))
    audio = soxr.resample(np.resize(soundfile.read(track, needed, start, dtype="float32")[0], needed), rate, RATE)
    return np.asarray(audio[:SAMPLES] / (audio.std() + 1e-3))


def _recolour(audio: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A random gain for each octave, and sometimes no bass or no treble."""
    hertz = np.maximum(np.fft.rfftfreq(len(audio), 1 / RATE), 1.0)
    gain = 10 ** (np.interp(np.log2(hertz), np.arange(6, 14), rng.normal(0, 3, 8)) / 20)
    if rng.random() < 0.4:
        gain /= np.sqrt(1 + (rng.uniform(60, 400) / hertz) ** 4)
    if rng.random() < 0.2:
        gain /= np.sqrt(1 + (hertz / rng.uniform(1000, 5000)) ** 4)
    return np.fft.irfft(np.fft.rfft(audio) * gain)


def _piece(groups: list[list[Path]], rng: np.random.Generator, speech: bool) -> np.ndarray:
    audio = _excerpt(groups, rng, 0.3 if speech else 0.5)
    if not speech and rng.random() < 0.25:
        audio = audio + rng.uniform(0.2, 1) * _excerpt(groups, rng, 0.5)
    audio = _recolour(audio, rng)
    gain = min(10 ** (rng.uniform(-34, -14) / 20) / (audio.std() + 1e-2), 0.99 / (np.abs(audio).max() + 1e-6))
    return np.asarray(rng.choice([-1, 1]) * gain * audio)


def remix(folders: list[Path], output: Path, *, hours: float, speech: bool) -> None:
    """Write that many hours of FLAC, an equal share from each folder."""
    groups = [sorted(folder.rglob("*.flac")) for folder in folders]
    output.mkdir(parents=True, exist_ok=True)
    for number in range(round(hours * 3600 * RATE / SAMPLES / PIECES_PER_FILE)):
        rng = np.random.default_rng(number)
        audio = np.concatenate([_piece(groups, rng, speech) for _ in range(PIECES_PER_FILE)])
        soundfile.write(output / f"{number:05d}.flac", audio, RATE, subtype="PCM_16")
