"""Take the given codes out of what a caller passes, and follow a clip whose depth varies.

A frame's depth is the number of codebooks that it has. The rest of its codes are `MISSING`, and a lost frame has none.
"""

from numbers import Integral
from typing import TypeAlias

import numpy as np
import torch
from torch import Tensor

from gir_hf.codecs.base import Codec
from gir_hf.core.codes import MISSING, CodesLike, as_integers, check_shape, frame_depths
from gir_hf.core.errors import GIRError, option
from gir_hf.inference.prompts import VoicePrompt

Keep: TypeAlias = "int | CodesLike | None"  # one depth for all frames, or a (batch, frames) array
FEWEST_PROMPT_FRAMES = 5  # of a clip's own deeper frames; fewer say too little of its voice
MOST_PROMPT_FRAMES = 512
LONGEST_CONCEALED = 0.5  # seconds; the rest of a longer gap is silence, where a guess would be a drone


def check_keep(keep: object, most: int) -> None:
    """Refuse anything but a whole number from 1 to `most`."""
    if not isinstance(keep, Integral) or isinstance(keep, bool):
        raise GIRError(f"{option('keep')} must be a whole number, such as 1, and is {keep!r:.40}.")
    if not 1 <= int(keep) <= most:
        raise GIRError(f"{option('keep')} is {keep}, and there are {most} codebooks. Choose 1 to {most}.")


def _depths(keep: object, codes: np.ndarray) -> np.ndarray:
    batch_size, num_codebooks, num_frames = codes.shape
    try:
        depths = np.atleast_2d(as_integers(keep))
    except GIRError:
        raise GIRError(f"{option('keep')} must hold whole numbers: each frame's count of codebooks.") from None
    if depths.shape not in ((batch_size, num_frames), (1, num_frames)):
        raise GIRError(
            f"{option('keep')} must be one number, or (batch, frames) = {(batch_size, num_frames)}, "
            f"and is {depths.shape}."
        )
    if depths.min() < 0 or depths.max() > num_codebooks:
        raise GIRError(f"Each frame's {option('keep')} must be 0, for a lost frame, to {num_codebooks}.")
    return depths


def cut_to(values: object, keep: Keep, *, most: int) -> np.ndarray:
    """(batch, codebooks, frames) codes, cut to `keep`. What is cut off may hold anything.

    The shape is checked first, since cutting transposed codes would hide their fault.
    """
    codes = check_shape(values, most=most)
    if isinstance(keep, list | tuple) or getattr(keep, "ndim", 0) > 0:
        codes = np.where(np.arange(codes.shape[1])[:, None] < _depths(keep, codes)[:, None], codes, MISSING)
    elif keep is not None:
        count = keep.item() if isinstance(keep, Tensor | np.ndarray) else keep
        check_keep(count, codes.shape[1])
        codes = codes[:, :count]
    return codes


def least_depth(codes: np.ndarray) -> int:
    """The depth of the shallowest frame that is not lost: the count to prepare a restoration for."""
    depths = frame_depths(codes)
    return int(depths.min(where=depths > 0, initial=codes.shape[-2]))


def depths_of(codes: Tensor) -> Tensor:
    """Each frame's depth: (..., codebooks, frames) -> (..., frames)."""
    return (codes != MISSING).cumprod(-2).sum(-2)


def repeat_last(codes: Tensor, known: Tensor) -> Tensor:
    """Fill each of the (codebooks, frames) that is not known with the last that is, or else the first."""
    last_known = (torch.arange(len(known), device=known.device) * known).cummax(0).values
    return codes[:, last_known.clamp(min=known.int().argmax())]


class Past:
    """What one clip's frames so far hold for its later ones, as its windows are read in order."""

    def __init__(self, codec: Codec) -> None:
        self._codec = codec
        self._deepest: Tensor | None = None  # (depth, frames): the clip's own prompt
        self._prompt: VoicePrompt | None = None
        self._filled: Tensor | None = None  # the last window, as `read` gave it
        self._ages = torch.zeros(0)  # for each of its frames, how long ago the last real one was
        self._stop = 0  # the frame after it

    def read(self, codes: Tensor, start: int) -> tuple[Tensor, Tensor]:
        """Take the (codebooks, frames) window at frame `start`. Gives it with no frame lost, and which to conceal."""
        num_seen = self._stop - start
        self._keep_deepest(codes[:, num_seen:])
        longest = round(LONGEST_CONCEALED * self._codec.frame_rate)
        is_real = codes[0] != MISSING
        frames = torch.arange(codes.shape[1], device=codes.device)
        if self._filled is None:  # frames that are lost at the very start have nothing to go by
            first, first_age = codes[:, 0], longest + 1
        else:
            overlap = max(num_seen, 1)
            first, first_age = self._filled[:, -overlap], int(self._ages[-overlap]) + overlap - num_seen
        last_real = torch.where(is_real, frames, -first_age).cummax(0).values
        ages = frames - last_real
        filled = torch.where(is_real.cumsum(0) > 0, codes[:, last_real.clamp(min=0)], first[:, None])
        if (ages > longest).any():
            filled = torch.where(ages > longest, self._silence(len(codes)).to(codes), filled)
        self._filled, self._ages, self._stop = filled, ages, start + len(frames)
        return filled, (ages > 0) & (ages <= longest)

    def _silence(self, count: int) -> Tensor:
        """The (count, 1) codes of a silent frame."""
        codec = self._codec
        zeros = torch.zeros(1, 8 * codec.hop, device=codec.device)
        return codec.codebooks.cached(("silence", count), lambda: codec.encode_frames(zeros, count)[0, :, 4:5])

    def prompt(self, depth: int) -> VoicePrompt | None:
        """The deepest frames as a prompt for frames of that depth, if they can serve as one."""
        deepest = self._deepest
        if deepest is None or len(deepest) <= depth or deepest.shape[1] < FEWEST_PROMPT_FRAMES:
            return None
        if self._prompt is None or self._prompt.codes.shape[1:] != deepest.shape:
            self._prompt = VoicePrompt(deepest[None], self._codec.codebooks.fingerprint)
        return self._prompt

    def _keep_deepest(self, fresh: Tensor) -> None:
        depths = depths_of(fresh)
        depth = int(depths.max()) if len(depths) else 0
        deepest = fresh[:depth, depths == depth]
        if self._deepest is None or depth > len(self._deepest):
            self._deepest = deepest[:, :MOST_PROMPT_FRAMES]
        elif depth == len(self._deepest) and self._deepest.shape[1] < MOST_PROMPT_FRAMES:
            self._deepest = torch.cat([self._deepest, deepest], dim=1)[:, :MOST_PROMPT_FRAMES]
