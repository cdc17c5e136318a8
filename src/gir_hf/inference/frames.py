"""What was given, read once: every spelling of the codes ends in `Frames`."""

from dataclasses import dataclass
from typing import Self, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike
from torch import Tensor

from gir_hf.core.codebooks import Codebooks
from gir_hf.core.codes import MISSING, CodesLike, as_integers, as_mask, check_codes, check_keep, check_shape
from gir_hf.core.errors import GIRError, option
from gir_hf.tokens.layouts import Layout, from_generator

Keep: TypeAlias = "int | CodesLike | None"  # one depth for all frames, or an entry for each clip


@dataclass(frozen=True)
class Frames:
    """Checked clips. A frame's depth is its number of codes before the first `MISSING` one, and 0 if it is lost."""

    codes: np.ndarray  # (clips, codebooks, frames), with `MISSING` beyond each depth, and after each clip's end
    lengths: list[int]

    @classmethod
    def read(
        cls,
        values: CodesLike,
        codebooks: Codebooks,
        *,
        keep: Keep = None,
        mask: Tensor | ArrayLike | None = None,
        layout: Layout | None = None,
    ) -> Self:
        """Take an array, a list of clips, or a generator's raw output. What is cut off or masked may hold anything."""
        if layout is not None:  # its mask is one of steps, and a count also says which delays to undo
            count = None if _is_sequence(keep) else _as_count(keep)
            values = from_generator(values, layout, size=codebooks.size, keep=count, mask=mask)
            keep, mask = keep if count is None else None, None
        is_list = isinstance(values, list | tuple) and any(as_integers(item).ndim >= 2 for item in values)
        items = list(values) if is_list else [values]  # type: ignore[arg-type]
        batches = []
        for index, (item, own_keep) in enumerate(zip(items, _for_each(keep, len(items)), strict=True)):
            try:
                is_empty = is_list and not as_integers(item).size
                batches.append(np.zeros((1, 1, 0), np.int32) if is_empty else _cut(item, own_keep, codebooks.count))
            except GIRError as error:
                raise GIRError(f"Item {index}: {error}" if len(items) > 1 else str(error)) from None
        codes, lengths = _stacked([clip for batch in batches for clip in batch])
        if mask is not None:
            is_real = as_mask(mask, (len(codes), codes.shape[2]))
            if (is_real[:, 1:] > is_real[:, :-1]).any():
                raise GIRError("attention_mask must be ones, then zeros: pad on the right.")
            lengths = np.minimum(lengths, is_real.sum(1)).tolist()
            codes = np.where(is_real[:, None], codes, MISSING)
        codes[np.logical_or.accumulate(codes == MISSING, axis=1)] = MISSING
        if codes.size:
            check_codes(codes, size=codebooks.size, most=codebooks.count, allow_missing=True)
        return cls(codes, lengths)

    @property
    def clips(self) -> list[np.ndarray]:
        """Each clip's own (codebooks, frames)."""
        return [clip[:, :length] for clip, length in zip(self.codes, self.lengths, strict=True)]


def _is_sequence(keep: object) -> bool:
    return isinstance(keep, list | tuple) or getattr(keep, "ndim", 0) > 0


def _as_count(keep: Keep) -> int | None:
    return cast(int | None, keep.item() if isinstance(keep, Tensor | np.ndarray) else keep)


def depths_of_clips(keep: Keep, most: int) -> int | list[int]:
    """A `keep` that holds for all frames, checked: one count, or one for each clip."""
    if not _is_sequence(keep):
        return check_keep(_as_count(keep), most)
    entries = list(keep)  # type: ignore[arg-type]
    if not entries or any(map(_is_sequence, entries)):
        raise GIRError(f"A stream's {option('keep')} is one number, or one for each clip. Give each frame's to push.")
    return [check_keep(_as_count(entry), most) for entry in entries]


def _for_each(keep: Keep, count: int) -> list[Keep]:
    """Share `keep` out among the items of a list. Unless it has an entry for each, they all get the whole."""
    return list(keep) if count > 1 and _is_sequence(keep) and len(keep) == count else [keep] * count  # type: ignore[arg-type]


def _cut(values: object, keep: Keep, most: int) -> np.ndarray:
    """One array as (clips, codebooks, frames), with `MISSING` beyond `keep`."""
    codes = check_shape(values, most=most)  # first, since cutting transposed codes would hide their fault
    num_clips, num_codebooks, num_frames = codes.shape
    if not _is_sequence(keep):
        return codes if keep is None else codes[:, : check_keep(_as_count(keep), num_codebooks, "the input")]
    try:
        entries = as_integers(keep)
    except GIRError:
        raise GIRError(f"{option('keep')} must hold whole numbers: each frame's count of codebooks.") from None
    depths = np.atleast_2d(entries)
    if depths.shape == (1, num_clips) and (entries.ndim == 1 or num_frames != num_clips):
        depths = depths.T
    elif depths.shape not in ((num_clips, num_frames), (1, num_frames)):
        raise GIRError(
            f"{option('keep')} must be one number, one for each clip, or (batch, frames) = {(num_clips, num_frames)}, "
            f"and is {depths.shape}."
        )
    if depths.min() < 0 or depths.max() > num_codebooks:
        raise GIRError(f"Each frame's {option('keep')} must be 0, for a lost frame, to {num_codebooks}.")
    return np.where(np.arange(num_codebooks)[:, None] < depths[:, None], codes, MISSING)


def _stacked(clips: list[np.ndarray]) -> tuple[np.ndarray, list[int]]:
    """(codebooks, frames) clips of any shapes as one new array, and their lengths."""
    counts, lengths = zip(*(clip.shape for clip in clips), strict=True)
    codes = np.full((len(clips), max(counts), max(lengths)), MISSING, np.int32)
    for row, clip in zip(codes, clips, strict=True):
        row[: len(clip), : clip.shape[1]] = clip
    return codes, list(lengths)
