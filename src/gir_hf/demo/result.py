"""All that a visitor gets for one input: a verdict, scores and files."""

import base64
import hashlib
import tempfile
from pathlib import Path

from gir_hf.audio import loudness, resample, to_mono, write_audio
from gir_hf.core.tables import Table
from gir_hf.demo.comparison import PLAIN, RESTORED, Comparison
from gir_hf.demo.judging import SHOWN_METRICS, judge
from gir_hf.evaluation.pictures import bare_spectrograms, png, spectrograms
from gir_hf.inference.encoding import save_tokens
from gir_hf.metrics import Panel
from gir_hf.metrics.registry import METRICS

# A result's files, beside its sounds.
MESSAGE = "message"
CODES = "codes"
PICTURE = "spectrograms"


class Result:
    """A comparison, scored, judged and drawn: in mono, and in the band that both the source and the codec have."""

    def __init__(self, comparison: Comparison, model: str, panel: Panel, warnings: list[str]) -> None:
        self.comparison = comparison
        self.model = model
        self.warnings = [*warnings, *comparison.unused_settings()]
        reference = comparison.reference
        self.heard = [name for name in (PLAIN, RESTORED, reference) if name]  # what the player switches between

        self.rate = rate = min(comparison.rate, comparison.gir.sampling_rate)
        mono = {name: resample(to_mono(sound), comparison.rate, rate)[0] for name, sound in comparison.sounds.items()}
        self.kind, self.verdict, self.scores = judge(comparison, mono, rate, panel)
        self.metrics = [name for name in SHOWN_METRICS if any(name in scores for scores in self.scores.values())]

        shown = {comparison.label(name): mono[name][None] for name in (reference, PLAIN, RESTORED) if name}
        panels = {label: sound[0] for label, sound in loudness.match(shown, rate).items()}
        self.pictures = {
            label: base64.b64encode(jpeg).decode() for label, jpeg in bare_spectrograms(panels, rate).items()
        }
        self.files = _files(comparison, model, png(spectrograms(panels, rate, columns=len(panels), width=3.6)))
        self.notes = [*comparison.notes(), f"The message takes {len(self.files[MESSAGE][1]):,} bytes."]

    @property
    def table(self) -> Table:
        """A row for each metric that gave a score, and a column for each sound that was scored."""
        comparison = self.comparison
        rows = [["kbit/s", *(f"{comparison.kilobits(sound):.2f}" for sound in self.scores)]]
        for metric in (METRICS[name] for name in self.metrics):
            values = [scores.get(metric.name) for scores in self.scores.values()]
            rows.append([metric.heading, *("none" if x is None else f"{x:.{metric.digits}f}" for x in values)])
        reference = comparison.reference
        title = f"Scores against “{comparison.label(reference)}”" if reference else "Scores that need no reference"
        return Table(title, ["", *map(comparison.label, self.scores)], rows)


def _files(comparison: Comparison, model: str, picture: bytes) -> dict[str, tuple[str, bytes]]:
    """The name and the content of each sound, `MESSAGE`, `CODES` and `PICTURE`.

    A name says where it came from, and its digest keeps any two results apart.
    """
    job = comparison.job
    packed, unpacked = (".gir", ".npy") if job.tokens.is_timeline else (".dac", ".dac")
    endings = {sound: f"{sound}.wav" for sound in comparison.sounds}
    endings |= {MESSAGE: f"message{packed}", CODES: f"restored{unpacked}", PICTURE: "spectrograms.png"}
    with tempfile.TemporaryDirectory() as folder:
        paths = {role: Path(folder, ending) for role, ending in endings.items()}
        for name, sound in loudness.match(comparison.sounds, comparison.rate).items():
            write_audio(paths[name], [sound], rate=comparison.rate, channels=len(sound))
        save_tokens(paths[MESSAGE], comparison.sent, job.gir.codec)
        job.write(paths[CODES])
        paths[PICTURE].write_bytes(picture)
        contents = {role: path.read_bytes() for role, path in paths.items()}
    digest = hashlib.sha256(b"".join(contents.values())).hexdigest()[:6]
    stem = f"{comparison.order.source.stem[:40]}-{model}-keep{comparison.num_given}-{digest}"
    return {role: (f"{stem}-{endings[role]}", content) for role, content in contents.items()}
