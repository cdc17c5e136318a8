"""Have every system restore a clip, and score what it makes."""

import hashlib
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from gir_hf.codecs.base import Codec
from gir_hf.core.codebooks import Neighbours
from gir_hf.evaluation.clips import EvaluationSet, Excerpt
from gir_hf.evaluation.mean_table import MeanTable
from gir_hf.evaluation.prompts import NoPrompt
from gir_hf.evaluation.report import FULL, ORIGINAL, PLAIN, TABLE
from gir_hf.evaluation.systems import Checkpoint, play
from gir_hf.metrics.embedders import Embedder
from gir_hf.metrics.frechet import Moments
from gir_hf.metrics.panel import Panel

NUM_FOLDS = 5  # groups of clips; leaving each out in turn gives FAD an interval
PROGRESSION_METRICS = ("lsd", "si_sdr")
Scores = dict[str, float]


@dataclass
class Tally:
    """What one system made of one set, from one number of given codebooks. It holds scores, and no sound."""

    scores: dict[int, Scores] = field(default_factory=dict)  # by the clip's number
    accuracy: list[Scores] = field(default_factory=list)  # by codebook
    progression: dict[str, list[Scores]] = field(default_factory=lambda: defaultdict(list))  # by metric, then K
    folds: list[Moments] = field(default_factory=lambda: [Moments() for _ in range(NUM_FOLDS)])
    work_seconds: float = 0.0
    audio_seconds: float = 0.0


@dataclass
class SetTallies:
    """All that was measured on one set."""

    clip_set: EvaluationSet
    systems: dict[tuple[int, str], Tally] = field(default_factory=lambda: defaultdict(Tally))  # by given and name
    full_decode: Tally = field(default_factory=Tally)  # against the original, or against itself by the judges
    without_prompt: dict[str, dict[int, str]] = field(default_factory=lambda: defaultdict(dict))  # the reasons


@dataclass
class ScoredClip:
    """One clip's scores by given codebooks and system, and its sounds from the first number of given codebooks."""

    scores: dict[tuple[int, str], Scores] = field(default_factory=dict)
    sounds: dict[str, np.ndarray] = field(default_factory=dict)


class _Decoder:
    """Decodes one clip's latents. That is often the slowest step, and systems often agree, so none is done twice."""

    def __init__(self, codec: Codec) -> None:
        self.codec = codec
        self._decoded: dict[bytes, tuple[np.ndarray, float]] = {}

    def __call__(self, latent: Tensor) -> tuple[np.ndarray, float]:
        """The sound, and the seconds that it took."""
        digest = hashlib.sha256(latent.float().cpu().numpy().tobytes()).digest()
        if digest not in self._decoded:
            began = time.perf_counter()
            sound = play(self.codec, latent)
            self._decoded[digest] = sound, time.perf_counter() - began
        return self._decoded[digest]


@dataclass
class Contest:
    """The systems, and what they are measured by.

    FAD, token accuracy and the progression over K are for the first number of given codebooks alone.
    """

    checkpoints: list[Checkpoint]
    keep: list[int]
    table: MeanTable | None
    judges: Panel
    signal_metrics: Panel
    embedder: Embedder | None
    token_noise: float
    progression: bool
    seed: int

    def __post_init__(self) -> None:
        gir = self.checkpoints[0].gir
        self.codec = gir.codec
        self.num_codebooks = gir.num_codebooks
        self._neighbours = Neighbours(gir.model.codebooks) if self.token_noise else None
        self._generator = torch.Generator().manual_seed(self.seed)

    def with_token_noise(self, codes: Tensor) -> Tensor:
        """The codes as the systems get them."""
        if self._neighbours is None:
            return codes
        return self._neighbours.swap(codes, self.token_noise, self._generator)

    @torch.no_grad()
    def score(self, clip: Excerpt, number: int, tallies: SetTallies) -> ScoredClip | None:
        """Add a clip to its set's tallies. `number` is unique among all the sets. None means that it is silent."""
        decoder = _Decoder(self.codec)
        full, _ = decoder(self.codec.codebooks.latent(clip.codes[:, : self.num_codebooks]))
        if clip.original is None and not tallies.clip_set.admits(full):
            return None
        return _Round(self, clip, number, tallies, decoder, full).play()


class _Round:
    """One clip of a contest. The judges hear the original if there is one; the other metrics the full decode."""

    def __init__(
        self, contest: Contest, clip: Excerpt, number: int, tallies: SetTallies, decoder: _Decoder, full: np.ndarray
    ) -> None:
        self.contest = contest
        self.clip = clip
        self.number = number
        self.tallies = tallies
        self.decoder = decoder
        self.full = full
        self.rate = contest.codec.sampling_rate
        speech = tallies.clip_set.speech
        heard = full if clip.original is None else clip.original
        self.judges = contest.judges.against(heard, sampling_rate=self.rate, speech=speech)
        self.measure_against = partial(
            contest.signal_metrics.against, sampling_rate=self.rate, speech=speech, band=clip.band
        )
        self.signal_metrics = self.measure_against(full)
        self.scored = ScoredClip()

    def play(self) -> ScoredClip:
        contest = self.contest
        self._score_full_decode()
        codes = contest.with_token_noise(self.clip.codes[:, : contest.num_codebooks])
        for num_given in contest.keep:
            given = codes[:, :num_given]
            for name, make_latent in self._systems(num_given):
                self._score_system(name, given, make_latent)
        if contest.progression:
            given = codes[:, : contest.keep[0]]
            for system in contest.checkpoints:
                usage = system.usage
                if system.starts_from(contest.keep[0]) and usage.prompt_seconds is None and not usage.tokens:
                    self._follow_progression(system, given)
        return self.scored

    def _keep_sound(self, name: str, sound: np.ndarray, tally: Tally) -> None:
        self.scored.sounds[name] = sound
        if self.contest.embedder is not None:
            tally.folds[self.number % NUM_FOLDS].add(self.contest.embedder(sound, self.rate))

    def _score_full_decode(self) -> None:
        scores = self.judges.score(self.full)
        if self.clip.original is not None:  # the codec's own loss, which the signal metrics otherwise leave out
            scores |= self.measure_against(self.clip.original).score(self.full)
            self.scored.sounds[ORIGINAL] = self.clip.original
        self.tallies.full_decode.scores[self.number] = scores
        self._keep_sound(FULL, self.full, self.tallies.full_decode)

    def _systems(self, num_given: int) -> Iterator[tuple[str, Callable[[Tensor], Tensor]]]:
        """Each system's name, and its way from the given codes to the decoder's input."""
        yield PLAIN, self.contest.codec.codebooks.latent
        if self.contest.table is not None:
            yield TABLE, self.contest.table.latent
        for system in self.contest.checkpoints:
            if not system.starts_from(num_given):
                continue
            try:
                restoration = system.prepare(self.clip, num_given, self.contest.seed)
            except NoPrompt as reason:
                self.tallies.without_prompt[system.name][self.number] = str(reason)
            else:
                yield system.name, partial(system.latent, restoration)

    def _score_system(self, name: str, given: Tensor, make_latent: Callable[[Tensor], Tensor]) -> None:
        num_given = given.shape[1]
        began = time.perf_counter()
        latent = make_latent(given)
        latent.cpu()  # a GPU has then finished
        predicting_seconds = time.perf_counter() - began
        sound, decoding_seconds = self.decoder(latent)
        scores = self.signal_metrics.score(sound) | self.judges.score(sound)
        self.scored.scores[num_given, name] = scores
        tally = self.tallies.systems[num_given, name]
        tally.scores[self.number] = scores
        tally.work_seconds += predicting_seconds + decoding_seconds
        tally.audio_seconds += len(sound) / self.rate
        if num_given == self.contest.keep[0]:
            self._keep_sound(name, sound, tally)

    def _follow_progression(self, system: Checkpoint, given: Tensor) -> None:
        """Restore all the codebooks, for each one's accuracy and for the sound at every K on the way."""
        num_given = given.shape[1]
        total = self.contest.num_codebooks
        tally = self.tallies.systems[num_given, system.name]
        request = replace(system.choice(num_given), num_codebooks=total, seed=self.contest.seed)
        predicted = system.gir.prepare(num_given, request).complete(given).codes
        hits = (predicted == self.clip.codes[:, num_given:total]).float().mean(dim=(0, 2))
        tally.accuracy.append({str(number): hit for number, hit in enumerate(hits.tolist(), num_given + 1)})
        scores = {}
        for count in range(num_given, total + 1):
            latent = system.gir.prepare(num_given, replace(request, num_codebooks=count)).latent(given)
            sound, _ = self.decoder(latent)
            scores[str(count)] = self.signal_metrics.score(sound, metrics=PROGRESSION_METRICS)
        for metric in PROGRESSION_METRICS:
            tally.progression[metric].append({count: found[metric] for count, found in scores.items()})
