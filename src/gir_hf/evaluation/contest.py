"""Have every system of a report restore the sets' clips, and score them."""

import logging
import zlib
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from gir_hf.core.codebooks import Neighbours
from gir_hf.core.codes import MISSING
from gir_hf.core.errors import GIRError, option
from gir_hf.core.locations import HubOptions
from gir_hf.core.provenance import digest
from gir_hf.core.version import __version__
from gir_hf.data.opening import open_corpus
from gir_hf.evaluation.clips import NoPrompt, open_sets
from gir_hf.evaluation.page import Example
from gir_hf.evaluation.report import FULL, ORIGINAL, PLAIN, TABLE, SystemRecord
from gir_hf.evaluation.scoring import Condition, Hearing, Scores
from gir_hf.evaluation.systems import Entrant, MeanTable, Shelf, System, Usage, name_systems, play_plain
from gir_hf.evaluation.tally import ScoredClip, Tally
from gir_hf.metrics.embedders import DEFAULT_EMBEDDER, Embedder, load_embedder
from gir_hf.metrics.frechet import Moments
from gir_hf.metrics.judges import language_code
from gir_hf.metrics.panel import Panel
from gir_hf.metrics.registry import JUDGES, LEVEL, SIGNAL_METRICS, choose_judges

log = logging.getLogger(__name__)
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


def _check_system(system: System, keep: list[int], frame_loss: float) -> None:
    most = system.gir.num_codebooks - (0 if frame_loss else 1)
    if max(keep) > most:
        raise GIRError(f"{option('keep')} {max(keep)} leaves nothing to predict. Choose 1 to {most}.")
    if unknown := set(system.usage.only_from or ()) - set(keep):
        raise GIRError(f"{system.name} starts from {min(unknown)} codebooks. Add that to {option('keep')}.")
    if frame_loss and system.usage.tokens:
        raise GIRError(f"{option('frame_loss')} is for waveforms. Leave out {system.name}.")


def lose_frames(codes: Tensor, lost: Tensor) -> Tensor:
    """Codes of (1, codebooks, frames), without the frames that `lost` marks. The first always arrives."""
    damaged = codes.masked_fill(lost.to(codes.device), MISSING)
    damaged[:, :, 0] = codes[:, :, 0]
    return damaged


@dataclass
class Turn:
    """One clip, while the systems restore it one after another."""

    hearing: Hearing
    codes: Tensor  # as they arrive, perhaps damaged
    fold: int
    is_shown: bool  # whether the report plays it
    sounds: dict[str, np.ndarray] = field(default_factory=dict)  # kept only if it is shown
    without_prompt: dict[str, str] = field(default_factory=dict)
    followed: dict[tuple[str, str], str] = field(default_factory=dict)  # by model and decoding, the system that did

    @property
    def checksum(self) -> int:
        """Of the clip's audio, or else of its codes."""
        clip = self.hearing.clip
        return zlib.crc32((clip.codes.cpu().numpy() if clip.original is None else clip.original).tobytes())


class Contest:
    """The systems and the sets. Whatever is wrong is refused before any clip is scored.

    FAD, token accuracy and the progression over K are for the first number of given codebooks alone. The keys of
    the scores are `FULL`, (given, system), (system, K) for the progression, and (system, `ACCURACY`).
    """

    def __init__(self, models: Sequence[str], protocol: Protocol, shelf: Shelf, hub: HubOptions) -> None:
        self.protocol = protocol
        self.keep = list(dict.fromkeys(protocol.keep))
        self._shelf = shelf
        self.entrants = name_systems(models, Usage(protocol.decoding, protocol.codebooks), protocol.baseline)
        self.choices: dict[tuple[int, str], tuple[str, int]] = {}  # by key, the decoding and the total of codebooks
        self._normalized: set[bool] = set()  # how each model expects audio
        self.records = [self._admit(shelf.open(entrant)) for entrant in self.entrants]
        names = [PLAIN, TABLE, *(entrant.name for entrant in self.entrants)]
        self.keys = [(num_given, name) for num_given in self.keep for name in names]  # in the report's order
        gir = shelf.open(self.entrants[-1]).gir
        self.codec = codec = gir.codec
        self.num_codebooks = gir.num_codebooks

        drawing = {"clips": protocol.clips, "seconds": protocol.seconds, "seed": protocol.seed, "text": True}
        drawing["normalize"] = self._choose_loudness()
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

    def _admit(self, system: System) -> SystemRecord:
        _check_system(system, self.keep, self.protocol.frame_loss)
        self._normalized.add(system.gir.model.config.normalized_audio)
        for num_given in filter(system.starts_from, self.keep):
            choice = system.choice(num_given)
            self.choices[num_given, system.name] = (choice.decoding, choice.num_codebooks)
        return SystemRecord(
            name=system.name,
            parameters=system.gir.model.num_parameters(),
            dtype=str(system.gir.dtype),
            weights=system.gir.model.digest(),
            prompt_seconds=system.usage.prompt_seconds,
            tokens=system.usage.tokens,
        )

    def _choose_loudness(self) -> bool:
        """Whether audio is brought to DAC's loudness. All the systems hear the same codes."""
        if len(self._normalized) > 1:
            log.warning("Only some of the models learned from audio at -16 LUFS. All get the audio as it is.")
        return all(self._normalized)

    def digest(self) -> str:
        """Names all that the scores depend on, but for the clips' content and for where the files lie."""
        protocol = asdict(replace(self.protocol, data=(), speech=()))
        sets = [(clip_set.name, clip_set.speech, clip_set.num_available) for clip_set in self.sets]
        systems = [(record.name, record.weights) for record in self.records]
        return digest([__version__, protocol, sets, systems, self.panel.names])

    def receive(self, hearing: Hearing) -> Turn:
        """Damage a clip's codes as the protocol asks. Give every clip in order, whoever is to score it."""
        codes = hearing.clip.codes
        if self._neighbours is not None:
            codes = self._neighbours.swap(codes, self.protocol.token_noise, self._generator)
        if share := self.protocol.frame_loss:
            codes = lose_frames(codes, torch.rand(codes.shape[2], generator=self._generator) < share)
        fold = self._folds.setdefault(hearing.id[:2], len(self._folds) % NUM_FOLDS)
        size = next(clip_set.size for clip_set in self.sets if clip_set.name == hearing.id.set_name)
        shown = min(self.protocol.examples, size)  # evenly spread over the set
        return Turn(hearing, codes, fold, hearing.id.number in {index * size // shown for index in range(shown)})

    def score(self, turns: list[Turn], tally: Tally) -> None:
        """Score a few clips into `tally`, with one model in memory at a time."""
        for turn in turns:
            self._score_yardsticks(turn, tally)
        for entrant in self.entrants:
            for turn in turns:
                self._score_system(entrant, turn, tally)
        for turn in turns:
            clip = turn.hearing.clip
            sounds = turn.sounds if clip.original is None else {ORIGINAL: clip.original} | turn.sounds
            set_name = turn.hearing.id.set_name
            example = Example.of(set_name, clip.name, sounds, self.codec.sampling_rate) if turn.is_shown else None
            scored = ScoredClip(clip.name, turn.checksum, clip.text is not None, turn.without_prompt, example)
            tally.clips[turn.hearing.id] = scored

    def _keep(self, name: str, sound: np.ndarray, turn: Turn, tally: Tally) -> None:
        """Embed a sound for FAD, and hold it if it is to be played."""
        if self.embedder is not None:
            vectors = self.embedder(sound, self.codec.sampling_rate)
            tally.vectors[turn.hearing.id.set_name, name, turn.fold] += Moments.of(vectors)
        if turn.is_shown:
            turn.sounds[name] = sound

    def _hear(self, name: str, count: int, condition: Condition, turn: Turn, tally: Tally) -> None:
        sound = tally.scores.add(turn.hearing, {(count, name): condition})[count, name]
        if count == self.keep[0]:
            self._keep(name, sound, turn, tally)

    def _score_yardsticks(self, turn: Turn, tally: Tally) -> None:
        hearing = turn.hearing
        # Against an original, the signal metrics show the codec's own loss, which they otherwise leave out.
        metrics = [*JUDGES, LEVEL] if hearing.clip.original is None else None
        tally.scores.rows[FULL][hearing.id] = hearing.judges.score(hearing.clip.full, metrics=metrics)
        self._keep(FULL, hearing.clip.full, turn, tally)
        for count in self.keep:
            self._hear(PLAIN, count, partial(play_plain, self.codec, turn.codes[:, :count]), turn, tally)
            if self._table is not None and count < self.num_codebooks:
                self._hear(TABLE, count, partial(self._table.restore, turn.codes[:, :count]), turn, tally)

    def _score_system(self, entrant: Entrant, turn: Turn, tally: Tally) -> None:
        system = self._shelf.open(entrant)
        protocol = self.protocol
        try:
            prompt = system.prompt(turn.hearing.clip)
        except NoPrompt as reason:
            turn.without_prompt[system.name] = str(reason)
            return
        for count in filter(system.starts_from, self.keep):
            given = turn.codes[:, :count]
            condition: Condition = partial(system.restore, given, prompt, protocol.seed)
            is_plain_use = prompt is None and not system.usage.tokens and not protocol.frame_loss
            if not (protocol.progression and is_plain_use and count == self.keep[0]):
                self._hear(system.name, count, condition, turn, tally)
                continue
            path = _Path(system, given, protocol.seed)
            is_whole_path = self.choices[count, system.name][1] == self.num_codebooks
            condition = partial(path.sound, self.num_codebooks) if is_whole_path else condition
            self._hear(system.name, count, condition, turn, tally)
            self._follow(path, entrant, turn, tally.scores)

    def _follow(self, path: "_Path", entrant: Entrant, turn: Turn, scores: Scores) -> None:
        """Score each predicted codebook's accuracy, and the sound at every K on the way."""
        clip_id = turn.hearing.id
        name = entrant.name
        num_given = path.given.shape[1]
        first = turn.followed.setdefault((entrant.source, path.decoding), name)
        if first != name:  # the same model, with the same decoding, to another K
            for point in (ACCURACY, *range(num_given, self.num_codebooks + 1)):
                if clip_id in scores.rows[first, point]:
                    scores.rows[name, point][clip_id] = scores.rows[first, point][clip_id]
            return
        total = path.codes.shape[1]
        hits = (path.codes == turn.hearing.clip.codes[:, :total]).float().mean(dim=(0, 2)).tolist()
        scores.rows[name, ACCURACY][clip_id] = {str(k + 1): hits[k] for k in range(num_given, total)}
        plain = scores.rows[num_given, PLAIN][clip_id]
        scores.rows[name, num_given][clip_id] = {metric: plain[metric] for metric in PROGRESSION_METRICS}
        for count in range(num_given + 1, total + 1):
            scores.add(turn.hearing, {(name, count): partial(path.sound, count)}, PROGRESSION_METRICS)


class _Path:
    """A system's way through all the codebooks of one clip. Its rows are predicted once, for every K."""

    def __init__(self, system: System, given: Tensor, seed: int) -> None:
        self.system = system
        self.given = given
        self.seed = seed
        self.decoding = system.choice(given.shape[1]).decoding

    @cached_property
    def codes(self) -> Tensor:
        return self.system.predict(self.given, self.seed)

    def sound(self, count: int) -> np.ndarray:
        if self.decoding == "soft":  # what is heard is not made of rows
            return replace(self.system, usage=Usage("soft", count)).restore(self.given, seed=self.seed)
        return play_plain(self.system.gir.codec, self.codes[:, :count])
