"""Check samples wherever they come from, and pass them on block by block: mixed, resampled, cut or counted."""

import sys
from collections.abc import Iterable, Iterator

import numpy as np
import soxr
from numpy.typing import ArrayLike
from tqdm.auto import tqdm

from gir_hf.core.errors import GIRError

MAX_CHANNELS = 64
MIN_RATE = 1_000
MAX_RATE = 768_000
MAX_AMPLITUDE = 32  # 30 dB over full scale. Floats beyond it are on the scale of integers.
OPPOSED = -0.8  # a channel whose correlation with the first is below this was wired or saved inverted
BAR = "{desc} {percentage:3.0f}%|{bar}| {n:.0f}/{total:.0f} s of audio [{elapsed}<{remaining}]"


def as_rate(rate: object, name: object = "The waveform") -> int:
    """Give a sampling rate as an `int`. It may be a whole float, or a NumPy or torch scalar."""
    number = rate.item() if getattr(rate, "ndim", None) == 0 and hasattr(rate, "item") else rate
    if not isinstance(number, int | float) or not MIN_RATE <= number <= MAX_RATE or number % 1:
        raise GIRError(f"{name} has a sampling rate of {rate!r:.30}. It must be a whole {MIN_RATE} to {MAX_RATE} Hz.")
    return int(number)


def check_channels(channels: int, name: object) -> None:
    """Refuse no channels, or more than `MAX_CHANNELS`."""
    if not 1 <= channels <= MAX_CHANNELS:
        raise GIRError(f"{name} has {channels} channels, and the limit is {MAX_CHANNELS}. Split it, or mix it down.")


def check_format(rate: object, channels: int, name: object) -> None:
    """Refuse a sampling rate or a number of channels that is out of bounds."""
    as_rate(rate, name)
    check_channels(channels, name)


def check_samples(waveform: np.ndarray, name: object) -> np.ndarray:
    """Return `waveform`, unless it holds values that no recording would."""
    peak = np.abs(waveform).max(initial=0)
    if not np.isfinite(peak):
        raise GIRError(f"{name} holds samples that are NaN or infinite. Check what made it.")
    if peak > MAX_AMPLITUDE:
        raise GIRError(
            f"{name} holds floats up to {peak:.0f}, and full scale is 1. If they were 16-bit integers, divide by 32768."
        )
    return waveform


def _as_numpy(values: ArrayLike) -> np.ndarray:
    torch = sys.modules.get("torch")  # if it was never imported, this is no tensor
    if torch is not None and isinstance(values, torch.Tensor):
        values = (values.float() if values.is_floating_point() else values).detach().cpu().numpy()
    return np.asarray(values)


def as_waveform(values: ArrayLike, rate: float, *, is_batch: bool = False) -> np.ndarray:
    """Give samples as float32 (channels, samples).

    They may be integers or floats, from NumPy or torch, shaped (samples,), (channels, samples) or
    (samples, channels). With `is_batch` the rows are clips, of which there may be any number.
    """
    array = _as_numpy(values)
    is_samples = array.dtype.kind in "iuf" and array.dtype != np.int64
    if array.ndim not in (1, 2) or array.size == 0 or not is_samples:
        raise GIRError(
            "A waveform is a non-empty (channels, samples) array of floats, int16 or int32, "
            f"and this is {array.dtype} of shape {array.shape}."
        )
    array = np.atleast_2d(array)
    if len(array) > max(array.shape[1], 8):  # up to eight rows are channels, however short they are
        array = array.T
    check_format(rate, 1 if is_batch else len(array), "The waveform")
    if array.dtype.kind != "f":
        full_scale = 2.0 ** (8 * array.dtype.itemsize - 1)
        array = array / full_scale - (array.dtype.kind == "u")
    return check_samples(np.array(array, dtype=np.float32, order="C"), "The waveform")


def mono_blocks(blocks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    """Mix blocks down to (1, samples). A channel that has so far been the inverse of the first is turned over."""
    products = powers = np.zeros(1)
    for block in blocks:
        if len(block) == 1 or not block.size:
            yield block[:1]
            continue
        centred = block - block.mean(axis=1, keepdims=True)
        products = products + centred @ centred[0]
        powers = powers + np.square(centred).sum(axis=1)
        is_inverted = products < OPPOSED * np.sqrt(powers * powers[0])
        yield np.where(is_inverted[:, None], -block, block).mean(axis=0, keepdims=True)


def to_mono(waveform: np.ndarray) -> np.ndarray:
    """Mix a whole (channels, samples) waveform down to a new (1, samples) one, so that no channel cancels another."""
    return np.concatenate(list(mono_blocks([waveform])), axis=1)


def resample_blocks(blocks: Iterable[np.ndarray], source: float, target: float) -> Iterator[np.ndarray]:
    """Take blocks from the rate `source` to `target`: exactly ceil(samples * target / source) samples."""
    if source == target:
        yield from blocks
        return
    stream = None
    samples_in = samples_out = channels = 0
    for block in blocks:
        channels = len(block)
        stream = stream or soxr.ResampleStream(source, target, channels)
        output = stream.resample_chunk(np.ascontiguousarray(block.T, dtype=np.float32))
        samples_in += block.shape[1]
        samples_out += len(output)
        yield output.T
    if stream is not None:
        # Some silence after the end, so that even a single sample comes through.
        silence = np.zeros((int(2 * source / target) + 2, channels), np.float32)
        total = int(-(-samples_in * target // source))
        yield stream.resample_chunk(silence, last=True)[: total - samples_out].T


def resample(waveform: np.ndarray, source: float, target: float) -> np.ndarray:
    """Take a whole (channels, samples) waveform from the rate `source` to `target`."""
    return np.concatenate(list(resample_blocks([waveform], source, target)), axis=1)


def limit_blocks(blocks: Iterable[np.ndarray], length: int | None) -> Iterator[np.ndarray]:
    """Keep the first `length` samples, or all if it is `None`."""
    for block in blocks:
        yield block[:, :length]
        if length is not None:
            length = max(0, length - block.shape[1])


def with_progress(blocks: Iterable[np.ndarray], what: str, total: int, per_second: float) -> Iterator[np.ndarray]:
    """Pass blocks on, and show a bar on a terminal once the work has taken a second.

    `total` is a guess at the sum of their last axes. The bar grows if it was too low.
    """
    seconds = max(total, 1) / per_second
    with tqdm(desc=what, total=seconds, bar_format=BAR, delay=1, leave=False, disable=None) as bar:
        for block in blocks:
            step = block.shape[-1] / per_second
            bar.total = max(seconds, bar.n + step)
            bar.update(step)
            yield block
