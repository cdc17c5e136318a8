"""Check samples, channel counts and sampling rates, wherever they come from."""

import sys

import numpy as np
from numpy.typing import ArrayLike

from gir_hf.core.errors import GIRError

MAX_CHANNELS = 64
MIN_RATE = 1_000
MAX_RATE = 768_000
MAX_AMPLITUDE = 1e6


def as_rate(rate: object, name: object = "The waveform") -> int:
    """Give a sampling rate as an `int`. It may be a whole float, or a NumPy or torch scalar."""
    number = rate.item() if getattr(rate, "ndim", None) == 0 and hasattr(rate, "item") else rate
    if not isinstance(number, int | float) or not MIN_RATE <= number <= MAX_RATE or number % 1:
        raise GIRError(
            f"{name} has a sampling rate of {rate!r:.30}. It must be a whole {MIN_RATE} to {MAX_RATE} Hz.",
        )
    return int(number)


def check_channels(channels: int, name: object) -> None:
    """Refuse no channels, or more than `MAX_CHANNELS`."""
    if not 1 <= channels <= MAX_CHANNELS:
        raise GIRError(
            f"{name} has {channels} channels, and the limit is {MAX_CHANNELS}. Split it, or mix it down.",
        )


def check_format(rate: object, channels: int, name: object) -> None:
    """Refuse a sampling rate or a number of channels that is out of bounds."""
    as_rate(rate, name)
    check_channels(channels, name)


def check_samples(waveform: np.ndarray, name: object) -> np.ndarray:
    """Return `waveform`, unless it holds values that no recording would."""
    if not (np.abs(waveform) < MAX_AMPLITUDE).all():
        raise GIRError(
            f"{name} holds samples that are NaN, infinite or far beyond -1..1. Check what made it.",
        )
    return waveform


def _as_numpy(values: ArrayLike) -> np.ndarray:
    torch = sys.modules.get("torch")  # if it was never imported, this is no tensor
    if torch is not None and isinstance(values, torch.Tensor):
        values = (values.float() if values.is_floating_point() else values).detach().cpu().numpy()
    return np.asarray(values)


def as_waveform(values: ArrayLike, rate: float) -> np.ndarray:
    """Give samples as float32 (channels, samples).

    They may be integers or floats, from NumPy or torch, shaped (samples,), (channels, samples) or
    (samples, channels).
    """
    array = _as_numpy(values)
    is_samples = array.dtype.kind in "iuf" and array.dtype != np.int64
    if array.ndim not in (1, 2) or array.size == 0 or not is_samples:
        raise GIRError(
            "A waveform is a non-empty (channels, samples) array of floats, int16 or int32, "
            f"and this is {array.dtype} of shape {array.shape}.",
        )
    array = np.atleast_2d(array)
    if len(array) > max(array.shape[1], 8):  # up to eight rows are channels, however short they are
        array = array.T
    check_format(rate, len(array), "The waveform")
    if array.dtype.kind != "f":
        full_scale = 2.0 ** (8 * array.dtype.itemsize - 1)
        array = array / full_scale - (array.dtype.kind == "u")
    return check_samples(np.array(array, dtype=np.float32, order="C"), "The waveform")
