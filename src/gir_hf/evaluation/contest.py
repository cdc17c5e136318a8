"""Have every system of a report restore the sets' clips, and sum up what they scored."""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from gir_hf.core.codebooks import Neighbours
from gir_hf.core.codes import MISSING
from gir_hf.core.errors import GIRError, option
from gir_hf.core.locations import HubOptions
from gir_hf.core.statistics import Summary, half_width
from gir_hf.data.opening import open_corpus
from gir_hf.evaluation.clips import EvaluationSet, NoPrompt, open_sets
from gir_hf.evaluation.report import FULL, ORIGINAL, PLAIN, POOLED, TABLE, Result, SetRecord, Summaries
from gir_hf.evaluation.scoring import ClipId, Condition, Hearing, Scores
from gir_hf.evaluation.systems import MeanTable, System, Usage, open_systems, play_plain
from gir_hf.evaluation.verdict import counted
from gir_hf.metrics.embedders import DEFAULT_EMBEDDER, Embedder, load_embedder
from gir_hf.metrics.frechet import Moments, frechet
from gir_hf.metrics.judges import language_code
from gir_hf.metrics.panel import Panel
from gir_hf.metrics.registry import JUDGES, LEVEL, SIGNAL_METRICS, choose_judges

NUM_FOLDS = 5  # of a set's groups; leaving each out in turn gives FAD an interval
PROGRESSION_METRICS = ("lsd", "si_sdr")
ACCURACY = "accuracy"
LONGEST_CLIP = 600  # seconds


@dataclass(frozen=True)
class Protocol:
    """How to evaluate. Each field is the flag of `gir evaluate` of the same name."""

    data: Sequence[str] = ()
    speech: Sequence[str] = ()
    column: str | None = None
    language: str | None = None
    table_data: Sequence[str] = ()
    baseline: str | None = None
    keep: Sequence[int] = (1,)
    codebooks: int | None = None
    decoding: str | None = None
    clips: int = 500
    seconds: float = 10.0
    seed: int = 42
    judges: Sequence[str] = JUDGES
    embedder: str = DEFAULT_EMBEDDER
    token_noise: float = 0.0
    frame_loss: float = 0.0
    progression: bool = True
    examples: int = 2

    def __post_init__(self) -> None:
        for name, share in (("token_noise", self.token_noise), ("frame_loss", self.frame_loss)):
            if not 0 <= share <= 1:
                raise GIRError(f"{option(name)} is a share from 0 to 1, not {share:g}.")
        if not 0 < self.seconds <= LONGEST_CLIP:
            raise GIRError(f"{option('seconds')} is above 0 and at most {LONGEST_CLIP}, not {self.seconds:g}.")
        choose_judges(self.judges)
        language_code(self.language)

    def load_embedder(self, hub: HubOptions, device: torch.device | None = None) -> Embedder | None:
        """FAD's network, if one is wanted."""
        try:
            return None if self.embedder == "none" else load_embedder(self.embedder, device, **hub)
        except GIRError as error:
            raise GIRError(f"{error} To leave FAD out, pass --embedder none.") from None


def _check_systems(systems: list[System], keep: list[int], frame_loss: float) -> None:
    most = systems[0].gir.num_codebooks - (0 if frame_loss else 1)
    if max(keep) > most:
        raise GIRError(f"{option('keep')} {max(keep)} leaves nothing to predict. Choose 1 to {most}.")
    for system in systems:
        if unknown := set(system.usage.only_from or ()) - set(keep):
            raise GIRError(f"{system.name} starts from {min(unknown)} codebooks. Add that to {option('keep')}.")
        if frame_loss and system.usage.tokens:
            raise GIRError(f"{option('frame_loss')} is for waveforms. Leave out {system.name}.")
        for num_given in filter(system.starts_from, keep):
            system.choice(num_given)


def lose_frames(codes: Tensor, lost: Tensor) -> Tensor:
    """Codes of (1, codebooks, frames), without the frames that `lost` marks. The first always arrives."""
    damaged = codes.masked_fill(lost.to(codes.device), MISSING)
    damaged[:, :, 0] = codes[:, :, 0]
    return damaged


class Contest:
    """The systems, the sets, and all that was measured. Whatever is wrong is refused before any clip is scored.

    FAD, token accuracy and the progression over K are for the first number of given codebooks alone. The keys of
    `scores` are `FULL`, (given, system), (system, K) for the progression, and (system, `ACCURACY`).
    """

    def __init__(
        self, models: Sequence[str], protocol: Protocol, loading: Mapping[str, object], hub: HubOptions
    ) -> None:
        self.protocol = protocol
        self.keep = list(dict.fromkeys(protocol.keep))
        self.systems = open_systems(
            models, protocol.decoding, protocol.codebooks, baseline=protocol.baseline, **loading
        )
        _check_systems(self.systems, self.keep, protocol.frame_loss)
        names = [PLAIN, TABLE, *(system.name for system in self.systems)]
        self.keys = [(num_given, name) for num_given in self.keep for name in names]  # in the report's order
        gir = self.systems[0].gir
        self.codec = codec = gir.codec
        self.num_codebooks = gir.num_codebooks

        drawing = {"clips": protocol.clips, "seconds": protocol.seconds, "seed": protocol.seed, "text": True}
        self.sets = open_sets(protocol.data, protocol.speech, codec, gir.num_codebooks, protocol.column, hub, **drawing)
        corpora = [open_corpus(name, column=protocol.column, codec=codec, **hub) for name in protocol.table_data]
        corpora = corpora or [clip_set.corpus for clip_set in self.sets if clip_set.corpus]
        self._table = MeanTable(corpora, gir) if corpora else None
        self.embedder = protocol.load_embedder(hub, codec.device)
        metrics = [*choose_judges(protocol.judges), LEVEL, *SIGNAL_METRICS]
        speech = any(clip_set.speech for clip_set in self.sets)
        self.panel = Panel(metrics, speech=speech, language=protocol.language, device=str(codec.device), **hub)

        self._neighbours = Neighbours(gir.model.codebooks) if protocol.token_noise else None
        self._generator = torch.Generator().manual_seed(protocol.seed)
        self._folds: dict[tuple[str, str], int] = {}  # by set and group
        self.scores = Scores()
        self.vectors: dict[tuple[str, str, int], Moments] = defaultdict(Moments)  # by set, sound and fold
        self.without_prompt: dict[tuple[str, str], list[str]] = defaultdict(list)  # by set and system, the reasons
        self.with_text: set[ClipId] = set()

    def _as_received(self, codes: Tensor) -> Tensor:
        if self._neighbours is not None:
            codes = self._neighbours.swap(codes, self.protocol.token_noise, self._generator)
        if share := self.protocol.frame_loss:
            codes = lose_frames(codes, torch.rand(codes.shape[2], generator=self._generator) < share)
        return codes

    def _conditions(self, hearing: Hearing, codes: Tensor) -> dict[Hashable, Condition]:
        conditions: dict[Hashable, Condition] = {}
        for count in self.keep:
            conditions[count, PLAIN] = partial(play_plain, self.codec, codes[:, :count])
            if self._table is not None and count < self.num_codebooks:
                conditions[count, TABLE] = partial(self._table.restore, codes[:, :count])
        for system in self.systems:
            try:
                prompt = system.prompt(hearing.clip)
            except NoPrompt as reason:
                self.without_prompt[hearing.id.set_name, system.name].append(str(reason))
                continue
            for count in filter(system.starts_from, self.keep):
                conditions[count, system.name] = partial(system.restore, codes[:, :count], prompt, self.protocol.seed)
        return conditions

    def _follow_progression(self, system: System, hearing: Hearing, given: Tensor) -> None:
        """Restore all the codebooks, for each one's accuracy and for the sound at every K on the way."""
        num_given = given.shape[1]
        decoding = system.choice(num_given).decoding
        whole = replace(system, usage=Usage(decoding, self.num_codebooks))
        predicted = whole.choice(num_given, seed=self.protocol.seed).complete(given).codes
        true = hearing.clip.codes[:, num_given : num_given + predicted.shape[1]]  # a refiner follows one codebook
        hits = (predicted == true).float().mean(dim=(0, 2)).tolist()
        self.scores.rows[system.name, ACCURACY][hearing.id] = {str(k): hit for k, hit in enumerate(hits, num_given + 1)}
        for count in range(num_given, num_given + len(hits) + 1):
            step = replace(system, usage=Usage(decoding, count))
            condition = partial(step.restore, given, seed=self.protocol.seed)
            self.scores.add(hearing, {(system.name, count): condition}, PROGRESSION_METRICS)

    def score(self, hearing: Hearing) -> dict[str, np.ndarray]:
        """Score a clip, and give its sounds from the first number of given codebooks."""
        clip = hearing.clip
        # Against an original, the signal metrics show the codec's own loss, which they otherwise leave out.
        metrics = [*JUDGES, LEVEL] if clip.original is None else None
        self.scores.rows[FULL][hearing.id] = hearing.judges.score(clip.full, metrics=metrics)
        if clip.text is not None:
            self.with_text.add(hearing.id)
        codes = self._as_received(clip.codes)
        made = self.scores.add(hearing, self._conditions(hearing, codes))

        first = self.keep[0]
        for system in self.systems if self.protocol.progression and not self.protocol.frame_loss else []:
            if system.starts_from(first) and system.usage.prompt_seconds is None and not system.usage.tokens:
                self._follow_progression(system, hearing, codes[:, :first])
        sounds = {FULL: clip.full} | {key[1]: made[key] for key in self.keys if key[0] == first and key in made}
        if self.embedder is not None:
            fold = self._folds.setdefault(hearing.id[:2], len(self._folds) % NUM_FOLDS)
            for name, sound in sounds.items():
                self.vectors[hearing.id.set_name, name, fold] += Moments.of(
                    self.embedder(sound, self.codec.sampling_rate)
                )
        return sounds if clip.original is None else {ORIGINAL: clip.original} | sounds


class Part:
    """What a report says of one set, or of several that are pooled."""

    def __init__(self, contest: Contest, sets: list[EvaluationSet]) -> None:
        self.contest = contest
        self.sets = sets
        self.name = sets[0].name if len(sets) == 1 else POOLED
        self.scores = contest.scores.on(self.name) if len(sets) == 1 else contest.scores
        self.clips = list(self.scores.rows[FULL])
        if not self.clips and sets[0].num_silent:
            raise GIRError(f"Every clip that was drawn from {self.name} is silent. Give audio with sound in it.")
        if not self.clips:
            raise GIRError(f"No clip of {self.name} could be read. {' '.join(sets[0].skipped[:3])}")

    def _moments(self, sound: str, folds: Iterable[int] = range(NUM_FOLDS)) -> Moments:
        return sum((self.contest.vectors[one.name, sound, fold] for fold in folds for one in self.sets), Moments())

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

    def warnings(self) -> Iterator[str]:
        """Of files and clips that were left out, and of a FAD on too little sound."""
        yield from self.sets[0].warnings() if len(self.sets) == 1 else []
        for (name, system), reasons in self.contest.without_prompt.items():
            if name == self.name:
                yield f"{system} has no voice prompt for {counted(len(reasons), 'clip')} of {name}. {reasons[0]}"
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
                "clips_with_text": len(self.contest.with_text.intersection(self.clips)),
                "interval_over": counted(num_groups, self.sets[0].grouped_by) if len(self.sets) == 1 else None,
                "fad_vectors": self._moments(FULL).count,
                "judged_against": " or ".join(sorted(references, reverse=True)),
                "full_decode": {name: full[name] for name in full if name not in SIGNAL_METRICS},
                "codec_against_original": {name: full[name] for name in full if name in SIGNAL_METRICS},
            }
        )

    def _gain_kept(self, system: System, num_given: int) -> Summaries:
        """Token output's share of the gain of the system that differs only in not going through tokens."""
        wanted = replace(system.usage, tokens=False, only_from=None)
        for other in self.contest.systems:
            if other.gir is system.gir and replace(other.usage, only_from=None) == wanted:
                return self.scores.share((num_given, system.name), (num_given, PLAIN), (num_given, other.name))
        return {}

    def result(self, num_given: int, name: str) -> Result:
        """What the report says of one system."""
        scores = self.scores
        key, plain = (num_given, name), (num_given, PLAIN)
        work_seconds, sound_seconds = np.sum([self.contest.scores.seconds[key][clip] for clip in scores.rows[key]], 0)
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
        if system := next((system for system in self.contest.systems if system.name == name), None):
            choice = system.choice(num_given)
            result.decoding = choice.decoding
            result.num_codebooks = choice.num_codebooks
            result.minus_table = scores.difference(key, (num_given, TABLE))
            result.minus_first = scores.difference(key, (num_given, self.contest.systems[0].name))
            result.gain_kept = self._gain_kept(system, num_given) if system.usage.tokens else {}
        if num_given == self.contest.keep[0]:
            result.fad = None if math.isnan(fad := self._fad(name)) else fad
            result.fad_minus_plain = None if name == PLAIN else self._fad_minus_plain(name)
            result.accuracy = scores.mean((name, ACCURACY))
            for count in range(num_given, self.contest.num_codebooks + 1):
                for metric, mean in scores.mean((name, count)).items():
                    result.progression[metric][str(count)] = mean
        return result
