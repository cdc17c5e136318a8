"""Sum up what a contest scored, as a report gives it."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from gir_hf.core.errors import GIRError
from gir_hf.core.statistics import Summary, half_width
from gir_hf.evaluation.clips import EvaluationSet
from gir_hf.evaluation.contest import ACCURACY, NUM_FOLDS, PROGRESSION_METRICS, Contest
from gir_hf.evaluation.report import FULL, ORIGINAL, PLAIN, POOLED, TABLE, Result, SetRecord, Summaries
from gir_hf.evaluation.systems import Entrant
from gir_hf.evaluation.tally import Tally
from gir_hf.evaluation.verdict import counted
from gir_hf.metrics.frechet import Moments, frechet
from gir_hf.metrics.registry import SIGNAL_METRICS


class Part:
    """What a report says of one set, or of several that are pooled."""

    def __init__(self, contest: Contest, tally: Tally, sets: list[EvaluationSet]) -> None:
        self.contest = contest
        self.tally = tally
        self.sets = sets
        self.name = sets[0].name if len(sets) == 1 else POOLED
        self.scores = tally.scores.on(self.name) if len(sets) == 1 else tally.scores
        self.clips = list(self.scores.rows[FULL])
        if not self.clips and sets[0].num_silent:
            raise GIRError(f"Every clip that was drawn from {self.name} is silent. Give audio with sound in it.")
        if not self.clips:
            raise GIRError(f"No clip of {self.name} could be read. {' '.join(sets[0].skipped[:3])}")

    def _moments(self, sound: str, folds: Iterable[int] = range(NUM_FOLDS)) -> Moments:
        return sum((self.tally.vectors[one.name, sound, fold] for fold in folds for one in self.sets), Moments())

    def _fad(self, system: str, without: int | None = None) -> float:
        """FAD is biased by the number of vectors, so a system that left clips out gets none."""
        folds = [fold for fold in range(NUM_FOLDS) if fold != without]
        own, full = self._moments(system, folds), self._moments(FULL, folds)
        return frechet(own, full) if own.count == full.count else math.nan

    def _fad_minus_plain(self, system: str) -> Summary | None:
        """The paired difference, with a jackknife's interval over the folds."""
        difference = self._fad(system) - self._fad(PLAIN)
        if math.isnan(difference):
            return None
        folds = [fold for fold in range(NUM_FOLDS) if self._moments(FULL, [fold]).count]
        replicates = [self._fad(system, fold) - self._fad(PLAIN, fold) for fold in folds]
        interval = half_width(math.sqrt((len(folds) - 1) * np.var(replicates)), len(folds))
        return Summary(mean=difference, interval=None if math.isnan(interval) else interval, count=len(self.clips))

    def without_prompt(self, system: str) -> list[str]:
        """For each clip that a system left out, why it had no prompt."""
        return [reason for clip in self.clips if (reason := self.tally.clips[clip].without_prompt.get(system))]

    def warnings(self) -> Iterator[str]:
        """Of files and clips that were left out, and of a FAD on too little sound."""
        yield from self.sets[0].warnings() if len(self.sets) == 1 else []
        for system, *_ in self.contest.entrants if len(self.sets) == 1 else []:
            if reasons := self.without_prompt(system):
                yield f"{system} has no voice prompt for {counted(len(reasons), 'clip')} of {self.name}. {reasons[0]}"
        if self.contest.embedder is not None and (too_few := self._moments(FULL).warning):
            yield f"{self.name}: {too_few}"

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
                "clips_with_text": sum(self.tally.clips[clip].has_text for clip in self.clips),
                "interval_over": counted(num_groups, self.sets[0].grouped_by) if len(self.sets) == 1 else None,
                "fad_vectors": self._moments(FULL).count,
                "judged_against": " or ".join(sorted(references, reverse=True)),
                "full_decode": {name: full[name] for name in full if name not in SIGNAL_METRICS},
                "codec_against_original": {name: full[name] for name in full if name in SIGNAL_METRICS},
            }
        )

    def _gain_kept(self, system: Entrant, num_given: int) -> Summaries:
        """Token output's share of the gain of the system that differs only in not going through tokens."""
        wanted = replace(system.usage, tokens=False, only_from=None)
        for other in self.contest.entrants:
            if other.source == system.source and replace(other.usage, only_from=None) == wanted:
                return self.scores.share((num_given, system.name), (num_given, PLAIN), (num_given, other.name))
        return {}

    def result(self, num_given: int, name: str) -> Result:
        """What the report says of one system."""
        scores = self.scores
        key, plain = (num_given, name), (num_given, PLAIN)
        work_seconds, sound_seconds = np.sum([self.tally.scores.seconds[key][clip] for clip in scores.rows[key]], 0)
        result = Result(
            set=self.name,
            given=num_given,
            system=name,
            decoding=None,
            num_codebooks=num_given if name == PLAIN else self.contest.num_codebooks,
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
        if system := next((system for system in self.contest.entrants if system.name == name), None):
            result.decoding, result.num_codebooks = self.contest.choices[key]
            result.minus_table = scores.difference(key, (num_given, TABLE))
            result.minus_first = scores.difference(key, (num_given, self.contest.entrants[0].name))
            result.gain_kept = self._gain_kept(system, num_given) if system.usage.tokens else {}
        if num_given == self.contest.keep[0]:
            result.fad = None if math.isnan(fad := self._fad(name)) else fad
            result.fad_minus_plain = None if name == PLAIN else self._fad_minus_plain(name)
            result.accuracy = scores.mean((name, ACCURACY))
            for count in range(num_given, self.contest.num_codebooks + 1):
                for metric, mean in scores.mean((name, count)).items():
                    result.progression[metric][str(count)] = mean
        return result
