"""Score many sounds against one reference, by several metrics at once."""

import hashlib
import math
from collections.abc import Iterable
from functools import cache
from pkgutil import resolve_name
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from gir_hf.core.errors import GIRError
from gir_hf.core.locations import HubOptions
from gir_hf.metrics.base import Scorer, Sound
from gir_hf.metrics.registry import JUDGES, METRICS, find_metric

SILENCE = 1e-4  # a root mean square of -80 dB, about three steps of 16-bit audio


def is_silent(samples: np.ndarray) -> bool:
    """Whether a clip holds nothing to hear, so that no score against it means anything."""
    return bool(samples.std() < SILENCE)


@cache
def _load(scorer: str, device: str, **hub: Unpack[HubOptions]) -> Scorer:
    return resolve_name(scorer)(device, hub)


def _mono(waveform: ArrayLike) -> np.ndarray:
    samples = np.ascontiguousarray(np.asarray(waveform), dtype=np.float32)
    if samples.ndim != 1 or not samples.size:
        raise GIRError(f"A metric takes a mono clip of shape (samples,), not {samples.shape}.")
    if not np.isfinite(samples).all():
        raise GIRError("The clip holds NaN or infinite samples, so it cannot be scored. Check what made it.")
    return samples


class Reference:
    """One clip to score others against. `Panel.against` makes it.

    Each metric works on the reference once, and a sound that was scored before is not scored again.
    """

    def __init__(self, sound: Sound, scorers: dict[str, Scorer]) -> None:
        self.sound = sound
        self.scorers = scorers
        self._prepared: dict[str, object] = {}
        self._scores: dict[tuple[bytes, str], float] = {}

    def score(self, estimate: ArrayLike, *, metrics: Iterable[str] | None = None) -> dict[str, float]:
        """Score one sound.

        Args:
            estimate (`ArrayLike` of shape `(samples,)`):
                At the reference's rate. It is cut, or filled with silence, to the reference's length.
            metrics (`Iterable[str]`, *optional*):
                Only these of the panel's metrics. The default is all that apply to the clip.

        Returns:
            `dict[str, float]`: The score by each metric. An undefined one is NaN, as all are against silence.
        """
        length = len(self.sound.samples)
        samples = _mono(estimate)[:length]
        samples = np.pad(samples, (0, length - len(samples)))
        sound = Sound(samples, self.sound.sampling_rate, self.sound.band)
        digest = hashlib.sha256(samples.data).digest()
        names = [name for name in (self.scorers if metrics is None else metrics) if name in self.scorers]
        if is_silent(self.sound.samples):
            return dict.fromkeys(names, math.nan)
        for name in names:
            if name not in self._prepared:
                self._prepared[name] = self.scorers[name].prepare(self.sound)
            if (digest, name) not in self._scores:
                self._scores[digest, name] = self.scorers[name].score(sound, self._prepared[name])
        return {name: self._scores[digest, name] for name in names}


class Panel:
    """Several metrics, loaded once in a process. One that cannot be loaded is left out, and named in `missing`.

    Args:
        metrics (`Iterable[str]`, *optional*):
            Any of `distill_mos`, `zimtohrli`, `speaker_similarity`, `wer`, `lsd`, `si_sdr`, `stoi` and `pesq`.
            The default is the first four, the judges.
        speech (`bool`, *optional*, defaults to `True`):
            Whether any clip will be speech. If not, the metrics of speech are not loaded.
        device (`str`, *optional*, defaults to `"cpu"`):
            Where the judges' networks run.
        hub (*optional*):
            `token`, `cache_dir` and `local_files_only`, for the download of Whisper.

    Attributes:
        names (`list[str]`): The metrics that were loaded.
        missing (`dict[str, str]`): For each of the others, the cause and the remedy.

    Example:

    ```python
    >>> import numpy as np
    >>> from gir_hf.metrics import Panel
    >>> original = np.sin(np.arange(16_000) / 10)
    >>> reference = Panel(["lsd", "si_sdr"]).against(original, sampling_rate=16_000)
    >>> sorted(reference.score(original.round(1)))
    ['lsd', 'si_sdr']
    ```
    """

    def __init__(
        self,
        metrics: Iterable[str] = JUDGES,
        *,
        speech: bool = True,
        device: str = "cpu",
        **hub: Unpack[HubOptions],
    ) -> None:
        self.missing: dict[str, str] = {}
        self._scorers: dict[str, Scorer] = {}
        for metric in map(find_metric, metrics):
            if speech or not metric.speech_only:
                try:
                    self._scorers[metric.name] = _load(metric.scorer, str(device), **hub)
                except GIRError as error:
                    self.missing[metric.name] = str(error)
        self.names = list(self._scorers)

    def against(self, reference: ArrayLike, *, sampling_rate: int, speech: bool = True, band: float = 1.0) -> Reference:
        """Take one clip as the reference.

        Args:
            reference (`ArrayLike` of shape `(samples,)`): The original, or the full decode where there is none.
            sampling_rate (`int`): Its rate in Hz.
            speech (`bool`, *optional*, defaults to `True`): If not, the metrics of speech are left out.
            band (`float`, *optional*, defaults to 1.0): The share of the spectrum that LSD scores.

        Returns:
            `Reference`: Call its `score` with each sound.

        Example:

        ```python
        >>> from gir_hf.metrics import Panel
        >>> Panel(["lsd"]).against(waveform, sampling_rate=16000).score(waveform)
        {'lsd': 0.0}
        ```
        """
        scorers = {name: scorer for name, scorer in self._scorers.items() if speech or not METRICS[name].speech_only}
        return Reference(Sound(_mono(reference), sampling_rate, band), scorers)
