"""Screen listeners, and compute the paper's table: means, paired differences, wins and losses, Wilcoxon."""

from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

from gir_hf.core.errors import GIRError
from gir_hf.core.files import atomic, write_json
from gir_hf.core.tables import Table, figure
from gir_hf.listening.ratings import ANCHORS, FORMAT_VERSION, REFERENCE, Rating, write_csv

PASS_SCORE, MOST_MISSES = 90, 0.15


def screen(ratings: list[Rating]) -> list[str]:
    """The listeners who put the hidden reference under 90 in more than 15% of their trials."""
    misses = defaultdict(list)
    for rating in ratings:
        if rating.condition.lower() == REFERENCE:
            misses[rating.listener].append(rating.score < PASS_SCORE)
    return sorted(listener for listener, missed in misses.items() if np.mean(missed) > MOST_MISSES)


def _summary(values: np.ndarray) -> dict[str, Any]:
    """With Student's interval, since a small test has few ratings."""
    count = len(values)
    half = float(stats.t.ppf(0.975, count - 1) * values.std(ddof=1) / count**0.5) if count > 1 else None
    return {"mean": float(values.mean()) if count else None, "interval": half, "count": count}


def analyze(ratings: list[Rating], *, against: str | None = None, screening: bool = True) -> dict[str, Any]:
    """A pair is one listener's two scores in one trial. `against` defaults to the best-rated system."""
    dropped, scores = screen(ratings) if screening else [], defaultdict[str, dict[tuple[str, str], float]](dict)
    for rating in ratings:
        if rating.listener not in dropped:
            scores[rating.condition][rating.listener, rating.trial] = rating.score
    if not scores:
        raise GIRError(f"Screening dropped all {len(dropped)} listeners. Pass --no-screening to analyse them anyway.")
    order = sorted(scores, key=lambda name: (-np.mean(list(scores[name].values())), name))
    systems = [name for name in order if name.lower() not in (REFERENCE, *ANCHORS)] or order
    base = next((name for name in order if name.casefold() == (against or systems[0]).casefold()), None)
    if base is None:
        raise GIRError(f"There is no condition {against!r}. Give --against one of: {', '.join(order)}.")
    conditions = []
    for name in order:
        entry: dict[str, Any] = {"name": name, "score": _summary(np.array(sorted(scores[name].values())))}
        if name != base:
            gaps = np.array(
                sorted(score - scores[base][pair] for pair, score in scores[name].items() if pair in scores[base])
            )
            entry |= {"difference": _summary(gaps), "wins": int((gaps > 0).sum()), "losses": int((gaps < 0).sum())}
            entry["wilcoxon_p"] = float(stats.wilcoxon(gaps[gaps != 0]).pvalue) if gaps.any() else None
        conditions.append(entry)
    listeners = len({rating.listener for rating in ratings}) - len(dropped)
    return {
        "format_version": FORMAT_VERSION,
        "against": base,
        "listeners": listeners,
        "dropped": dropped,
        "conditions": conditions,
    }


def table(result: dict[str, Any]) -> Table:
    rows = []
    for entry in result["conditions"]:
        chance = "" if entry.get("wilcoxon_p") is None else f"{entry['wilcoxon_p']:.2g}"
        counts = [str(entry.get(key, "")) for key in ("wins", "losses")]
        rows.append(
            [entry["name"], figure(entry["score"], 1), figure(entry.get("difference"), 1, "+"), *counts, chance]
        )
    title = f"{result['listeners']} listeners, {len(result['dropped'])} more dropped; paired with {result['against']!r}"
    return Table(title, ["Condition", "Score", "Difference", "Wins", "Losses", "Wilcoxon p"], rows)


def write_results(result: dict[str, Any], output: Path) -> None:
    from matplotlib.figure import Figure

    from gir_hf.evaluation.pictures import as_text, png

    entries = result["conditions"][::-1]
    plot = Figure(figsize=(7, 1.2 + 0.4 * len(entries)), layout="constrained")
    panel = plot.subplots()
    means, halves = ([entry["score"][key] or 0 for entry in entries] for key in ("mean", "interval"))
    panel.errorbar(means, range(len(entries)), xerr=halves, fmt="o", capsize=4, clip_on=False)
    panel.set_yticks(range(len(entries)), [as_text(entry["name"]) for entry in entries])
    panel.set(xlim=(0, 100), ylim=(-0.6, len(entries) - 0.4), xlabel="Mean score, with its 95% interval")
    panel.grid(axis="x", alpha=0.3)
    with atomic(output / "scores.png") as scratch:
        scratch.write_bytes(png(plot))
    header = [
        "condition",
        "score",
        "score_interval",
        "difference",
        "difference_interval",
        "wins",
        "losses",
        "wilcoxon_p",
    ]
    rows = (
        [
            e["name"],
            *(e.get(k, {}).get(part) for k in ("score", "difference") for part in ("mean", "interval")),
            *map(e.get, header[5:]),
        ]
        for e in result["conditions"]
    )
    write_csv(output / "scores.csv", header, rows)
    write_json(output / "scores.json", result)
