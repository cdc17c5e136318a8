"""progress.html in a run's folder: curves, and clips to hear. It needs no other file."""

import base64
import io
from collections.abc import Sequence
from importlib.resources import files
from pathlib import Path
from typing import NamedTuple

import jinja2
import numpy as np
import soundfile

from gir_hf.audio import to_pcm16
from gir_hf.core.files import write_text
from gir_hf.core.runs import PLAIN, Validation
from gir_hf.evaluation.calibration import Calibration
from gir_hf.metrics.registry import METRICS
from gir_hf.training.sound_check import RESTORED, Example

PAGE_NAME = "progress.html"
NUM_EXAMPLES = 3
Points = list[tuple[float, float]]


class Chart(NamedTuple):
    """Lines over the steps. Each point is scaled to 0..1, between the ends of the axes."""

    title: str
    lines: dict[str, Points]
    bars: list[Points]  # the two ends of each interval
    last_step: int
    low: float
    high: float


def _chart(title: str, lines: dict[str, Points], bars: Sequence[Points] = ()) -> Chart:
    steps, values = zip(*(point for points in [*lines.values(), *bars] for point in points), strict=True)
    margin = 0.1 * (max(values) - min(values)) or 0.01
    low = min(values) - margin
    high = max(values) + margin
    last_step = int(max(1, *steps))

    def scaled(points: Points) -> Points:
        return [(step / last_step, (value - low) / (high - low)) for step, value in points]

    return Chart(
        title, {label: scaled(points) for label, points in lines.items()}, list(map(scaled, bars)), last_step, low, high
    )


def _training_losses(entry: Validation, since: int) -> Points:
    """Each of the entry's mean losses, at the end of its stretch of steps. A stored run may have only the one."""
    losses = entry.curve or ([] if entry.loss is None else [entry.loss])
    return list(zip(np.linspace(since, entry.step, len(losses) + 1)[1:], losses, strict=True))


def _charts(history: list[Validation]) -> list[Chart]:
    losses: dict[str, dict[str, Points]] = {}
    for since, entry in zip([0, *(entry.step for entry in history)], history, strict=False):
        lines = losses.setdefault(entry.phase, {"validation": [], "training": []})
        lines["training"] += _training_losses(entry, since)
        if entry.validation_loss is not None:
            lines["validation"].append((entry.step, entry.validation_loss))
    charts = [_chart(f"Loss of the {phase} phase", lines) for phase, lines in losses.items()]
    scored = {name for entry in history for scores in entry.against.values() for name in scores}
    return charts + [_score_chart(history, name) for name in METRICS if name in scored]


def _score_chart(history: list[Validation], name: str) -> Chart:
    """The bars are the intervals of the difference to the first rival."""
    lines: dict[str, Points] = {RESTORED: []}
    bars: list[Points] = []
    for entry in history:
        scores = {rival: found[name] for rival, found in entry.against.items() if name in found}
        for rival, score in scores.items():
            lines.setdefault(rival, [(0, score.rival)]).append((entry.step, score.rival))
        if first := next(iter(scores.values()), None):
            lines[RESTORED].append((entry.step, first.restored))
            bars.append([(entry.step, first.restored + side * (first.interval or 0)) for side in (-1, 1)])
    metric = METRICS[name]
    return _chart(f"{metric.label} ({'higher' if metric.higher_is_better else 'lower'} is better)", lines, bars)


def _data_url(sound: np.ndarray, rate: int) -> str:
    wav = io.BytesIO()
    soundfile.write(wav, to_pcm16(sound[None]), rate, format="WAV")
    return "data:audio/wav;base64," + base64.b64encode(wav.getvalue()).decode()


def write_page(
    folder: Path,
    history: list[Validation],
    examples: Sequence[Example],
    rate: int,
    status: str,
    calibration: Calibration | None = None,
) -> None:
    """Write the page. `examples` are the newest model's, at `rate`, and `status` is its first line."""
    judged = next((entry for entry in reversed(history) if entry.against), None)
    against = dict(judged.against) if judged else {}
    if calibration is not None and 1 in calibration.reasons:  # the same comparison, on more clips, chose the default
        against.pop(PLAIN, None)
    template = files("gir_hf").joinpath("templates", "training.html").read_text(encoding="utf-8")
    page = jinja2.Template(template, autoescape=True, trim_blocks=True).render(
        name=folder.resolve().name,
        status=status,
        judged_step=judged and judged.step,
        against=against,
        calibration=calibration,
        metrics=METRICS,
        charts=_charts(history),
        examples=examples[:: max(1, len(examples) // NUM_EXAMPLES)][:NUM_EXAMPLES],
        data_url=lambda sound: _data_url(sound, rate),
    )
    write_text(folder / PAGE_NAME, page)
