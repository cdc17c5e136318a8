"""Spectrograms, and figures as PNG bytes."""

import io

import numpy as np
from matplotlib.figure import Figure

from gir_hf.metrics.signals import decibels

RANGE_DB = 80


def as_text(label: str) -> str:
    """Matplotlib would read a name between two $ as a formula."""
    return label.encode(errors="replace").decode().replace("$", r"\$")


def png(figure: Figure, dpi: int = 110) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=dpi, metadata={"Software": None})
    return buffer.getvalue()


def spectrograms(sounds: dict[str, np.ndarray], rate: int, *, columns: int = 1, width: float = 5.0) -> Figure:
    """One panel for each mono sound, all on the colour scale of the first. `width` is a panel's, in inches."""
    rows = -(-len(sounds) // columns)
    figure = Figure(figsize=(width * columns, 2.1 * rows + 0.35), layout="constrained")
    panels = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False)
    size, top = 512 if rate <= 24_000 else 1024, None
    for panel, (label, sound) in zip(panels.flat, sounds.items(), strict=False):
        levels = decibels(sound, size, max(size // 4, len(sound) // 1200))
        top = levels.max() if top is None else top
        extent = (0, len(sound) / rate, 0, rate / 2000)
        panel.imshow(
            levels.T, origin="lower", aspect="auto", extent=extent, cmap="magma", vmin=top - RANGE_DB, vmax=top
        )
        panel.set_title(as_text(label), fontsize=10, loc="left")
    for panel in panels.flat[len(sounds) :]:
        panel.set_visible(False)
    for panel in panels[-1]:
        panel.set_xlabel("seconds")
    for panel in panels[:, 0]:
        panel.set_ylabel("kHz")
    return figure
