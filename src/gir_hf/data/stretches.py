"""Read which stretch of its audio a row means, and cut that out."""

import math
import re
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

from gir_hf.audio.reading import Samples
from gir_hf.core.errors import GIRError
from gir_hf.data.rows import Row

TIME_COLUMN = re.compile(r"(?i)(start|begin|onset|offset|end|stop|duration)(?:[ _]?(?:time|s|secs?|seconds))?")
CLOCK = re.compile(r"(?:(?:(\d+):)?(\d+):)?(\d+(?:[.,]\d*)?(?:[eE][-+]?\d+)?|[.,]\d+) ?s?")
THOUSANDS = re.compile(r"[1-9]\d{0,2},\d{3}")
TIME_SLACK = 0.5  # seconds by which a row's times may miss the length of its audio

Stretch = tuple[float, float | None]  # in seconds; with no end, to the end of the file
WHOLE: Stretch = (0.0, None)


class TimeColumns(NamedTuple):
    """The names of those that a row has."""

    start: str | None
    end: str | None
    duration: str | None


@lru_cache(64)
def _time_columns(columns: tuple[str, ...]) -> TimeColumns:
    by_word = {found[1].lower(): column for column in reversed(columns) if (found := TIME_COLUMN.fullmatch(column))}
    if "onset" in by_word and "offset" in by_word:  # as a pair, they are a sound's two ends
        by_word.setdefault("end", by_word.pop("offset"))
    start = next((by_word[word] for word in ("start", "begin", "onset", "offset") if word in by_word), None)
    duration = by_word.get("duration") if start else None  # alone, it only describes the file
    return TimeColumns(start, by_word.get("end") or by_word.get("stop"), duration)


def time_columns(columns: Iterable[str]) -> TimeColumns:
    """Find them under their usual spellings."""
    return _time_columns(tuple(columns))


def _seconds(row: Row, column: str | None) -> float | None:
    cell = row[column] if column else None
    if cell is None or (isinstance(cell, float) and math.isnan(cell)) or not (text := str(cell).strip()):
        return None
    if THOUSANDS.fullmatch(text):
        raise ValueError(f"its {column} of {text} may be a fraction or thousands; write it with a point")
    if not (clock := CLOCK.fullmatch(text)):
        raise ValueError(f"its {column} of {text!r:.30} is not a time; give seconds, such as 2.5, or rename the column")
    hours, minutes, seconds = (float((part or "0").replace(",", ".")) for part in clock.groups())
    return 3600 * hours + 60 * minutes + seconds


def stretch_of(row: Row) -> Stretch:
    """The stretch from a row's start to its end, or for its duration. Raises `ValueError` if they are not times."""
    columns = time_columns(row)
    start, end = _seconds(row, columns.start) or 0.0, _seconds(row, columns.end)
    if end is None and (duration := _seconds(row, columns.duration)) is not None:
        end = round(start + duration, 9)
    if end is not None and end <= start:
        raise ValueError(f"its end of {end:g} s is not after its start of {start:g} s")
    return start, end


def is_cut_already(whole: Samples, stretch: Stretch) -> bool:
    """Whether the audio is as short as its stretch, and only keeps the times that it had before it was cut."""
    seconds = whole.rough_length / whole.rate
    start, end = stretch[0], stretch[1] or seconds
    return abs(end - start - seconds) < min(TIME_SLACK, end - seconds)


def cut(whole: Samples, stretch: Stretch, name: str) -> Samples:
    """That stretch of the audio. One that does not lie within it is refused."""
    seconds = whole.rough_length / whole.rate
    start, end = stretch[0], stretch[1] or seconds
    first, last = (round(min(time, seconds) * whole.rate) for time in (start, end))
    if first >= last or end > seconds + TIME_SLACK:
        raise GIRError(f"{name} does not lie within its audio, which lasts {seconds:.2f} s. Give times in seconds.")
    piece = Samples(whole.waveform[:, first:last], whole.rate, name)
    piece.warning = whole.warning
    return piece
