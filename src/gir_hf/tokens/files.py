"""Read and write a token file of any format, and find its axes."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from gir_hf.audio.waveforms import check_channels
from gir_hf.core.codes import check_codes, check_keep
from gir_hf.core.errors import GIRError, option
from gir_hf.core.files import atomic, check_input
from gir_hf.tokens import arrays, dac_file, packed, text
from gir_hf.tokens.layouts import find_layout, from_generator
from gir_hf.tokens.record import MAX_BYTES, Ambiguous, Tokens

WRITABLE = (".gir", *arrays.READERS)
SUFFIXES = (*WRITABLE, *text.SUFFIXES)
AXES = ("kt", "tk", "ckt", "ctk", "kct", "bkt", "btk", "kbt")  # codebooks (k), time, channels, a batch of clips


def parse_tokens(data: bytes, suffix: str, *, key: str | None = None, name: object) -> Tokens:
    """Read the bytes of a token file in the format of `suffix`."""
    if suffix == ".gir":
        return packed.unpack(data, name)
    if suffix in (".json", *text.SUFFIXES) and len(data) > MAX_BYTES // 8:
        raise GIRError(f"{name} is larger than {MAX_BYTES >> 23} MB, the limit for text. Save it as .npy.")
    return text.unpack(data, name) if suffix in text.SUFFIXES else arrays.unpack(data, suffix, key, name)


def read_tokens(path: Path, *, key: str | None = None, name: object = None) -> Tokens:
    """Read a token file, with its codes as they were found. `key` names their entry, and errors say `name`."""
    name = name or path
    if check_input(path).stat().st_size > MAX_BYTES:
        raise GIRError(f"{name} is larger than {MAX_BYTES >> 20} MB, the limit for a token file. Split it.")
    return parse_tokens(path.read_bytes(), path.suffix.lower(), key=key, name=name)


def write_tokens(path: Path, tokens: Tokens, *, size: int, frame_rate: float) -> None:
    """Write atomically, in the format of the suffix. `size` is the number of codes in a codebook."""
    suffix = path.suffix.lower()
    if suffix == ".dac":
        data = dac_file.pack(tokens)
    elif not tokens.is_timeline:
        raise GIRError(f"The chunks of this .dac file overlap, which {suffix} cannot express. Write .dac or audio.")
    elif suffix == ".gir":
        data = packed.pack(tokens, size, frame_rate)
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
        raise Ambiguous(
            f"{name} is shaped {shape}: that is {shape[0]} channels or clips of one codebook, or {shape[0]} codebooks.",
            f"Set {option('axes')} to ckt, bkt or kbt.",
        )
    if max(rows, columns) <= most and (rows, columns) != (1, 1):
        raise Ambiguous(
            f"{name} is shaped {shape}, and either of its last two axes could be the codebooks.",
            f"Set {option('axes')} to {batch}kt or {batch}tk (k codebooks, t frames).",
        )
    return batch + ("kt" if rows <= columns else "tk")


def _with_axes(tokens: Tokens, axes: str | None, most: int, name: object) -> tuple[np.ndarray, str]:
    """The codes as (channels or clips, codebooks, frames), and the axes that they had."""
    codes = tokens.codes
    axes = axes or tokens.axes
    while codes.ndim > len(axes or "bkt") and len(codes) == 1:
        codes = codes[0]
    if not 1 <= codes.ndim <= 3 or (axes and len(axes) != codes.ndim):
        raise GIRError(
            f"{name} is shaped {tokens.codes.shape}, which does not fit the axes {axes or ', '.join(AXES)}. "
            f"Check the file, and {option('axes')}."
        )
    axes = axes or _guess_axes(codes.shape, most, name)
    missing = 3 - codes.ndim
    order = "bk"[:missing] + axes.replace("c", "b")
    codes = codes[(None,) * missing].transpose([order.index(axis) for axis in "bkt"])
    if codes.shape[1] > most:
        raise Ambiguous(
            f"Too many codebooks: {name} has {codes.shape[1]} if its axes are {axes}, and the codec has {most}.",
            f"Check the model, or name the axes with {option('axes')} (k codebooks, t frames).",
        )
    return codes, axes


def _raw_output(tokens: Tokens, layout: str) -> np.ndarray:
    """What a generator gave. In a text file, each line is one of its steps."""
    if not (tokens.axes or "").startswith("t"):
        return tokens.codes
    found = find_layout(layout)
    return tokens.codes.ravel() if found.interleaved else np.moveaxis(tokens.codes, 0, -2 if found.time_first else -1)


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
    """Bring the codes of a file to (channels, codebooks, frames), and check them.

    The codec has `most` codebooks of `size` codes. The other options are those of `gir restore`.
    """
    if tokens.codes.size == 0:
        raise GIRError(f"{name} holds no codes: its shape is {tokens.codes.shape}. Give at least one frame.")
    or_channels = ""
    if layout is not None:
        items = from_generator(_raw_output(tokens, layout), layout, size=size, keep=keep)
    else:
        batch, axes = _with_axes(tokens, axes, most, name)
        items = [batch] if "c" in axes and item is None else list(batch[:, np.newaxis])
        or_channels = f" If they are the channels of one recording, set {option('axes')} to {axes.replace('b', 'c')}."
    remedy = f"Set {option('item')} to one of 0 to {len(items) - 1}."
    if item is None and len(items) > 1:
        raise Ambiguous(f"{name} holds {len(items)} separate items.", remedy + or_channels)
    if item is not None and item >= len(items):
        raise GIRError(f"{name} has no item {item}. {remedy}")
    codes = items[item or 0]
    if keep is not None:
        check_keep(keep, codes.shape[1], name)
    check_channels(len(codes), name)
    try:
        codes = check_codes(codes[:, :keep], size=size, most=most, allow_missing=True)
    except GIRError as error:
        raise GIRError(f"{name}: {error}") from None
    return replace(tokens, codes=codes, axes="ckt")
