"""When one sound counts as better than another: one judge improves, and none gets worse, beyond its interval."""

from collections import defaultdict
from collections.abc import Sequence

from scipy.special import stdtrit

from gir_hf.core.statistics import Z95
from gir_hf.evaluation.report import Summaries, Summary
from gir_hf.metrics.registry import JUDGES, METRICS

BETTER = 1
UNCLEAR = 0
WORSE = -1
FALLBACK = ("lsd", "si_sdr")  # they decide only where no judge can
PHASELESS = -15.0  # below this SI-SDR the decoder invents the phase, and the metric says nothing


def deciding_metrics(plain: Summaries) -> list[str]:
    """The judges that have a score for the plain decode, or else LSD and SI-SDR."""
    means = {name: summary.mean for name, summary in plain.items() if summary.mean is not None}
    if judges := [name for name in JUDGES if name in means]:
        return judges
    if means.get("si_sdr", 0) < PHASELESS:
        del means["si_sdr"]
    return [name for name in FALLBACK if name in means]


def direction(metric: str, difference: Summary, confidence: float = 0.95) -> int:
    """`BETTER`, `WORSE` or `UNCLEAR`. The interval is Student's, so that a few clips prove little."""
    if difference.mean is None or difference.interval is None or difference.count < 2:
        return UNCLEAR
    margin = difference.interval / Z95 * stdtrit(difference.count - 1, (1 + confidence) / 2)
    if abs(difference.mean) <= margin:
        return UNCLEAR
    return BETTER if METRICS[metric].gain(difference.mean) > 0 else WORSE


def helps(differences: Summaries) -> bool:
    """The rule, on one set's paired differences in its deciding metrics."""
    directions = {direction(metric, difference) for metric, difference in differences.items()}
    return BETTER in directions and WORSE not in directions


def merits(rivals: Sequence[Summaries]) -> list[float]:
    """Rank rivals by their mean gain over the metrics, from -1 to 1.

    Metrics have different units, so each is scaled by the farthest that any rival's interval reaches.
    """
    scales: dict[str, float] = defaultdict(float)
    for differences in rivals:
        for metric, difference in differences.items():
            scales[metric] = max(scales[metric], abs(difference.mean or 0) + (difference.interval or 0))

    def merit(differences: Summaries) -> float:
        gains = [METRICS[name].gain(found.mean) / scales[name] for name, found in differences.items() if found.mean]
        return sum(gains) / max(1, len(scales))

    return [merit(differences) for differences in rivals]
