"""Turn the scores of clips into a report's means, paired differences and shares."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import stdtrit

from gir_hf.evaluation import rule
from gir_hf.evaluation.report import FULL, ORIGINAL, PLAIN, TABLE, Result, SetRecord, Summaries, Summary
from gir_hf.evaluation.scoring import PROGRESSION_METRICS, Contest, Scores, SetTallies, Tally
from gir_hf.evaluation.systems import Checkpoint
from gir_hf.metrics.frechet import Moments, frechet
from gir_hf.metrics.registry import JUDGES, METRICS, SIGNAL_METRICS


def summarise(rows: Iterable[Scores]) -> Summaries:
    """The mean of each key, over the rows that have it."""
    columns: dict[str, list[float]] = {}
    for row in rows:
        for key, value in row.items():
            columns.setdefault(key, []).append(value)
    return {key: Summary.of(values) for key, values in columns.items()}


def subtract(scores: Scores, base: Scores) -> Scores:
    """One clip's differences, in the metrics that both have."""
    return {metric: value - base[metric] for metric, value in scores.items() if metric in base}


def ratio_of_means(numerators: Sequence[float], denominators: Sequence[float]) -> Summary:
    """The ratio of two paired means, with its interval by the delta method."""
    pairs = np.array([numerators, denominators], dtype=float)
    above, below = pairs[:, np.isfinite(pairs).all(axis=0)]
    if not below.sum():
        return Summary(mean=None, interval=None, count=len(below))
    ratio = float(above.sum() / below.sum())
    residuals = Summary.of(((above - ratio * below) / below.mean()).tolist())
    return Summary(mean=ratio, interval=residuals.interval, count=len(below))


def _paired(tallies: Sequence[Tally], metric: str) -> list[list[float]]:
    """For each tally, its scores on the clips that all of them have."""
    numbers = [n for n in tallies[0].scores if all(metric in tally.scores.get(n, ()) for tally in tallies)]
    return [[tally.scores[number][metric] for number in numbers] for tally in tallies]


def _differences(tally: Tally, base: Tally | None) -> Summaries:
    if base is None or base is tally:
        return {}
    return summarise(subtract(scores, base.scores[n]) for n, scores in tally.scores.items() if n in base.scores)


def _shares(tally: Tally, plain: Tally, goal: Tally) -> Summaries:
    """By each judge, how much of the way from `plain` to `goal` was gone. Undefined unless `goal` is clearly better."""
    shares = {}
    for judge in JUDGES:
        own, start, end = map(np.array, _paired([tally, plain, goal], judge))
        if not len(own):
            continue
        if rule.direction(judge, Summary.of((end - start).tolist())) == rule.BETTER:
            shares[judge] = ratio_of_means((own - start).tolist(), (end - start).tolist())
        else:
            shares[judge] = Summary(mean=None, interval=None, count=len(own))
    return shares


def _lsd_change(tally: Tally, plain: Tally) -> Summary:
    own, start = _paired([tally, plain], "lsd")
    return ratio_of_means(np.subtract(own, start).tolist(), start)


def _fad(tally: Tally, reference: Tally, without: int | None = None) -> float:
    """FAD is biased by the number of vectors, so a system that left clips out gets none."""
    own, full = (Moments.merge(f for i, f in enumerate(t.folds) if i != without) for t in (tally, reference))
    return frechet(own, full) if own.count == full.count else math.nan


def _fad_difference(tally: Tally, plain: Tally, reference: Tally) -> Summary | None:
    """The paired difference in FAD. Its interval is a jackknife's, over groups of clips."""
    difference = _fad(tally, reference) - _fad(plain, reference)
    if math.isnan(difference):
        return None
    folds = [index for index, fold in enumerate(reference.folds) if fold.count]
    replicates = [_fad(tally, reference, fold) - _fad(plain, reference, fold) for fold in folds]
    freedom = len(folds) - 1
    interval = float(stdtrit(freedom, 0.975) * np.sqrt(freedom * np.var(replicates)))
    return Summary(mean=difference, interval=None if math.isnan(interval) else interval, count=len(tally.scores))


def _pool(tallies: Sequence[Tally]) -> Tally:
    return Tally(
        scores={number: scores for tally in tallies for number, scores in tally.scores.items()},
        accuracy=[row for tally in tallies for row in tally.accuracy],
        progression={m: [row for tally in tallies for row in tally.progression[m]] for m in PROGRESSION_METRICS},
        folds=[Moments.merge(folds) for folds in zip(*(tally.folds for tally in tallies), strict=True)],
        work_seconds=sum(tally.work_seconds for tally in tallies),
        audio_seconds=sum(tally.audio_seconds for tally in tallies),
    )


class SetSummary:
    """The report's part on one set, or on several that are pooled under `name`."""

    def __init__(self, name: str, parts: Sequence[SetTallies], contest: Contest) -> None:
        self.name = name
        self.parts = parts
        self.contest = contest
        self.full_decode = _pool([part.full_decode for part in parts])

    @property
    def vectors(self) -> Moments:
        """The reference's embeddings for FAD."""
        return Moments.merge(self.full_decode.folds)

    def record(self) -> SetRecord:
        """What the set held, and how its full decode scored."""
        sets = [part.clip_set for part in self.parts]
        references = {ORIGINAL if clip_set.corpus is None else FULL for clip_set in sets}
        scores = summarise(self.full_decode.scores.values())
        return SetRecord.model_validate(
            {
                "name": self.name,
                "clips": len(self.full_decode.scores),
                "available_clips": sum(clip_set.num_available for clip_set in sets),
                "silent_clips": sum(clip_set.num_silent for clip_set in sets),
                "fad_vectors": self.vectors.count,
                "judged_against": " or ".join(sorted(references, reverse=True)),
                "full_decode": {name: scores[name] for name in JUDGES if name in scores},
                "codec_against_original": {name: scores[name] for name in SIGNAL_METRICS if name in scores},
            }
        )

    def results(self) -> Iterator[Result]:
        """One for each number of given codebooks and each system that was scored from it."""
        names = [PLAIN, TABLE, *(system.name for system in self.contest.checkpoints)]
        for num_given in self.contest.keep:
            tallies = {}
            for name in names:
                if found := [part.systems[num_given, name] for part in self.parts if (num_given, name) in part.systems]:
                    tallies[name] = _pool(found)
            for name in tallies:
                yield self._result(num_given, name, tallies)

    def _waveform_of(self, system: Checkpoint, tallies: dict[str, Tally]) -> Tally | None:
        """The tally of the system that differs from this one only in not going through tokens."""
        wanted = replace(system.usage, tokens=False, only_from=None)
        for other in self.contest.checkpoints:
            if other.gir is system.gir and replace(other.usage, only_from=None) == wanted and other.name in tallies:
                return tallies[other.name]
        return None

    def _result(self, num_given: int, name: str, tallies: dict[str, Tally]) -> Result:
        tally = tallies[name]
        plain = tallies[PLAIN]
        scores = summarise(tally.scores.values())
        fad = _fad(tally, self.full_decode)
        result = Result(
            set=self.name,
            given=num_given,
            system=name,
            decoding=None,
            num_codebooks=num_given if name == PLAIN else self.contest.num_codebooks,
            scores={metric: scores[metric] for metric in METRICS if metric in scores},
            minus_plain=_differences(tally, plain),
            minus_table={},
            fad=None if math.isnan(fad) else fad,
            accuracy=summarise(tally.accuracy),
            progression={metric: summarise(tally.progression[metric]) for metric in PROGRESSION_METRICS},
            seconds_per_second=tally.work_seconds / tally.audio_seconds,
        )
        if name != PLAIN:
            result.gap_closed = _shares(tally, plain, self.full_decode)
            result.lsd_change = _lsd_change(tally, plain)
            result.fad_minus_plain = _fad_difference(tally, plain, self.full_decode)
        for system in self.contest.checkpoints:
            if system.name == name:
                choice = system.choice(num_given)
                result.decoding = choice.decoding
                result.num_codebooks = choice.num_codebooks or num_given
                result.minus_table = _differences(tally, tallies.get(TABLE))
                result.minus_first = _differences(tally, tallies.get(self.contest.checkpoints[0].name))
                if system.usage.tokens and (waveform := self._waveform_of(system, tallies)):
                    result.gain_kept = _shares(tally, plain, waveform)
        return result
