"""Ratings as CSV: ours, in webMUSHRA's columns, and as a spreadsheet leaves either."""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from gir_hf.core.errors import GIRError
from gir_hf.core.files import check_input, check_version, decode_text, write_text
from gir_hf.core.spreadsheets import cell, uncell

FORMAT_VERSION = 1
RECORD, RATINGS = "test.json", "ratings.csv"
REFERENCE, ANCHORS, PRACTICE = "reference", {"anchor35": 3500, "anchor70": 7000}, "practice"  # webMUSHRA's names
NEEDED = ("session_uuid", "trial_id", "rating_stimulus", "rating_score")
COLUMNS = ("session_test_id", "name", *NEEDED, "rating_time", "rating_comment", "format_version")
MAX_BYTES = 1 << 26


class Rating(NamedTuple):
    listener: str
    trial: str
    condition: str
    score: float


def write_csv(path: Path, header: Iterable[str], rows: Iterable[Iterable[Any]]) -> None:
    text = io.StringIO()
    csv.writer(text).writerows([header, *([cell(value) for value in row] for row in rows)])
    write_text(path, "\ufeff" + text.getvalue())  # the mark makes Excel read UTF-8


def _tidy(text: str) -> str:
    return uncell(unicodedata.normalize("NFKC", text).strip()).strip()


def _column(text: str) -> str:
    return re.sub(r"[\s-]+", "_", _tidy(text).strip('"').lower())


def _table(text: str, name: object) -> tuple[int, Any, list[str]]:
    """The line of the header, a reader of the rows below it, and the columns. Lines above it are passed over."""
    lines = io.StringIO(text, newline="").readlines()
    for number, line in enumerate(lines[:100]):
        for separator in ",;\t|":
            header = [_column(text) for text in line.split(separator)]
            if set(NEEDED) <= set(header):
                if twice := [column for column in NEEDED if header.count(column) > 1]:
                    raise GIRError(f"{name} has two columns named {twice[0]}. Remove one.")
                return number + 1, csv.reader(lines[number + 1 :], delimiter=separator, skipinitialspace=True), header
    raise GIRError(f"{name} has no header with the columns {', '.join(NEEDED)}. Give ratings.csv or mushra.csv.")


def _score(text: str, where: str) -> float:
    score = (
        float(text.replace(",", ".")) if re.fullmatch(r"\+?\d+([.,]\d+)?([eE][-+]?\d+)?", text, re.ASCII) else math.nan
    )
    if not 0 <= score <= 100:
        raise GIRError(f"{where}: the score {text!r:.40} is not a number from 0 to 100. Correct it, or remove the row.")
    return score


def parse_ratings(data: bytes, name: object) -> list[Rating]:
    """Names are compared without regard to letter case, and the practice round is left out."""
    first, reader, header = _table(decode_text(data), name)
    ratings: dict[tuple[str, ...], Rating] = {}
    spellings: dict[tuple[int, str], str] = {}
    try:
        for row in reader:
            found, where = dict(zip(header, map(_tidy, row), strict=False)), f"{name}, line {first + reader.line_num}"
            values = [found.get(column, "") for column in NEEDED]
            if not any(values) or _column(values[3]) == NEEDED[3] or values[1].lower() == PRACTICE:
                continue
            if not all(values) or any(text.strip() for text in row[len(header) :]):
                raise GIRError(f"{where} does not fit the header: a value is missing, or a separator is not quoted.")
            if (version := found.get("format_version", "")) and not re.fullmatch(r"1([.,]0+)?", version):
                check_version(version, FORMAT_VERSION, where)
            key = tuple(
                spellings.setdefault((i, text.casefold().rstrip(".")), text.rstrip(".") or text)
                for i, text in enumerate(values[:3])
            )
            if key in ratings:
                raise GIRError(
                    f"{where}: {key[0]!r} has rated {key[2]!r} in {key[1]!r} already. Remove one of the rows."
                )
            ratings[key] = Rating(key[0], key[1], key[2], _score(values[3], where))
    except csv.Error as error:
        raise GIRError(f"{name}, line {first + reader.line_num}, is not valid CSV: {error}.") from None
    if not ratings:
        raise GIRError(f"{name} holds no ratings yet.")
    return list(ratings.values())


def read_ratings(path: Path) -> list[Rating]:
    if path.is_dir() and not (path / RATINGS).exists():
        raise GIRError(f"{path} holds no ratings yet. Collect some with `gir listen serve {path}`.")
    path = check_input(path / RATINGS if path.is_dir() else path)
    if path.stat().st_size > MAX_BYTES:
        raise GIRError(f"{path} is larger than {MAX_BYTES >> 20} MB, the limit for ratings. Is it the right file?")
    return parse_ratings(path.read_bytes(), path)
