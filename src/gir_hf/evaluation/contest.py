"""Have every system of a report restore a set's clips, and sum up what they scored."""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from gir_hf.core.codebooks import Neighbours
from gir_hf.core.codes import MISSING
from gir_hf.core.statistics import half_width
from gir_hf.evaluation.clips import EvaluationSet, Excerpt
from gir_hf.evaluation.report import FULL, ORIGINAL, PLAIN, TABLE, Result, SetRecord, Summaries, Summary
from gir_hf.evaluation.scoring import ClipId, Condition, Hearing, Scores
from gir_hf.evaluation.speakers import NoPrompt
from gir_hf.evaluation.systems import MeanTable, System, Usage, play_plain
from gir_hf.evaluation.verdict import counted
from gir_hf.metrics.embedders import Embedder
from gir_hf.metrics.frechet import Moments, frechet
from gir_hf.metrics.panel import Panel
from gir_hf.metrics.registry import JUDGES, LEVEL, SIGNAL_METRICS

NUM_FOLDS = 5  # of a set's groups; leaving each out in turn gives FAD an interval
PROGRESSION_METRICS = ("lsd", "si_sdr")
ACCURACY = "accuracy"


@dataclass
class Tally:
    """All that was measured on one set, or on several that are pooled. It holds no sound.

    The keys of `scores` are `FULL`, (given, system), (system, K) for the progression, and (system, `ACCURACY`).
    """

    name: str
    sets: list[EvaluationSet]
    scores: Scores = field(default_factory=Scores)
    vectors: dict[tuple[str, int], Moments] = field(default_factory=lambda: defaultdict(Moments))  # by sound and fold
    without_prompt: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))  # by system, the reasons
    clips_with_text: int = 0

    @classmethod
    def pooled(cls, name: str, parts: Sequence["Tally"]) -> "Tally":
        """Several sets as one."""
        pool = cls(name, [part.sets[0] for part in parts], Scores.pooled(part.scores for part in parts))
        for part in parts:
            pool.clips_with_text += part.clips_with_text
            for key, moments in part.vectors.items():
                pool.vectors[key] = Moments.merge([pool.vectors[key], moments])
        return pool

    @property
    def clips(self) -> list[ClipId]:
        """Those that were scored."""
        return list(self.scores.rows[FULL])

    def moments(self, sound: str, without: int | None = None) -> Moments:
        """Of one sound's embeddings, in all folds or all but one."""
        return Moments.merge(self.vectors[sound, fold] for fold in range(NUM_FOLDS) if fold != without)

    def fad(self, system: str, without: int | None = None) -> float:
        """FAD is biased by the number of vectors, so a system that left clips out gets none."""
        own, full = self.moments(system, without), self.moments(FULL, without)
        return frechet(own, full) if own.count == full.count else math.nan

    def fad_minus_plain(self, system: str) -> Summary | None:
        """The paired difference, with a jackknife's interval over the folds."""
        difference = self.fad(system) - self.fad(PLAIN)
        if math.isnan(difference):
            return None
        folds = [fold for fold in range(NUM_FOLDS) if self.vectors[FULL, fold].count]
        replicates = [self.fad(system, fold) - self.fad(PLAIN, fold) for fold in folds]
        interval = half_width(math.sqrt((len(folds) - 1) * np.var(replicates)), len(folds))
        return Summary(mean=difference, interval=None if math.isnan(interval) else interval, count=len(self.clips))

    def record(self) -> SetRecord:
        """The set's size, and what its full decode scored."""
        references = {ORIGINAL if clip_set.corpus is None else FULL for clip_set in self.sets}
        num_groups = len({clip.group for clip in self.clips})
        full = self.scores.mean(FULL)
        return SetRecord.model_validate(
            {
                "name": self.name,
                "clips": len(self.clips),
                "available_clips": sum(clip_set.num_available for clip_set in self.sets),
                "silent_clips": sum(clip_set.num_silent for clip_set in self.sets),
                "clips_with_text": self.clips_with_text,
                "interval_over": counted(num_groups, self.sets[0].grouped_by) if len(self.sets) == 1 else None,
                "fad_vectors": self.moments(FULL).count,
                "judged_against": " or ".join(sorted(references, reverse=True)),
                "full_decode": {name: full[name] for name in full if name not in SIGNAL_METRICS},
                "codec_against_original": {name: full[name] for name in full if name in SIGNAL_METRICS},
            }
        )


def lose_frames(codes: Tensor, lost: Tensor) -> Tensor:
    """Codes of (1, codebooks, frames), without the frames that `lost` marks. The first always arrives."""
    damaged = codes.masked_fill(lost.to(codes.device), MISSING)
    damaged[:, :, 0] = codes[:, :, 0]
    return damaged


@dataclass
class Contest:
    """The systems, and what they are measured by.

    FAD, token accuracy and the progression over K are for the first number of given codebooks alone.
    """

    systems: list[System]
    keep: list[int]
    table: MeanTable | None
    panel: Panel
    embedder: Embedder | None
    token_noise: float
    frame_loss: float
    progression: bool
    seed: int

    def __post_init__(self) -> None:
        gir = self.systems[0].gir
        self.codec = gir.codec
        self.num_codebooks = gir.num_codebooks
        self._neighbours = Neighbours(gir.model.codebooks) if self.token_noise else None
        self._generator = torch.Generator().manual_seed(self.seed)
        self._folds: dict[str, int] = {}  # by group

    def _as_received(self, codes: Tensor) -> Tensor:
        if self._neighbours is not None:
            codes = self._neighbours.swap(codes, self.token_noise, self._generator)
        if self.frame_loss:
            codes = lose_frames(codes, torch.rand(codes.shape[2], generator=self._generator) < self.frame_loss)
        return codes

    def _conditions(self, clip: Excerpt, codes: Tensor, tally: Tally) -> dict[Hashable, Condition]:
        conditions: dict[Hashable, Condition] = {}
        for num_given in self.keep:
            conditions[num_given, PLAIN] = partial(play_plain, self.codec, codes[:, :num_given])
            if self.table is not None and num_given < self.num_codebooks:
                conditions[num_given, TABLE] = partial(self.table.restore, self.codec, codes[:, :num_given])
        for system in self.systems:
            try:
                prompt = system.prompt(clip)
            except NoPrompt as reason:
                tally.without_prompt[system.name].append(str(reason))
                continue
            for num_given in filter(system.starts_from, self.keep):
                conditions[num_given, system.name] = partial(system.restore, codes[:, :num_given], prompt, self.seed)
        return conditions

    def _follow_progression(self, system: System, hearing: Hearing, given: Tensor, scores: Scores) -> None:
        """Restore all the codebooks, for each one's accuracy and for the sound at every K on the way."""
        num_given = given.shape[1]
        request = replace(system.choice(num_given), num_codebooks=self.num_codebooks, seed=self.seed)
        predicted = system.gir.prepare(num_given, request).complete(given).codes
        hits = (predicted == hearing.clip.codes[:, num_given:]).float().mean(dim=(0, 2)).tolist()
        scores.rows[system.name, ACCURACY][hearing.id] = {str(k): hit for k, hit in enumerate(hits, num_given + 1)}
        for count in range(num_given, self.num_codebooks + 1):
            step = replace(system, usage=Usage(request.decoding, count))
            condition = partial(step.restore, given, seed=self.seed)
            scores.add(hearing, {(system.name, count): condition}, PROGRESSION_METRICS)

    def score(self, clip: Excerpt, number: int, tally: Tally) -> dict[str, np.ndarray]:
        """Add a clip to its set's tally, and give its sounds from the first number of given codebooks."""
        clip_id = ClipId(f"{tally.name}/{clip.group}", number)
        hearing = Hearing(clip, clip_id, self.panel, speech=tally.sets[0].speech)
        # Against an original, the signal metrics show the codec's own loss, which they otherwise leave out.
        metrics = [*JUDGES, LEVEL] if clip.original is None else None
        tally.scores.rows[FULL][clip_id] = hearing.judges.score(clip.full, metrics=metrics)
        tally.clips_with_text += clip.text is not None
        codes = self._as_received(clip.codes)
        made = tally.scores.add(hearing, self._conditions(clip, codes, tally))

        first = self.keep[0]
        for system in self.systems if self.progression and not self.frame_loss else []:
            if system.starts_from(first) and system.usage.prompt_seconds is None and not system.usage.tokens:
                self._follow_progression(system, hearing, codes[:, :first], tally.scores)
        sounds = {FULL: clip.full} | {name: made[first, name] for name in self._names if (first, name) in made}
        if self.embedder is not None:
            fold = self._folds.setdefault(clip_id.group, len(self._folds) % NUM_FOLDS)
            for name, sound in sounds.items():
                tally.vectors[name, fold].add(self.embedder(sound, self.codec.sampling_rate))
        return sounds if clip.original is None else {ORIGINAL: clip.original} | sounds

    @property
    def _names(self) -> list[str]:
        return [PLAIN, TABLE, *(system.name for system in self.systems)]

    def conditions_in(self, tally: Tally) -> Iterator[tuple[int, str]]:
        """Each number of given codebooks with each system that was scored from it, in the report's order."""
        return ((given, name) for given in self.keep for name in self._names if tally.scores.rows.get((given, name)))

    def _gain_kept(self, system: System, num_given: int, scores: Scores) -> Summaries:
        """Token output's share of the gain of the system that differs only in not going through tokens."""
        wanted = replace(system.usage, tokens=False, only_from=None)
        for other in self.systems:
            if other.gir is system.gir and replace(other.usage, only_from=None) == wanted:
                return scores.share((num_given, system.name), (num_given, PLAIN), (num_given, other.name))
        return {}

    def result(self, tally: Tally, num_given: int, name: str) -> Result:
        """What the report says of one system."""
        scores = tally.scores
        key, plain = (num_given, name), (num_given, PLAIN)
        work_seconds, sound_seconds = np.sum(list(scores.seconds[key].values()), axis=0)
        result = Result(
            set=tally.name,
            given=num_given,
            system=name,
            decoding=None,
            num_codebooks=num_given if name == PLAIN else self.num_codebooks,
            scores=scores.mean(key),
            minus_plain=scores.difference(key, plain),
            minus_table={},
            fad=None,
            accuracy={},
            progression={metric: {} for metric in PROGRESSION_METRICS},
            seconds_per_second=float(work_seconds / sound_seconds),
        )
        if name != PLAIN:
            result.gap_closed = scores.share(key, plain, FULL)
            result.lsd_change = scores.change(key, plain, "lsd")
        if system := next((system for system in self.systems if system.name == name), None):
            choice = system.choice(num_given)
            result.decoding = choice.decoding
            result.num_codebooks = choice.num_codebooks or num_given
            result.minus_table = scores.difference(key, (num_given, TABLE))
            result.minus_first = scores.difference(key, (num_given, self.systems[0].name))
            result.gain_kept = self._gain_kept(system, num_given, scores) if system.usage.tokens else {}
        if num_given == self.keep[0]:
            result.fad = None if math.isnan(fad := tally.fad(name)) else fad
            result.fad_minus_plain = None if name == PLAIN else tally.fad_minus_plain(name)
            result.accuracy = scores.mean((name, ACCURACY))
            for count in range(num_given, self.num_codebooks + 1):
                for metric, mean in scores.mean((name, count)).items():
                    result.progression[metric][str(count)] = mean
        return result
