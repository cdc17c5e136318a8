"""Seeded clips from a corpus's validation split or from a folder of audio, made one at a time."""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from gir_hf.audio import AudioReader, resample, scan_folder
from gir_hf.codecs.base import Codec
from gir_hf.core.codebooks import check_same_codec
from gir_hf.core.errors import GIRError
from gir_hf.core.locations import HubOptions
from gir_hf.data.corpus import Corpus
from gir_hf.data.opening import is_corpus, open_corpus
from gir_hf.evaluation.prompts import Prompts, Recording, speaker_of
from gir_hf.evaluation.report import POOLED
from gir_hf.metrics.panel import is_silent


@dataclass
class Excerpt:
    """One clip."""

    name: str
    codes: Tensor  # (1, codebooks, frames), all true
    band: float  # the share of the codec's spectrum that the source could fill
    prompt: Callable[[float], Tensor]  # seconds -> codes of the same speaker in other recordings, or `NoPrompt`
    original: np.ndarray | None = None  # mono, at the codec's rate


class Span(NamedTuple):
    """A stretch of one recording."""

    recording: int
    start: int
    stop: int


def _num_parts(lengths: np.ndarray, longest: np.ndarray | int) -> np.ndarray:
    return -(-lengths // longest)


def choose(lengths: np.ndarray, longest: np.ndarray | int, clips: int, seed: int) -> list[Span]:
    """Cut each recording into equal parts of at most `longest`, and draw `clips` of the parts. They come in order."""
    num_parts = _num_parts(lengths, longest)
    ends = num_parts.cumsum()
    drawn = np.random.default_rng(seed).choice(ends[-1], min(clips, ends[-1]), replace=False)
    spans = []
    for number in np.sort(drawn):
        recording = int(ends.searchsorted(number, side="right"))
        length = int(lengths[recording])
        count = int(num_parts[recording])
        part = int(number - ends[recording]) + count
        spans.append(Span(recording, part * length // count, (part + 1) * length // count))
    return spans


def _read_spans(reader: AudioReader, spans: Sequence[Span]) -> Iterator[tuple[Span, np.ndarray]]:
    """The mono samples of each span, in one pass over the file."""
    blocks = iter(reader)
    held = np.zeros(0, np.float32)
    offset = 0  # of the first held sample
    for span in spans:
        while offset + len(held) < span.stop and (block := next(blocks, None)) is not None:
            held = np.concatenate([held, block.mean(axis=0)])
            dropped = min(len(held), max(0, span.start - offset))
            held = held[dropped:]
            offset += dropped
        samples = held[max(0, span.start - offset) : span.stop - offset]
        if samples.size:
            yield span, samples


class _AudioFile(NamedTuple):
    name: str
    reader: AudioReader
    length: int


def _open_files(folder: Path) -> tuple[list[_AudioFile], list[str]]:
    """The files that can be read, and why each of the others is not used. A report is shared, so no path is whole."""
    if folder.is_dir():
        listing = scan_folder(folder)
        paths = {path.relative_to(folder).as_posix(): path for path in listing.files}
        for passed_over in listing.passed_over.values():
            passed_over[:] = [Path(os.path.relpath(path, folder)) for path in passed_over]
        skipped = listing.summary()
    else:
        paths = {folder.name: folder}
        skipped = []
    files = []
    for name, path in paths.items():
        try:
            reader = AudioReader(path, name)
            length = reader.length()
        except GIRError as error:
            skipped.append(str(error).replace(str(path), name))
            continue
        if length:
            files.append(_AudioFile(name, reader, length))
        else:
            skipped.append(f"{name} holds no samples.")
    return files, skipped


@dataclass
class EvaluationSet:
    """Clips that are scored together."""

    name: str
    size: int  # how many were drawn
    num_available: int  # how many there were to draw from
    source: Callable[[], Iterator[Excerpt]]
    speech: bool = False
    corpus: Corpus | None = None
    skipped: list[str] = field(default_factory=list)  # why files were not used
    damaged: list[str] = field(default_factory=list)  # of files that were used as far as they could be read
    num_silent: int = 0  # clips that the last reading left out

    def read(self) -> Iterator[Excerpt]:
        """Make the clips. Those whose original is silent are left out, and counted."""
        self.num_silent = 0
        for clip in self.source():
            if clip.original is None or self.admits(clip.original):
                yield clip

    def admits(self, reference: np.ndarray) -> bool:
        """Whether a clip has sound to score against. If not, it is counted."""
        silent = is_silent(reference)
        self.num_silent += silent
        return not silent

    @classmethod
    def from_corpus(cls, corpus: Corpus, codec: Codec, *, clips: int, seconds: float, seed: int = 42) -> Self:
        """Draw `clips` of at most `seconds` from a corpus's validation split. They have no original."""
        check_same_codec(
            (f"the corpus {corpus.name}", corpus.codebooks.fingerprint),
            (f"the checkpoint's codec {codec.name}", codec.codebooks.fingerprint),
        )
        rows = corpus.clips("validation")
        if not len(rows):
            raise GIRError(f"{corpus.name} has no validation clips. Tokenise more files, or give a folder of audio.")
        longest = max(1, int(seconds * codec.frame_rate))
        spans = choose(rows.frames, longest, clips, seed)

        def read_codes(row: int, num_frames: int, start: int = 0) -> Tensor:
            return torch.from_numpy(rows.read(row, start, num_frames).astype(np.int64))[None].to(codec.device)

        def recording(row: int) -> Recording:
            name = str(rows.field(row, "id", "clip"))
            group = rows.field(row, "group", name)
            return Recording(name, speaker_of(name) if group == name else str(group))

        prompts = Prompts(lambda: [recording(row) for row in range(len(rows))], read_codes, codec.frame_rate)

        def source() -> Iterator[Excerpt]:
            for row, start, stop in spans:
                name = f"{recording(row).name} (row {row}, {start / codec.frame_rate:.1f} s)"
                band = int(rows.field(row, "sampling_rate") or codec.sampling_rate) / codec.sampling_rate
                yield Excerpt(name, read_codes(row, stop - start, start), min(band, 1.0), partial(prompts.find, row))

        return cls(corpus.name, len(spans), int(_num_parts(rows.frames, longest).sum()), source, corpus=corpus)

    @classmethod
    def from_folder(cls, folder: Path, codec: Codec, count: int, *, clips: int, seconds: float, seed: int = 42) -> Self:
        """Draw `clips` of at most `seconds` from a folder of audio or one file, and encode `count` codebooks."""
        files, skipped = _open_files(folder)
        if not files:
            raise GIRError(f"{folder} holds neither a corpus nor audio that can be read. {' '.join(skipped[:3])}")
        lengths = np.array([file.length for file in files])
        longest = np.array([max(1, int(seconds * file.reader.rate)) for file in files])
        spans = choose(lengths, longest, clips, seed)

        def read_prompt(index: int, num_frames: int) -> Tensor:
            reader = files[index].reader
            start = Span(index, 0, math.ceil(num_frames / codec.frame_rate * reader.rate))
            _, samples = next(_read_spans(reader, [start]))
            audio = resample(samples[None], reader.rate, codec.sampling_rate)
            return codec.encode(torch.from_numpy(audio), num_codebooks=codec.codebooks.count)

        recordings = [Recording(file.name, speaker_of(file.name)) for file in files]
        prompts = Prompts(lambda: recordings, read_prompt, codec.frame_rate)

        def excerpts(index: int, spans: list[Span]) -> Iterator[Excerpt]:
            name, reader, _ = files[index]
            band = min(reader.rate / codec.sampling_rate, 1.0)
            for span, samples in _read_spans(reader, spans):
                audio = resample(samples[None], reader.rate, codec.sampling_rate)
                codes = codec.encode(torch.from_numpy(audio), num_codebooks=count)
                label = f"{name} ({span.start / reader.rate:.1f} s)" if span.start else name
                yield Excerpt(label, codes, band, partial(prompts.find, index), audio[0])

        def source() -> Iterator[Excerpt]:
            for index, own_spans in groupby(spans, key=lambda span: span.recording):
                try:
                    yield from excerpts(index, list(own_spans))
                except GIRError as error:
                    skipped.append(str(error))

        num_available = int(_num_parts(lengths, longest).sum())
        damaged = [file.reader.warning for file in files if file.reader.warning]
        return cls(str(folder), len(spans), num_available, source, skipped=skipped, damaged=damaged)


def open_sets(
    data: Sequence[str],
    speech: Sequence[str],
    codec: Codec,
    count: int,
    *,
    clips: int,
    seconds: float,
    seed: int,
    hub: HubOptions,
) -> list[EvaluationSet]:
    """Each name is a corpus, a Hub id or a folder of audio. Those in `speech` get the metrics of speech too."""
    sets = []
    for name in dict.fromkeys([*speech, *data]):
        if Path(name).exists() and not is_corpus(Path(name)):
            clip_set = EvaluationSet.from_folder(Path(name), codec, count, clips=clips, seconds=seconds, seed=seed)
        else:
            corpus = open_corpus(name, **hub)
            clip_set = EvaluationSet.from_corpus(corpus, codec, clips=clips, seconds=seconds, seed=seed)
            if corpus.codebooks.count < count:
                raise GIRError(f"{name} holds {corpus.codebooks.count} codebooks, and the model restores {count}.")
        clip_set.speech = name in speech
        sets.append(clip_set)
    # A report is for sharing, so it names a set by its last folder unless two would collide.
    short_names = [Path(clip_set.name).resolve().name for clip_set in sets]
    for clip_set, name in zip(sets, short_names, strict=True):
        clip_set.name = name if short_names.count(name) == 1 and name != POOLED else f"{clip_set.name}/"
    return sets
