"""Restore one input: read or encode it, settle how, and write the result."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Self

import numpy as np

from gir_hf import audio
from gir_hf.core.codes import frame_depths
from gir_hf.core.errors import option
from gir_hf.inference.files.choice import Models, check_codec, warn_of_misfit
from gir_hf.inference.request import Request
from gir_hf.tokens import files as token_files
from gir_hf.tokens.layouts import find_layout
from gir_hf.tokens.record import Tokens

# What needs torch is imported where it is used, so that a bad file is refused before torch loads.
if TYPE_CHECKING:
    from gir_hf.inference.restoration import Restoration
    from gir_hf.inference.resynthesizer import Resynthesizer

log = logging.getLogger(__name__)

OUTPUTS = (*audio.WRITABLE, *token_files.WRITABLE)


@dataclass(frozen=True)
class FileOptions:
    """How to read the inputs and write the outputs. How to restore is a `Request`."""

    keep: int | None = None  # codebooks to start from; by default one of audio, and all of a token file
    layout: str | None = None  # the generator whose raw output a token file or a pipe holds
    axes: str | None = None  # the order of a token file's axes
    key: str | None = None  # the entry with the codes, in a token file that has several
    item: int | None = None  # one item of a batch
    look_ahead: float | None = None  # milliseconds of later frames that a live pipe may wait for
    overwrite: bool = False  # whether to replace outputs that exist; an input is never replaced


@dataclass
class Job:
    """An input that has been read, checked and cut to its given codebooks."""

    gir: "Resynthesizer"
    tokens: Tokens  # the given codes, as (channels, codebooks, frames), and where they came from
    restoration: "Restoration"
    note: str  # what is done, in words
    decoded: np.ndarray | None = None  # the codec's (channels, samples) output, if a batch has made it already

    @classmethod
    def of(cls, gir: "Resynthesizer", tokens: Tokens, suffix: str, request: Request) -> Self:
        """Make the job for codes that are checked already. `suffix` is the output's."""
        from gir_hf.inference.given import least_depth

        depths = frame_depths(tokens.codes)
        least = least_depth(tokens.codes)
        restoration = gir.prepare(least, request)
        note = _describe(restoration, request, gives_tokens=suffix in token_files.SUFFIXES)
        for frames, what in ((depths > least, "of deeper frames"), (depths == 0, "lost and concealed")):
            if frames.any():
                note += f"; {frames.any(axis=0).sum() / gir.codec.frame_rate:.2f} s {what}"
        return cls(gir, tokens, restoration, note)

    @classmethod
    def of_found(
        cls, gir: "Resynthesizer", found: Tokens, suffix: str, options: FileOptions, request: Request, name: object
    ) -> Self:
        """Make the job for tokens as they were found. Errors call them `name`."""
        codec = gir.codec
        check_codec(found, codec, name)
        if options.layout is not None:
            find_layout(options.layout).check_codec(codec.family, codec.sampling_rate)
        tokens = token_files.arrange(
            found,
            size=codec.codebooks.size,
            most=codec.codebooks.count,
            axes=options.axes,
            layout=options.layout,
            item=options.item,
            keep=options.keep,
            name=name,
        )
        return cls.of(gir, tokens.without_stale_length(codec.sampling_rate, codec.hop), suffix, request)

    @classmethod
    def load(
        cls,
        source: Path,
        suffix: str,
        models: Models,
        options: FileOptions = FileOptions(),
        request: Request = Request(),  # noqa: B008  (frozen)
        name: object = None,
    ) -> Self:
        """Read a token file, or encode an audio file. `suffix` is the output's, and errors say `name`."""
        name = name or source
        if source.suffix.lower() in token_files.SUFFIXES:
            found = token_files.read_tokens(source, key=options.key, name=name)
            job = cls.of_found(models.for_tokens(found, name), found, suffix, options, request, name)
            if found.origin.fingerprint is None:
                warn_of_misfit(job.gir, job.tokens.codes, name)
            return job
        reader = audio.AudioReader(source, name)
        gir = models.get()
        from gir_hf.inference.encoding import Depths, encode_file

        codec = gir.codec
        depths = Depths(codec, options.keep or 1)
        gir.prepare(depths.keep, request)  # so that a bad request is refused before the long work
        job = cls.of(gir, encode_file(reader, codec, depths, as_dac=suffix == ".dac"), suffix, request)
        kilobits = reader.channels * depths.keep * (codec.codebooks.size - 1).bit_length() * codec.frame_rate / 1000
        job.note = (
            f"compressed with the codec {codec.name} to {depths.keep} of its {codec.codebooks.count} codebooks "
            f"({kilobits:.2f} kbit/s), then {job.note}"
        )
        return job

    def sound(self) -> tuple[Iterator[np.ndarray], int]:
        """Give the restored audio in blocks of (channels, samples), and its rate: the source's, if known."""
        from gir_hf.inference.files.results import restored_sound

        return restored_sound(self.restoration, self.tokens, self.decoded)

    def write(self, target: Path | None) -> None:
        """Write audio or tokens, by the suffix. With no target, write WAV on standard output."""
        if target is not None and target.suffix.lower() in token_files.SUFFIXES:
            from gir_hf.inference.files.results import restored_tokens, save_tokens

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


def _describe(restoration: "Restoration", request: Request, *, gives_tokens: bool) -> str:
    given = restoration.num_given
    total = restoration.num_codebooks
    if gives_tokens and (not restoration.quantizes_again or restoration.num_token_codebooks == given):
        total = restoration.num_token_codebooks
    if total > given:
        note = f"restored from {given} to {total} codebooks, {restoration.decoding} decoding"
    elif request.num_codebooks == given or given >= restoration.model.codebooks.count:
        note = f"nothing predicted: {given} codebook{'s' * (given > 1)} as given"
    elif gives_tokens:
        note = (
            f"nothing predicted: from {given}, this model's further tokens do not beat the plain decode "
            f"({option('num_codebooks')} {restoration.model.codebooks.count} writes them all the same)"
        )
    else:
        note = f"nothing predicted: from {given} codebooks this model does not beat the plain decode"
    if gives_tokens and restoration.num_token_codebooks == given:
        return note
    if restoration.uses_prompt:
        note += ", with the prompt's voice"
    if gives_tokens and restoration.quantizes_again:
        note += f", then quantised to {restoration.num_token_codebooks} codebooks"
    return note
