"""Metrics of one clip."""

import math
import warnings

import numpy as np
from numpy.typing import ArrayLike

from gir_hf.audio import resample
from gir_hf.core.errors import GIRError

FFT_SIZE, HOP, FLOOR = 2048, 512, 1e-5
PESQ_SECONDS = 20  # its C code has room for 50 utterances, so longer clips are scored in parts


def _pair(estimate: ArrayLike, reference: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    ours, theirs = np.asarray(estimate, dtype=np.float64), np.asarray(reference, dtype=np.float64)
    if ours.ndim != 1 or ours.shape != theirs.shape or not ours.size:
        raise GIRError(f"A metric takes two mono clips of one length, and got shapes {ours.shape} and {theirs.shape}.")
    return ours, theirs


def decibels(waveform: np.ndarray, size: int = FFT_SIZE, hop: int = HOP) -> np.ndarray:
    """20 log10 of the floored magnitudes of centred, Hann-windowed frames: (frames, bins)."""
    frames = np.lib.stride_tricks.sliding_window_view(np.pad(waveform, size // 2), size)[::hop]
    return np.asarray(20 * np.log10(np.maximum(np.abs(np.fft.rfft(frames * np.hanning(size + 1)[:-1])), FLOOR)))


def lsd(estimate: ArrayLike, reference: ArrayLike, *, band: float = 1.0) -> float:
    """Log-spectral distance in dB: the RMS over frequency, then the mean over time.

    `band` is the share of the spectrum to score, from 0 Hz up: source rate / this rate for upsampled audio.
    """
    ours, theirs = _pair(estimate, reference)
    difference = (decibels(ours) - decibels(theirs))[:, : int(min(band, 1.0) * (FFT_SIZE // 2)) + 1]
    return float(np.sqrt(np.square(difference).mean(axis=1)).mean())


def si_sdr(estimate: ArrayLike, reference: ArrayLike) -> float:
    """Scale-invariant signal-to-distortion ratio in dB, with each clip's mean removed. Within -120 to 120."""
    ours, theirs = (clip - clip.mean() for clip in _pair(estimate, reference))
    if not ours.any() or not theirs.any():
        return math.nan
    target = theirs * (ours @ theirs) / (theirs @ theirs)
    tiny = 1e-12 * (ours @ ours)
    return float(10 * np.log10((target @ target + tiny) / (np.square(ours - target).sum() + tiny)))


def stoi(estimate: ArrayLike, reference: ArrayLike, *, sampling_rate: int) -> float:
    """Short-time objective intelligibility of speech. It needs about 0.4 s of sound."""
    from pystoi import stoi as score

    ours, theirs = _pair(estimate, reference)
    if len(theirs) < 0.4 * sampling_rate or not theirs.any():
        return math.nan
    with warnings.catch_warnings(record=True) as complaints:
        warnings.simplefilter("always")
        value = float(score(theirs, ours, sampling_rate))
    return math.nan if complaints else value


def pesq(estimate: ArrayLike, reference: ArrayLike, *, sampling_rate: int) -> float:
    """Wide-band PESQ of speech, at 16 kHz."""
    from pesq import PesqError
    from pesq import pesq as score

    pair = resample(np.stack(_pair(estimate, reference)), sampling_rate, 16_000)
    parts = np.array_split(pair, math.ceil(pair.shape[1] / (PESQ_SECONDS * 16_000)), axis=1)
    try:
        return float(np.mean([score(16_000, b, a, "wb") if a.any() and b.any() else math.nan for a, b in parts]))
    except PesqError:  # too short, or no speech in it
        return math.nan
