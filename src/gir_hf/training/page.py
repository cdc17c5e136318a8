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
from gir_hf.core.runs import Validation
from gir_hf.metrics.registry import METRICS
from gir_hf.training.sound_check import Example, describe

PAGE_NAME = "progress.html"
NUM_EXAMPLES = 3
Points = list[tuple[float, float]]


class Chart(NamedTuple):
    """Lines over the steps. Each point is scaled to 0..1, between the ends of the axes."""

    title: str
    lines: dict[str, Points]
    last_step: int
    low: float
    high: float


def _chart(title: str, lines: dict[str, Points]) -> Chart:
    steps, values = zip(*(point for points in lines.values() for point in points), strict=True)
    margin = 0.1 * (max(values) - min(values)) or 0.01
    low = min(values) - margin
    high = max(values) + margin
    last_step = int(max(1, *steps))
    scaled = {
        label: [(step / last_step, (value - low) / (high - low)) for step, value in points]
        for label, points in lines.items()
        if points
    }
    return Chart(title, scaled, last_step, low, high)


def _charts(history: list[Validation]) -> list[Chart]:
    charts = []
    for name, metric in METRICS.items():
        if scores := [(entry.step, entry.scores[name]) for entry in history if name in entry.scores]:
            restored: Points = [(step, score.restored) for step, score in scores]
            plain: Points = [(step, score.plain) for step, score in scores]
            title = f"{metric.label} ({'higher' if metric.higher_is_better else 'lower'} is better)"
            charts.append(_chart(title, {"restored": restored, "plain decode": plain}))
    for phase in dict.fromkeys(entry.phase for entry in history):
        entries = [entry for entry in history if entry.phase == phase]
        training: Points = [(entry.step, entry.loss) for entry in entries]
        validation: Points = [(entry.step, loss) for entry in entries if (loss := entry.validation_loss) is not None]
        charts.append(_chart(f"Loss of the {phase} phase", {"validation": validation, "training": training}))
    return charts


def _data_url(sound: np.ndarray, rate: int) -> str:
    wav = io.BytesIO()
    soundfile.write(wav, to_pcm16(sound[None]), rate, format="WAV")
    return "data:audio/wav;base64," + base64.b64encode(wav.getvalue()).decode()


def write_page(folder: Path, history: list[Validation], examples: Sequence[Example], rate: int, status: str) -> None:
    """Write the page. `examples` are the newest model's, at `rate`, and `status` is its first line."""
    template = files("gir_hf").joinpath("templates", "training.html").read_text(encoding="utf-8")
    page = jinja2.Template(template, autoescape=True, trim_blocks=True).render(
        name=folder.resolve().name,
        status=status,
        comparison=describe(history[-1].scores) if history else "",
        num_clips=len(examples),
        charts=_charts(history),
        examples=examples[:: max(1, len(examples) // NUM_EXAMPLES)][:NUM_EXAMPLES],
        data_url=lambda sound: _data_url(sound, rate),
    )
    write_text(folder / PAGE_NAME, page)
