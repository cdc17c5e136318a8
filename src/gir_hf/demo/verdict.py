"""Does the restoration sound better than the plain decode? Ask the judges, and answer in a sentence."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from gir_hf.demo.comparison import FULL, ORIGINAL, PLAIN, RESTORED, Comparison
from gir_hf.metrics import Panel
from gir_hf.metrics.panel import is_silent
from gir_hf.metrics.registry import METRICS

SCORED_SECONDS = 7.5  # each second more costs Distill-MOS as much as these do

Scores = dict[str, dict[str, float]]  # by sound, then by metric


class Wording(NamedTuple):
    """How a change in one metric is put. A change below `margin` counts as none."""

    better: str
    worse: str
    margin: float


# Word error rate is left out: it takes seconds, and needs a download.
JUDGE_WORDINGS = {
    "distill_mos": Wording("cleaner", "rougher", 0.1),
    "zimtohrli": Wording("closer to {reference}", "further from {reference}", 0.05),
    "speaker_similarity": Wording("more like the speaker", "less like the speaker", 0.02),
}
# It decides only where no judge is installed.
LSD_WORDING = {"lsd": Wording("closer to {reference}", "further from {reference}", 0.3)}
SHOWN_METRICS = (*JUDGE_WORDINGS, "lsd", "si_sdr")


@dataclass(frozen=True)
class Verdict:
    """The answer, and the scores behind it."""

    kind: Literal["better", "worse", "mixed", "same", "unknown"]
    headline: str
    reason: str
    scores: Scores

    @property
    def sentence(self) -> str:
        """The whole verdict."""
        return f"{self.headline}: {self.reason}."

    @property
    def metrics(self) -> list[str]:
        """The metrics that gave a score."""
        return [name for name in SHOWN_METRICS if any(name in scores for scores in self.scores.values())]


def judge(comparison: Comparison, panel: Panel, *, speech: bool) -> Verdict:
    """Score the sounds against the original, or else against the full decode, and word the result."""
    reference = next((name for name in (ORIGINAL, FULL) if name in comparison.sounds), None)
    sounds, rate = comparison.mono()
    stretch = _loudest_stretch(sounds[reference or PLAIN], round(SCORED_SECONDS * rate))
    sounds = {name: sound[stretch] for name, sound in sounds.items()}
    if is_silent(sounds[reference or PLAIN]):
        return Verdict("unknown", "No verdict", "the input is silent", {})

    against = panel.against(sounds[reference or PLAIN], sampling_rate=rate, speech=speech)
    metrics = None if reference else ["distill_mos"]  # the one that needs no reference
    scores = {}
    for name in (PLAIN, RESTORED, FULL):
        if name in sounds and name != reference:
            found = against.score(sounds[name], metrics=metrics)
            scores[name] = {metric: score for metric, score in found.items() if math.isfinite(score)}
    if not comparison.changes_sound:
        return Verdict("same", "No change", comparison.why_unchanged(), scores)
    return word_scores(scores, "the original" if reference == ORIGINAL else "the file's full decode")


def word_scores(scores: Scores, reference: str) -> Verdict:
    """Put the differences between the plain and the restored sound's scores into words."""
    scored = scores[PLAIN].keys() & scores[RESTORED].keys()
    has_judges = bool(scored & JUDGE_WORDINGS.keys())
    wordings = JUDGE_WORDINGS if has_judges else LSD_WORDING
    if not scored & wordings.keys():
        return Verdict("unknown", "No verdict", "there is nothing to score it against, so judge by ear", scores)

    gains = []
    losses = []
    for name, wording in wordings.items():
        gain = METRICS[name].gain(scores[RESTORED][name] - scores[PLAIN][name]) if name in scored else 0
        if gain >= wording.margin:
            gains.append(wording.better.format(reference=reference))
        elif gain <= -wording.margin:
            losses.append(wording.worse.format(reference=reference))

    subject = "to automatic judges, the restored sound is" if has_judges else "by its spectrum alone, it is"
    if gains and losses:
        return Verdict("mixed", "Mixed", f"{subject} {_listed(gains)}, but {_listed(losses)}", scores)
    if gains:
        return Verdict("better", "Better", f"{subject} {_listed(gains)}", scores)
    if losses:
        return Verdict("worse", "Worse", f"{subject} {_listed(losses)}", scores)
    return Verdict("same", "About the same", f"{subject} no better and no worse than the plain one", scores)


def _listed(phrases: list[str]) -> str:
    *first, last = phrases
    return f"{', '.join(first)} and {last}" if first else last


def _loudest_stretch(sound: np.ndarray, length: int) -> slice:
    if len(sound) <= length:
        return slice(None)
    energy = np.square(sound, dtype=np.float64).cumsum()
    start = int(np.argmax(energy[length:] - energy[:-length]))
    return slice(start, start + length)
