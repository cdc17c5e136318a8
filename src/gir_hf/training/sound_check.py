"""Judge a model in training by its sound: restored against plain, on validation clips."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from gir_hf.codecs.base import Codec
from gir_hf.core.errors import GIRError
from gir_hf.core.locations import HubOptions
from gir_hf.core.runs import Change, Score
from gir_hf.data.opening import Corpus
from gir_hf.evaluation.calibration import MIN_CLIPS, Calibration, calibrate, candidates
from gir_hf.evaluation.clips import EvaluationSet
from gir_hf.evaluation.report import PLAIN
from gir_hf.evaluation.scoring import Scores, hearings
from gir_hf.evaluation.systems import System, Usage, play_plain
from gir_hf.evaluation.verdict import BETTER, FALLBACK, UNCLEAR, WORSE, deciding, direction, word_verdict
from gir_hf.inference.resynthesizer import Resynthesizer
from gir_hf.metrics.panel import Panel
from gir_hf.metrics.registry import METRICS
from gir_hf.models.base import ResynthesisModel
from gir_hf.training.settings import Settings

CLIP_SECONDS = 3.0
CHECKED_CLIPS = 8  # at each validation; the final calibration takes `calibration_clips`
QUICK_JUDGES = ["distill_mos", "zimtohrli", "speaker_similarity"]
CHANGES: dict[int, Change] = {BETTER: "better", WORSE: "worse", UNCLEAR: "no clear change"}
RESTORED = "restored"


class Example(NamedTuple):
    """One validation clip's mono sounds."""

    name: str
    plain: np.ndarray  # from one codebook
    restored: np.ndarray  # from the same one
    full: np.ndarray  # from all the model's codebooks


def describe(scores: dict[str, Score]) -> str:
    """As in `Zimtohrli 2.91 against 2.83 (better), LSD 9.10 against 9.12 (no clear change)`."""
    return ", ".join(
        f"{METRICS[name].label} {score.restored:.{METRICS[name].digits}f} "
        f"against {score.plain:.{METRICS[name].digits}f} ({score.change})"
        for name, score in scores.items()
    )


class SoundCheck:
    """Compares at each validation, and calibrates at the end of a run.

    Raises `GIRError` if the corpora have no validation clip with sound.
    """

    def __init__(
        self, model: ResynthesisModel, codec: Codec, corpora: list[Corpus], settings: Settings, hub: HubOptions
    ) -> None:
        self.model = model
        self.codec = codec
        self.hub = hub
        self.trained_depth = settings.decoder_depth if settings.decoder_share else None
        self.examples: list[Example] = []
        self.verdict = word_verdict({})

        corpora = [corpus for corpus in corpora if len(corpus.clips("validation"))]
        self._sets = self._draw(corpora, settings.calibration_clips, at_least=MIN_CLIPS)
        few = self._draw(corpora, min(CHECKED_CLIPS, settings.calibration_clips), at_least=1)
        for clip_set, sample in zip(self._sets, few, strict=True):
            clip_set.speech = sample.speech = settings.judge_speech or clip_set.sounds_like_speech()
        speech = any(clip_set.speech for clip_set in few)
        panel = Panel([*QUICK_JUDGES, *FALLBACK], speech=speech, device=str(codec.device))
        self._hearings = [hearing for clip_set in few for hearing in hearings(clip_set, panel)]
        if not self._hearings:
            raise GIRError("There are no validation clips with sound. Tokenise more files.")
        self._scores = Scores()
        self._plain = [cache(partial(play_plain, codec, hearing.clip.codes[:, :1])) for hearing in self._hearings]

    def _draw(self, corpora: list[Corpus], num_clips: int, *, at_least: int) -> list[EvaluationSet]:
        """One set for each corpus, which share the clips between them."""
        each = max(at_least, -(-num_clips // max(1, len(corpora))))
        count = self.model.codebooks.count
        return [EvaluationSet(corpus, self.codec, count, clips=each, seconds=CLIP_SECONDS) for corpus in corpora]

    @contextmanager
    def _resynthesizer(self) -> Iterator[Resynthesizer]:
        try:
            yield Resynthesizer(self.model, self.codec, device=self.model.device)
        finally:
            self.model.train()

    def compare(self) -> dict[str, Score]:
        """Score the model from one codebook, and set `examples` and `verdict`. The model is not changed."""
        scores = self._scores
        scores.rows.pop(RESTORED, None)  # the plain decode's scores stay
        self.examples = []
        with self._resynthesizer() as gir:
            stored = (self.model.config.waveform_defaults or {}).get("1")
            entry = stored if stored and stored["num_codebooks"] > 1 else candidates(gir, 1, self.trained_depth)[0]
            system = System(RESTORED, gir, Usage(entry=entry))
            for hearing, plain in zip(self._hearings, self._plain, strict=True):
                clip = hearing.clip
                sounds = scores.add(hearing, {PLAIN: plain, RESTORED: partial(system.sound, clip, 1)})
                self.examples.append(Example(clip.name, plain(), sounds[RESTORED], clip.full))

        means = scores.mean(PLAIN)
        differences = scores.difference(RESTORED, PLAIN)
        self.verdict = word_verdict(deciding(differences, means), "the full decode")
        return {
            name: Score(plain=before, restored=before + gap.mean, change=CHANGES[direction(name, gap)])
            for name, gap in differences.items()
            if gap.mean is not None and (before := means[name].mean) is not None
        }

    def calibrate(self, out_of_time: Callable[[], bool]) -> Calibration:
        """Test the defaults as far as time allows, and put them in the model's config."""
        sets = [clip_set for clip_set in self._sets if clip_set.size >= MIN_CLIPS]
        if not sets:
            raise GIRError(f"No corpus has {MIN_CLIPS} validation clips, so nothing can be tested.")
        with self._resynthesizer() as gir:
            found = calibrate(
                gir, sets, judges=QUICK_JUDGES, most_predicted=self.trained_depth, out_of_time=out_of_time, hub=self.hub
            )
        self.model.config.waveform_defaults = found.defaults or None
        return found
