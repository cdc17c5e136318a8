"""Integrated loudness (ITU-R BS.1770) of audio that arrives in blocks."""

from collections.abc import Iterable

import numpy as np

SILENCE = -70.0  # LUFS: the standard's absolute gate, and DAC's floor
DAC_LEVEL = -16.0
OFFSET = -0.691  # from the weighted power in dB to LUFS
SURROUND_CHANNELS = (3, 4)
SURROUND_WEIGHT = 1.41


def _high_shelf(rate: int) -> list[float]:
    """4 dB more above 1.5 kHz, as a biquad's three numerators and three denominators."""
    gain = 10 ** (4 / 40)
    angle = 2 * np.pi * min(1500 / rate, 0.45)
    cos = np.cos(angle)
    slope = np.sqrt(2 * gain) * np.sin(angle)
    plus = gain + 1
    minus = gain - 1
    return [
        gain * (plus + minus * cos + slope),
        -2 * gain * (minus + plus * cos),
        gain * (plus + minus * cos - slope),
        plus - minus * cos + slope,
        2 * (minus - plus * cos),
        plus - minus * cos - slope,
    ]


def _high_pass(rate: int) -> list[float]:
    angle = 2 * np.pi * 38 / rate
    cos = np.cos(angle)
    sin = np.sin(angle)
    return [(1 + cos) / 2, -1 - cos, (1 + cos) / 2, 1 + sin, -2 * cos, 1 - sin]


def _k_weighting(rate: int) -> np.ndarray:
    """The standard's two filters, as pyloudnorm and DAC define them."""
    sections = np.array([_high_shelf(rate), _high_pass(rate)])
    return np.asarray(sections / sections[:, 3:4])


def _gated_loudness(tenths: list[float]) -> float:
    """The loudness from the power of each tenth of a second, without the quiet stretches."""
    powers = np.convolve(tenths, np.full(4, 0.25), mode="valid")
    powers = powers[powers > 10 ** ((SILENCE - OFFSET) / 10)]
    if not powers.size:
        return SILENCE
    return float(OFFSET + 10 * np.log10(powers[powers > powers.mean() / 10].mean()))


def measure(blocks: Iterable[np.ndarray], rate: int) -> tuple[float, float]:
    """Give the loudness in LUFS, and the peak. pyloudnorm would need the whole recording in memory."""
    from scipy.signal import sosfilt

    sections = _k_weighting(rate)
    tenth = rate // 10
    filter_state = None
    peak = 0.0
    tenths: list[float] = []
    leftover = np.zeros(0)  # the power of each sample since the last whole tenth
    for block in blocks:
        if not block.size:
            continue
        if filter_state is None:
            filter_state = np.zeros((2, len(block), 2))
        filtered, filter_state = sosfilt(sections, block, zi=filter_state)
        weights = np.where(np.isin(np.arange(len(block)), SURROUND_CHANNELS), SURROUND_WEIGHT, 1.0)
        powers = np.concatenate([leftover, weights @ filtered**2])
        whole = len(powers) // tenth * tenth
        tenths += powers[:whole].reshape(-1, tenth).mean(1).tolist()
        leftover = powers[whole:]
        peak = max(peak, float(np.abs(block).max()))
    if len(tenths) < 5:  # like DAC, treat a shorter clip as half a second
        tenths += [leftover.sum() / tenth] + [0.0] * (4 - len(tenths))
    return _gated_loudness(tenths), peak


def dac_gain(level: float, peak: float) -> float:
    """Give what DAC multiplies audio by before encoding: to -16 LUFS, or less where that would clip."""
    return float(min(10 ** ((DAC_LEVEL - level) / 20), 1 / max(peak, 1e-9)))


def match(sounds: dict[str, np.ndarray], rate: int, level: float = -23.0) -> dict[str, np.ndarray]:
    """Bring all sounds to one loudness: `level`, or less if any would clip. Silence stays as it is."""
    gains = {}
    overshoot = 1.0
    for name, sound in sounds.items():
        found, peak = measure([sound], rate)
        gains[name] = 10 ** ((level - found) / 20) if found > SILENCE else 1.0
        overshoot = max(overshoot, gains[name] * peak / 0.99)
    return {name: sound * np.float32(gains[name] / overshoot) for name, sound in sounds.items()}
