"""The report as one HTML page that needs no other file."""

import base64
import io
from pathlib import Path
from typing import NamedTuple

import jinja2
import numpy as np
import soundfile
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from gir_hf.audio import to_pcm16
from gir_hf.core.files import write_text
from gir_hf.evaluation import tables
from gir_hf.evaluation.pictures import as_text, bare_spectrograms, png
from gir_hf.evaluation.report import POOLED, Report, Result, SetRecord
from gir_hf.evaluation.verdict import verdicts
from gir_hf.metrics.registry import METRICS

EXAMPLE_SECONDS = 5


def _inline(data: bytes, kind: str) -> str:
    return f"data:{kind};base64,{base64.b64encode(data).decode()}"


def _playable(sound: np.ndarray, rate: int) -> str:
    buffer = io.BytesIO()
    soundfile.write(buffer, to_pcm16(sound[None]), rate, format="FLAC")
    return _inline(buffer.getvalue(), "audio/flac")


class Example(NamedTuple):
    """The first seconds of one clip, as each system made it: a player and a spectrogram for each."""

    set_name: str
    name: str
    seconds: float
    kilohertz: float
    players: dict[str, str]
    pictures: dict[str, str]

    @classmethod
    def of(cls, set_name: str, name: str, sounds: dict[str, np.ndarray], rate: int) -> "Example":
        """From each system's mono sound."""
        length = min(EXAMPLE_SECONDS * rate, *map(len, sounds.values()))
        starts = {label: sound[:length] for label, sound in sounds.items()}
        players = {label: _playable(sound, rate) for label, sound in starts.items()}
        pictures = {label: _inline(data, "image/jpeg") for label, data in bare_spectrograms(starts, rate).items()}
        return cls(set_name, name, length / rate, rate / 2000, players, pictures)


def _curves(report: Report, set_name: str) -> list[Result]:
    """One model that was scored at two K has one curve, and a copy would hide it."""
    results: list[Result] = []
    for result in report.results_on(set_name):
        if result.accuracy and all(result.progression != other.progression for other in results):
            results.append(result)
    return results


def progression_plot(report: Report, set_name: str, metric: str) -> Figure:
    """One metric against the number of codebooks decoded, narrow enough for a phone."""
    results = _curves(report, set_name)
    figure = Figure(figsize=(4.2, 2.9 + 0.22 * len(results)), layout="constrained")
    panel = figure.subplots()
    for result in results:
        points = {int(count): s.mean for count, s in result.progression[metric].items() if s.mean is not None}
        label = as_text(f" {result.system}, {result.decoding}")  # a label that starts with _ would be hidden
        panel.plot(list(points), list(points.values()), marker="o", markersize=4, label=label)
    plain = results[0].progression[metric][str(results[0].given)].mean
    if plain is not None:
        panel.axhline(plain, color="0.4", linestyle="--", linewidth=1, label=" plain decode")
    panel.set(xlabel="K, codebooks decoded", ylabel=f"{METRICS[metric].heading} (dB)")
    panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    panel.grid(alpha=0.3)
    figure.legend(loc="outside lower left", frameon=False)
    return figure


def _section(report: Report, clip_set: SetRecord, examples: list[Example]) -> dict[str, object]:
    name = clip_set.name
    plotted = [metric for result in _curves(report, name)[:1] for metric in result.progression]
    return {
        "name": name,
        "judge_tables": list(tables.judge_tables(report, clip_set)),
        "signal_tables": list(tables.signal_tables(report, clip_set)),
        "accuracy_tables": list(tables.accuracy_tables(report, name)),
        "plots": {METRICS[m].label: _inline(png(progression_plot(report, name, m), 160), "image/png") for m in plotted},
        "examples": [example for example in examples if example.set_name == name],
    }


def write_page(path: Path, report: Report, examples: list[Example]) -> None:
    """Write report.html. It opens with the verdicts."""
    scored = {name for result in report.results for name in result.scores}
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("gir_hf"), autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined
    )
    page = templates.get_template("report.html").render(
        report=report,
        verdicts=verdicts(report),
        warnings=tables.silence_notes(report) + report.warnings,
        sections=[_section(report, clip_set, examples) for clip_set in report.sets],
        pooled=POOLED,
        metrics=[metric for metric in METRICS.values() if metric.name in scored],
        notes=tables.notes(report),
        training=tables.training_tables(report),
    )
    write_text(path, page)
