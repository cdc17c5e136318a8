"""Read and write a token file of any format, and find its axes."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from gir_hf.audio import check_channels
from gir_hf.core.errors import GIRError
from gir_hf.core.files import atomic, check_input
from gir_hf.tokens import arrays, dac_file, packed
from gir_hf.tokens.layouts import from_generator
from gir_hf.tokens.record import MAX_BYTES, Tokens

SUFFIXES = (".gir", *arrays.READERS)
AXES = ("kt", "tk", "bkt", "btk", "kbt")  # batch, codebooks (k), time


def parse_tokens(data: bytes, suffix: str, *, key: str | None = None, name: object) -> Tokens:
    return packed.unpack(data, name) if suffix == ".gir" else arrays.read(data, suffix, key, name)


def read_tokens(path: Path, *, key: str | None = None, name: object = None) -> Tokens:
    if check_input(path).stat().st_size > MAX_BYTES:
        raise GIRError(f"{name or path} is larger than {MAX_BYTES >> 20} MB, the limit for a token file. Split it.")
    return parse_tokens(path.read_bytes(), path.suffix.lower(), key=key, name=name or path)


def write_tokens(path: Path, tokens: Tokens, *, size: int) -> None:
    """`size` is the number of codes in a codebook."""
    suffix = path.suffix.lower()
    if suffix != ".dac" and not tokens.is_timeline:
        raise GIRError(f"The chunks of this .dac file overlap, which {suffix} cannot express. Write .dac or audio.")
    with atomic(path) as scratch:
        if suffix == ".dac":
            scratch.write_bytes(dac_file.pack(tokens))
        else:
            scratch.write_bytes(packed.pack(tokens, size) if suffix == ".gir" else arrays.write(tokens, suffix, size))


def _guess_axes(shape: tuple[int, ...], most: int, name: object) -> str:
    """The codebook axis is the one short enough to be it. Where two are, nothing is guessed."""
    if len(shape) == 1:
        return "t"
    rows, columns = shape[-2:]
    lead = "b" * (len(shape) - 2)
    if len(shape) == 3 and rows == 1 and 1 < shape[0] <= most < columns:
        raise GIRError(
            f"{name} is shaped {shape}: that is {shape[0]} channels of one codebook, or {shape[0]} codebooks. "
            "Settle it with --axes bkt or --axes kbt."
        )
    if max(rows, columns) <= most and (rows, columns) != (1, 1):
        raise GIRError(
            f"{name} is shaped {shape}, and either of its last two axes could be the codebooks. "
            f"Settle it with --axes {lead}kt or --axes {lead}tk (k codebooks, t frames)."
        )
    return lead + ("kt" if rows <= columns else "tk")


def arrange(
    tokens: Tokens, *, size: int, most: int, axes: str | None, layout: str | None, item: int | None, name: object
) -> Tokens:
    """Bring the codes to (channels, codebooks, frames). `most` is how many codebooks the codec has."""
    codes = tokens.codes
    if codes.size == 0:
        raise GIRError(f"{name} holds no codes: its shape is {codes.shape}. Give at least one frame.")
    if layout is not None:
        items = from_generator(codes, layout, size=size)
        if item is None and len(items) > 1:
            raise GIRError(f"{name} holds {len(items)} separate items. Choose one with --item 0 to {len(items) - 1}.")
    else:
        while codes.ndim > (len(axes) if axes else 3) and len(codes) == 1:
            codes = codes[0]
        if not 1 <= codes.ndim <= 3 or (axes and len(axes) != codes.ndim):
            raise GIRError(f"{name} is shaped {tokens.codes.shape}, which fits no --axes {axes or ', '.join(AXES)}.")
        axes = axes or ("bkt" if tokens.arranged else _guess_axes(codes.shape, most, name))
        codes, axes = codes[(None,) * (3 - codes.ndim)], "bk"[: 3 - codes.ndim] + axes
        codes = codes.transpose([axes.index(axis) for axis in "bkt"])
        items = [codes] if item is None else list(codes[:, np.newaxis])
    if (item or 0) >= len(items):
        raise GIRError(f"{name} has no item {item}. Choose --item 0 to {len(items) - 1}.")
    check_channels(len(items[item or 0]), name)
    return replace(tokens, codes=items[item or 0], arranged=True)
