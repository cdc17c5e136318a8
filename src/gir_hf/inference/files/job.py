"""Restore one file."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Self

import numpy as np

from gir_hf import audio
from gir_hf.core.codes import check_codes
from gir_hf.core.errors import GIRError
from gir_hf.inference.files.choice import Models
from gir_hf.inference.files.options import FileOptions
from gir_hf.inference.request import Request
from gir_hf.tokens import files as token_files
from gir_hf.tokens.layouts import find_layout
from gir_hf.tokens.record import Tokens

# What needs torch is imported where it is used, so that a bad file is refused before torch loads.
if TYPE_CHECKING:
    from gir_hf.inference.restoration import Restoration
    from gir_hf.inference.resynthesizer import Resynthesizer

log = logging.getLogger(__name__)


@dataclass
class Job:
    """An input that has been read, checked and cut to its given codebooks.

    Attributes:
        gir: The model and its codec.
        tokens: The given codes, as (channels, codebooks, frames), and where they came from.
        restoration: How they are restored.
        note: That, in words.
        decoded: The codec's (channels, samples) output, if a batch has made it already.
    """

    gir: "Resynthesizer"
    tokens: Tokens
    restoration: "Restoration"
    note: str
    decoded: np.ndarray | None = None

    @classmethod
    def of(cls, gir: "Resynthesizer", tokens: Tokens, suffix: str, request: Request) -> Self:
        """Make the job for codes that are checked already. `suffix` is the output's."""
        restoration = gir.prepare(tokens.codes.shape[1], request)
        return cls(gir, tokens, restoration, _describe(restoration, request, suffix))

    @classmethod
    def load(
        cls,
        source: Path,
        suffix: str,
        models: Models,
        options: FileOptions = FileOptions(),  # noqa: B008  (frozen)
        request: Request = Request(),  # noqa: B008  (frozen)
        name: object = None,
    ) -> Self:
        """Read a token file, or encode an audio file. `suffix` is the output's, and errors say `name`."""
        name = name or source
        if source.suffix.lower() in token_files.SUFFIXES:
            found = token_files.read_tokens(source, key=options.key, name=name)
            gir = models.for_tokens(found, name)
            return cls.of(gir, _given_tokens(found, gir, options, name), suffix, request)
        reader = audio.AudioReader(source, name)
        gir = models.get()
        keep = options.keep or 1
        gir.prepare(keep, request)  # so that a bad request is refused before the long work
        from gir_hf.inference.files.encoding import encode_file

        return cls.of(
            gir,
            encode_file(reader, gir.codec, keep, as_dac=suffix == ".dac"),
            suffix,
            request,
        )

    def sound(self) -> tuple[Iterator[np.ndarray], int]:
        """Give the restored audio in blocks of (channels, samples), and its rate: the source's, if known."""
        from gir_hf.inference.files.results import restored_sound

        return restored_sound(self.restoration, self.tokens, self.decoded)

    def write(self, target: Path | None) -> None:
        """Write audio or tokens, by the suffix. With no target, write WAV on standard output."""
        if target is not None and target.suffix.lower() in token_files.SUFFIXES:
            from gir_hf.inference.files.encoding import save_tokens
            from gir_hf.inference.files.results import restored_tokens

            save_tokens(target, restored_tokens(self.restoration, self.tokens), self.gir.codec)
        else:
            blocks, rate = self.sound()
            write_sound(target, blocks, rate=rate, channels=len(self.tokens.codes))


def write_sound(target: Path | None, blocks: Iterator[np.ndarray], *, rate: int, channels: int) -> None:
    """Write an audio file, or with no target WAV on standard output."""
    if target is None:
        audio.write_pipe(blocks, rate=rate, channels=channels)
    elif clipped := audio.write_audio(target, blocks, rate=rate, channels=channels):
        log.warning("%d samples of %s were beyond full scale and were clipped.", clipped, target)


def decode_together(jobs: list[Job]) -> None:
    """Fill in `decoded` for short jobs that are restored alike, with one batch through the model."""
    import torch

    channels = [torch.from_numpy(channel) for job in jobs for channel in job.tokens.codes]
    sounds = iter(jobs[0].restoration.sound_of_clips(channels))
    for job in jobs:
        job.decoded = np.stack([next(sounds).numpy() for _ in job.tokens.codes])


def _given_tokens(found: Tokens, gir: "Resynthesizer", options: FileOptions, name: object) -> Tokens:
    codebooks = gir.codec.codebooks
    if options.layout is not None:
        find_layout(options.layout).check_codec(gir.codec.family, gir.codec.sampling_rate)
    tokens = token_files.arrange(
        found,
        size=codebooks.size,
        most=codebooks.count,
        axes=options.axes,
        layout=options.layout,
        item=options.item,
        keep=options.keep,
        name=name,
    )
    try:
        codes = check_codes(tokens.codes, size=codebooks.size, most=codebooks.count)
    except GIRError as error:
        raise GIRError(f"{name}: {error}") from None
    return replace(tokens, codes=codes)


def _describe(restoration: "Restoration", request: Request, suffix: str) -> str:
    given = restoration.num_given
    total = restoration.num_codebooks
    gives_tokens = suffix in token_files.SUFFIXES
    if gives_tokens and not restoration.quantizes_again:
        total = restoration.num_token_codebooks
    if total > given:
        note = f"restored from {given} to {total} codebooks, {restoration.decoding} decoding"
    elif request.num_codebooks is None and given < restoration.model.codebooks.count:
        note = f"nothing predicted: from {given} codebooks this model does not beat the plain decode"
    else:
        note = f"nothing predicted: {given} codebook{'s' * (given > 1)} as given"
    if gives_tokens and restoration.num_token_codebooks == given:
        return note
    if restoration.uses_prompt:
        note += ", with the prompt's voice"
    if gives_tokens and restoration.quantizes_again:
        note += f", then quantised to {restoration.num_token_codebooks} codebooks"
    return note
