"""The report as one HTML page that needs no other file."""

import base64
import io
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import soundfile
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from gir_hf.audio import to_pcm16
from gir_hf.core.files import write_text
from gir_hf.evaluation.pictures import as_text, png, spectrograms
from gir_hf.evaluation.tables import LABELS, accuracy_table, notes, set_tables, training_tables

EXAMPLE_SECONDS = 5


def _inline(data: bytes, kind: str) -> str:
    return f"data:{kind};base64,{base64.b64encode(data).decode()}"


def _playable(sound: np.ndarray, rate: int) -> str:
    buffer = io.BytesIO()
    soundfile.write(buffer, to_pcm16(sound[None]), rate, format="FLAC")
    return _inline(buffer.getvalue(), "audio/flac")


class Example:
    """The first seconds of one clip, as each system made it."""

    def __init__(self, set_name: str, name: str, sounds: dict[str, np.ndarray], rate: int) -> None:
        short = {label: sound[: EXAMPLE_SECONDS * rate] for label, sound in sounds.items()}
        self.set_name, self.name = set_name, name
        self.picture = _inline(png(spectrograms(short, rate, columns=min(3, len(short)), width=3.6), 90), "image/png")
        self.players = {label: _playable(sound, rate) for label, sound in short.items()}


def progression_plot(report: dict[str, Any], name: str) -> Figure:
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    results: list[dict[str, Any]] = []
    for result in report["results"]:  # one model scored at two K has one curve, and a copy would hide it
        if (
            result["set"] == name
            and result["accuracy"]
            and all(result["progression"] != r["progression"] for r in results)
        ):
            results.append(result)
    for panel, metric in zip(figure.subplots(1, 2), ("lsd", "si_sdr"), strict=True):
        for result in results:
            points = {int(k): s["mean"] for k, s in result["progression"][metric].items() if s["mean"] is not None}
            label = as_text(f" {result['system']}, {result['decoding']}")
            panel.plot(list(points), list(points.values()), marker="o", markersize=4, label=label)
        if points:
            panel.axhline(points[min(points)], color="0.4", linestyle="--", linewidth=1, label=" plain decode")
        panel.set(xlabel="K, codebooks decoded", ylabel=f"{LABELS[metric][0]} (dB)")
        panel.xaxis.set_major_locator(MaxNLocator(integer=True))
        panel.grid(alpha=0.3)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right upper", frameon=False)
    return figure


def write_page(path: Path, report: dict[str, Any], examples: list[Example]) -> None:
    sections = [
        {
            "name": found["name"],
            "tables": [*set_tables(report, found), accuracy_table(report, found["name"])],
            "plot": _inline(png(progression_plot(report, found["name"])), "image/png"),
            "examples": [example for example in examples if example.set_name == found["name"]],
        }
        for found in sorted(report["sets"], key=lambda found: found["name"] != "pooled")
    ]
    templates = jinja2.Environment(loader=jinja2.PackageLoader("gir_hf"), autoescape=True, trim_blocks=True)
    parts = {"report": report, "sections": sections, "notes": notes(report), "training": training_tables(report)}
    write_text(path, templates.get_template("report.html").render(parts))
