"""Collect a study's ratings, from a test's own answers where they are at hand, or else from CSV."""

import logging
from dataclasses import dataclass
from pathlib import Path

from gir_hf.core.errors import GIRError
from gir_hf.core.files import check_input
from gir_hf.listening.ratings_csv import Rating, parse_ratings
from gir_hf.listening.records import PRACTICE, RATINGS_FILE, TEST_FILE, ListeningTest

__all__ = ["Rating", "Study", "parse_ratings", "read_study"]

log = logging.getLogger(__name__)
MAX_CSV_BYTES = 1 << 26


@dataclass(frozen=True)
class Study:
    """The ratings of finished trials, and who took part."""

    ratings: list[Rating]
    names: dict[str, str]  # of everyone who started, by listener id
    num_trials: int  # that each listener was to rate

    @classmethod
    def from_ratings(cls, ratings: list[Rating]) -> "Study":
        """Infer the listeners and the trials from the ratings alone."""
        names = {rating.listener: rating.name for rating in ratings}
        return cls(ratings, names, len({rating.trial for rating in ratings}))


def read_study(path: Path) -> Study:
    """Read a test's folder, or a CSV file.

    A test's own `ratings.csv` may lag behind its answers, so those are read in its place.
    """
    csv_path = path / RATINGS_FILE if path.is_dir() else path
    folder = csv_path.parent
    if csv_path.name == RATINGS_FILE and (folder / TEST_FILE).is_file() and (folder / "answers").is_dir():
        study = _read_answers(ListeningTest(folder))
        if study.ratings:
            _warn_if_different(csv_path, study)
            return study
    if path.is_dir() and not csv_path.exists():
        raise GIRError(f"{path} holds no ratings yet. Collect some with `gir listen serve {path}`.")
    return Study.from_ratings(_read_csv(csv_path))


def _read_answers(test: ListeningTest) -> Study:
    ratings = [
        Rating(listener, trial, condition, float(score), name)
        for listener, name, trial, answer in test.finished_trials()
        for condition, score in sorted(answer.scores.items())
        if score is not None
    ]
    names = {listener: test.read_listener(listener).name for listener in test.listeners()}
    return Study(ratings, names, len(test.trials.keys() - {PRACTICE}))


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
