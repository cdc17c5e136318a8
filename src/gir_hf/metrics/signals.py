"""What a formula tells of a waveform: LSD, SI-SDR, STOI, PESQ, its level, and whether it is silence or speech.

The scores take an estimate and a reference, both of shape (samples,) and of one length.
"""

import math
import warnings
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from gir_hf.audio import resample
from gir_hf.core.errors import GIRError

FFT_SIZE = 2048
HOP = 512
FLOOR = 1e-5
PESQ_RATE = 16_000
PESQ_SECONDS = 20  # its C code has room for 50 utterances, so longer clips are scored in parts
SILENCE = 1e-4  # a root mean square of -80 dB, about three steps of 16-bit audio
SPEECH_SWING = 8.0  # dB; nearly all speech swings more within half a second, and most music less

Found = TypeVar("Found")


@dataclass(eq=False)
class Sound:
    """A mono clip, with what the metrics have worked out from it."""

    samples: np.ndarray
    sampling_rate: int
    band: float = 1.0  # the share of the spectrum, from 0 Hz up, that its source could fill
    text: str | None = None  # what is truly said in it
    _found: dict[Hashable, object] = field(default_factory=dict, repr=False)

    def once(self, analyse: Callable[..., Found], *arguments: Hashable) -> Found:
        """Give `analyse(self, *arguments)`, computed only the first time."""
        if (analyse, arguments) not in self._found:
            self._found[analyse, arguments] = analyse(self, *arguments)
        return cast(Found, self._found[analyse, arguments])

    def _resampled(self, rate: int) -> np.ndarray:
        return resample(self.samples[None], self.sampling_rate, rate)[0]

    def at(self, rate: int) -> np.ndarray:
        """The samples at another rate."""
        return self.once(Sound._resampled, rate)


Scorer = Callable[[Sound, Sound], float]  # an estimate against a reference of its length; NaN means undefined


def _pair(estimate: ArrayLike, reference: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    estimate = np.asarray(estimate, dtype=np.float64)
    reference = np.asarray(reference, dtype=np.float64)
    if estimate.ndim != 1 or estimate.shape != reference.shape or not estimate.size:
        raise GIRError(
            f"A metric takes two mono clips of one length, and got shapes {estimate.shape} and {reference.shape}."
        )
    return estimate, reference


def decibels(waveform: np.ndarray, size: int = FFT_SIZE, hop: int = HOP) -> np.ndarray:
    """20 log10 of the floored magnitudes of centred, Hann-windowed frames: (frames, bins)."""
    frames = np.lib.stride_tricks.sliding_window_view(np.pad(waveform, size // 2), size)[::hop]
    magnitudes = np.abs(np.fft.rfft(frames * np.hanning(size + 1)[:-1]))
    return np.asarray(20 * np.log10(np.maximum(magnitudes, FLOOR)))


def lsd(estimate: ArrayLike, reference: ArrayLike, *, band: float = 1.0) -> float:
    """Log-spectral distance in dB: the root mean square over frequency, then the mean over time. Lower is better.

    `band` is the share of the spectrum to score, from 0 Hz up: for upsampled audio, the source's rate over this one.
    """
    estimate, reference = _pair(estimate, reference)
    num_bins = int(min(band, 1.0) * (FFT_SIZE // 2)) + 1
    difference = (decibels(estimate) - decibels(reference))[:, :num_bins]
    return float(np.sqrt(np.square(difference).mean(axis=1)).mean())


def si_sdr(estimate: ArrayLike, reference: ArrayLike) -> float:
    """Scale-invariant signal-to-distortion ratio, without each clip's mean: -120 to 120 dB, or NaN for silence."""
    estimate, reference = (clip - clip.mean() for clip in _pair(estimate, reference))
    if not estimate.any() or not reference.any():
        return math.nan
    target = reference * (estimate @ reference) / (reference @ reference)
    distortion = estimate - target
    tiny = 1e-12 * (estimate @ estimate)
    return float(10 * np.log10((target @ target + tiny) / (distortion @ distortion + tiny)))


def stoi(estimate: ArrayLike, reference: ArrayLike, *, sampling_rate: int) -> float:
    """Short-time objective intelligibility of speech: 0 to 1, or NaN for less than about 0.4 s of sound."""
    from pystoi import stoi as score

    estimate, reference = _pair(estimate, reference)
    if len(reference) < 0.4 * sampling_rate or not reference.any():
        return math.nan
    with warnings.catch_warnings(record=True) as complaints:
        warnings.simplefilter("always")
        value = float(score(reference, estimate, sampling_rate))
    return math.nan if complaints else value


def pesq(estimate: ArrayLike, reference: ArrayLike, *, sampling_rate: int) -> float:
    """Wide-band PESQ, computed at 16 kHz: 1 to 4.6, or NaN if a clip is too short or holds no speech."""
    from pesq import PesqError
    from pesq import pesq as score

    pair = resample(np.stack(_pair(estimate, reference)), sampling_rate, PESQ_RATE)
    parts = np.array_split(pair, max(1, math.ceil(pair.shape[1] / (PESQ_SECONDS * PESQ_RATE))), axis=1)
    if not all(part.any(axis=1).all() for part in parts):
        return math.nan
    try:
        return float(np.mean([score(PESQ_RATE, wanted, made, "wb") for made, wanted in parts]))
    except PesqError:  # too short, or no speech in it
        return math.nan


def level(estimate: np.ndarray, reference: np.ndarray) -> float:
    """How much louder the estimate is, in dB."""
    return 20 * math.log10(max(float(estimate.std()), FLOOR) / max(float(reference.std()), FLOOR))


def is_silent(samples: np.ndarray) -> bool:
    """Whether a clip holds nothing to hear, so that no score against it means anything."""
    return bool(samples.std() < SILENCE)


def sounds_like_speech(samples: np.ndarray, sampling_rate: int) -> bool:
    """Whether the level between 300 and 3,400 Hz rises and falls as syllables make it. Drums alone can pass too."""
    size = round(0.032 * sampling_rate)  # so a bin is 31 Hz wide
    power = (10 ** (decibels(samples, size, size)[:, 10:110] / 10)).sum(axis=1)
    levels = 10 * np.log10(np.maximum(power, 1e-4 * power.max()))
    half_seconds = np.lib.stride_tricks.sliding_window_view(levels, min(16, len(levels)))
    return bool(np.percentile(half_seconds.std(axis=1), 75) > SPEECH_SWING)


FORMULAS: dict[str, Scorer] = {
    "level": lambda made, true: level(made.samples, true.samples),
    "lsd": lambda made, true: lsd(made.samples, true.samples, band=true.band),
    "si_sdr": lambda made, true: si_sdr(made.samples, true.samples),
    "stoi": lambda made, true: stoi(made.samples, true.samples, sampling_rate=true.sampling_rate),
    "pesq": lambda made, true: pesq(made.samples, true.samples, sampling_rate=true.sampling_rate),
}
