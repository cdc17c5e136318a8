"""Judge a model in training by its sound: restored against its rivals, on validation clips."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

import numpy as np
from torch import Tensor

from gir_hf.codecs.base import Codec
from gir_hf.core.cards import public_name
from gir_hf.core.errors import GIRError
from gir_hf.core.locations import HubOptions
from gir_hf.core.runs import PLAIN, Change, Score
from gir_hf.data.opening import Corpus
from gir_hf.evaluation.calibration import MIN_CLIPS, Calibration, calibrate, candidates
from gir_hf.evaluation.clips import EvaluationSet, Excerpt
from gir_hf.evaluation.scoring import ClipId, Scores, hearings
from gir_hf.evaluation.systems import System, Usage, play_plain
from gir_hf.evaluation.verdict import BETTER, FALLBACK, UNCLEAR, WORSE, Verdict, deciding, direction, word_verdict
from gir_hf.inference.prompts import VoicePrompt
from gir_hf.inference.resynthesizer import Resynthesizer
from gir_hf.metrics.panel import Panel
from gir_hf.models.base import ResynthesisModel
from gir_hf.training.settings import Settings

CLIP_SECONDS = 3.0
CHECKED_CLIPS = 8  # at each validation; the final calibration takes `calibration_clips`
QUICK_JUDGES = ["distill_mos", "zimtohrli", "speaker_similarity"]
CHANGES: dict[int, Change] = {BETTER: "better", WORSE: "worse", UNCLEAR: "no clear change"}
RESTORED = "this run"
PROMPTED = "its start with a prompt"
FULL = "all the codebooks"


Rival = Callable[[Excerpt], np.ndarray]  # makes a clip's mono sound from its first codebook


class Example(NamedTuple):
    """One validation clip's mono sounds."""

    name: str
    sounds: dict[str, np.ndarray]  # by caption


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
        self.rivals: dict[str, Rival] = {PLAIN: lambda clip: play_plain(codec, clip.codes[:, :1])}  # by name
        self.verdicts: dict[str, Verdict] = {}  # against each of them

        corpora = [corpus for corpus in corpora if len(corpus.clips("validation"))]
        sets = self._draw(corpora, settings.calibration_clips, at_least=MIN_CLIPS)
        few = self._draw(corpora, min(CHECKED_CLIPS, settings.calibration_clips), at_least=1)
        for clip_set, sample in zip(sets, few, strict=True):
            clip_set.speech = sample.speech = settings.judge_speech or clip_set.sounds_like_speech()
        self.calibration_sets = [clip_set for clip_set in sets if clip_set.size >= MIN_CLIPS]
        speech = any(clip_set.speech for clip_set in few)
        panel = Panel([*QUICK_JUDGES, *FALLBACK], speech=speech, device=str(codec.device))
        self._hearings = [hearing for clip_set in few for hearing in hearings(clip_set, panel)]
        if not self._hearings:
            raise GIRError("There are no validation clips with sound. Tokenise more files.")
        self._scores = Scores()
        self._sounds: dict[ClipId, dict[Hashable, np.ndarray]] = defaultdict(dict)

    def add_start(self, start: ResynthesisModel, name: str, prompt: Tensor | None = None) -> None:
        """Make the model that a fine-tune began from its first rival, and with a `prompt` of codes its second too."""
        system = System(name, Resynthesizer(start, self.codec, device=self.model.device))
        starts: dict[str, Rival] = {f"its start ({public_name(name)})": partial(system.sound, num_given=1)}
        if prompt is not None:
            voice = VoicePrompt(prompt, self.codec.codebooks.fingerprint)
            starts[PROMPTED] = lambda clip: system.restore(clip.codes[:, :1], voice)
        self.rivals = starts | self.rivals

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

    def compare(self) -> dict[str, dict[str, Score]]:
        """Score the model from one codebook against each rival, and set `examples` and `verdicts`."""
        self._scores.rows.pop(RESTORED, None)  # the rivals' scores stay
        self.examples = []
        with self._resynthesizer() as gir:
            stored = (self.model.config.waveform_defaults or {}).get("1")
            entry = stored if stored and stored["num_codebooks"] > 1 else candidates(gir, 1, self.trained_depth)[0]
            ways = self.rivals | {RESTORED: partial(System(RESTORED, gir, Usage(entry=entry)).sound, num_given=1)}
            for hearing in self._hearings:
                clip = hearing.clip
                sounds = self._sounds[hearing.id]
                sounds |= self._scores.add(hearing, {name: partial(play, clip) for name, play in ways.items()})
                self.examples.append(Example(clip.name, {name: sounds[name] for name in ways} | {FULL: clip.full}))
        return {rival: self._against(rival) for rival in self.rivals}

    def _against(self, rival: str) -> dict[str, Score]:
        means = self._scores.mean(rival)
        gaps = deciding(self._scores.difference(RESTORED, rival), means)
        self.verdicts[rival] = word_verdict(gaps, "the full decode")
        return {
            name: Score(rival=own, restored=own + gap.mean, interval=gap.interval, change=CHANGES[direction(name, gap)])
            for name, gap in gaps.items()
            if gap.mean is not None and (own := means[name].mean) is not None
        }

    def sentences(self, but: str | None = None) -> list[str]:
        """The newest verdicts in words, `but` for one rival."""
        verdicts = {rival: verdict for rival, verdict in self.verdicts.items() if rival != but}
        return [f"From one codebook, against {rival}, it is {verdict.reason}." for rival, verdict in verdicts.items()]

    def calibrate(self, out_of_time: Callable[[], bool]) -> Calibration:
        """Test the defaults as far as time allows, and put them in the model's config."""
        sets = self.calibration_sets
        if not sets:
            raise GIRError(f"No corpus has the {MIN_CLIPS} validation clips that a test of the defaults takes.")
        with self._resynthesizer() as gir:
            found = calibrate(
                gir, sets, judges=QUICK_JUDGES, most_predicted=self.trained_depth, out_of_time=out_of_time, hub=self.hub
            )
        self.model.config.waveform_defaults = found.defaults or None
        return found
