"""The one loop that restores and scores. Reports, calibration and training's sound check all run it."""

import time
from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import torch

from gir_hf.core.statistics import Summary
from gir_hf.evaluation.clips import EvaluationSet, Excerpt
from gir_hf.evaluation.report import Summaries
from gir_hf.evaluation.verdict import BETTER, direction, merit
from gir_hf.metrics.panel import Panel, Reference
from gir_hf.metrics.registry import JUDGES, SIGNAL_METRICS

Condition = Callable[[], np.ndarray]  # makes one clip's mono sound, in one of the ways that are compared
Row = dict[str, float]  # by metric


class ClipId(NamedTuple):
    """Tells a clip from all others, in any set."""

    set_name: str
    group: str
    number: int


class Hearing:
    """One clip before a panel. The judges compare with its reference, and the paper's metrics with its full decode."""

    def __init__(self, clip: Excerpt, clip_id: ClipId, panel: Panel, *, speech: bool) -> None:
        self.clip = clip
        self.id = clip_id
        self._against = partial(panel.against, sampling_rate=clip.codec.sampling_rate, speech=speech, band=clip.band)
        self.judges = self._against(clip.reference, text=clip.text)
        self.metrics = list(self.judges.scorers)

    @cached_property
    def _formulas(self) -> Reference:
        return self._against(self.clip.full)

    def score(self, sound: np.ndarray, metrics: Collection[str]) -> Row:
        """Score a sound by those of `metrics` that apply to the clip."""
        row = self.judges.score(sound, metrics=[name for name in metrics if name not in SIGNAL_METRICS])
        if formulas := [name for name in metrics if name in SIGNAL_METRICS]:
            row |= self._formulas.score(sound, metrics=formulas)
        return row


def hearings(clip_set: EvaluationSet, panel: Panel) -> Iterator[Hearing]:
    """A set's clips, one at a time."""
    for number, clip in enumerate(clip_set.read()):
        yield Hearing(clip, ClipId(clip_set.name, clip.group, number), panel, speech=clip_set.speech)


def _groups(clips: list[ClipId]) -> list[str]:
    return [f"{clip.set_name}/{clip.group}" for clip in clips]


class Scores:
    """What each condition scored on each clip. Differences and shares are paired, and intervals are over groups."""

    def __init__(self) -> None:
        self.rows: dict[Hashable, dict[ClipId, Row]] = defaultdict(dict)
        self.seconds: dict[Hashable, dict[ClipId, tuple[float, float]]] = defaultdict(dict)  # of work and of sound

    @torch.no_grad()
    def add(
        self, hearing: Hearing, conditions: Mapping[Hashable, Condition], metrics: Collection[str] | None = None
    ) -> dict[Hashable, np.ndarray]:
        """Play one clip in each condition that still lacks a score, and score it. Gives the sounds that were made."""
        wanted = [name for name in hearing.metrics if metrics is None or name in metrics]
        sounds = {}
        for key, play in conditions.items():
            row = self.rows[key].get(hearing.id, {})
            if lacking := [name for name in wanted if name not in row]:
                began = time.perf_counter()
                sound = sounds[key] = play()
                duration = len(sound) / hearing.clip.codec.sampling_rate
                self.seconds[key][hearing.id] = (time.perf_counter() - began, duration)
                self.rows[key][hearing.id] = row | hearing.score(sound, lacking)
        return sounds

    def update(self, other: "Scores") -> None:
        """Take in the scores of other clips. The clips stay in one order, whoever scored them."""
        for key, rows in other.rows.items():
            joined = self.rows[key] | rows
            self.rows[key] = {clip: joined[clip] for clip in sorted(joined, key=lambda one: (one.set_name, one.number))}
        for key, seconds in other.seconds.items():
            self.seconds[key] |= seconds

    def on(self, set_name: str) -> "Scores":
        """The scores of one set."""
        part = Scores()
        for key, rows in self.rows.items():
            part.rows[key] = {clip: row for clip, row in rows.items() if clip.set_name == set_name}
        return part

    def _paired(self, *keys: Hashable) -> dict[str, tuple[np.ndarray, list[str]]]:
        """By metric, the scores on the clips that all the conditions have, as (conditions, clips), and their groups."""
        tables = [self.rows.get(key, {}) for key in keys]
        paired = {}
        for metric in dict.fromkeys(name for row in tables[0].values() for name in row):
            if clips := [clip for clip in tables[0] if all(metric in table.get(clip, ()) for table in tables)]:
                paired[metric] = np.array([[table[clip][metric] for clip in clips] for table in tables]), _groups(clips)
        return paired

    def mean(self, key: Hashable) -> Summaries:
        """A condition's mean by each metric."""
        return {metric: Summary.of(own, groups) for metric, ((own,), groups) in self._paired(key).items()}

    def difference(self, key: Hashable, base: Hashable) -> Summaries:
        """A condition less another, by each metric that both have."""
        paired = self._paired(key, base) if key != base else {}
        return {metric: Summary.of(own - other, groups) for metric, ((own, other), groups) in paired.items()}

    def change(self, key: Hashable, base: Hashable, metric: str) -> Summary:
        """The difference in one metric, as a share of the base's score."""
        (own, other), groups = self._paired(key, base)[metric]
        return Summary.ratio(own - other, other, groups)

    def share(self, key: Hashable, start: Hashable, goal: Hashable) -> Summaries:
        """By each judge, how much of the way from `start` to `goal` was gone. Undefined unless `goal` is better."""
        shares = {}
        for metric, ((own, first, last), groups) in self._paired(key, start, goal).items():
            if metric in JUDGES:
                is_gap = direction(metric, Summary.of(last - first, groups)) == BETTER
                undefined = Summary(mean=None, interval=None, count=len(groups))
                shares[metric] = Summary.ratio(own - first, last - first, groups) if is_gap else undefined
        return shares

    def merit(self, key: Hashable, base: Hashable) -> Summary:
        """The gain over `base` by all the metrics together, in units of their margins."""
        own, other = self.rows[key], self.rows[base]
        clips = [clip for clip in own if clip in other]
        gains = []
        for clip in clips:
            shared = [name for name in own[clip] if name in other[clip]]
            gains.append(merit({name: own[clip][name] - other[clip][name] for name in shared}))
        return Summary.of(gains, _groups(clips))
