"""Check arrays of codes, whatever they arrive as."""

import sys
from numbers import Integral
from typing import TYPE_CHECKING, TypeAlias, TypeVar, Union

import numpy as np
from numpy.typing import ArrayLike

from gir_hf.core.errors import GIRError, option

if TYPE_CHECKING:
    from torch import Tensor

CodesLike: TypeAlias = Union["Tensor", ArrayLike]  # a tensor, an array or nested lists
Array = TypeVar("Array", np.ndarray, "Tensor")
# Stands for a code that was lost or left out. It is not -1 or -100, so that padding with those is still refused.
MISSING = -32768


def _as_array(values: object) -> np.ndarray:
    torch = sys.modules.get("torch")  # never imported here, so that a bad file is refused before it loads
    if torch is not None and isinstance(values, torch.Tensor):
        if values.dtype in (torch.float16, torch.bfloat16):
            raise GIRError(f"Codes in {values.dtype} have been rounded. Keep them as integers.")
        return np.asarray(values.detach().cpu().numpy())
    try:
        return np.asarray(values)
    except (ValueError, TypeError, OverflowError):
        raise GIRError("The codes' rows differ in length. Give every codebook the same number of frames.") from None


def as_integers(values: object) -> np.ndarray:
    """A tensor, array or nested list as an int32 array. Floats pass only if they are whole."""
    array = _as_array(values)
    if array.dtype.kind not in "iuf":
        raise GIRError(f"Codes must be integers, and these are of type {array.dtype}. Is this a token array?")
    with np.errstate(invalid="ignore"):
        integers = array.astype(np.int32)
    if array.dtype.kind == "f" or array.dtype.itemsize > 2:
        changed = integers != array
        if changed.any():
            raise GIRError(
                f"Codes must be whole numbers below 2**31, and these hold {array[changed][0]}. Is this audio?"
            )
    return integers


def check_shape(values: object, *, most: int) -> np.ndarray:
    """Codes as (batch, codebooks, frames), in at most `most` codebooks. Call it before any codebook is cut off."""
    codes = as_integers(values)
    if codes.ndim == 2:
        codes = codes[None]
    if codes.ndim == 4 and len(codes) == 1:  # EnCodec's first axis counts its chunks
        codes = codes[0]
    if codes.ndim != 3:
        raise GIRError(f"Codes must be shaped (batch, codebooks, frames), and these are {codes.shape}.")
    if codes.size == 0:
        raise GIRError(f"The codes are empty: shape {codes.shape}. Give at least one frame of one codebook.")
    if codes.shape[1] > most:
        raise GIRError(
            f"Too many codebooks: {codes.shape[1]} given, and at most {most} fit. Codes are (batch, codebooks, "
            f"frames), and these are {codes.shape}. If their last two axes are swapped, transpose them."
        )
    return codes


def check_keep(keep: object, most: int, holder: object = "the codec") -> int:
    """Give `keep`, if it is a whole number from 1 to the `most` codebooks that `holder` has."""
    if not isinstance(keep, Integral) or isinstance(keep, bool):
        raise GIRError(f"{option('keep')} must be a whole number, such as 1, and is {keep!r:.40}.")
    count = int(keep)
    if not 1 <= count <= most:
        fault = f"more than the {most} that {holder} has" if count > most else "which leaves no codebook"
        raise GIRError(f"{option('keep')} is {count}, {fault}. Choose 1 to {most} codebooks.")
    return count


def frame_depths(codes: Array) -> Array:
    """How many codes each frame of (..., codebooks, frames) has before its first `MISSING` one."""
    depths: Array = (codes != MISSING).cumprod(-2).sum(-2)
    return depths


def least_depth(codes: Union[np.ndarray, "Tensor"]) -> int:
    """The depth of the shallowest frame that is not lost, or 1 if all are."""
    depths = frame_depths(_as_array(codes))
    return int(depths[depths > 0].min()) if depths.any() else 1


def repeat_last(codes: Array, known: Array) -> Array:
    """Fill each of the (codebooks, frames) that is not known with the last that is, or else the first."""
    is_known = _as_array(known)
    last_known = np.maximum.accumulate(np.arange(len(is_known)) * is_known)
    return codes[:, last_known.clip(min=is_known.argmax())]


def as_mask(attention_mask: object, shape: tuple[int, int], axis: str = "frames") -> np.ndarray:
    """An attention mask as booleans of that shape."""
    mask: np.ndarray = sys.modules["torch"].as_tensor(attention_mask).bool().cpu().numpy()
    if mask.shape != shape:
        raise GIRError(f"attention_mask must be (batch, {axis}) = {shape}, and is {mask.shape}.")
    return mask


def check_codes(values: object, *, size: int, most: int, allow_missing: bool = False) -> np.ndarray:
    """Codes as (batch, codebooks, frames), each below `size`, in at most `most` codebooks."""
    codes = check_shape(values, most=most)
    outside = (codes < 0) | (codes >= size)
    if allow_missing:
        outside &= codes != MISSING
    if outside.any():
        item, codebook, frame = np.unravel_index(outside.argmax(), codes.shape)
        if codes[item, codebook, frame] == MISSING:
            raise GIRError(
                f"The code at [{item}, {codebook}, {frame}] (batch, codebook, frame) is {MISSING}: it was left out or "
                "lost. Only a Resynthesizer's decode and streams take such codes. Use those, or give only the "
                "codebooks and frames that are whole, such as codes[:, :1]."
            )
        raise GIRError(
            f"Code {codes[item, codebook, frame]} at [{item}, {codebook}, {frame}] (batch, codebook, frame) is "
            f"outside 0..{size - 1}. If these are a generator's ids, with special ones or in one interleaved "
            f"sequence, name or describe it with {option('layout')}."
        )
    return codes


def check_padded_codes(values: object, attention_mask: object, *, size: int, most: int) -> tuple[np.ndarray, list[int]]:
    """As `check_codes`, with each clip's length. Padding on the right may hold anything, and comes back as 0."""
    codes = check_shape(values, most=most)
    shape = (len(codes), codes.shape[2])
    mask = np.ones(shape, bool) if attention_mask is None else as_mask(attention_mask, shape)
    if not mask[:, 0].all() or (mask[:, 1:] > mask[:, :-1]).any():
        raise GIRError("attention_mask must be ones, then zeros: pad on the right, and leave no clip empty.")
    return check_codes(codes * mask[:, None], size=size, most=most), mask.sum(1).tolist()
