"""When one sound counts as better than another, and how that is put into words."""

import math
from collections.abc import Mapping
from typing import Literal, NamedTuple

from gir_hf.core.statistics import Summary
from gir_hf.evaluation.report import BASELINE, PLAIN, POOLED, TABLE, Report, Result, Summaries
from gir_hf.metrics.registry import JUDGES, METRICS

BETTER = 1
UNCLEAR = 0
WORSE = -1
FALLBACK = ("lsd", "si_sdr")  # they decide only where no judge can
PHASELESS = -15.0  # below this SI-SDR the decoder invents the phase, and the metric says nothing
HEADLINES = {"better": "Better", "worse": "Worse", "mixed": "Mixed", "same": "About the same", "unknown": "No verdict"}


def listed(words: list[str], last: str = "and") -> str:
    """Join words as in `a, b and c`."""
    return f" {last} ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def counted(number: int, noun: str) -> str:
    """As in `1 clip` and `2 clips`."""
    return f"{number} {noun}{'' if number == 1 else 's'}"


def deciding(differences: Summaries, plain: Summaries) -> Summaries:
    """The differences by the judges, or else by LSD and SI-SDR. `plain` has the plain decode's own scores."""
    means = {name: summary.mean for name, summary in plain.items() if summary.mean is not None}
    if means.get("si_sdr", 0) < PHASELESS:
        del means["si_sdr"]
    names = [name for name in JUDGES if name in means] or [name for name in FALLBACK if name in means]
    return {name: differences[name] for name in names if name in differences}


def clip_differences(restored: Mapping[str, float], plain: Mapping[str, float]) -> Summaries:
    """The deciding differences between two sounds of a single clip."""
    names = [name for name in plain if math.isfinite(plain[name] + restored.get(name, math.nan))]
    differences = {name: Summary.of([restored[name] - plain[name]]) for name in names}
    return deciding(differences, {name: Summary.of([plain[name]]) for name in names})


def direction(metric: str, difference: Summary) -> int:
    """`BETTER` or `WORSE` if it lies beyond its interval. A single clip has none, and must pass the metric's margin."""
    doubt = METRICS[metric].margin if difference.count == 1 else difference.interval
    if difference.mean is None or doubt is None or abs(difference.mean) <= doubt:
        return UNCLEAR
    if not round(difference.mean, METRICS[metric].digits):  # no words for what the figure shows as 0
        return UNCLEAR
    return BETTER if METRICS[metric].gain(difference.mean) > 0 else WORSE


def merit(differences: Mapping[str, float]) -> float:
    """The mean gain by the metrics that are defined, each in units of its margin."""
    gains = [METRICS[name].gain(size) / METRICS[name].margin for name, size in differences.items()]
    gains = list(filter(math.isfinite, gains))
    return sum(gains) / len(gains) if gains else math.nan


class Verdict(NamedTuple):
    """How a sound compares with another. `reason` fits after "it is"."""

    kind: Literal["better", "worse", "mixed", "same", "unknown"]
    reason: str
    directions: dict[str, int]  # by metric

    @property
    def headline(self) -> str:
        """The kind, in a word or three."""
        return HEADLINES[self.kind]


def word_verdict(differences: Summaries, reference: str = "the reference") -> Verdict:
    """Word the deciding differences, as in `cleaner (Distill-MOS +0.43 ± 0.12), and not clearly different in ...`."""
    directions = {name: direction(name, found) for name, found in differences.items() if found.mean is not None}
    if not directions:
        return Verdict("unknown", "not measured", {})
    phrases: dict[int, list[str]] = {BETTER: [], WORSE: [], UNCLEAR: []}
    for name, way in directions.items():
        metric = METRICS[name]
        words = metric.words[0 if way == BETTER else 1].format(reference=reference)
        size = differences[name].text(metric.digits, "+")
        phrases[way].append(metric.label if way == UNCLEAR else f"{words} ({metric.label} {size})")
    gains, losses, unclear = phrases.values()
    changes = ", but ".join(filter(None, [listed(gains), listed(losses)]))
    rest = f"not clearly different in {listed(unclear, 'or')}" if unclear else ""
    reason = ", and ".join(filter(None, [changes, rest]))
    if gains:
        return Verdict("mixed" if losses else "better", reason, directions)
    return Verdict("worse" if losses else "same", reason, directions)


class Outcome(NamedTuple):
    """Which system of a report wins on one set, from one number of given codebooks."""

    num_given: int
    headline: str
    details: list[str]

    def __str__(self) -> str:
        return " ".join([self.headline, *self.details])


def _outcome(plain: Result, rivals: list[Result], reference: str) -> Outcome:
    def verdict(differences: Summaries) -> Verdict:
        return word_verdict(deciding(differences, plain.scores), reference)

    def mean_gain(rival: Result) -> float:
        return merit({name: found.mean or 0 for name, found in deciding(rival.minus_plain, plain.scores).items()})

    ranked = sorted(rivals, key=mean_gain, reverse=True)
    winners = [rival for rival in ranked if verdict(rival.minus_plain).kind == "better"]
    # With no winner, the reader wants to hear of their own best model, not of a yardstick.
    own = next((rival for rival in winners + ranked if rival.system not in (BASELINE, TABLE)), ranked[0])
    leader = winners[0] if winners else own
    details = [f"Against the plain decode, {leader.system} is {verdict(leader.minus_plain).reason}."]
    if own.minus_first and any(rival.system == BASELINE for rival in rivals):
        details.append(f"Against the baseline, {own.system} is {verdict(own.minus_first).reason}.")
    if others := [rival.system for rival in winners[1:]]:
        details.append(f"Also better than the plain decode, with no greater mean gain: {listed(others)}.")
    if not plain.scores.keys() & set(JUDGES):
        details.append("No judge scored this set, so the verdict says little about what is heard.")
    result = f"{leader.system} wins" if winners else "no system clearly beats the plain decode"
    if all(summary.count < 2 for summary in plain.scores.values()):
        result = "one clip is too few to name a winner"
    return Outcome(plain.given, f"On {plain.set}, from {counted(plain.given, 'codebook')}, {result}.", details)


def verdicts(report: Report) -> list[Outcome]:
    """One for each set and number of given codebooks. The winner has the greatest mean gain of those that help."""
    references = {clip_set.name: f"the {clip_set.judged_against or 'reference'}" for clip_set in report.sets}
    found = []
    for plain in report.results:
        if plain.system == PLAIN and plain.set != POOLED:
            results = [result for result in report.results_on(plain.set) if result.given == plain.given]
            if rivals := [result for result in results if result.system != PLAIN]:
                found.append(_outcome(plain, rivals, references.get(plain.set, "the reference")))
    return found
