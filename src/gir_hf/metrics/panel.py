"""Score many sounds against one reference, by several metrics at once."""

import hashlib
import math
from collections.abc import Iterable
from functools import cache
from importlib.util import find_spec
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from gir_hf.core.errors import GIRError
from gir_hf.core.locations import HubOptions
from gir_hf.metrics.registry import JUDGES, METRICS
from gir_hf.metrics.signals import FORMULAS, Scorer, Sound, is_silent


@cache
def _load(name: str, device: str, language: str | None, **hub: Unpack[HubOptions]) -> Scorer:
    metric = METRICS[name]
    if metric.package and find_spec(metric.package) is None:
        install = metric.install or metric.package
        raise GIRError(f"The package {metric.package} is not installed. Run: pip install {install}")
    if name in FORMULAS:
        return FORMULAS[name]
    from gir_hf.metrics.judges import load_judge  # it loads torch

    return load_judge(name, device, language, hub)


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
        self._scores: dict[tuple[bytes, str], float] = {}

    def score(self, estimate: ArrayLike, *, metrics: Iterable[str] | None = None) -> dict[str, float]:
        """Score a sound of shape (samples,) by each metric that applies to the clip, or only by those of `metrics`.

        It is cut, or filled with silence, to the reference's length. Against silence, every score is NaN.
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
            if (digest, name) not in self._scores:
                self._scores[digest, name] = self.scorers[name](sound, self.sound)
        return {name: self._scores[digest, name] for name in names}


class Panel:
    """Several metrics, loaded once in a process. One that cannot be loaded is left out, and named in `missing`.

    Args:
        metrics (`Iterable[str]`, *optional*):
            Any of `distill_mos`, `zimtohrli`, `speaker_similarity`, `wer`, `level`, `lsd`, `si_sdr`, `stoi` and `pesq`.
            The default is the first four, the judges.
        speech (`bool`, *optional*, defaults to `True`):
            Whether any clip will be speech. If not, the metrics of speech are not loaded.
        language (`str`, *optional*):
            That of the speech, as in `"en"`, for word errors. By default, Whisper detects it in each reference.
        device (`str`, *optional*, defaults to `"cpu"`):
            Where the judges' networks run.
        hub (*optional*):
            `token`, `cache_dir` and `local_files_only`, for the download of the recogniser.

    Attributes:
        names (`list[str]`): The metrics that were loaded.
        missing (`dict[str, str]`): For each of the others, the cause and the remedy.
        warnings (`list[str]`): The same, as sentences to show.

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
        language: str | None = None,
        device: str = "cpu",
        **hub: Unpack[HubOptions],
    ) -> None:
        self.missing: dict[str, str] = {}
        self._scorers: dict[str, Scorer] = {}
        for name in metrics:
            if name not in METRICS:
                raise GIRError(f"There is no metric {name!r}. Choose from {', '.join(METRICS)}.")
            if speech or not METRICS[name].speech_only:
                try:
                    self._scorers[name] = _load(name, str(device), language if name == "wer" else None, **hub)
                except GIRError as error:
                    self.missing[name] = str(error)
        self.names = list(self._scorers)
        self.warnings = [
            f"{METRICS[name].label} is missing, so the others decide. {reason}" for name, reason in self.missing.items()
        ]

    def against(
        self,
        reference: ArrayLike,
        *,
        sampling_rate: int,
        speech: bool = True,
        band: float = 1.0,
        text: str | None = None,
    ) -> Reference:
        """Take one clip as the reference.

        Args:
            reference (`ArrayLike` of shape `(samples,)`): The original, or the full decode where there is none.
            sampling_rate (`int`): Its rate in Hz.
            speech (`bool`, *optional*, defaults to `True`): If not, the metrics of speech are left out.
            band (`float`, *optional*, defaults to 1.0): The share of the spectrum that LSD scores.
            text (`str`, *optional*): What is truly said. Without it, word errors count against what is heard.

        Returns:
            `Reference`: Call its `score` with each sound.
        """
        scorers = {name: scorer for name, scorer in self._scorers.items() if speech or not METRICS[name].speech_only}
        return Reference(Sound(_mono(reference), sampling_rate, band, text), scorers)
