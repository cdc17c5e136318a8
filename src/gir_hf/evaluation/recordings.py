"""The recordings of a folder or a corpus: who says what in them, and how a stretch of one is read."""

import csv
import json
import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gir_hf.audio import AudioReader, mono_blocks, resample, scan_folder
from gir_hf.codecs.base import Codec
from gir_hf.core.codebooks import check_same_codec
from gir_hf.core.errors import GIRError, first_line
from gir_hf.data.corpus import Corpus

METADATA_FILES = ("metadata.csv", "metadata.jsonl", "*.trans.txt", "*.tsv")
FILE_COLUMNS = ("file_name", "path")
TEXT_COLUMNS = ("text", "sentence", "transcription", "transcript")
SPEAKER_COLUMNS = ("speaker", "speaker_id", "client_id")


class Span(NamedTuple):
    """A stretch of one recording."""

    recording: int
    start: int
    stop: int


Stretches = Iterator[tuple[Span, Tensor, np.ndarray | None]]  # each with its codes, and its original if there is one


class Recording(NamedTuple):
    """A file, which counts samples, or a row of a corpus, which counts frames. The rows of one file share its name."""

    name: str
    speaker: str | None
    text: str | None
    length: int
    rate: float  # of what it counts
    sampling_rate: int  # of its source
    read: Callable[[list[Span], int], Stretches]  # these of its spans, in order, with so many codebooks
    warning: str | None = None  # of damage that it could be read past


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
                    described[path] = known._replace(speaker=speaker, text=_cell(row, TEXT_COLUMNS) or known.text)
    except (OSError, ValueError, TypeError, csv.Error) as error:
        raise GIRError(f"{table.name} cannot be read ({first_line(error)}). Mend it, and save it as UTF-8.") from None
    if not described and table.stem == "metadata":
        raise GIRError(f"{table.name} names none of the audio. It needs commas, and the columns file_name and text.")
    recordings.update(described)


def _read_file(reader: AudioReader, codec: Codec, spans: list[Span], count: int) -> Stretches:
    """In one pass over the file, mixed to mono."""
    blocks = mono_blocks(reader)
    held = np.zeros(0, np.float32)
    offset = 0  # of the first held sample
    for span in spans:
        while offset + len(held) < span.stop and (block := next(blocks, None)) is not None:
            held = np.concatenate([held, block[0]])
            dropped = min(len(held), max(0, span.start - offset))
            held = held[dropped:]
            offset += dropped
        samples = held[max(0, span.start - offset) : span.stop - offset]
        if samples.size:
            audio = resample(samples[None], reader.rate, codec.sampling_rate)
            yield span, codec.encode(torch.from_numpy(audio), num_codebooks=count), audio[0]


def _list_files(folder: Path) -> tuple[list[Path], list[Path], list[str]]:
    """The audio, the tables of metadata, and why other files are not used."""
    listing = scan_folder(folder)
    tables = set(folder.parent.glob("*.tsv") if folder.name == "clips" else [])  # as Common Voice lays them out
    others = {}
    for reason, paths in listing.passed_over.items():
        tables.update(path for path in paths if any(map(path.match, METADATA_FILES)))
        others[reason] = [Path(os.path.relpath(path, folder)) for path in paths if path not in tables]
    listing.passed_over = {reason: paths for reason, paths in others.items() if paths}
    return listing.files, sorted(tables), listing.summary()


def recordings_in_folder(source: Path, codec: Codec) -> tuple[list[Recording], list[str]]:
    """Those of a folder or of one file, and why other files are not used. A report is shared, so no name is whole."""
    folder = Path(os.path.abspath(source))  # noqa: PTH100
    is_folder = folder.is_dir()
    files, tables, skipped = _list_files(folder) if is_folder else ([folder], [], [])
    recordings = {}
    for path in files:
        name = path.relative_to(folder).as_posix() if is_folder else path.name
        try:
            reader = AudioReader(path, name)
            if not (length := reader.length()):
                raise GIRError(f"{name} holds no samples.")
        except GIRError as error:
            skipped.append(str(error).replace(str(path), name))
            continue
        speaker = speaker_of(name) if is_folder else None
        read = partial(_read_file, reader, codec)
        recordings[str(path)] = Recording(name, speaker, None, length, reader.rate, reader.rate, read, reader.warning)
    if not recordings:
        raise GIRError(f"{source} holds neither a corpus nor audio that can be read. {' '.join(skipped[:3])}")
    for table in tables:
        try:
            _read_metadata(table, recordings)
        except GIRError as error:
            skipped.append(str(error))
    return list(recordings.values()), skipped


def check_corpus(corpus: Corpus, codec: Codec, count: int) -> None:
    """Refuse one of another codec, or with fewer codebooks than the `count` that a model restores."""
    check_same_codec(
        (f"the corpus {corpus.name}", corpus.codebooks.fingerprint),
        (f"the checkpoint's codec {codec.name}", codec.codebooks.fingerprint),
    )
    if corpus.codebooks.count < count:
        raise GIRError(f"{corpus.name} holds {corpus.codebooks.count} codebooks, and the model restores {count}.")


def recordings_in_corpus(corpus: Corpus, codec: Codec) -> list[Recording]:
    """The rows of its validation split."""
    rows = corpus.clips("validation")
    if not len(rows):
        raise GIRError(f"{corpus.name} has no validation clips. Tokenise more files, or give a folder of audio.")

    def read(spans: list[Span], count: int) -> Stretches:
        for span in spans:
            codes = rows.read(span.recording, span.start, span.stop - span.start)[:count]
            yield span, torch.from_numpy(codes.astype(np.int64))[None].to(codec.device), None

    def column(name: str) -> list:
        return rows.table[name].to_pylist() if name in rows.table.column_names else [None] * len(rows)

    recordings = []
    columns = map(column, ("id", "group", "text", "sampling_rate"))
    for row, (name, group, text, rate) in enumerate(zip(*columns, strict=True)):
        name = str(name or f"clip{row}")
        speaker = speaker_of(name) if group in (None, name) else str(group)
        length = int(rows.frames[row])
        recordings.append(Recording(name, speaker, text, length, codec.frame_rate, rate or codec.sampling_rate, read))
    return recordings
