"""Who says what in a set's recordings, and so which clips are independent and which can prompt each other."""

import csv
import json
import math
import os
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property, lru_cache
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import torch
from torch import Tensor

from gir_hf.core.errors import GIRError, first_line

METADATA_FILES = ("metadata.csv", "metadata.jsonl", "*.trans.txt", "*.tsv")
FILE_COLUMNS = ("file_name", "path")
TEXT_COLUMNS = ("text", "sentence", "transcription", "transcript")
SPEAKER_COLUMNS = ("speaker", "speaker_id", "client_id")
CACHED_RECORDINGS = 256


class Recording(NamedTuple):
    """A file, or a row of a corpus. The rows of one file share its name."""

    name: str
    speaker: str | None
    text: str | None = None


def speaker_of(name: str) -> str | None:
    """From a path within a set: its top folder, and the file name up to the first - or _. None if it has neither."""
    path = PurePosixPath(name)
    folder = path.parts[0] if len(path.parts) > 1 else ""
    prefix, *rest = re.split(r"[-_]", path.stem)
    if not folder and not rest:
        return None
    return f"{folder}/{prefix if rest else ''}"


def is_metadata(path: Path) -> bool:
    """Whether a file is named as the tables are that `read_metadata` knows."""
    return any(map(path.match, METADATA_FILES))


def _rows(table: Path) -> Iterator[Mapping[str, object]]:
    with table.open(encoding="utf-8-sig", newline="") as file:
        if table.suffix == ".csv":
            yield from csv.DictReader(file, strict=True)
        elif table.suffix == ".tsv":  # Common Voice's, whose quotes belong to the sentence
            yield from csv.DictReader(file, delimiter="\t", quoting=csv.QUOTE_NONE)
        elif table.suffix == ".jsonl":
            yield from (dict(json.loads(line)) for line in file if line.strip())
        else:  # LibriSpeech's
            for name, _, text in (line.partition(" ") for line in file):
                yield {"path": f"{name}.flac", "text": text}


def _cell(row: Mapping[str, object], columns: Sequence[str]) -> str | None:
    cells = {str(column).strip().lower(): str(value).strip() for column, value in row.items() if value is not None}
    return next((cells[column] for column in columns if cells.get(column)), None)


def read_metadata(table: Path, recordings: dict[str, Recording]) -> None:
    """Give `recordings`, which are keyed by absolute path, the speakers and the text that a table has for them."""
    described = {}
    try:
        for row in _rows(table):
            name = _cell(row, FILE_COLUMNS) or ""
            for folder in (table.parent, table.parent / "clips"):  # Common Voice keeps its audio in the latter
                if (path := os.path.abspath(folder / name)) in recordings:  # noqa: PTH100  (links stay as they are)
                    known = recordings[path]
                    speaker = _cell(row, SPEAKER_COLUMNS) or known.speaker
                    described[path] = Recording(known.name, speaker, _cell(row, TEXT_COLUMNS) or known.text)
    except (OSError, ValueError, TypeError, csv.Error) as error:
        raise GIRError(f"{table.name} cannot be read ({first_line(error)}). Mend it, and save it as UTF-8.") from None
    if not described and table.stem == "metadata":
        raise GIRError(f"{table.name} names none of the audio. It needs commas, and the columns file_name and text.")
    recordings.update(described)


class NoPrompt(GIRError):
    """A clip has no voice prompt, so a system that needs one leaves it out."""


class Prompts:
    """Finds a clip's voice prompt among the other recordings of its speaker.

    `list_recordings` is called only if a prompt is asked for. `read_codes(index, frames)` gives up to that many of a
    recording's first frames, as (1, codebooks, frames).
    """

    def __init__(
        self,
        list_recordings: Callable[[], Sequence[Recording]],
        read_codes: Callable[[int, int], Tensor],
        frame_rate: float,
    ) -> None:
        self._list_recordings = list_recordings
        self._read_codes = lru_cache(CACHED_RECORDINGS)(read_codes)
        self._frame_rate = frame_rate

    @cached_property
    def _recordings(self) -> Sequence[Recording]:
        return self._list_recordings()

    @cached_property
    def _by_speaker(self) -> dict[str | None, list[int]]:
        indices = defaultdict(list)
        for index, recording in enumerate(self._recordings):
            indices[recording.speaker].append(index)
        return indices

    def find(self, index: int, seconds: float) -> Tensor:
        """Codes of `seconds` from the speaker's next recordings after this one, going round to the first."""
        own = self._recordings[index]
        if own.speaker is None:
            raise NoPrompt(f"{own.name} names no speaker. Name files SPEAKER-NUMBER, or give each speaker a folder.")
        siblings = self._by_speaker[own.speaker]
        position = siblings.index(index)
        num_frames = max(1, math.ceil(seconds * self._frame_rate))
        pieces = []
        for other in siblings[position:] + siblings[:position]:
            if self._recordings[other].name != own.name:
                pieces.append(self._read_codes(other, num_frames))
                if sum(piece.shape[2] for piece in pieces) >= num_frames:
                    return torch.cat(pieces, dim=2)[:, :, :num_frames]
        raise NoPrompt(
            f"The speaker of {own.name} has less than {seconds:g} s in other recordings. "
            "Add recordings, or ask for a shorter prompt."
        )
