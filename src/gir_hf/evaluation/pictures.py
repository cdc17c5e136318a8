"""Spectrograms, and figures as PNG bytes."""

import io
import math

import numpy as np
from matplotlib.figure import Figure
from matplotlib.image import imsave

from gir_hf.metrics.signals import decibels

RANGE_DB = 80
COLOURS = "magma"


def as_text(label: str) -> str:
    """Matplotlib would read a name between two $ as a formula."""
    return label.encode(errors="replace").decode().replace("$", r"\$")


def png(figure: Figure, dpi: int = 110) -> bytes:
    """The same bytes for the same figure."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=dpi, metadata={"Software": None})
    return buffer.getvalue()


def _levels(sounds: dict[str, np.ndarray], rate: int, most_frames: int) -> tuple[dict[str, np.ndarray], float]:
    """Each sound's (bins, frames) in dB, and the first one's loudest."""
    size = 512 if rate <= 24_000 else 1024
    levels = {
        label: decibels(sound, size, max(size // 4, len(sound) // most_frames)).T for label, sound in sounds.items()
    }
    return levels, float(next(iter(levels.values())).max())


def bare_spectrograms(sounds: dict[str, np.ndarray], rate: int) -> dict[str, bytes]:
    """A JPEG for each mono sound, on the colour scale of the first. With no text, it suits any width and theme."""
    levels, top = _levels(sounds, rate, most_frames=600)
    pictures = {}
    for label, values in levels.items():
        buffer = io.BytesIO()
        imsave(buffer, values, vmin=top - RANGE_DB, vmax=top, cmap=COLOURS, origin="lower", format="jpeg")
        pictures[label] = buffer.getvalue()
    return pictures


def spectrograms(sounds: dict[str, np.ndarray], rate: int, *, columns: int = 1, width: float = 5.0) -> Figure:
    """One panel for each mono sound, all on the colour scale of the first. `width` is a panel's, in inches."""
    rows = math.ceil(len(sounds) / columns)
    figure = Figure(figsize=(width * columns, 2.1 * rows + 0.35), layout="constrained")
    panels = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False)
    levels, top = _levels(sounds, rate, most_frames=1200)
    for panel, (label, values) in zip(panels.flat, levels.items(), strict=False):
        extent = (0, len(sounds[label]) / rate, 0, rate / 2000)
        panel.imshow(values, origin="lower", aspect="auto", extent=extent, cmap=COLOURS, vmin=top - RANGE_DB, vmax=top)
        panel.set_title(as_text(label), fontsize=10, loc="left")
    for panel in panels.flat[len(sounds) :]:
        panel.set_visible(False)
    for panel in panels[-1]:
        panel.set_xlabel("seconds")
    for panel in panels[:, 0]:
        panel.set_ylabel("kHz")
    return figure
