"""What gets compared: models, each with its way of restoring (MODEL@OPTION@OPTION), and a table with no network."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple
from weakref import WeakValueDictionary

import numpy as np
import torch
from torch import Tensor

from gir_hf.codecs.base import Codec
from gir_hf.core.codes import MISSING, repeat_last
from gir_hf.core.devices import true_fp32
from gir_hf.core.errors import GIRError
from gir_hf.core.windows import run_whole
from gir_hf.data.corpus import Corpus
from gir_hf.evaluation.clips import Excerpt, NoPrompt
from gir_hf.evaluation.recordings import check_corpus
from gir_hf.evaluation.report import BASELINE, FULL, ORIGINAL, PLAIN, TABLE
from gir_hf.inference.plan import Plan
from gir_hf.inference.prompts import VoicePrompt
from gir_hf.inference.request import Request
from gir_hf.inference.resynthesizer import Resynthesizer
from gir_hf.models.configuration_gir import WaveformDefault
from gir_hf.models.treatment import Treatment, seeded

RESERVED_NAMES = (PLAIN, TABLE, BASELINE, FULL, ORIGINAL)
OPTION_HELP = "@nearest, @soft, @sample, @K, @promptSECONDS, @tokens and @fromN,N"
MOST_FRAMES = 1 << 22  # of each corpus that the table is fitted on


@dataclass(frozen=True)
class Usage:
    """How a system uses its model. None leaves a choice to the model."""

    decoding: str | None = None
    num_codebooks: int | None = None
    prompt_seconds: float | None = None  # of another recording of the clip's speaker
    tokens: bool = False  # whether the result is written as tokens, and those are decoded plainly
    only_from: tuple[int, ...] | None = None  # the numbers of given codebooks that it is scored from
    entry: WaveformDefault | None = None  # in place of the checkpoint's own default


def _with_option(usage: Usage, option: str) -> Usage | None:
    if option in ("nearest", "soft", "sample"):
        return replace(usage, decoding=option)
    if option == "tokens":
        return replace(usage, tokens=True)
    if re.fullmatch(r"[1-9]\d{0,3}", option):
        return replace(usage, num_codebooks=int(option))
    if match := re.fullmatch(r"prompt(\d{1,4}(?:\.\d+)?)", option):
        return replace(usage, prompt_seconds=float(match[1]))
    if match := re.fullmatch(r"from([1-9]\d{0,3}(?:,[1-9]\d{0,3})*)", option):
        return replace(usage, only_from=tuple(map(int, match[1].split(","))))
    return None


def parse_system(spec: str, usage: Usage) -> tuple[str, Usage]:
    """Split the options off the end of `spec`, and apply them to `usage`. A model's own name may hold an @."""
    source = spec
    while "@" in source:
        rest, _, option = source.rpartition("@")
        changed = _with_option(usage, option)
        if changed is None:
            if not Path(source).exists():
                raise GIRError(f"{spec}: there is no option @{option}. The options are {OPTION_HELP}.")
            break
        source = rest
        usage = changed
    if not source:
        raise GIRError("A model's name is empty. Give a bundled name, a folder or a Hub id.")
    return source, usage


def _filled(codes: Tensor) -> Tensor:
    return repeat_last(codes[0], codes[0, 0] != MISSING)[None]


def play_plain(codec: Codec, codes: Tensor) -> np.ndarray:
    """The mono sound of codes of (1, codebooks, frames), as they are. A lost frame repeats the one before."""
    return codec.decode(_filled(codes))[0].cpu().numpy()


@dataclass
class System:
    """A model and a way to use it, in a report or a listening test."""

    name: str
    gir: Resynthesizer
    usage: Usage = Usage()

    def starts_from(self, num_given: int) -> bool:
        """Whether it is to be scored from this number of given codebooks."""
        return self.usage.only_from is None or num_given in self.usage.only_from

    def _plan(self, num_given: int, prompt: VoicePrompt | None = None, seed: int = 0) -> Plan:
        usage = self.usage
        total = None if usage.num_codebooks is None else max(usage.num_codebooks, num_given)
        request = Request(num_codebooks=total, decoding=usage.decoding, seed=seed, prompt=prompt, entry=usage.entry)
        return self.gir.plan(request)

    def choice(self, num_given: int) -> Treatment:
        """How it restores, with the model's defaults filled in. What is impossible is refused."""
        return self._plan(num_given).check(num_given)

    def prompt(self, clip: Excerpt) -> VoicePrompt | None:
        """The voice prompt that it takes for a clip, if it takes any. Raises `NoPrompt` if the clip has none."""
        if self.usage.prompt_seconds is None:
            return None
        try:
            return self.gir.prepare_prompt(clip.prompt(self.usage.prompt_seconds))
        except GIRError as error:
            raise NoPrompt(str(error)) from None

    def restore(self, given: Tensor, prompt: VoicePrompt | None = None, seed: int = 0) -> np.ndarray:
        """The mono sound that it makes from codes of (1, num_given, frames)."""
        plan = self._plan(given.shape[1], prompt, seed)
        plan.check(given.shape[1])
        if self.usage.tokens:
            return play_plain(self.gir.codec, torch.cat(list(plan.tokens(given)), dim=2))
        return torch.cat(list(plan.sound(given)), dim=1)[0].numpy()

    @torch.no_grad()
    def predict(self, given: Tensor, seed: int = 0) -> Tensor:
        """The given codes, and the rows that it picks on its way through the others. A refiner follows the first."""
        num_given = given.shape[1]
        whole = replace(self, usage=Usage(self.choice(num_given).decoding, self.gir.num_codebooks)).choice(num_given)
        with true_fp32(given.device):
            return torch.cat([given, whole.restore(given, generator=seeded(seed, given.device)).codes], dim=1)

    def sound(self, clip: Excerpt, num_given: int, seed: int = 0) -> np.ndarray:
        """The mono sound that it makes from a clip's first codebooks."""
        return self.restore(clip.codes[:, :num_given], self.prompt(clip), seed)


class Entrant(NamedTuple):
    """A system whose model need not be in memory."""

    name: str
    source: str
    usage: Usage


def _unique_name(spec: str, source: str, taken: Sequence[str]) -> str:
    """A report is for sharing, so a folder goes by its last name unless that is taken."""
    short = (Path(source).resolve().name if Path(source).exists() else source) + spec[len(source) :]
    name = next((name for name in (short, spec) if name not in taken), f"{spec} (model)")
    while name in taken:
        name += "'"
    return name


def name_systems(specs: Sequence[str], usage: Usage, baseline: str | None) -> list[Entrant]:
    """Parse and name each of MODEL@OPTION. `usage` has the choices of those that name none. A baseline comes first."""
    entrants = [] if baseline is None else [Entrant(BASELINE, *parse_system(baseline, usage))]
    for spec in dict.fromkeys(specs):
        source, own_usage = parse_system(spec, usage)
        name = _unique_name(spec, source, [*RESERVED_NAMES, *(other.name for other in entrants)])
        entrants.append(Entrant(name, source, own_usage))
    return entrants


class Shelf:
    """Opens models of one codec, which is loaded once. It keeps only the newest of them in memory."""

    def __init__(
        self, loading: Mapping[str, object], load: Callable[..., Resynthesizer] = Resynthesizer.from_pretrained
    ) -> None:
        self._loading = dict(loading)
        self._load = load
        self._in_use = WeakValueDictionary[str, Resynthesizer]()
        self._newest: Resynthesizer | None = None
        self._first: tuple[str, int] | None = None  # a system's name, and its model's codebooks

    def open(self, entrant: Entrant) -> System:
        """Load its model, unless that is in memory."""
        source = entrant.source
        self._newest = self._in_use.get(source)
        if self._newest is None:
            try:
                self._newest = self._in_use[source] = self._load(source, **self._loading)
            except GIRError as error:
                raise GIRError(str(error) if source in str(error) else f"{source}: {error}") from None
        self._loading["codec"] = self._newest.codec
        first_name, count = self._first = self._first or (entrant.name, self._newest.num_codebooks)
        if self._newest.num_codebooks != count:
            raise GIRError(f"{source} and {first_name} restore different numbers of codebooks. Score them apart.")
        return System(entrant.name, self._newest, entrant.usage)


def open_systems(
    specs: Sequence[str], decoding: str | None, count: int | None, *, baseline: str | None = None, **loading: object
) -> list[System]:
    """Open systems of one codec, all at once. `decoding` and `count` serve those that name none."""
    return list(map(Shelf(loading).open, name_systems(specs, Usage(decoding, count), baseline)))


def _training_codes(corpus: Corpus, codec: Codec, count: int) -> list[Tensor]:
    check_corpus(corpus, codec, count)
    rows = corpus.clips("train")
    stride = max(1, math.ceil(rows.frames.sum() / MOST_FRAMES))
    return [torch.tensor(rows.read(index)[:count]) for index in range(0, len(rows), stride)]


class MeanTable:
    """The mean of all the missing codebooks, given the last known code alone. It shows what a network adds."""

    def __init__(self, corpora: list[Corpus], gir: Resynthesizer) -> None:
        self.codec = gir.codec
        self.codebooks = codebooks = gir.model.codebooks
        size = codebooks.size
        clips = [clip for corpus in corpora for clip in _training_codes(corpus, gir.codec, codebooks.count)]
        codes = torch.cat(clips, dim=1).to(codebooks.vectors.device, torch.int32)
        self.tables = torch.zeros(codebooks.count - 1, size, codebooks.latent_size, device=codes.device)
        for known in range(codebooks.count - 1):
            for missing in range(known + 1, codebooks.count):
                pairs = codes[known] * size + codes[missing]
                counts = torch.bincount(pairs, minlength=size * size).view(size, size).float()
                counts += counts.sum(0) / counts.sum()  # one frame's worth of the overall mean, for codes never seen
                means = counts / counts.sum(1, keepdim=True) @ codebooks.table(missing)
                self.tables[known] += codebooks.project(missing, means)

    @torch.no_grad()
    def restore(self, given: Tensor) -> np.ndarray:
        """The mono sound that it makes from codes of (1, num_given, frames)."""
        given = _filled(given)
        latent = self.codebooks.latent(given) + self.tables[given.shape[1] - 1][given[:, -1]].mT
        return run_whole(self.codec.decoder(), [latent])[0].cpu().numpy()
