"""All that a visitor gets for one input: words, scores and files."""

import logging
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from logging.handlers import BufferingHandler
from pathlib import Path

from gir_hf.audio import loudness, write_audio
from gir_hf.core.tables import Table
from gir_hf.demo.comparison import FULL, ORIGINAL, PLAIN, RESTORED, Comparison, Order, compare
from gir_hf.demo.verdict import Verdict, judge
from gir_hf.evaluation.pictures import png, spectrograms
from gir_hf.inference.files.choice import Models
from gir_hf.metrics import Panel
from gir_hf.metrics.registry import METRICS

PICTURE = "spectrograms.png"


@dataclass(frozen=True)
class Result:
    """A comparison, ready to show. Sounds are keyed by `PLAIN`, `RESTORED`, `ORIGINAL` and `FULL`."""

    source: Path
    model: str
    verdict: Verdict
    notes: list[str]  # what was done, in sentences
    warnings: list[str]
    summary: str  # what was done, as `gir restore` puts it
    labels: dict[str, str]
    kilobits: dict[str, float]  # a second, of the codes behind each decoded sound
    sounds: dict[str, bytes]  # WAV files at one loudness
    token_files: dict[str, bytes]  # by file name
    picture: bytes

    def table(self) -> Table:
        """A row for each metric, and a column for each sound that was scored."""
        scores = self.verdict.scores
        rows = [["kbit/s", *(f"{self.kilobits[sound]:.2f}" for sound in scores)]]
        for metric in (METRICS[name] for name in self.verdict.metrics):
            values = [scores[sound].get(metric.name) for sound in scores]
            cells = ["undefined" if value is None else f"{value:.{metric.digits}f}" for value in values]
            rows.append([metric.heading, *cells])
        reference = self.labels.get(ORIGINAL) or self.labels.get(FULL)
        title = f"Scores against “{reference}”" if reference else "Scores that need no reference"
        return Table(title, ["", *(self.labels[sound] for sound in scores)], rows)

    def sound_name(self, sound: str) -> str:
        """A file name that says what a sound is, and where it came from."""
        return f"{self.source.stem[:40]}-{sound}.wav"


def make_result(order: Order, models: Models, panel: Panel) -> Result:
    """Restore, judge and draw one input."""
    with _collecting_warnings() as warnings:
        comparison = compare(order, models)
    model = next(name for name, gir in models.loaded.items() if gir is comparison.job.gir)
    return Result(
        source=order.source,
        model=Path(model).name,
        verdict=judge(comparison, panel, speech=order.speech),
        notes=comparison.notes(),
        warnings=warnings,
        summary=comparison.job.note,
        labels={sound: comparison.label(sound) for sound in comparison.sounds},
        kilobits={sound: comparison.kilobits(sound) for sound in comparison.sounds if sound != ORIGINAL},
        sounds=_wav_files(comparison),
        token_files=comparison.token_files(),
        picture=_draw(comparison),
    )


@contextmanager
def _collecting_warnings() -> Iterator[list[str]]:
    """A warning, such as that a file was cut short, is the visitor's to see. The list is filled on exit."""
    messages: list[str] = []
    handler = BufferingHandler(capacity=1000)
    handler.setLevel(logging.WARNING)
    logger = logging.getLogger("gir_hf")
    handler.addFilter(lambda record: not record.name.startswith("gir_hf.demo"))  # of other visitors' models
    logger.addHandler(handler)
    try:
        yield messages
    finally:
        logger.removeHandler(handler)
    messages += dict.fromkeys(record.getMessage() for record in handler.buffer)


def _wav_files(comparison: Comparison) -> dict[str, bytes]:
    files = {}
    with tempfile.TemporaryDirectory() as folder:
        for name, sound in loudness.match(comparison.sounds, comparison.rate).items():
            path = Path(folder, f"{name}.wav")
            write_audio(path, [sound], rate=comparison.rate, channels=len(sound))
            files[name] = path.read_bytes()
    return files


def _draw(comparison: Comparison) -> bytes:
    sounds, rate = comparison.mono()
    shown = [name for name in (ORIGINAL if ORIGINAL in sounds else FULL, PLAIN, RESTORED) if name in sounds]
    matched = loudness.match({comparison.label(name): sounds[name][None] for name in shown}, rate)
    panels = {label: sound[0] for label, sound in matched.items()}
    return png(spectrograms(panels, rate, columns=len(panels), width=3.6))
