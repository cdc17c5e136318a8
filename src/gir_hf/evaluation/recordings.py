"""The recordings of a folder, and who says what in them."""

import csv
import json
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from gir_hf.audio import scan_folder
from gir_hf.core.errors import GIRError, first_line

METADATA_FILES = ("metadata.csv", "metadata.jsonl", "*.trans.txt", "*.tsv")
FILE_COLUMNS = ("file_name", "path")
TEXT_COLUMNS = ("text", "sentence", "transcription", "transcript")
SPEAKER_COLUMNS = ("speaker", "speaker_id", "client_id")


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


def _read_metadata(table: Path, recordings: dict[str, Recording]) -> None:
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


def list_recordings(folder: Path) -> tuple[dict[str, Recording], list[str]]:
    """The recordings by absolute path, and why other files are not used. A report is shared, so no name is whole."""
    folder = Path(os.path.abspath(folder))  # noqa: PTH100
    if not folder.is_dir():
        return {str(folder): Recording(folder.name, None)}, []
    listing = scan_folder(folder)
    names = {str(path): path.relative_to(folder).as_posix() for path in listing.files}
    recordings = {path: Recording(name, speaker_of(name)) for path, name in names.items()}
    tables = set(folder.parent.glob("*.tsv") if folder.name == "clips" else [])  # as Common Voice lays them out
    others = {}
    for reason, paths in listing.passed_over.items():
        tables.update(path for path in paths if any(map(path.match, METADATA_FILES)))
        others[reason] = [Path(os.path.relpath(path, folder)) for path in paths if path not in tables]
    listing.passed_over = {reason: paths for reason, paths in others.items() if paths}
    skipped = listing.summary()
    for table in sorted(tables):
        try:
            _read_metadata(table, recordings)
        except GIRError as error:
            skipped.append(str(error))
    return recordings, skipped
