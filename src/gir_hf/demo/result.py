"""All that a visitor gets for one input: a verdict, scores and files."""

import math
import tempfile
from pathlib import Path

import numpy as np

from gir_hf.audio import loudness, resample, write_audio
from gir_hf.core.tables import Table
from gir_hf.demo.comparison import FULL, PLAIN, RESTORED, Comparison
from gir_hf.evaluation.pictures import png, spectrograms
from gir_hf.evaluation.verdict import clip_differences, word_verdict
from gir_hf.inference.encoding import save_tokens
from gir_hf.metrics import Panel
from gir_hf.metrics.registry import JUDGES, METRICS
from gir_hf.metrics.signals import is_silent, sounds_like_speech

# Word error rate is left out: it takes seconds, and needs a download.
SHOWN_METRICS = ("distill_mos", "zimtohrli", "speaker_similarity", "lsd", "si_sdr")
SCORED_SECONDS = 7.5  # each second more costs Distill-MOS as much as these do
SAME_SPEAKER = 0.7  # the least speaker similarity at which a voice passes for the original's

# A result's files, beside its sounds.
MESSAGE = "message"
CODES = "codes"
PICTURE = "spectrograms"

Scores = dict[str, dict[str, float]]  # by sound, then by metric


class Result:
    """A comparison, scored, judged and drawn: in mono, and in the band that both the source and the codec have."""

    def __init__(self, comparison: Comparison, model: str, panel: Panel, warnings: list[str]) -> None:
        self.comparison = comparison
        self.model = model
        self.warnings = warnings
        reference = comparison.reference
        self.heard = [name for name in (PLAIN, RESTORED, reference) if name]  # what the player switches between

        rate = min(comparison.rate, comparison.gir.sampling_rate)
        mono = {
            name: resample(sound.mean(axis=0, keepdims=True), comparison.rate, rate)[0]
            for name, sound in comparison.sounds.items()
        }
        self.scores = _score(mono, rate, reference, panel)
        self.metrics = [name for name in SHOWN_METRICS if any(name in scores for scores in self.scores.values())]
        self.kind, self.verdict = word_scores(self.scores, reference)
        if self.scores and np.array_equal(mono[PLAIN], mono[RESTORED]):
            self.kind, self.verdict = "same", f"No change: {comparison.why_unchanged()}."

        shown = {comparison.label(name): mono[name][None] for name in (reference, PLAIN, RESTORED) if name}
        panels = {label: sound[0] for label, sound in loudness.match(shown, rate).items()}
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


def word_scores(scores: Scores, reference: str | None) -> tuple[str, str]:
    """The verdict's kind and words. Coming closer to a voice is no gain while it is still another person's."""
    if not scores:
        return "unknown", "No verdict: the input is silent."
    differences = clip_differences(scores[RESTORED], scores[PLAIN])
    similarity = scores[RESTORED].get("speaker_similarity", 1)
    warning = ""
    if similarity < SAME_SPEAKER:
        differences.pop("speaker_similarity", None)
        warning = f" But its voice is not the speaker's (Speaker similarity {similarity:.3f}, under {SAME_SPEAKER})."
    verdict = word_verdict(differences, "the file's full decode" if reference == FULL else "the original")
    if verdict.kind == "unknown":
        return "unknown", "No verdict: there is nothing to score it against, so judge by ear."
    if warning and verdict.kind == "better":
        verdict = verdict._replace(kind="mixed")
    by = "automatic judges find" if differences.keys() & set(JUDGES) else "with no judge at hand, signal measures find"
    words = f"{verdict.headline}: next to the plain decode, {by} the restored sound {verdict.reason}."
    return verdict.kind, words + warning


def _score(sounds: dict[str, np.ndarray], rate: int, reference: str | None, panel: Panel) -> Scores:
    stretch = _loudest_stretch(sounds[reference or PLAIN], round(SCORED_SECONDS * rate))
    truth = sounds[reference or RESTORED][stretch]
    if is_silent(truth):
        return {}
    against = panel.against(truth, sampling_rate=rate, speech=sounds_like_speech(truth, rate))
    metrics = None if reference else ["distill_mos"]  # the one that needs no reference
    scores = {}
    for name in (PLAIN, RESTORED, FULL):
        if name in sounds and name != reference:
            found = against.score(sounds[name][stretch], metrics=metrics)
            scores[name] = {metric: score for metric, score in found.items() if math.isfinite(score)}
    return scores


def _loudest_stretch(sound: np.ndarray, length: int) -> slice:
    if len(sound) <= length:
        return slice(None)
    energy = np.square(sound, dtype=np.float64).cumsum()
    start = int(np.argmax(energy[length:] - energy[:-length]))
    return slice(start, start + length)


def _files(comparison: Comparison, model: str, picture: bytes) -> dict[str, tuple[str, bytes]]:
    """The name and the content of each sound, `MESSAGE`, `CODES` and `PICTURE`. A name says where it came from."""
    job = comparison.job
    stem = f"{comparison.order.source.stem[:40]}-{model}-keep{job.restoration.num_given}"
    packed, unpacked = (".gir", ".npy") if job.tokens.is_timeline else (".dac", ".dac")
    endings = {sound: f"{sound}.wav" for sound in comparison.sounds}
    endings |= {MESSAGE: f"message{packed}", CODES: f"restored{unpacked}", PICTURE: "spectrograms.png"}
    with tempfile.TemporaryDirectory() as folder:
        paths = {role: Path(folder, f"{stem}-{ending}") for role, ending in endings.items()}
        for name, sound in loudness.match(comparison.sounds, comparison.rate).items():
            write_audio(paths[name], [sound], rate=comparison.rate, channels=len(sound))
        save_tokens(paths[MESSAGE], comparison.sent, job.gir.codec)
        job.write(paths[CODES])
        paths[PICTURE].write_bytes(picture)
        return {role: (path.name, path.read_bytes()) for role, path in paths.items()}
