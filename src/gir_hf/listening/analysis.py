"""Screen listeners, and compute the paper's table: means, paired differences, wins, losses, Wilcoxon."""

from collections import defaultdict
from typing import NotRequired, TypedDict

import numpy as np
from scipy import stats

from gir_hf.core.errors import GIRError, option
from gir_hf.listening.ratings import Rating, Study
from gir_hf.listening.records import ANCHOR_CUTOFFS, FORMAT_VERSION, REFERENCE

# MUSHRA's rule: a listener may score the hidden reference under 90 in at most 15% of trials.
PASS_SCORE = 90
MAX_SHARE_MISSED = 0.15

Scores = dict[tuple[str, str], float]  # one condition's, by listener and trial


class Mean(TypedDict):
    """A mean, the half-width of its 95% interval, and the number of values."""

    mean: float | None
    interval: float | None
    count: int


class ConditionResult(TypedDict):
    """One row of the table. The condition that the others are paired with has only a score."""

    name: str
    score: Mean
    difference: NotRequired[Mean]
    wins: NotRequired[int]
    losses: NotRequired[int]
    wilcoxon_p: NotRequired[float | None]


class Analysis(TypedDict):
    """What `scores.json` holds. Listeners are given by id."""

    format_version: int
    against: str
    listeners: int  # whose ratings count
    dropped: list[str]
    unfinished: dict[str, int]  # with the number of trials that each did finish
    trials: int
    names: dict[str, str]
    conditions: list[ConditionResult]


def screen(ratings: list[Rating]) -> list[str]:
    """Find the listeners who too often did not recognise the hidden reference."""
    missed = defaultdict(list)
    for rating in ratings:
        if rating.condition.lower() == REFERENCE:
            missed[rating.listener].append(rating.score < PASS_SCORE)
    return sorted(listener for listener in missed if np.mean(missed[listener]) > MAX_SHARE_MISSED)


def analyze(study: Study, *, against: str | None = None, screening: bool = True) -> Analysis:
    """Compare the conditions. A pair is one listener's two scores in one trial.

    Args:
        study (`Study`): The ratings.
        against (`str`, *optional*): The condition to pair the others with; by default the best system.
        screening (`bool`, *optional*, defaults to `True`): Whether to drop those whom `screen` finds.

    Returns:
        `Analysis`: The conditions from best to worst, and who was dropped or did not finish.
    """
    dropped = screen(study.ratings) if screening else []
    scores: dict[str, Scores] = defaultdict(dict)
    for rating in study.ratings:
        if rating.listener not in dropped:
            scores[rating.condition][rating.listener, rating.trial] = rating.score
    if not scores:
        everyone = ", ".join(describe_listener(listener, study.names) for listener in dropped)
        raise GIRError(f"Screening dropped every listener: {everyone}. Pass --no-screening to analyse them anyway.")

    ranking = sorted(scores, key=lambda name: (-np.mean(list(scores[name].values())), name))
    baseline = _find_baseline(ranking, against)
    return {
        "format_version": FORMAT_VERSION,
        "against": baseline,
        "listeners": len({rating.listener for rating in study.ratings}) - len(dropped),
        "dropped": dropped,
        "unfinished": _find_unfinished(study),
        "trials": study.num_trials,
        "names": study.names,
        "conditions": [_compare(name, scores, baseline) for name in ranking],
    }


def describe_listener(listener: str, names: dict[str, str]) -> str:
    """A listener's name and id, safe to print whatever they typed."""
    shown_id = listener if listener.isprintable() else repr(listener)
    return f"{names[listener]!r} ({shown_id})" if names.get(listener) else shown_id


def _find_baseline(ranking: list[str], against: str | None) -> str:
    if not against:
        systems = [name for name in ranking if name.lower() not in (REFERENCE, *ANCHOR_CUTOFFS)]
        return (systems or ranking)[0]
    for name in ranking:
        if name.casefold() == against.casefold():
            return name
    raise GIRError(f"There is no condition {against!r}. Give {option('against')} one of: {', '.join(ranking)}.")


def _find_unfinished(study: Study) -> dict[str, int]:
    rated: dict[str, set[str]] = {listener: set() for listener in study.names}
    for rating in study.ratings:
        rated[rating.listener].add(rating.trial)
    return {listener: len(rated[listener]) for listener in sorted(rated) if len(rated[listener]) < study.num_trials}


def _compare(name: str, scores: dict[str, Scores], baseline: str) -> ConditionResult:
    ours = scores[name]
    theirs = scores[baseline]
    result: ConditionResult = {"name": name, "score": _mean(np.sort(list(ours.values())))}
    if name != baseline:
        gaps = np.sort([ours[pair] - theirs[pair] for pair in ours if pair in theirs])
        result["difference"] = _mean(gaps)
        result["wins"] = int((gaps > 0).sum())
        result["losses"] = int((gaps < 0).sum())
        result["wilcoxon_p"] = float(stats.wilcoxon(gaps[gaps != 0]).pvalue) if gaps.any() else None
    return result


def _mean(values: np.ndarray) -> Mean:
    """With Student's interval, since a small test has few ratings."""
    count = len(values)
    interval = None
    if count > 1:
        interval = float(stats.t.ppf(0.975, count - 1) * values.std(ddof=1) / count**0.5)
    return {"mean": float(values.mean()) if count else None, "interval": interval, "count": count}
