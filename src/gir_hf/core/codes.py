"""Check arrays of codes, whatever they arrive as."""

import sys
from typing import Any

import numpy as np

from gir_hf.core.errors import GIRError


def as_integers(values: Any) -> np.ndarray:
    """A tensor, array or nested list as an integer array. Floats pass only if they are whole."""
    torch = sys.modules.get("torch")
    if torch is not None and isinstance(values, torch.Tensor):
        values = values.detach().cpu()
        if values.dtype in (torch.float16, torch.bfloat16):
            raise GIRError(f"Codes in {values.dtype} have been rounded. Keep them as integers.")
        values = values.numpy()
    try:
        array = np.asarray(values)
    except (ValueError, TypeError, OverflowError):
        raise GIRError("The codes' rows differ in length. Give every codebook the same number of frames.") from None
    if array.dtype.kind not in "iuf":
        raise GIRError(f"Codes must be integers, and these are of type {array.dtype}. Is this a token array?")
    if array.size and (array.dtype.kind == "f" or array.dtype.itemsize > 2):
        with np.errstate(invalid="ignore"):
            narrow = array.astype(np.int32)
            wrong = narrow != array
        if wrong.any():
            raise GIRError(f"Codes must be whole numbers below 2**31, and these hold {array[wrong][0]}. Is this audio?")
        return narrow
    return array.astype(np.int32)


def check_codes(values: Any, *, size: int, most: int, mask: np.ndarray | None = None) -> np.ndarray:
    """Codes as (batch, codebooks, frames). Frames outside `mask` may hold anything, and come back as 0."""
    codes = as_integers(values)
    if codes.ndim == 2:
        codes = codes[None]
    if codes.ndim != 3:
        raise GIRError(f"Codes must be shaped (batch, codebooks, frames), and these are {codes.shape}.")
    if codes.size == 0:
        raise GIRError(f"The codes are empty: shape {codes.shape}. Give at least one frame of one codebook.")
    if codes.shape[1] > most:
        raise GIRError(
            f"Too many codebooks: {codes.shape[1]} given, and at most {most} fit. Keep the first few (--keep), "
            f"or, if the shape {codes.shape} is not (batch, codebooks, frames), name the axes (--axes)."
        )
    if mask is not None:
        if mask.shape != (len(codes), codes.shape[2]):
            raise GIRError(f"attention_mask must be (batch, frames) = {codes.shape[::2]}, and is {mask.shape}.")
        codes = codes * mask[:, None]
    wrong = (codes < 0) | (codes >= size)
    if wrong.any():
        item, codebook, frame = np.unravel_index(wrong.argmax(), codes.shape)
        raise GIRError(
            f"Code {codes[item, codebook, frame]} at [{item}, {codebook}, {frame}] (batch, codebook, frame) is "
            f"outside 0..{size - 1}. If it is a generator's start, end or padding id, name the generator "
            "with --layout (layout= in Python)."
        )
    return codes
