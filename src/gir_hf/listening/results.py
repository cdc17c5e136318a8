"""Show an analysis: as text for the terminal, and as CSV, JSON and a plot in a folder."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from gir_hf.core.files import atomic, check_folder, locked, write_json
from gir_hf.core.tables import Table, as_text, figure
from gir_hf.listening.analysis import MAX_SHARE_MISSED, PASS_SCORE, Analysis, ConditionResult, Mean, describe_listener
from gir_hf.listening.ratings import write_csv

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TABLE_HEADER = ["Condition", "Score", "Difference", "Wins", "Losses", "Wilcoxon p"]
CSV_HEADER = [
    "condition",
    "score",
    "score_interval",
    "difference",
    "difference_interval",
    "wins",
    "losses",
    "wilcoxon_p",
]


def describe(analysis: Analysis) -> str:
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
        lines += [f"  {describe_listener(listener, analysis['names'])}" for listener in analysis["dropped"]]
    if analysis["unfinished"]:
        lines.append("\nDid not finish; the trials that they finished count, unless they were dropped:")
        for listener, finished in analysis["unfinished"].items():
            lines.append(f"  {describe_listener(listener, analysis['names'])}: {finished} of {analysis['trials']}")
    return "\n".join(lines)


def write_results(analysis: Analysis, folder: Path, *, overwrite: bool = False) -> None:
    """Write `scores.png`, `scores.csv` and `scores.json` into `folder`."""
    with locked(folder):
        check_folder(folder, overwrite=overwrite)
        with atomic(folder / "scores.png") as scratch:
            plot(analysis["conditions"]).savefig(scratch, dpi=110)
        write_csv(folder / "scores.csv", CSV_HEADER, map(_csv_row, analysis["conditions"]))
        write_json(folder / "scores.json", analysis)


def _figure(summary: Mean, sign: str = "") -> str:
    return figure({"mean": summary["mean"], "interval": summary["interval"]}, 1, sign)


def _table_row(condition: ConditionResult) -> list[str]:
    p_value = condition.get("wilcoxon_p")
    return [
        condition["name"],
        _figure(condition["score"]),
        _figure(condition["difference"], "+") if "difference" in condition else "",
        str(condition.get("wins", "")),
        str(condition.get("losses", "")),
        "" if p_value is None else f"{p_value:.2g}",
    ]


def _csv_row(condition: ConditionResult) -> list[object]:
    difference = condition.get("difference")
    return [
        condition["name"],
        condition["score"]["mean"],
        condition["score"]["interval"],
        difference and difference["mean"],
        difference and difference["interval"],
        condition.get("wins"),
        condition.get("losses"),
        condition.get("wilcoxon_p"),
    ]


def plot(conditions: list[ConditionResult]) -> "Figure":
    """Each condition's mean. An interval ends where the scale does."""
    from matplotlib.figure import Figure  # of the `eval` extra, which the table alone does not need

    from gir_hf.evaluation.pictures import as_text

    bottom_up = conditions[::-1]
    positions = range(len(bottom_up))
    means = np.array([condition["score"]["mean"] or 0 for condition in bottom_up])
    intervals = np.array([condition["score"]["interval"] or 0 for condition in bottom_up])
    bars = np.minimum(intervals, [means, 100 - means])
    picture = Figure(figsize=(7, 1.2 + 0.4 * len(bottom_up)), layout="constrained")
    panel = picture.subplots()
    panel.errorbar(means, positions, xerr=bars, fmt="o", capsize=4)
    panel.set_yticks(positions, [as_text(condition["name"]) for condition in bottom_up])
    panel.set(xlim=(-2, 102), ylim=(-0.6, len(bottom_up) - 0.4), xlabel="Mean score, with its 95% interval")
    panel.grid(axis="x", alpha=0.3)
    return picture
