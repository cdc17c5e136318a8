"""Read and write a token file of any format, and find its axes."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from gir_hf.audio.waveforms import check_channels
from gir_hf.core.errors import GIRError, option
from gir_hf.core.files import atomic, check_input
from gir_hf.tokens import arrays, dac_file, packed
from gir_hf.tokens.layouts import from_generator
from gir_hf.tokens.record import MAX_BYTES, Tokens

SUFFIXES = (".gir", *arrays.READERS)
AXES = ("kt", "tk", "bkt", "btk", "kbt")  # batch, codebooks (k), time


def parse_tokens(data: bytes, suffix: str, *, key: str | None = None, name: object) -> Tokens:
    """Read the bytes of a token file in the format of `suffix`."""
    if suffix == ".gir":
        return packed.unpack(data, name)
    return arrays.unpack(data, suffix, key, name)


def read_tokens(path: Path, *, key: str | None = None, name: object = None) -> Tokens:
    """Read a token file. `key` names the entry with the codes, and errors call the file `name`.

    The codes come as they were found: pass the result to `arrange`.
    """
    name = name or path
    if check_input(path).stat().st_size > MAX_BYTES:
        raise GIRError(
            f"{name} is larger than {MAX_BYTES >> 20} MB, the limit for a token file. Split it.",
        )
    return parse_tokens(path.read_bytes(), path.suffix.lower(), key=key, name=name)


def write_tokens(path: Path, tokens: Tokens, *, size: int) -> None:
    """Write atomically, in the format of the suffix. `size` is the number of codes in a codebook."""
    suffix = path.suffix.lower()
    if suffix == ".dac":
        data = dac_file.pack(tokens)
    elif not tokens.is_timeline:
        raise GIRError(
            f"The chunks of this .dac file overlap, which {suffix} cannot express. Write .dac or audio.",
        )
    elif suffix == ".gir":
        data = packed.pack(tokens, size)
    else:
        data = arrays.pack(tokens, suffix, size)
    with atomic(path) as scratch:
        scratch.write_bytes(data)


def _guess_axes(shape: tuple[int, ...], most: int, name: object) -> str:
    """The codebook axis is the one short enough to be it. Where two are, nothing is guessed."""
    if len(shape) == 1:
        return "t"
    rows, columns = shape[-2:]
    batch = "b" * (len(shape) - 2)
    if batch and rows == 1 and 1 < shape[0] <= most < columns:
        raise GIRError(
            f"{name} is shaped {shape}: that is {shape[0]} channels of one codebook, or {shape[0]} codebooks. "
            f"Set {option('axes')} to bkt or kbt.",
        )
    if max(rows, columns) <= most and (rows, columns) != (1, 1):
        raise GIRError(
            f"{name} is shaped {shape}, and either of its last two axes could be the codebooks. "
            f"Set {option('axes')} to {batch}kt or {batch}tk (k codebooks, t frames).",
        )
    return batch + ("kt" if rows <= columns else "tk")


def _as_batch(tokens: Tokens, axes: str | None, most: int, name: object) -> np.ndarray:
    """The codes as (batch, codebooks, frames)."""
    codes = tokens.codes
    while codes.ndim > len(axes or "bkt") and len(codes) == 1:
        codes = codes[0]
    if not 1 <= codes.ndim <= 3 or (axes and len(axes) != codes.ndim):
        raise GIRError(
            f"{name} is shaped {tokens.codes.shape}, which does not fit the axes {axes or ', '.join(AXES)}. "
            f"Check the file, and {option('axes')}.",
        )
    axes = axes or ("bkt" if tokens.arranged else _guess_axes(codes.shape, most, name))
    missing = 3 - codes.ndim
    axes = "bk"[:missing] + axes
    return codes[(None,) * missing].transpose([axes.index(axis) for axis in "bkt"])


def arrange(
    tokens: Tokens,
    *,
    size: int,
    most: int,
    axes: str | None = None,
    layout: str | None = None,
    item: int | None = None,
    keep: int | None = None,
    name: object,
) -> Tokens:
    """Bring the codes of a file to (channels, codebooks, frames).

    Args:
        tokens (`Tokens`): What `read_tokens` gave.
        size (`int`): The number of codes in one of the codec's codebooks.
        most (`int`): How many codebooks the codec has.
        axes (`str`, *optional*): One of `AXES`, for a shape that could be read in two ways.
        layout (`str`, *optional*): The generator whose raw output this is.
        item (`int`, *optional*): One item of a batch. Without it, the batch becomes the channels.
        keep (`int`, *optional*): How many codebooks to keep, if not all.
        name: What errors call the file.
    """
    if tokens.codes.size == 0:
        raise GIRError(
            f"{name} holds no codes: its shape is {tokens.codes.shape}. Give at least one frame.",
        )
    if layout is not None:
        items = from_generator(tokens.codes, layout, size=size, keep=keep)
    else:
        batch = _as_batch(tokens, axes, most, name)
        items = [batch] if item is None else list(batch[:, np.newaxis])
    remedy = f"Set {option('item')} to one of 0 to {len(items) - 1}."
    if item is None and len(items) > 1:
        raise GIRError(f"{name} holds {len(items)} separate items. {remedy}")
    if item is not None and item >= len(items):
        raise GIRError(f"{name} has no item {item}. {remedy}")
    codes = items[item or 0]
    if keep is not None and keep > codes.shape[1]:
        raise GIRError(
            f"{option('keep')} is {keep}, more than the {codes.shape[1]} codebooks of {name}.",
        )
    check_channels(len(codes), name)
    return replace(tokens, codes=codes[:, :keep], arranged=True)
