"""Restore one file."""

import logging
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

from gir_hf import audio
from gir_hf.core.codes import check_codes
from gir_hf.core.errors import GIRError
from gir_hf.core.files import check_output
from gir_hf.inference.files.choice import Models
from gir_hf.tokens import files as token_files
from gir_hf.tokens.record import Origin, Tokens

if TYPE_CHECKING:  # imported when needed, so that a bad path or file is refused before torch loads
    from torch import Tensor

    from gir_hf.codecs.base import Codec
    from gir_hf.inference.resynthesizer import Plan, Resynthesizer

log = logging.getLogger(__name__)
OUTPUTS = (*audio.WRITABLE, *token_files.SUFFIXES)


@dataclass(frozen=True)
class Request:
    keep: int | None = None
    codebooks: int | None = None
    decoding: str | None = None
    seed: int | None = None
    layout: str | None = None
    axes: str | None = None
    key: str | None = None
    item: int | None = None
    look_ahead: float = 320  # milliseconds
    overwrite: bool = False


def check_target(path: Path, suffixes: tuple[str, ...], *, overwrite: bool) -> None:
    check_output(path, overwrite=overwrite)
    if path.suffix.lower() not in suffixes:
        raise GIRError(f"{path} has no suffix that can be written. End it in one of: {' '.join(suffixes)}")


def save_tokens(path: Path, tokens: Tokens, codec: "Codec") -> None:
    origin = replace(tokens.origin, fingerprint=codec.codebooks.fingerprint)
    if path.suffix.lower() == ".dac":
        if codec.network.config.model_type != "dac":
            log.warning("%s holds the codes of %s: gir can play it, and DAC cannot.", path, codec.name)
        if origin.loudness is None or origin.length is None:
            origin = _as_played(tokens, origin, codec)
    token_files.write_tokens(path, replace(tokens, origin=origin), size=codec.codebooks.size)


def _as_played(tokens: Tokens, origin: Origin, codec: "Codec") -> Origin:
    """A .dac file must state a length and a loudness. For bare codes, those of their own decode."""
    import torch

    from gir_hf.audio.loudness import measure
    from gir_hf.core.windows import run

    latents = map(codec.codebooks.latent, torch.from_numpy(tokens.codes).to(codec.device).split(1024, dim=2))
    level = measure((piece.cpu().numpy() for piece in run(codec.decoder(), latents)), codec.sampling_rate)[0]
    rate = origin.sampling_rate or codec.sampling_rate
    most = max(1, (tokens.codes.shape[2] * codec.hop - 10) * rate // codec.sampling_rate)
    return replace(origin, sampling_rate=rate, length=min(origin.length or most, most), loudness=level)


@dataclass
class Job:
    """An input that has been read, checked and cut to its given codebooks."""

    gir: "Resynthesizer"
    tokens: Tokens
    plan: "Plan"
    note: str

    @classmethod
    def of(cls, gir: "Resynthesizer", tokens: Tokens, suffix: str, request: Request) -> "Job":
        return cls(gir, tokens, *_plan(gir, tokens.codes.shape[1], suffix, request))

    @classmethod
    def load(cls, source: Path, suffix: str, request: Request, models: Models, name: object = None) -> "Job":
        """`suffix` is the output's."""
        name = name or source
        if source.suffix.lower() in token_files.SUFFIXES:
            tokens = token_files.read_tokens(source, key=request.key, name=name)
            gir = models.for_tokens(tokens, name)
            books = gir.codec.codebooks
            found = {"axes": request.axes, "layout": request.layout, "item": request.item}
            tokens = token_files.arrange(tokens, size=books.size, most=books.count, name=name, **found)  # type: ignore[arg-type]
            if (request.keep or 0) > tokens.codes.shape[1]:
                raise GIRError(f"--keep {request.keep} is more than the {tokens.codes.shape[1]} codebooks of {name}.")
            try:
                codes = check_codes(tokens.codes[:, : request.keep], size=books.size, most=gir.num_codebooks)
            except GIRError as error:
                raise GIRError(f"{name}: {error}") from None
            return cls.of(gir, replace(tokens, codes=codes), suffix, request)
        reader, gir = audio.AudioReader(source, name), models.get()
        plan, note = _plan(gir, request.keep or 1, suffix, request)
        from gir_hf.inference.files.sound import encode_file

        return cls(gir, encode_file(reader, gir.codec, plan.given, as_dac=suffix == ".dac"), plan, note)

    def write(self, target: Path | None, decoded: "Tensor | None" = None) -> None:
        """Write audio or tokens by the suffix; with no target, WAV on standard output."""
        import torch

        from gir_hf.inference.files.sound import chunks_of, sound_of, with_progress

        if target is not None and target.suffix.lower() in token_files.SUFFIXES:
            completed = (piece for chunk in chunks_of(self.tokens) for piece in self.gir._generate(chunk, self.plan))
            pieces = with_progress(completed, "Restoring", self.tokens.codes.shape[2], self.gir.codec.frame_rate)
            save_tokens(target, replace(self.tokens, codes=torch.cat(list(pieces), dim=2).numpy()), self.gir.codec)
            return
        blocks, rate = sound_of(self.gir, self.tokens, self.plan, decoded)
        if target is None:
            audio.write_pipe(blocks, rate=rate, channels=len(self.tokens.codes))
        elif clipped := audio.write_audio(target, blocks, rate=rate, channels=len(self.tokens.codes)):
            log.warning("%d samples of %s were beyond full scale and were clipped.", clipped, target)


def _plan(gir: "Resynthesizer", given: int, suffix: str, request: Request) -> tuple["Plan", str]:
    count, decoding = request.codebooks, request.decoding
    if suffix in token_files.SUFFIXES:
        count, decoding = count or gir.num_codebooks, decoding or "nearest"
    plan = gir._plan(given, count, decoding, request.seed)
    if plan.count > given:
        return plan, f"restored from {given} to {plan.count} codebooks, {plan.decoding} decoding"
    if count is None and given < gir.num_codebooks:
        return plan, f"nothing predicted: from {given} codebooks this model does not beat the plain decode"
    return plan, f"nothing predicted: {given} codebook{'s' * (given > 1)} as given"
