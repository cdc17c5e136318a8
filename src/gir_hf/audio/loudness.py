"""Integrated loudness (ITU-R BS.1770) of audio that arrives in blocks."""

from collections.abc import Iterable

import numpy as np

SILENCE = -70.0  # LUFS: the standard's absolute gate, and DAC's floor
DAC_LEVEL = -16.0


def _k_weighting(rate: int) -> np.ndarray:
    """A 4 dB shelf above 1.5 kHz and a high-pass at 38 Hz, as pyloudnorm and DAC define them."""
    gain, angle = 10 ** (4 / 40), 2 * np.pi * min(1500 / rate, 0.45)
    cos, slope = np.cos(angle), np.sqrt(2 * gain) * np.sin(angle)
    up, down = gain + 1, gain - 1
    shelf = [gain * (up + down * cos + slope), -2 * gain * (down + up * cos), gain * (up + down * cos - slope)]
    shelf += [up - down * cos + slope, 2 * (down - up * cos), up - down * cos - slope]
    cos, sin = np.cos(2 * np.pi * 38 / rate), np.sin(2 * np.pi * 38 / rate)
    sections = np.array([shelf, [(1 + cos) / 2, -1 - cos, (1 + cos) / 2, 1 + sin, -2 * cos, 1 - sin]])
    return np.asarray(sections / sections[:, 3:4])


def measure(blocks: Iterable[np.ndarray], rate: int) -> tuple[float, float]:
    """The loudness in LUFS, and the peak. pyloudnorm would need the whole recording in memory."""
    from scipy.signal import sosfilt

    sections, step, peak = _k_weighting(rate), rate // 10, 0.0
    state, rest, tenths = None, np.zeros(0), []
    for block in blocks:
        if not block.size:
            continue
        filtered, state = sosfilt(sections, block, zi=np.zeros((2, len(block), 2)) if state is None else state)
        weights = np.where(np.isin(np.arange(len(block)), (3, 4)), 1.41, 1.0)  # the surround channels
        rest, peak = np.concatenate([rest, weights @ filtered**2]), max(peak, float(np.abs(block).max()))
        whole = len(rest) // step * step
        tenths += rest[:whole].reshape(-1, step).mean(1).tolist()
        rest = rest[whole:]
    if len(tenths) < 5:  # like DAC, treat a shorter clip as half a second
        tenths += [rest.sum() / step] + [0.0] * (4 - len(tenths))
    powers = np.convolve(tenths, np.full(4, 0.25), mode="valid")
    powers = powers[powers > 10 ** ((SILENCE + 0.691) / 10)]
    if not powers.size:
        return SILENCE, peak
    return float(-0.691 + 10 * np.log10(powers[powers > powers.mean() / 10].mean())), peak


def dac_gain(level: float, peak: float) -> float:
    """What DAC multiplies audio by before encoding: to -16 LUFS, or less where that would clip."""
    return float(min(10 ** ((DAC_LEVEL - level) / 20), 1 / max(peak, 1e-9)))


def match(sounds: dict[str, np.ndarray], rate: int, level: float = -23.0) -> dict[str, np.ndarray]:
    """All at one loudness: `level`, or less if any would clip. Silence stays as it is."""
    measured = {name: measure([sound], rate) for name, sound in sounds.items()}
    gains = {name: 10 ** ((level - found) / 20) if found > SILENCE else 1.0 for name, (found, _) in measured.items()}
    room = max(1.0, *(gains[name] * peak / 0.99 for name, (_, peak) in measured.items()))
    return {name: sound * np.float32(gains[name] / room) for name, sound in sounds.items()}
