"""Codes as text, with one frame on each line: from NumPy's savetxt, a spreadsheet, JSON Lines or a live pipe."""

import codecs
import csv
import json
import re
from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np

from gir_hf.core.codes import as_integers
from gir_hf.core.errors import GIRError
from gir_hf.core.files import parse_json
from gir_hf.tokens.record import Tokens

SUFFIXES = (".txt", ".csv", ".tsv", ".jsonl")
MAX_LINE = 1 << 16
MAX_HEADINGS = 8
NUMBER = re.compile(r"[-+]?\d+(\.\d*)?(e[-+]?\d+)?", re.IGNORECASE)


def _lines(chunks: Iterable[bytes], name: object) -> Iterator[str]:
    """Each line as soon as it has ended, be that with CR, LF or both."""
    chunks = iter(chunks)
    first = next(chunks, b"")
    rest = ""
    for text in codecs.iterdecode(chain([first], chunks), json.detect_encoding(first), errors="replace"):
        *lines, rest = re.split(r"\r\n?|\n", rest + text)
        if max(map(len, [*lines, rest])) > MAX_LINE:
            raise GIRError(f"{name} has a line of more than {MAX_LINE} characters. Put one frame on each line.")
        yield from lines
    yield rest


def _cells(line: str) -> list[str]:
    separator = next((mark for mark in ";\t," if mark in line.strip()), None)
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True)) if separator else line.split()
    return [cell.strip() for cell in cells]


def _frame(line: str, cells: list[str], where: str) -> np.ndarray:
    """A line's (channels, codebooks): `17 903`, `17,903`, `[17, 903]`, or `[[17], [44]]` for stereo."""
    if line.lstrip().startswith("["):
        values = parse_json(line, where)
    elif all(map(NUMBER.fullmatch, cells)):
        values = list(map(float, cells))
    else:
        raise GIRError(f"{where} is not one frame's codes, such as 17 903: {line!r:.60}")
    try:
        frame = np.atleast_2d(as_integers(values))
    except GIRError as error:
        raise GIRError(f"{where}: {error}") from None
    if frame.ndim != 2 or not frame.size:
        raise GIRError(f"{where} is shaped {frame.shape}, and a frame is (codebooks) or (channels, codebooks).")
    return frame


def frames(chunks: Iterable[bytes], name: object) -> Iterator[tuple[str, np.ndarray]]:
    """Each frame as it arrives, after the words for where it stands.

    Blank lines, comments, and headings before the first frame are skipped. So are the columns before the first
    heading, which are pandas' index or a table's margin.
    """
    num_headings = margin = 0
    has_begun = False
    for number, line in enumerate(_lines(chunks, name), 1):
        line = re.sub(r"#(\s.*)?$", "", line)
        cells = _cells(line)
        filled = [index for index, cell in enumerate(cells) if cell]
        if not filled:
            continue
        cells = cells[: filled[-1] + 1]
        is_words = not any(map(NUMBER.fullmatch, cells)) and not line.lstrip().startswith(("[", "{"))
        is_numbering = "," in line and len(filled) > 1 and cells[filled[0] :] == list(map(str, range(len(filled))))
        is_heading = (is_words and "".join(cells).isprintable()) or is_numbering or cells == ["", "0"]
        if is_heading and not has_begun and num_headings < MAX_HEADINGS:
            num_headings += 1
            margin = filled[0]
            continue
        has_begun = True
        where = f"Line {number} of {name}"
        yield where, _frame(line, cells[margin:], where)


def unpack(data: bytes, name: object) -> Tokens:
    """Read a whole file's bytes. Errors call it `name`."""
    found: list[np.ndarray] = []
    for where, frame in frames([data], name):
        if found and frame.shape != found[0].shape:
            raise GIRError(f"{where} has {frame.size} codes, and the first frame {found[0].size}. Make them alike.")
        found.append(frame)
    if not found:
        raise GIRError(f"{name} holds no codes. Put one frame on each line, such as 17 903.")
    codes = np.stack(found)
    if len(codes) > MAX_HEADINGS and codes.shape[2] > 1 and codes[0, 0, 0] < 2 and (np.diff(codes[:, 0, 0]) == 1).all():
        raise GIRError(f"The first column of {name} counts the lines, and is no codebook. Save it without that column.")
    return Tokens(codes[:, 0], axes="tk") if codes.shape[1] == 1 else Tokens(codes, axes="tck")
