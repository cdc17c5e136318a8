"""Choose, on validation clips, how a checkpoint makes waveforms from each number of given codebooks.

Judging is slow. So the candidates are few, a handful of clips ranks them, only the leaders meet all the
clips, and one that is clearly losing is dropped on the way.
"""

import logging
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gir_hf.core.errors import GIRError, option
from gir_hf.core.locations import HubOptions
from gir_hf.evaluation import rule
from gir_hf.evaluation.clips import EvaluationSet, Excerpt
from gir_hf.evaluation.report import FULL, ORIGINAL, Summaries
from gir_hf.evaluation.scoring import Scores
from gir_hf.evaluation.summaries import subtract, summarise
from gir_hf.evaluation.systems import Checkpoint, Usage, play
from gir_hf.evaluation.verdict import counted, describe, listed
from gir_hf.inference.resynthesizer import Resynthesizer
from gir_hf.metrics.panel import Panel, Reference
from gir_hf.metrics.registry import JUDGES, METRICS, choose_judges
from gir_hf.models.configuration import WaveformDefault

log = logging.getLogger(__name__)
MIN_CLIPS = 4  # of each set; with fewer, nothing could be shown to help
SCREENING_CLIPS = 6  # of each set, to rank the candidates; a loser is also looked for after every so many
FINALISTS = 2
EARLY_CONFIDENCE = 0.99  # there are many early looks, so each must be surer than the last one
PASS_COST = 0.01  # the merit that one more pass of the model must earn


class Choice(NamedTuple):
    """A way to make a waveform. With as many codebooks as were given, it is the plain decode."""

    decoding: str
    num_codebooks: int


@dataclass(eq=False)
class _Clip:
    excerpt: Excerpt
    reference: Reference


def _candidates(gir: Resynthesizer, num_given: int, most_predicted: int | None) -> list[Choice]:
    total = gir.num_codebooks
    decoding = "soft" if "soft" in gir.model.decodings else "nearest"
    if most_predicted is not None:
        return [Choice(decoding, min(num_given + most_predicted, total))]
    choices = [Choice(decoding, min(count, total)) for count in (num_given + 1, num_given + 2, total)]
    return list(dict.fromkeys([*choices, Choice("nearest", total)]))


def _read_clips(gir: Resynthesizer, clip_set: EvaluationSet, judges: Panel) -> list[_Clip]:
    """In a seeded order, so that the first few are not all of one speaker."""
    has_judge = any(clip_set.speech or not METRICS[name].speech_only for name in judges.names)
    panel = judges if has_judge else Panel(rule.FALLBACK)
    clips = []
    for excerpt in clip_set.read():
        heard = excerpt.original
        if heard is None:
            heard = play(gir.codec, gir.codec.codebooks.latent(excerpt.codes[:, : gir.num_codebooks]))
            if not clip_set.admits(heard):
                continue
        reference = panel.against(heard, sampling_rate=gir.sampling_rate, speech=clip_set.speech, band=excerpt.band)
        clips.append(_Clip(excerpt, reference))
    for reason in clip_set.skipped:
        log.warning("Skipped in %s: %s", clip_set.name, reason)
    if clip_set.num_silent:
        log.warning("Left out of %s for silence: %s.", clip_set.name, counted(clip_set.num_silent, "clip"))
    if len(clips) < MIN_CLIPS:
        raise GIRError(
            f"{clip_set.name} gives {counted(len(clips), 'clip')} with sound: too few to decide. "
            f"Give at least {MIN_CLIPS}, with more audio or a larger {option('clips')}."
        )
    labels = listed([METRICS[name].label for name in clips[0].reference.scorers])
    against = ORIGINAL if clip_set.corpus is None else FULL
    if has_judge:
        log.info("%s is judged against the %s by %s.", clip_set.name, against, labels)
    else:
        log.warning(
            "No judge is at hand for %s, so %s decide, though they follow the ear poorly.", clip_set.name, labels
        )
    return [clips[index] for index in np.random.default_rng(0).permutation(len(clips))]


class _Trial:
    """The candidates for one number of given codebooks, each against the plain decode."""

    def __init__(
        self, gir: Resynthesizer, sets: list[list[_Clip]], plain: Choice, out_of_time: Callable[[], bool]
    ) -> None:
        self.gir = gir
        self.sets = sets
        self.plain = plain
        self.num_given = plain.num_codebooks
        self.out_of_time = out_of_time
        self._sounds: dict[tuple[_Clip, Choice], np.ndarray] = {}
        self._scored: dict[tuple[_Clip, Choice, bool], Scores] = {}

    def _scores(self, clip: _Clip, choice: Choice, screening: bool) -> Scores:
        if (clip, choice) not in self._sounds:
            system = Checkpoint("candidate", self.gir, Usage(choice.decoding, choice.num_codebooks))
            self._sounds[clip, choice] = system.sound(clip.excerpt, self.num_given, seed=0)
        key = (clip, choice, screening)
        if key not in self._scored:
            quick = [name for name in clip.reference.scorers if not METRICS[name].is_slow]
            metrics = quick if screening and quick else None
            self._scored[key] = clip.reference.score(self._sounds[clip, choice], metrics=metrics)
        return self._scored[key]

    def _differences(self, choice: Choice, num_clips: int, *, screening: bool = False) -> list[Summaries]:
        """For each set, the paired differences on its first clips, in the metrics that decide."""
        by_set = []
        for clips in self.sets:
            plain = [self._scores(clip, self.plain, screening) for clip in clips[:num_clips]]
            restored = [self._scores(clip, choice, screening) for clip in clips[:num_clips]]
            differences = summarise(map(subtract, restored, plain))
            by_set.append({name: differences[name] for name in rule.deciding_metrics(summarise(plain))})
        return by_set

    def finalists(self, candidates: list[Choice]) -> list[Choice]:
        """The leaders on a few clips by the quick judges, best first."""
        if len(candidates) == 1:
            return candidates
        screened = {}
        for choice in candidates:
            if self.out_of_time():
                break
            differences = self._differences(choice, SCREENING_CLIPS, screening=True)
            if not _clearly_loses(differences):
                screened[choice] = differences
        if not screened:
            return []
        merits = np.mean([rule.merits(rivals) for rivals in zip(*screened.values(), strict=True)], axis=0)
        merits -= [PASS_COST * choice.num_codebooks for choice in screened]
        ranked = [list(screened)[index] for index in np.argsort(-merits, kind="stable")]
        return ranked[:FINALISTS]

    def test(self, choice: Choice) -> list[Summaries] | None:
        """Its differences on each set if it helps on all of them. When time is up, the clips so far decide."""
        differences = None
        for num_clips in range(MIN_CLIPS, max(map(len, self.sets)) + 1):
            if self.out_of_time():
                break
            differences = self._differences(choice, num_clips)
            if num_clips % SCREENING_CLIPS == 0 and _clearly_loses(differences):
                return None
        return differences if differences and all(map(rule.helps, differences)) else None


def _clearly_loses(by_set: list[Summaries]) -> bool:
    return any(
        rule.direction(metric, difference, EARLY_CONFIDENCE) == rule.WORSE
        for differences in by_set
        for metric, difference in differences.items()
    )


def _choose(trial: _Trial, candidates: list[Choice], set_names: list[str]) -> Choice:
    for choice in trial.finalists(candidates):
        if by_set := trial.test(choice):
            log.info("From %d: %s, to %d.", trial.num_given, choice.decoding, choice.num_codebooks)
            for name, differences in zip(set_names, by_set, strict=True):
                log.info("  On %s it is %s.", name, describe(differences))
            return choice
    reason = "time ran out, so nothing is predicted" if trial.out_of_time() else "nothing beats the plain decode"
    log.info("From %d: %s.", trial.num_given, reason)
    return trial.plain


def calibrate(
    gir: Resynthesizer,
    sets: Sequence[EvaluationSet],
    *,
    judges: Iterable[str] = JUDGES,
    keep: Iterable[int] | None = None,
    most_predicted: int | None = None,
    out_of_time: Callable[[], bool] | None = None,
    hub: HubOptions | None = None,
) -> dict[str, WaveformDefault]:
    """Choose the waveform defaults. Where no candidate helps on every set, nothing is predicted.

    Args:
        gir: The model and its codec.
        sets: Validation clips, at least `MIN_CLIPS` in each.
        judges: Those that decide. Where none applies or can be loaded, LSD and SI-SDR do.
        keep: The numbers of given codebooks to choose for. The default is all.
        most_predicted: Try only this many predicted codebooks, such as the depth that was trained.
        out_of_time: Asked between clips. Once it is true, the remaining numbers predict nothing.
        hub: For the download of a judge.

    Returns:
        The config's `waveform_defaults`: for each number of given codebooks, as text, its choice.
    """
    counts = sorted(set(range(1, gir.num_codebooks) if keep is None else keep))
    if counts and not 1 <= counts[0] <= counts[-1] < gir.num_codebooks:
        raise GIRError(f"{option('keep')} takes numbers from 1 to {gir.num_codebooks - 1} for this model.")
    if not sets:
        raise GIRError("There are no validation clips to choose on.")
    speech = any(clip_set.speech for clip_set in sets)
    panel = Panel(choose_judges(judges), speech=speech, device=str(gir.codec.device), **hub or {})
    for name, reason in panel.missing.items():
        log.warning("%s is missing, so the others decide. %s", METRICS[name].label, reason)
    clips = [_read_clips(gir, clip_set, panel) for clip_set in sets]
    defaults = {}
    for num_given in counts:
        candidates = _candidates(gir, num_given, most_predicted)
        trial = _Trial(gir, clips, Choice(candidates[0].decoding, num_given), out_of_time or (lambda: False))
        choice = _choose(trial, candidates, [clip_set.name for clip_set in sets])
        defaults[str(num_given)] = WaveformDefault(decoding=choice.decoding, num_codebooks=choice.num_codebooks)
    return defaults
