"""Take a batch apart into its clips, whether it is padded, ragged, or a generator's raw output."""

from typing import cast

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from gir_hf.core.codebooks import Codebooks
from gir_hf.core.codes import CodesLike, as_integers, check_codes
from gir_hf.core.errors import GIRError, option
from gir_hf.inference.given import Keep, check_keep, cut_to
from gir_hf.tokens.layouts import Layout, from_generator


def _ragged_items(codes: CodesLike) -> list[np.ndarray] | None:
    """The clips of a list, if they do not make one array."""
    if not isinstance(codes, list | tuple):
        return None
    items = [as_integers(item) for item in codes]
    is_one_array = len({item.shape for item in items}) == 1 and items[0].size
    are_clips = any(item.ndim >= 2 for item in items)
    return items if are_clips and not (is_one_array and items[0].ndim == 2) else None


def _from_items(items: list[np.ndarray], codebooks: Codebooks, keep: Keep) -> list[np.ndarray]:
    """`keep` is one number, or a list with one for each item, or with its frames' depths."""
    keeps = keep if isinstance(keep, list | tuple) else [keep] * len(items)
    if len(keeps) != len(items):
        raise GIRError(f"For {len(items)} clips in a list, {option('keep')} is one number or a list of {len(items)}.")
    clips = []
    for index, (item, own_keep) in enumerate(zip(items, keeps, strict=True)):
        if not item.size:
            clips.append(np.zeros((1, 0), np.int32))
            continue
        try:
            clips += _from_padded(item, codebooks, own_keep, None)[0]
        except GIRError as error:
            raise GIRError(f"Item {index}: {error}") from None
    return clips


def _from_padded(
    codes: CodesLike, codebooks: Codebooks, keep: Keep, mask: Tensor | ArrayLike | None
) -> tuple[list[np.ndarray], int]:
    is_real = None if mask is None else torch.as_tensor(mask).bool().cpu().numpy()
    cut = cut_to(codes, keep, most=codebooks.count)
    batch = check_codes(cut, size=codebooks.size, most=codebooks.count, mask=is_real, allow_missing=True)
    if is_real is None:
        return list(batch), batch.shape[2]
    if (is_real[:, 1:] > is_real[:, :-1]).any():
        raise GIRError("attention_mask must be ones, then zeros: pad on the right.")
    return [clip[:, :length] for clip, length in zip(batch, is_real.sum(1), strict=True)], batch.shape[2]


def read_clips(
    codes: CodesLike, codebooks: Codebooks, *, keep: Keep, mask: Tensor | ArrayLike | None, layout: Layout | None
) -> tuple[list[np.ndarray], int]:
    """Checked (codebooks, frames) clips, of which some may be empty, and the frames that their sound is padded to."""
    items: list[np.ndarray] | None
    if layout is not None:
        if keep is not None:
            check_keep(keep, codebooks.count)
        read = from_generator(codes, layout, size=codebooks.size, keep=cast(int | None, keep))
        items, keep = [channel for item in read for channel in item], None
    elif (items := _ragged_items(codes)) is None or mask is not None:
        return _from_padded(codes, codebooks, keep, mask)
    clips = _from_items(items, codebooks, keep)
    return clips, max(clip.shape[1] for clip in clips)
