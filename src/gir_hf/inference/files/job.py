"""Restore one input's tokens: to sound at the source's rate, length and loudness, or to a file of more tokens."""

import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from gir_hf.audio import WRITABLE, limit_blocks, loudness, resample_blocks, with_progress, write_audio
from gir_hf.codecs.base import Codec
from gir_hf.core.codes import MISSING, frame_depths, least_depth
from gir_hf.core.errors import GIRError, option
from gir_hf.inference.encoding import save_tokens
from gir_hf.inference.request import Request
from gir_hf.inference.resynthesizer import Resynthesizer
from gir_hf.tokens.record import Tokens

MAX_BATCHED_FRAMES = 512
MOST_GAIN_WITH_GAPS = 6  # dB. What was lost may be all the speech, and what is left only the background.
# The samples that DAC's decoder loses at each end when its padding is turned off.
OUTER_CONVOLUTION_LOSS = 3  # its first and its last convolution, each of width 7
RESIDUAL_UNITS_LOSS = 39  # three of width 7 in each block, dilated by 1, 3 and 9


class Job:
    """Checked (channels, codebooks, frames) tokens, and how they are to be restored."""

    def __init__(self, gir: Resynthesizer, tokens: Tokens, request: Request, *, was_audio: bool = False) -> None:
        self.gir = gir
        self.tokens = tokens
        self.plan = gir.plan(request)
        self.treatment = self.plan.check(least_depth(tokens.codes))  # that of its shallowest frames
        self._was_audio = was_audio
        self._decoded: np.ndarray | None = None  # the codec's output, if a batch has made it already

    @property
    def can_share_batch(self) -> bool:
        """Whether it is one short timeline, whose sound does not depend on its neighbours in a batch."""
        is_one = self.tokens.is_timeline and not self.tokens.messages
        return is_one and self.tokens.codes.shape[2] <= MAX_BATCHED_FRAMES and self.treatment.decoding != "sample"

    @staticmethod
    def decode_together(jobs: list["Job"]) -> None:
        """Take jobs of one model and request through it as one batch. Each keeps its sound until it is written."""
        sounds = iter(jobs[0].plan.sound_of_clips([channel for job in jobs for channel in job.tokens.codes]))
        for job in jobs:
            job._decoded = np.stack([next(sounds).numpy() for _ in job.tokens.codes])

    def _decode(self, part: Tokens) -> Iterator[np.ndarray]:
        for codes in _timelines(part):
            if part.chunks and not part.chunks.padded:
                span = _unpadded_span(self.gir.codec, codes.shape[2])
                yield torch.cat(list(self.plan.sound(codes)), dim=1)[:, span].numpy()
            else:
                yield from (piece.numpy() for piece in self.plan.sound(codes))

    def _sound_of(self, part: Tokens, rate: int) -> Iterator[np.ndarray]:
        """One message, at its own length and loudness."""
        codec = self.gir.codec
        origin = part.origin
        pieces = self._decode(part) if self._decoded is None else [self._decoded]
        blocks = with_progress(pieces, "Restoring", part.codes.shape[2] * codec.hop, codec.sampling_rate)
        if origin.loudness is not None:
            most_gain = MOST_GAIN_WITH_GAPS if (part.codes[:, 0] == MISSING).any() else math.inf
            blocks = loudness.at_level(blocks, codec.sampling_rate, origin.loudness, most_gain)
        length = origin.length and -(-origin.length * rate // (origin.sampling_rate or rate))
        return limit_blocks(resample_blocks(blocks, codec.sampling_rate, rate), length)

    def sound(self) -> tuple[Iterator[np.ndarray], int]:
        """Give the restored audio in blocks of (channels, samples), and its rate: the source's, if known."""
        rate = self.tokens.origin.sampling_rate or self.gir.codec.sampling_rate
        return (block for part in self.tokens.parts() for block in self._sound_of(part, rate)), rate

    def _more_tokens(self) -> np.ndarray:
        """A stretch that gets fewer codebooks than another is filled with `MISSING`."""
        timelines = (codes for part in self.tokens.parts() for codes in _timelines(part))
        pieces = (piece.numpy() for codes in timelines for piece in self.plan.tokens(codes))
        made = list(with_progress(pieces, "Restoring", self.tokens.codes.shape[2], self.gir.codec.frame_rate))
        most = max(piece.shape[1] for piece in made)
        filled = (np.pad(one, ((0, 0), (0, most - one.shape[1]), (0, 0)), constant_values=MISSING) for one in made)
        return np.concatenate(list(filled), axis=2)

    def write(self, target: Path | None) -> str:
        """Write audio or tokens by the suffix, or with no target WAV on standard output. Says what was done."""
        if target is None or target.suffix.lower() in WRITABLE:
            blocks, rate = self.sound()
            write_audio(target, blocks, rate=rate, channels=len(self.tokens.codes))
            return self.describe()
        save_tokens(target, replace(self.tokens, codes=self._more_tokens()), self.gir.codec)
        return self.describe(gives_tokens=True)

    def describe(self, *, gives_tokens: bool = False) -> str:
        """Say in words what is done to give sound, or tokens."""
        codec = self.gir.codec
        codes = self.tokens.codes
        given = self.treatment.depth
        note = self._describe_prediction(gives_tokens=gives_tokens)
        if self._was_audio:
            bits_a_frame = len(codes) * given * (codec.codebooks.size - 1).bit_length()
            note = (
                f"compressed with the codec {codec.name} to {given} of its {codec.codebooks.count} codebooks "
                f"({bits_a_frame * codec.frame_rate / 1000:.2f} kbit/s), then {note}"
            )
        if not gives_tokens or self.plan.num_token_codebooks(codes) != given:
            if self.plan.uses_prompt(given):
                note += ", with the prompt's voice"
            if gives_tokens and self.plan.quantizes_again(codes):
                note += f", then quantised to {self.plan.num_token_codebooks(codes)} codebooks"
        depths = frame_depths(codes)
        for frames, what in ((depths > given, "of deeper frames"), (depths == 0, "lost and concealed")):
            if frames.any():
                note += f"; {frames.any(axis=0).sum() / codec.frame_rate:.2f} s {what}"
        if gives_tokens and depths.max() > (total := self.plan.num_token_codebooks(codes)):
            note += f"; the deepest keep their {depths.max()} codebooks ({option('keep')} {total} cuts them)"
        return note

    def _describe_prediction(self, *, gives_tokens: bool) -> str:
        codes = self.tokens.codes
        given = self.treatment.depth
        total = self.treatment.num_codebooks
        if gives_tokens and (not self.plan.quantizes_again(codes) or self.plan.num_token_codebooks(codes) == given):
            total = self.plan.num_token_codebooks(codes)
        if total > given:
            return f"restored from {given} to {total} codebooks, {self.treatment.decoding} decoding"
        if self.plan.request.num_codebooks == given or given >= self.gir.num_codebooks:
            return f"nothing predicted: {given} codebook{'s' * (given > 1)} as given"
        if gives_tokens:
            return (
                f"nothing predicted: from {given}, this model's further tokens do not beat the plain decode "
                f"({option('num_codebooks')} {self.gir.num_codebooks} writes them all the same)"
            )
        return f"nothing predicted: from {given} codebooks this model does not beat the plain decode"


def _timelines(tokens: Tokens) -> tuple[torch.Tensor, ...]:
    """The stretches of frames that are restored alone: a .dac file's chunks, or else the whole."""
    codes = torch.from_numpy(tokens.codes)
    return codes.split(min(tokens.chunks.frames, codes.shape[2]), dim=2) if tokens.chunks else (codes,)


def _unpadded_span(codec: Codec, frames: int) -> slice:
    """The part of a chunk's ordinary decode that DAC's decoder gives with its padding turned off."""
    if codec.family != "dac":
        raise GIRError(f"This .dac file is in unpadded chunks, which only DAC can decode. Check {option('model')}.")
    start = OUTER_CONVOLUTION_LOSS
    length = frames - 2 * OUTER_CONVOLUTION_LOSS
    for stride in reversed(codec.network.config.downsampling_ratios):
        start = start * stride - math.ceil(stride / 2) + RESIDUAL_UNITS_LOSS
        length = (length + 1) * stride - 2 * RESIDUAL_UNITS_LOSS
    if length <= 2 * OUTER_CONVOLUTION_LOSS:
        raise GIRError(f"This .dac file has a chunk of {frames} frames, too short to decode. Compress it again.")
    return slice(start + OUTER_CONVOLUTION_LOSS, start + length - OUTER_CONVOLUTION_LOSS)
