"""Screen listeners, compute the paper's table of means and paired differences, and show it as text and as files."""

import textwrap
from collections import Counter, defaultdict
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from scipy import stats

from gir_hf.core.errors import GIRError, option
from gir_hf.core.files import JSONObject, atomic, check_folder, locked, write_json
from gir_hf.core.statistics import Summary
from gir_hf.core.tables import Table, as_text, figure
from gir_hf.listening.ratings import Study, write_csv
from gir_hf.listening.records import ANCHOR_CUTOFFS, FORMAT_VERSION, REFERENCE

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# MUSHRA's rule: a listener may score the hidden reference under 90 in at most 15% of trials.
PASS_SCORE = 90
MAX_SHARE_MISSED = 0.15

TABLE_HEADER = ["Condition", "Score", "Difference", "Wins", "Losses", "Wilcoxon p"]
TESTS = ("wins", "losses", "wilcoxon_p")
CSV_HEADER = ["condition", "score", "score_interval", "difference", "difference_interval", *TESTS]
LABEL_WIDTH = 30  # letters in a line of a name in the plot
LABEL_END = 58  # letters kept of each end of a name that would take more than four lines

Scores = dict[tuple[str, str], float]  # one condition's, by listener and trial


def analyze(study: Study, *, against: str | None = None, screening: bool = True) -> JSONObject:
    """Give what `scores.json` holds. Each condition is paired with `against`, or else with the best system."""
    dropped = _screen(study) if screening else []
    scores: dict[str, Scores] = defaultdict(dict)
    for rating in study.ratings:
        if rating.listener not in dropped:
            scores[rating.condition][rating.listener, rating.trial] = rating.score
    if not scores:
        everyone = ", ".join(_describe_listener(listener, study.names) for listener in dropped)
        raise GIRError(f"Screening dropped every listener: {everyone}. Pass --no-screening to analyse them anyway.")

    ranking = sorted(scores, key=lambda name: (-np.mean(list(scores[name].values())), name))
    baseline = _find_baseline(ranking, against)
    finished = Counter(listener for listener, _ in {(rating.listener, rating.trial) for rating in study.ratings})
    return {
        "format_version": FORMAT_VERSION,
        "against": baseline,
        "listeners": len(finished) - len(dropped),  # whose ratings count
        "dropped": dropped,
        "unfinished": {who: finished[who] for who in sorted(study.names) if finished[who] < study.num_trials},
        "trials": study.num_trials,
        "names": study.names,
        "conditions": [_compare(name, scores, baseline) for name in ranking],
    }


def _screen(study: Study) -> list[str]:
    """Find the listeners who too often did not recognise the hidden reference."""
    missed = defaultdict(list)
    for rating in study.ratings:
        if rating.condition.lower() == REFERENCE:
            missed[rating.listener].append(rating.score < PASS_SCORE)
    return sorted(listener for listener in missed if np.mean(missed[listener]) > MAX_SHARE_MISSED)


def _describe_listener(listener: str, names: dict[str, str]) -> str:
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


def _compare(name: str, scores: dict[str, Scores], baseline: str) -> JSONObject:
    """One row of the table. A pair is one listener's scores in one trial, and the baseline itself has only a score."""
    ours = scores[name]
    theirs = scores[baseline]
    row: JSONObject = {"name": name, "score": Summary.of(sorted(ours.values())).model_dump()}
    if name != baseline:
        gaps = np.sort([ours[pair] - theirs[pair] for pair in ours if pair in theirs])
        row["difference"] = Summary.of(gaps).model_dump()
        row["wins"] = int((gaps > 0).sum())
        row["losses"] = int((gaps < 0).sum())
        row["wilcoxon_p"] = float(stats.wilcoxon(gaps[gaps != 0]).pvalue) if gaps.any() else None
    return row


def describe(analysis: JSONObject) -> str:
    """The table, and below it each listener who was dropped or did not finish."""
    count = analysis["listeners"]
    title = f"{count} listener{'s' * (count != 1)}; differences are to {analysis['against']!r}"
    rows = [_table_row(condition) for condition in analysis["conditions"]]
    lines = [as_text(Table(title, TABLE_HEADER, rows))]
    if analysis["dropped"]:
        lines.append(
            f"\nDropped, for scoring the hidden reference under {PASS_SCORE} "
            f"in more than {MAX_SHARE_MISSED:.0%} of trials:"
        )
        lines += [f"  {_describe_listener(listener, analysis['names'])}" for listener in analysis["dropped"]]
    if analysis["unfinished"]:
        lines.append("\nDid not finish; the trials that they finished count, unless they were dropped:")
        for listener, finished in analysis["unfinished"].items():
            lines.append(f"  {_describe_listener(listener, analysis['names'])}: {finished} of {analysis['trials']}")
    return "\n".join(lines)


def write_results(analysis: JSONObject, folder: Path, *, overwrite: bool = False) -> None:
    """Write `scores.png`, `scores.csv` and `scores.json` into `folder`."""
    with locked(folder):
        check_folder(folder, overwrite=overwrite)
        with atomic(folder / "scores.png") as scratch:
            plot(analysis["conditions"]).savefig(scratch, dpi=110)
        write_csv(folder / "scores.csv", CSV_HEADER, map(_csv_row, analysis["conditions"]))
        write_json(folder / "scores.json", analysis)


def _table_row(condition: JSONObject) -> list[str]:
    p_value = condition.get("wilcoxon_p")
    return [
        condition["name"],
        figure(condition["score"], 1),
        figure(condition.get("difference"), 1, "+"),
        str(condition.get("wins", "")),
        str(condition.get("losses", "")),
        "" if p_value is None else f"{p_value:.2g}",
    ]


def _csv_row(condition: JSONObject) -> list[object]:
    means = [condition["score"], condition.get("difference", {})]
    figures = [mean.get(part) for mean in means for part in ("mean", "interval")]
    return [condition["name"], *figures, *map(condition.get, TESTS)]


def _label(name: str) -> str:
    """A name in short lines. Names tend to differ at their ends, so a very long one loses its middle."""
    if len(name) > 4 * LABEL_WIDTH:
        name = f"{name[:LABEL_END]}…{name[-LABEL_END:]}"
    return textwrap.fill(name, LABEL_WIDTH)


def plot(conditions: list[JSONObject]) -> "Figure":
    """Each condition's mean. An interval ends where the scale does."""
    from matplotlib.figure import Figure  # of the `eval` extra, which the table alone does not need

    from gir_hf.evaluation import pictures

    bottom_up = conditions[::-1]
    positions = range(len(bottom_up))
    means = np.array([condition["score"]["mean"] or 0 for condition in bottom_up])
    intervals = np.array([condition["score"]["interval"] or 0 for condition in bottom_up])
    bars = np.minimum(intervals, [means, 100 - means])
    labels = [pictures.as_text(_label(condition["name"])) for condition in bottom_up]
    row_inches = 0.4 + 0.18 * max(label.count("\n") for label in labels)
    picture = Figure(figsize=(7, 1.2 + row_inches * len(bottom_up)), layout="constrained")
    panel = picture.subplots()
    panel.errorbar(means, positions, xerr=bars, fmt="o", capsize=4)
    panel.set_yticks(positions, labels)
    panel.set(xlim=(-2, 102), ylim=(-0.6, len(bottom_up) - 0.4), xlabel="Mean score, with its 95% interval")
    panel.grid(axis="x", alpha=0.3)
    return picture
