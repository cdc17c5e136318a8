"""Score every system on every clip, keeping only running sums."""

import math
import time
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gir_hf.core.codebooks import Neighbours
from gir_hf.core.statistics import Mean
from gir_hf.core.windows import run_whole
from gir_hf.evaluation.clips import EvaluationSet, Excerpt
from gir_hf.evaluation.systems import PLAIN, TABLE, Checkpoint, MeanTable
from gir_hf.metrics import lsd, pesq, si_sdr, stoi
from gir_hf.metrics.embedders import Embedder
from gir_hf.metrics.frechet import Moments, frechet
from gir_hf.models.base import Completion

POOLED, FULL = "pooled", "full decode"
METRICS = ("lsd", "si_sdr", "stoi", "pesq")


@dataclass
class Tally:
    """One system, from one number of given codebooks, on one set."""

    means: dict[tuple[str, Any], Mean] = field(default_factory=lambda: defaultdict(Mean))
    vectors: Moments = field(default_factory=Moments)
    work_seconds: float = 0.0
    audio_seconds: float = 0.0

    def group(self, kind: str) -> dict[str, Any]:
        return {str(key): mean.summary() for (found, key), mean in self.means.items() if found == kind}


@dataclass
class Scorer:
    """FAD, token accuracy and the progression over K are for the first number of given codebooks alone."""

    checkpoints: list[Checkpoint]
    keep: list[int]
    table: MeanTable | None
    embedder: Embedder | None
    token_noise: float
    seed: int

    def __post_init__(self) -> None:
        self.gir = self.checkpoints[0].gir
        self.codec, self.rate, self.count = self.gir.codec, self.gir.sampling_rate, self.gir.num_codebooks
        self.bases = {"minus_plain": PLAIN, "minus_table": TABLE, "minus_first": self.checkpoints[0].name}
        self.neighbours = Neighbours(self.gir.model.codebooks) if self.token_noise else None
        self.generator = torch.Generator().manual_seed(self.seed)
        self.tallies: dict[tuple[str, int, str], Tally] = defaultdict(Tally)
        self.references: dict[str, Tally] = defaultdict(Tally)

    def _sound(self, latent: Tensor) -> np.ndarray:
        return run_whole(self.codec.decoder(), [latent])[0].cpu().numpy()

    def _scores(self, sound: np.ndarray, reference: np.ndarray, band: float, speech: bool) -> dict[str, float]:
        scores = {"lsd": lsd(sound, reference, band=band), "si_sdr": si_sdr(sound, reference)}
        if speech:
            scores["stoi"] = stoi(sound, reference, sampling_rate=self.rate)
            scores["pesq"] = pesq(sound, reference, sampling_rate=self.rate)
        return scores

    def _predict(self, system: Checkpoint, given: Tensor, count: int | None = None) -> Completion:
        plan = system.plan(given.shape[1], self.seed)
        return system.gir.model.complete(given, **system.gir._options(replace(plan, count=count or plan.count)))

    def _systems(self, given: Tensor) -> Iterator[tuple[str, Tensor, tuple[Checkpoint, Completion] | None]]:
        """Each system's latent, computed as it is asked for."""
        yield PLAIN, self.codec.codebooks.latent(given), None
        if self.table is not None:
            yield TABLE, self.table.latent(given), None
        for system in self.checkpoints:
            found = self._predict(system, given)
            yield system.name, system.gir._latent(given, found.vectors), (system, found)

    def _details(
        self, system: Checkpoint, found: Completion, clip: Excerpt, given: Tensor, reference: np.ndarray
    ) -> Iterator[tuple[tuple[str, int], float]]:
        """One pass to all the codebooks gives each one's accuracy, and the sound at every K on the way."""
        start, gir = given.shape[1], system.gir
        if start + found.codes.shape[1] < self.count:
            found = self._predict(system, given, self.count)
        for count in range(start, self.count + 1):
            sound = self._sound(gir._latent(given, found.vectors[:, : count - start]))
            yield ("progression_lsd", count), lsd(sound, reference, band=clip.band)
            yield ("progression_si_sdr", count), si_sdr(sound, reference)
            if count > start:
                hits = found.codes[:, count - start - 1] == clip.codes[:, count - 1]
                yield ("accuracy", count), hits.float().mean().item()

    def _add(self, tallies: list[Tally], values: dict[tuple[str, Any], float], sound: np.ndarray | None) -> None:
        vectors = self.embedder(sound, self.rate) if self.embedder and sound is not None else None
        for tally in tallies:
            for key, value in values.items():
                tally.means[key].add(value)
            if vectors is not None:
                tally.vectors.add(vectors)

    @torch.no_grad()
    def score(self, clip_set: EvaluationSet, clip: Excerpt) -> tuple[list[dict[str, Any]], dict[str, np.ndarray]]:
        """The clip's rows for the CSV, and its sounds from the first number of given codebooks."""
        true, sets = clip.codes[:, : self.count], (clip_set.name, POOLED)
        reference = self._sound(self.codec.codebooks.latent(true))
        own = {}
        if clip.original is not None:  # the codec's own loss, which the other scores leave out
            own = self._scores(reference[: len(clip.original)], clip.original, clip.band, clip_set.speech)
        self._add([self.references[name] for name in sets], {("score", k): v for k, v in own.items()}, reference)
        codes = self.neighbours.swap(true, self.token_noise, self.generator) if self.neighbours else true
        rows, sounds = [], {FULL: reference}
        for keep in self.keep:
            first, given, scored = keep == self.keep[0], codes[:, :keep], dict[str, dict[str, float]]()
            began = time.perf_counter()
            for name, latent, prediction in self._systems(given):
                sound = self._sound(latent)
                took, tallies = time.perf_counter() - began, [self.tallies[s, keep, name] for s in sets]
                scores = scored[name] = self._scores(sound, reference, clip.band, clip_set.speech)
                values: dict[tuple[str, Any], float] = {("score", metric): value for metric, value in scores.items()}
                for kind, base in self.bases.items():
                    if base in scored and base != name:
                        values |= {(kind, metric): value - scored[base][metric] for metric, value in scores.items()}
                if first and prediction is not None:
                    values |= self._details(*prediction, clip, given, reference)
                self._add(tallies, values, sound if first else None)
                for tally in tallies:
                    tally.work_seconds += took
                    tally.audio_seconds += len(sound) / self.rate
                sounds.setdefault(name, sound)
                rows.append({"set": clip_set.name, "clip": clip.name, "given": keep, "system": name, **scores})
                began = time.perf_counter()
        return rows, sounds

    def results(self, set_name: str) -> Iterator[dict[str, Any]]:
        systems = {system.name: system for system in self.checkpoints}
        for (found, keep, name), tally in self.tallies.items():
            if found != set_name:
                continue
            plan = systems[name].plan(keep, self.seed) if name in systems else None
            distance = frechet(tally.vectors, self.references[set_name].vectors)
            yield {
                "set": set_name,
                "given": keep,
                "system": name,
                "decoding": plan and plan.decoding,
                "num_codebooks": plan.count if plan else keep if name == PLAIN else self.count,
                "scores": tally.group("score"),
                **{kind: tally.group(kind) for kind in self.bases},
                "fad": None if math.isnan(distance) else distance,
                "accuracy": tally.group("accuracy"),
                "progression": {metric: tally.group(f"progression_{metric}") for metric in ("lsd", "si_sdr")},
                "seconds_per_second": tally.work_seconds / tally.audio_seconds,
            }
