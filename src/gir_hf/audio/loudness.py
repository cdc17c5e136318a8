"""Integrated loudness (ITU-R BS.1770) of audio that arrives in blocks."""

import tempfile
from collections.abc import Iterable, Iterator

import numpy as np

SILENCE = -70.0  # LUFS: the standard's absolute gate, and DAC's floor
DAC_LEVEL = -16.0
OFFSET = -0.691  # from the weighted power in dB to LUFS
SURROUND_CHANNELS = (3, 4)
SURROUND_WEIGHT = 1.41
DIGITAL_SILENCE = -100.0  # LUFS: padding, which says nothing of a recording's background
SPEECH_RANGE = 12  # dB under the loudness
ABOVE_BACKGROUND = 4  # times its power
LEAST_SHARE_OF_GAIN = 0.85  # 1.4 dB is given up to avoid clipping, and no more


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


def _power(level: float) -> float:
    return float(10 ** ((level - OFFSET) / 10))


class Meter:
    """Hears audio block by block. pyloudnorm would need the whole recording in memory."""

    def __init__(self, rate: int, blocks: Iterable[np.ndarray] = ()) -> None:
        self.rate = rate
        self.length = 0
        self.peak = 0.0
        self._sections = _k_weighting(rate)
        self._filter_state: np.ndarray | None = None
        self._tenths: list[float] = []  # the weighted power of each tenth of a second
        self._leftover = np.zeros(0)  # that of each sample since the last whole tenth
        for block in blocks:
            self.add(block)

    def add(self, block: np.ndarray) -> np.ndarray:
        """Hear the next (channels, samples), and pass them on."""
        from scipy.signal import sosfilt

        if not block.size:
            return block
        state = np.zeros((2, len(block), 2)) if self._filter_state is None else self._filter_state
        filtered, self._filter_state = sosfilt(self._sections, block, zi=state)
        weights = np.where(np.isin(np.arange(len(block)), SURROUND_CHANNELS), SURROUND_WEIGHT, 1.0)
        powers = np.concatenate([self._leftover, weights @ filtered**2])
        tenth = self.rate // 10
        whole, self._leftover = np.split(powers, [len(powers) // tenth * tenth])
        self._tenths += whole.reshape(-1, tenth).mean(1).tolist()
        self.length += block.shape[1]
        self.peak = max(self.peak, float(np.abs(block).max()))
        return block

    @property
    def level(self) -> float:
        """The loudness so far in LUFS, without the quiet stretches."""
        tenths = self._tenths
        if len(tenths) < 5:  # like DAC, treat a shorter clip as half a second
            tenths = tenths + [self._leftover.sum() / (self.rate // 10)] + [0.0] * (4 - len(tenths))
        powers = np.convolve(tenths, np.full(4, 0.25), mode="valid")
        powers = powers[powers > _power(SILENCE)]
        if not powers.size:
            return SILENCE
        return float(OFFSET + 10 * np.log10(powers[powers > powers.mean() / 10].mean()))

    def speech(self) -> np.ndarray:
        """For each tenth of a second so far, whether it is near the loudness and well above the background."""
        tenths = np.array(self._tenths)
        audible = tenths[tenths > _power(DIGITAL_SILENCE)]
        background = np.percentile(audible, 5) if audible.size else np.inf
        return np.asarray(tenths > max(_power(self.level - SPEECH_RANGE), background * ABOVE_BACKGROUND))


def measure(blocks: Iterable[np.ndarray], rate: int) -> tuple[float, float]:
    """Give the loudness in LUFS, and the peak."""
    meter = Meter(rate, blocks)
    return meter.level, meter.peak


def at_level(blocks: Iterable[np.ndarray], rate: int, level: float, most_gain: float = np.inf) -> Iterator[np.ndarray]:
    """Bring audio to `level`, or to a little less where that avoids clipping. `most_gain` is in dB.

    The gain is known only at the end, so the sound waits on disk. One gain serves all channels.
    """
    meter = Meter(rate)
    with tempfile.TemporaryFile() as waiting:
        for block in blocks:
            np.save(waiting, meter.add(block))
        wanted = 10 ** (min(level - meter.level, most_gain) / 20)
        gain = np.float32(np.clip(0.999 / max(meter.peak, 1e-9), wanted * LEAST_SHARE_OF_GAIN, wanted))
        end = waiting.tell()
        waiting.seek(0)
        while waiting.tell() < end:
            yield np.load(waiting) * gain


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
