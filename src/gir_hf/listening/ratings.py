"""A study's ratings: from a test's own answers, or from CSV in webMUSHRA's columns, as a spreadsheet leaves it."""

import csv
import io
import logging
import re
import unicodedata
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from gir_hf.core.errors import GIRError, quoted
from gir_hf.core.files import check_input, check_legible, check_version, decode_text, write_text
from gir_hf.core.tables import cell, uncell
from gir_hf.listening.records import FORMAT_VERSION, PRACTICE, RATINGS_FILE, TEST_FILE, ListeningTest

log = logging.getLogger(__name__)

MAX_CSV_BYTES = 1 << 26
NEEDED_COLUMNS = ("session_uuid", "trial_id", "rating_stimulus", "rating_score")
COLUMNS = ("session_test_id", "name", *NEEDED_COLUMNS, "rating_time", "rating_comment", "format_version")
SEPARATORS = ",;\t|"
MAX_LINES_ABOVE_HEADER = 100
NUMBER = re.compile(r"\+?\d+([.,]\d+)?([eE][-+]?\d+)?", re.ASCII)


class Rating(NamedTuple):
    """One score. `listener` is an id, and `name` is what that listener typed, if anything."""

    listener: str
    trial: str
    condition: str
    score: float
    name: str = ""
    milliseconds: int | None = None
    comment: str = ""


class Study(NamedTuple):
    """The ratings of finished trials, without the practice round, and who took part."""

    ratings: list[Rating]
    names: dict[str, str]  # of everyone who started, by listener id
    num_trials: int  # that each listener was to rate

    @classmethod
    def from_ratings(cls, ratings: list[Rating]) -> "Study":
        """Infer the listeners and the trials from the ratings alone."""
        names = {rating.listener: rating.name for rating in ratings}
        return cls(ratings, names, len({rating.trial for rating in ratings}))

    @classmethod
    def from_answers(cls, test: ListeningTest) -> "Study":
        """Read and check every listener's file."""
        records = {listener: test.read_listener(listener) for listener in test.listeners()}
        ratings = [
            Rating(listener, trial, condition, score, record.name, answer.milliseconds, answer.comment)
            for listener, record in records.items()
            for trial, answer in sorted(record.answers.items())
            if answer.done and trial != PRACTICE
            for condition, score in sorted(answer.scores.items())
            if score is not None
        ]
        names = {listener: record.name for listener, record in records.items()}
        return cls(ratings, names, len(test.trials.keys() - {PRACTICE}))


def read_study(path: Path) -> Study:
    """Read a test's folder, or a CSV file. A test's own `ratings.csv` may lag, so its answers are read in its place."""
    csv_path = path / RATINGS_FILE if path.is_dir() else path
    folder = csv_path.parent
    if csv_path.name == RATINGS_FILE and (folder / TEST_FILE).is_file() and (folder / "answers").is_dir():
        study = Study.from_answers(ListeningTest(folder))
        if study.ratings:
            _warn_if_different(csv_path, study)
            return study
    if path.is_dir() and not csv_path.exists():
        raise GIRError(f"{path} holds no ratings yet. Collect some with: gir listen serve {quoted(path)}")
    return Study.from_ratings(_read_csv(csv_path))


def _read_csv(path: Path) -> list[Rating]:
    if check_input(path).stat().st_size > MAX_CSV_BYTES:
        raise GIRError(f"{path} is larger than {MAX_CSV_BYTES >> 20} MB, the limit for ratings. Is it the right file?")
    return parse_ratings(path.read_bytes(), path)


def _warn_if_different(csv_path: Path, study: Study) -> None:
    def scores(ratings: list[Rating]) -> list[tuple[str, str, float]]:
        return sorted((rating.listener, rating.trial, rating.score) for rating in ratings)

    try:
        is_current = not csv_path.exists() or scores(_read_csv(csv_path)) == scores(study.ratings)
    except GIRError:
        is_current = False
    if not is_current:
        log.warning(
            "%s is out of date or was edited, so the answers beside it were read instead. "
            "To analyse that file as it is, give a copy of it under another name.",
            csv_path,
        )


def write_csv(path: Path, header: Iterable[str], rows: Iterable[Iterable[object]]) -> None:
    """Write a table whose text a spreadsheet shows as text."""
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(header)
    writer.writerows(map(cell, row) for row in rows)
    write_text(path, "\ufeff" + text.getvalue())  # the mark makes Excel read UTF-8


def export_ratings(test: ListeningTest) -> None:
    """Write the test's `ratings.csv` from its answers, once there are any."""
    test_name = test.folder.resolve().name
    rows = [
        [test_name, name, listener, trial, condition, score, milliseconds, comment, FORMAT_VERSION]
        for listener, trial, condition, score, name, milliseconds, comment in Study.from_answers(test).ratings
    ]
    if rows:
        write_csv(test.folder / RATINGS_FILE, COLUMNS, rows)


def parse_ratings(data: bytes, source: object) -> list[Rating]:
    """Read a CSV file's ratings, without the practice round. Errors call the file `source`.

    Names that differ only in letter case or in a final full stop are the same name.
    """
    ratings: dict[tuple[str, str, str], Rating] = {}
    spellings: dict[tuple[str, str], str] = {}  # the first of each name, by column
    for where, row in _rating_rows(decode_text(data), source):
        listener, trial, condition = (
            spellings.setdefault((column, row[column].casefold().rstrip(".")), row[column].rstrip(".") or row[column])
            for column in NEEDED_COLUMNS[:3]
        )
        if (listener, trial, condition) in ratings:
            raise GIRError(
                f"{where}: {listener!r} has rated {condition!r} in {trial!r} already. Remove one of the rows."
            )
        score = _parse_score(row["rating_score"], where)
        ratings[listener, trial, condition] = Rating(listener, trial, condition, score, row.get("name", ""))
    if not ratings:
        raise GIRError(f"{source} holds no ratings yet.")
    return list(ratings.values())


def _tidy(text: str) -> str:
    return uncell(unicodedata.normalize("NFKC", text).strip()).strip()


def _column_name(text: str) -> str:
    return re.sub(r"[\s-]+", "_", _tidy(text).strip('"').lower())


def _find_header(lines: list[str], source: object) -> tuple[int, str, list[str]]:
    """The header's line number, its separator and its columns."""
    for line_number, line in enumerate(lines[:MAX_LINES_ABOVE_HEADER], start=1):
        for separator in SEPARATORS:
            header = [_column_name(text) for text in line.split(separator)]
            if not set(NEEDED_COLUMNS) <= set(header):
                continue
            for column in NEEDED_COLUMNS:
                if header.count(column) > 1:
                    raise GIRError(f"{source} has two columns named {column}. Remove one.")
            return line_number, separator, header
    needed = ", ".join(NEEDED_COLUMNS)
    raise GIRError(f"{source} has no header with the columns {needed}. Give ratings.csv or mushra.csv.")


def _rating_rows(text: str, source: object) -> Iterator[tuple[str, dict[str, str]]]:
    """Each row that holds a rating, by column, with its place for an error to name."""
    lines = io.StringIO(text, newline="").readlines()
    header_line, separator, header = _find_header(lines, source)
    reader = csv.reader(lines[header_line:], delimiter=separator, skipinitialspace=True)
    try:
        for cells in reader:
            where = f"{source}, line {header_line + reader.line_num}"
            row = dict(zip(header, map(_tidy, cells), strict=False))
            values = [row.get(column, "") for column in NEEDED_COLUMNS]
            repeats_header = _column_name(row.get("rating_score", "")) == "rating_score"
            if not any(values) or repeats_header or row.get("trial_id", "").lower() == PRACTICE:
                continue
            if not all(values) or "".join(cells[len(header) :]).strip():
                raise GIRError(f"{where} does not fit the header: a value is missing, or a separator is not quoted.")
            check_legible(",".join(values), source)  # two names that differ in a lost letter would become one
            version = row.get("format_version")
            if version and not re.fullmatch(r"1([.,]0+)?", version):
                check_version(version, FORMAT_VERSION, where)
            yield where, row
    except csv.Error as error:
        raise GIRError(f"{source}, line {header_line + reader.line_num}, is not valid CSV: {error}.") from None


def _parse_score(text: str, where: str) -> float:
    if NUMBER.fullmatch(text) and (score := float(text.replace(",", "."))) <= 100:
        return score
    raise GIRError(f"{where}: the score {text!r:.40} is not a number from 0 to 100. Correct it, or remove the row.")
