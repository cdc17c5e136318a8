"""Say in words which system won, and by how much."""

from dataclasses import dataclass

from gir_hf.core.tables import figure
from gir_hf.evaluation import rule
from gir_hf.evaluation.report import BASELINE, PLAIN, POOLED, TABLE, Report, Result, Summaries
from gir_hf.metrics.registry import JUDGES, METRICS


@dataclass(frozen=True)
class Verdict:
    """The outcome on one set, from one number of given codebooks."""

    set_name: str
    num_given: int
    headline: str
    details: list[str]

    def __str__(self) -> str:
        return " ".join([self.headline, *self.details])


def listed(words: list[str], last: str = "and") -> str:
    """Join words as in `a, b and c`."""
    return f" {last} ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def counted(number: int, noun: str) -> str:
    """As in `1 clip` and `2 clips`."""
    return f"{number} {noun}{'' if number == 1 else 's'}"


def describe(differences: Summaries) -> str:
    """As in `better in Zimtohrli by 0.12 ± 0.03; not clearly different in Distill-MOS`."""
    groups: dict[int, list[str]] = {rule.BETTER: [], rule.WORSE: [], rule.UNCLEAR: []}
    for name, difference in differences.items():
        metric = METRICS[name]
        direction = rule.direction(name, difference)
        size = figure(difference.model_dump(), metric.digits).lstrip("-")
        groups[direction].append(metric.label if direction == rule.UNCLEAR else f"{metric.label} by {size}")
    parts = [
        f"{opening} in {listed(groups[direction], last)}"
        for direction, opening, last in [
            (rule.BETTER, "better", "and"),
            (rule.WORSE, "worse", "and"),
            (rule.UNCLEAR, "not clearly different", "or"),
        ]
        if groups[direction]
    ]
    return "; ".join(parts) or "not measured"


def _verdict(plain: Result, rivals: list[Result], has_baseline: bool) -> Verdict:
    metrics = rule.deciding_metrics(plain.scores)

    def deciding(differences: Summaries) -> Summaries:
        return {name: differences[name] for name in metrics if name in differences}

    merits = rule.merits([deciding(rival.minus_plain) for rival in rivals])
    ranked = [rival for _, rival in sorted(zip(merits, rivals, strict=True), key=lambda pair: -pair[0])]
    winners = [rival for rival in ranked if rule.helps(deciding(rival.minus_plain))]
    # With no winner, the reader wants to hear of their own best model, not of a yardstick.
    own = next((rival for rival in winners + ranked if rival.system not in (BASELINE, TABLE)), ranked[0])
    leader = winners[0] if winners else own
    outcome = f"{leader.system} wins" if winners else "no system clearly beats the plain decode"
    details = [f"Against the plain decode, {leader.system} is {describe(deciding(leader.minus_plain))}."]
    if has_baseline and own.minus_first:
        details.append(f"Against the baseline, {own.system} is {describe(deciding(own.minus_first))}.")
    others = [rival.system for rival in winners[1:]]
    if others:
        details.append(f"Also better than the plain decode, with no greater mean gain: {listed(others)}.")
    if not set(metrics) & set(JUDGES):
        details.append("No judge scored this set, so the verdict says little about what is heard.")
    headline = f"On {plain.set}, from {counted(plain.given, 'codebook')}, {outcome}."
    return Verdict(plain.set, plain.given, headline, details)


def verdicts(report: Report) -> list[Verdict]:
    """One for each set and number of given codebooks. The winner has the greatest mean gain of those that help."""
    has_baseline = any(system.name == BASELINE for system in report.systems[:1])
    found = []
    for plain in report.results:
        if plain.system == PLAIN and plain.set != POOLED:
            results = [result for result in report.results_on(plain.set) if result.given == plain.given]
            if rivals := [result for result in results if result.system != PLAIN]:
                found.append(_verdict(plain, rivals, has_baseline))
    return found
