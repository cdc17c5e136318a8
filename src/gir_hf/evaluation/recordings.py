"""The recordings of a folder or a corpus: who says what in them, and how a stretch of one is read."""

import os
import re
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gir_hf.audio import Audio, loudness, mono_blocks, resample
from gir_hf.codecs.base import Codec
from gir_hf.core.codebooks import check_same_codec
from gir_hf.core.errors import GIRError
from gir_hf.data.corpus import Corpus
from gir_hf.data.data_sets import ALL_SPLITS, open_data_set
from gir_hf.data.metadata import SPEAKER_COLUMNS, TEXT_COLUMNS, label
from gir_hf.data.sources import Source


class Span(NamedTuple):
    """A stretch of one recording."""

    recording: int
    start: int
    stop: int


Stretches = Iterator[tuple[Span, Tensor, np.ndarray | None]]  # each with its codes, and its original if there is one


class Recording(NamedTuple):
    """A file or a stretch of one, which counts samples, or a row of a corpus, which counts frames."""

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


def _read_file(
    open_audio: Callable[[], Audio], codec: Codec, normalize: bool, spans: list[Span], count: int
) -> Stretches:
    """In one pass over the file, mixed to mono."""
    reader = open_audio()
    gain = np.float32(loudness.dac_gain(*loudness.measure(mono_blocks(reader), reader.rate)) if normalize else 1)
    blocks = mono_blocks(reader)
    held = np.zeros(0, np.float32)
    offset = 0  # of the first held sample
    for span in spans:
        while offset + len(held) < span.stop and (block := next(blocks, None)) is not None:
            held = np.concatenate([held, gain * block[0]])
            dropped = min(len(held), max(0, span.start - offset))
            held = held[dropped:]
            offset += dropped
        samples = held[max(0, span.start - offset) : span.stop - offset]
        if samples.size:
            audio = resample(samples[None], reader.rate, codec.sampling_rate)
            yield span, codec.encode(torch.from_numpy(audio), num_codebooks=count), audio[0]


def recordings_in_folder(source: Path, codec: Codec, *, normalize: bool = False) -> tuple[list[Recording], list[str]]:
    """Those of a folder or of one file, and why other files are not used. A report is shared, so no name is whole."""
    data_set = open_data_set(os.path.abspath(source), {})  # noqa: PTH100  (links stay as they are)
    data_set.name = str(source)
    parts = Source(data_set).parts(split=ALL_SPLITS, label=SPEAKER_COLUMNS[0], loose_first=True)
    skipped = data_set.left_out.summary()
    recordings = []
    for part, found in ((each, one) for each in parts for one in each.recordings()):
        try:
            audio = found.open()
            if not (length := audio.length()):
                raise GIRError(f"{found.id} holds no samples.")
        except GIRError as error:
            skipped.append(str(error).replace(f"{data_set.folder}{os.sep}", ""))
            continue
        is_named = source.is_dir() and part.files[0].format == "audio"  # a row's number tells no speaker
        speaker = label(found.columns, SPEAKER_COLUMNS) or (speaker_of(found.file) if is_named else None)
        text = label(found.columns, TEXT_COLUMNS)
        read = partial(_read_file, found.open, codec, normalize)
        recordings.append(Recording(found.id, speaker, text, length, audio.rate, audio.rate, read, audio.warning))
    if not recordings:
        raise GIRError(f"{source} holds neither a corpus nor audio that can be read. {' '.join(skipped[:3])}")
    return recordings, skipped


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
