"""The checkpoints that get compared, each with its own way of restoring: MODEL@OPTION@OPTION."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from gir_hf.codecs.base import Codec
from gir_hf.core.errors import GIRError
from gir_hf.core.windows import run_whole
from gir_hf.evaluation.clips import Excerpt
from gir_hf.evaluation.prompts import NoPrompt
from gir_hf.evaluation.report import BASELINE, FULL, ORIGINAL, PLAIN, TABLE
from gir_hf.inference.request import Request
from gir_hf.inference.restoration import Restoration
from gir_hf.inference.resynthesizer import Resynthesizer

RESERVED_NAMES = (PLAIN, TABLE, BASELINE, FULL, ORIGINAL)
OPTION_HELP = "@nearest, @soft, @sample, @K, @promptSECONDS, @tokens and @fromN,N"


@dataclass(frozen=True)
class Usage:
    """How a system uses its model. None leaves a choice to the model."""

    decoding: str | None = None
    num_codebooks: int | None = None
    prompt_seconds: float | None = None  # of another recording of the clip's speaker
    tokens: bool = False  # whether the result is written as tokens, and those are decoded plainly
    only_from: tuple[int, ...] | None = None  # the numbers of given codebooks that it is scored from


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


@torch.no_grad()
def play(codec: Codec, latent: Tensor) -> np.ndarray:
    """The mono sound of a latent of (1, latent, frames)."""
    return run_whole(codec.decoder(), [latent])[0].cpu().numpy()


@dataclass
class Checkpoint:
    """One system of a report or a listening test."""

    name: str
    gir: Resynthesizer
    usage: Usage = Usage()

    def starts_from(self, num_given: int) -> bool:
        """Whether it is to be scored from this number of given codebooks."""
        return self.usage.only_from is None or num_given in self.usage.only_from

    def _request(self, num_given: int, seed: int | None) -> Request:
        wanted = self.usage.num_codebooks
        num_codebooks = None if wanted is None else max(wanted, num_given)
        return Request(num_codebooks=num_codebooks, decoding=self.usage.decoding, seed=seed)

    def choice(self, num_given: int) -> Request:
        """Its decoding and number of codebooks, with the model's defaults filled in. An impossible one is refused."""
        return self.gir.prepare(num_given, self._request(num_given, None)).request

    def prepare(self, clip: Excerpt, num_given: int, seed: int) -> Restoration:
        """Get ready for one clip. Raises `NoPrompt` if the system takes a prompt and the clip has none."""
        request = self._request(num_given, seed)
        if self.usage.prompt_seconds is not None:
            try:
                request = replace(request, prompt=self.gir.prepare_prompt(clip.prompt(self.usage.prompt_seconds)))
            except GIRError as error:
                raise NoPrompt(str(error)) from None
        return self.gir.prepare(num_given, request)

    @torch.no_grad()
    def latent(self, restoration: Restoration, given: Tensor) -> Tensor:
        """The decoder's input, from the given codes."""
        if not self.usage.tokens:
            return restoration.latent(given)
        codes = torch.cat(list(restoration.tokens(given)), dim=2)
        return self.gir.codec.codebooks.latent(codes.to(given.device))

    def sound(self, clip: Excerpt, num_given: int, seed: int) -> np.ndarray:
        """The mono sound that it makes from a clip's first codebooks."""
        restoration = self.prepare(clip, num_given, seed)
        return play(self.gir.codec, self.latent(restoration, clip.codes[:, :num_given]))


def _unique_name(spec: str, source: str, taken: Sequence[str]) -> str:
    """A report is for sharing, so a folder goes by its last name unless that is taken."""
    short = (Path(source).resolve().name if Path(source).exists() else source) + spec[len(source) :]
    name = next((name for name in (short, spec) if name not in taken), f"{spec} (model)")
    while name in taken:
        name += "'"
    return name


def open_checkpoints(
    specs: Sequence[str], decoding: str | None, count: int | None, *, baseline: str | None = None, **loading: object
) -> list[Checkpoint]:
    """Open systems of one codec, which is loaded once.

    Args:
        specs: Each is MODEL with any of the options.
        decoding: For those that name none.
        count: The codebooks to end with, for those that name none.
        baseline: One more, which comes first and is named "baseline".
        loading: The keywords of `Resynthesizer.from_pretrained`.
    """
    loaded: dict[str, Resynthesizer] = {}
    checkpoints: list[Checkpoint] = []

    def load(source: str) -> Resynthesizer:
        if source not in loaded:
            shared = {"codec": checkpoints[0].gir.codec} if checkpoints else {}
            try:
                loaded[source] = Resynthesizer.from_pretrained(source, **loading | shared)  # type: ignore[arg-type]
            except GIRError as error:
                raise GIRError(str(error) if source in str(error) else f"{source}: {error}") from None
        if checkpoints and loaded[source].num_codebooks != checkpoints[0].gir.num_codebooks:
            raise GIRError(
                f"{source} and {checkpoints[0].name} restore different numbers of codebooks. Score them apart."
            )
        return loaded[source]

    for spec in dict.fromkeys(specs):
        source, usage = parse_system(spec, Usage(decoding, count))
        name = _unique_name(spec, source, [*RESERVED_NAMES, *(other.name for other in checkpoints)])
        checkpoints.append(Checkpoint(name, load(source), usage))
    if baseline is not None:
        source, usage = parse_system(baseline, Usage(decoding, count))
        checkpoints.insert(0, Checkpoint(BASELINE, load(source), usage))
    return checkpoints
