"""Judge a model in training by its sound: restored against plain, on validation clips."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Literal, NamedTuple

import numpy as np
from torch import Tensor

from gir_hf.codecs.base import Codec
from gir_hf.core.errors import GIRError
from gir_hf.core.locations import HubOptions
from gir_hf.data.opening import Corpus
from gir_hf.evaluation import rule
from gir_hf.evaluation.calibration import MIN_CLIPS, calibrate
from gir_hf.evaluation.clips import EvaluationSet, Excerpt
from gir_hf.evaluation.summaries import subtract, summarise
from gir_hf.inference.resynthesizer import Resynthesizer
from gir_hf.metrics.panel import Panel, Reference, is_silent
from gir_hf.metrics.registry import JUDGES, METRICS
from gir_hf.models.base import ResynthesisModel
from gir_hf.training.records import Change, Score
from gir_hf.training.settings import Settings

log = logging.getLogger(__name__)
CLIP_SECONDS = 3.0
CHECKED_CLIPS = 8  # at each validation; the final calibration takes `calibration_clips`
QUICK_JUDGES = [name for name in JUDGES if not METRICS[name].is_slow]
CHANGES: dict[int, Change] = {rule.BETTER: "better", rule.WORSE: "worse", rule.UNCLEAR: "no clear change"}


class Example(NamedTuple):
    """One validation clip's mono sounds."""

    name: str
    plain: np.ndarray  # from one codebook
    restored: np.ndarray  # from the same one
    full: np.ndarray  # from all the model's codebooks


class _Clip(NamedTuple):
    name: str
    first_codebook: Tensor
    plain: np.ndarray
    reference: Reference


def describe(scores: dict[str, Score]) -> str:
    """As in `Zimtohrli 2.91 against 2.83 (better), LSD 9.10 against 9.12 (no clear change)`."""
    return ", ".join(
        f"{METRICS[name].label} {score.restored:.{METRICS[name].digits}f} "
        f"against {score.plain:.{METRICS[name].digits}f} ({score.change})"
        for name, score in scores.items()
    )


def _trained_depth(model: ResynthesisModel, settings: Settings) -> int | None:
    """How many codebooks the model has learned to predict for their sound, if it has."""
    if getattr(model, "voice", None) is not None:  # that network follows one predicted codebook
        return 1
    return settings.decoder_depth if settings.decoder_share else None


class SoundCheck:
    """Compares at each validation, and keeps the model's waveform defaults safe to use.

    Raises `GIRError` if the corpora have no validation clip with sound.
    """

    def __init__(
        self, model: ResynthesisModel, codec: Codec, corpora: list[Corpus], settings: Settings, hub: HubOptions
    ) -> None:
        self.model = model
        self.codec = codec
        self.corpora = [corpus for corpus in corpora if len(corpus.clips("validation"))]
        self.settings = settings
        self.hub = hub
        self.decoding: Literal["soft", "nearest"] = "soft" if "soft" in model.decodings else "nearest"
        self.trained_depth = _trained_depth(model, settings)
        self.examples: list[Example] = []

        panel = Panel([*QUICK_JUDGES, *rule.FALLBACK], speech=settings.judge_speech, device=str(codec.device))
        for name, reason in panel.missing.items():
            log.warning("%s is missing, so the others decide. %s", METRICS[name].label, reason)
        num_clips = min(CHECKED_CLIPS, settings.calibration_clips)
        excerpts = (excerpt for clip_set in self._sets(num_clips) for excerpt in clip_set.read())
        self.clips = [clip for excerpt in excerpts if (clip := self._clip(excerpt, panel))]
        if not self.clips:
            raise GIRError("There are no validation clips with sound. Tokenise more files.")

    def _sets(self, num_clips: int, *, at_least: int = 1) -> list[EvaluationSet]:
        """One set for each corpus, which share the clips between them."""
        each = max(at_least, -(-num_clips // max(1, len(self.corpora))))
        sets = [
            EvaluationSet.from_corpus(corpus, self.codec, clips=each, seconds=CLIP_SECONDS) for corpus in self.corpora
        ]
        for clip_set in sets:
            clip_set.speech = self.settings.judge_speech
        return [clip_set for clip_set in sets if clip_set.size >= at_least]

    def _clip(self, excerpt: Excerpt, panel: Panel) -> _Clip | None:
        full, plain = (
            self.codec.decode(excerpt.codes[:, :count])[0].cpu().numpy() for count in (self.model.codebooks.count, 1)
        )
        if is_silent(full):
            return None
        rate = self.codec.sampling_rate
        reference = panel.against(full, sampling_rate=rate, speech=self.settings.judge_speech, band=excerpt.band)
        return _Clip(excerpt.name, excerpt.codes[:, :1], plain, reference)

    @contextmanager
    def _resynthesizer(self) -> Iterator[Resynthesizer]:
        try:
            yield Resynthesizer(self.model, self.codec, device=self.model.device)
        finally:
            self.model.train()

    def compare(self) -> dict[str, Score]:
        """Score the model from one codebook, and give it defaults that predict only if that helps."""
        total = self.model.codebooks.count
        count = min(1 + (self.trained_depth or 1), total)
        with self._resynthesizer() as gir:
            sounds = [
                gir.decode(clip.first_codebook, num_codebooks=count, decoding=self.decoding).flatten().numpy()
                for clip in self.clips
            ]
        pairs = list(zip(self.clips, sounds, strict=True))
        self.examples = [Example(clip.name, clip.plain, sound, clip.reference.sound.samples) for clip, sound in pairs]

        plain_by_clip = [clip.reference.score(clip.plain) for clip in self.clips]
        restored_by_clip = [clip.reference.score(sound) for clip, sound in pairs]
        plain = summarise(plain_by_clip)
        differences = summarise(map(subtract, restored_by_clip, plain_by_clip))
        helps = rule.helps({name: differences[name] for name in rule.deciding_metrics(plain)})
        counts = {num_given: num_given for num_given in range(1, total)} | ({1: count} if helps else {})
        self.model.config.waveform_defaults = {
            str(num_given): {"decoding": self.decoding, "num_codebooks": count} for num_given, count in counts.items()
        }

        return {
            name: Score(plain=before, restored=before + gap.mean, change=CHANGES[rule.direction(name, gap)])
            for name, gap in differences.items()
            if gap.mean is not None and (before := plain[name].mean) is not None
        }

    def calibrate(self, out_of_time: Callable[[], bool]) -> None:
        """Choose the defaults for every number of given codebooks, as far as time allows."""
        if out_of_time():
            raise GIRError("The time is up.")
        sets = self._sets(self.settings.calibration_clips, at_least=MIN_CLIPS)
        if not sets:
            raise GIRError(f"No corpus has {MIN_CLIPS} validation clips.")
        with self._resynthesizer() as gir:
            defaults = calibrate(
                gir, sets, judges=QUICK_JUDGES, most_predicted=self.trained_depth, out_of_time=out_of_time, hub=self.hub
            )
        self.model.config.update({"waveform_defaults": defaults})
