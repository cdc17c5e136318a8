"""Take the given codes out of what a caller passes, and follow a clip whose depth varies.

A frame's depth is the number of codebooks that it has. The rest of its codes are `MISSING`, and a lost frame has none.
"""

from typing import TypeAlias, cast

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.nn import functional as F

from gir_hf.codecs.base import Codec
from gir_hf.core.codebooks import Codebooks
from gir_hf.core.codes import MISSING, CodesLike, as_integers, check_codes, check_keep, check_shape, frame_depths
from gir_hf.core.errors import GIRError, option
from gir_hf.inference.prompts import VoicePrompt, deepest_frames
from gir_hf.tokens.layouts import Layout, from_generator

Keep: TypeAlias = "int | CodesLike | None"  # one depth for all frames, or a (batch, frames) array
FEWEST_PROMPT_FRAMES = 5  # of a clip's own deeper frames; fewer say too little of its voice
MOST_PROMPT_FRAMES = 512
LONGEST_CONCEALED = 0.5  # seconds; the rest of a longer gap is silence, where a guess would be a drone


def _checked_depths(keep: object, codes: np.ndarray) -> np.ndarray:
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


def read_codes(values: object, codebooks: Codebooks, keep: Keep = None, mask: np.ndarray | None = None) -> np.ndarray:
    """Checked (batch, codebooks, frames) codes, cut to `keep`. What is cut off or masked may hold anything."""
    codes = check_shape(values, most=codebooks.count)  # first, since cutting transposed codes would hide their fault
    if isinstance(keep, list | tuple) or getattr(keep, "ndim", 0) > 0:
        codes = np.where(np.arange(codes.shape[1])[:, None] < _checked_depths(keep, codes)[:, None], codes, MISSING)
    elif keep is not None:
        count = keep.item() if isinstance(keep, Tensor | np.ndarray) else keep
        codes = codes[:, : check_keep(count, codes.shape[1], "the input")]
    return check_codes(codes, size=codebooks.size, most=codebooks.count, mask=mask, allow_missing=True)


def _ragged_items(codes: CodesLike) -> list[np.ndarray] | None:
    """The clips of a list, if they do not make one array."""
    if not isinstance(codes, list | tuple):
        return None
    items = [as_integers(item) for item in codes]
    is_one_array = len({item.shape for item in items}) == 1 and items[0].size
    are_clips = any(item.ndim >= 2 for item in items)
    return items if are_clips and not (is_one_array and items[0].ndim == 2) else None


def _read_items(items: list[np.ndarray], codebooks: Codebooks, keep: Keep) -> tuple[list[np.ndarray], int]:
    """`keep` is one number, or a list with one for each item, or with its frames' depths."""
    keeps = keep if isinstance(keep, list | tuple) else [keep] * len(items)
    if len(keeps) != len(items):
        raise GIRError(f"For {len(items)} clips in a list, {option('keep')} is one number or a list of {len(items)}.")
    clips: list[np.ndarray] = []
    for index, (item, own_keep) in enumerate(zip(items, keeps, strict=True)):
        try:
            clips.extend(read_codes(item, codebooks, own_keep) if item.size else [np.zeros((1, 0), np.int32)])
        except GIRError as error:
            raise GIRError(f"Item {index}: {error}") from None
    return clips, max(clip.shape[1] for clip in clips)


def read_clips(
    codes: CodesLike, codebooks: Codebooks, *, keep: Keep, mask: Tensor | ArrayLike | None, layout: Layout | None
) -> tuple[list[np.ndarray], int]:
    """Take a batch apart, whether it is a generator's raw output, padded or ragged.

    Gives checked (codebooks, frames) clips, of which some may be empty, and the frames that their sound is padded to.
    """
    if layout is not None:
        read = from_generator(codes, layout, size=codebooks.size, keep=cast(int | None, keep))
        return _read_items([channel for item in read for channel in item], codebooks, None)
    if mask is not None:
        is_real = torch.as_tensor(mask).bool().cpu().numpy()
        batch = read_codes(codes, codebooks, keep, is_real)
        if (is_real[:, 1:] > is_real[:, :-1]).any():
            raise GIRError("attention_mask must be ones, then zeros: pad on the right.")
        return [clip[:, :length] for clip, length in zip(batch, is_real.sum(1), strict=True)], batch.shape[2]
    if items := _ragged_items(codes):
        return _read_items(items, codebooks, keep)
    batch = read_codes(codes, codebooks, keep)
    return list(batch), batch.shape[2]


def least_depth(codes: np.ndarray) -> int:
    """The depth of the shallowest frame that is not lost: the count to prepare a restoration for."""
    depths = frame_depths(codes)
    return int(depths.min(where=depths > 0, initial=codes.shape[-2]))


def repeat_last(codes: Tensor, known: Tensor) -> Tensor:
    """Fill each of the (codebooks, frames) that is not known with the last that is, or else the first."""
    last_known = (torch.arange(len(known), device=known.device) * known).cummax(0).values
    return codes[:, last_known.clamp(min=known.int().argmax())]


class Past:
    """What one clip's frames so far hold for its newest window: stand-ins for lost frames, and a prompt."""

    def __init__(self, codec: Codec, first_window: Tensor) -> None:
        self._codec = codec
        self._longest_gap = round(LONGEST_CONCEALED * codec.frame_rate)
        self._recent = first_window[:, :0]  # the newest window, after as many frames as a gap may reach back
        self._start = self._stop = 0  # of that window
        self._prompt = VoicePrompt(self._recent[None], codec.codebooks.fingerprint)

    def read(self, window: Tensor, start: int) -> None:
        """Take the next (codebooks, frames) window, which begins at frame `start` and may overlap the last."""
        fresh = window[:, self._stop - start :]
        self._recent = torch.cat([self._recent, fresh], dim=1)[:, -(self._longest_gap + window.shape[1]) :]
        self._start, self._stop = start, start + window.shape[1]
        so_far = self._prompt.codes
        padded = F.pad(so_far, (0, 0, 0, len(window) - so_far.shape[1]), value=MISSING)
        deepest = deepest_frames(torch.cat([padded, fresh[None]], dim=2))[..., :MOST_PROMPT_FRAMES]
        if deepest.shape != so_far.shape:  # otherwise, what was learned from the prompt still holds
            self._prompt = VoicePrompt(deepest, self._prompt.fingerprint)

    def prompt(self, depth: int) -> VoicePrompt | None:
        """The deepest frames as a prompt for frames of that depth, if they can serve as one."""
        _, own_depth, num_frames = self._prompt.codes.shape
        return self._prompt if own_depth > depth and num_frames >= FEWEST_PROMPT_FRAMES else None

    def filled_window(self) -> tuple[Tensor, Tensor]:
        """The newest window with no frame lost, and which of its frames to conceal."""
        is_real = self._recent[0] != MISSING
        frames = torch.arange(len(is_real), device=is_real.device)
        ages = frames - torch.where(is_real, frames, -torch.inf).cummax(0).values  # since the last real frame
        is_silent = ages > self._longest_gap
        filled = repeat_last(self._recent, is_real)
        if is_silent.any():
            filled = torch.where(is_silent, self._silence(len(filled)).to(filled), filled)
        length = self._stop - self._start
        return filled[:, -length:], (~is_real & ~is_silent)[-length:]

    def _silence(self, count: int) -> Tensor:
        """The (count, 1) codes of a silent frame."""
        codec = self._codec
        zeros = torch.zeros(1, 8 * codec.hop, device=codec.device)
        return codec.codebooks.cached(("silence", count), lambda: codec.encode_frames(zeros, count)[0, :, 4:5])
