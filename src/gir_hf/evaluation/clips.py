"""Seeded clips from a corpus's validation split or from a folder of audio, made one at a time."""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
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
from gir_hf.evaluation.report import POOLED
from gir_hf.evaluation.speakers import Prompts, Recording, is_metadata, read_metadata, speaker_of
from gir_hf.metrics.signals import is_silent, sounds_like_speech

FEWEST_GROUPS = 5  # speakers, or else recordings, for an interval over them
LONGEST_WITH_TEXT = 60  # seconds; true text fits only a whole recording, so one is not cut unless it is longer
SPEECH_SAMPLE = 7  # the clips that tell whether a set is speech


@dataclass(eq=False)
class Excerpt:
    """One clip."""

    name: str
    group: str  # as a rule its speaker: clips of one group are not independent
    codec: Codec
    codes: Tensor  # (1, codebooks, frames), all true
    band: float  # the share of the codec's spectrum that the source could fill
    prompt: Callable[[float], Tensor]  # seconds -> codes of the same speaker in other recordings, or `NoPrompt`
    original: np.ndarray | None = None  # mono, at the codec's rate
    text: str | None = None  # what is truly said

    @cached_property
    def full(self) -> np.ndarray:
        """The mono sound of all its codes."""
        return self.codec.decode(self.codes)[0].cpu().numpy()

    @property
    def reference(self) -> np.ndarray:
        """What the judges compare with."""
        return self.full if self.original is None else self.original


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


def _group(spans: list[Span], recording: Callable[[int], Recording]) -> tuple[str, dict[Span, str]]:
    """What the intervals are over, and each span's group. Too few speakers cannot show how speakers differ."""
    drawn = {span: recording(span.recording) for span in spans}
    speakers = {span: found.speaker or found.name for span, found in drawn.items()}
    if len({found.speaker for found in drawn.values()} - {None}) >= FEWEST_GROUPS:
        return "speaker", speakers
    if len({found.name for found in drawn.values()}) >= FEWEST_GROUPS:
        return "recording", {span: found.name for span, found in drawn.items()}
    return "clip", {span: f"clip {number}" for number, span in enumerate(spans, 1)}


class _AudioFile(NamedTuple):
    recording: Recording
    reader: AudioReader
    length: int


def _list_folder(folder: Path) -> tuple[dict[str, Recording], list[str]]:
    """The recordings by absolute path, and why other files are not used. A report is shared, so no name is whole."""
    folder = Path(os.path.abspath(folder))  # noqa: PTH100  (links stay as they are)
    if not folder.is_dir():
        return {str(folder): Recording(folder.name, None)}, []
    listing = scan_folder(folder)
    names = {str(path): path.relative_to(folder).as_posix() for path in listing.files}
    recordings = {path: Recording(name, speaker_of(name)) for path, name in names.items()}
    tables = list(folder.parent.glob("*.tsv")) if folder.name == "clips" else []  # as Common Voice lays them out
    others = {}
    for reason, paths in listing.passed_over.items():
        tables += filter(is_metadata, paths)
        others[reason] = [Path(os.path.relpath(path, folder)) for path in paths if not is_metadata(path)]
    listing.passed_over = {reason: paths for reason, paths in others.items() if paths}
    skipped = listing.summary()
    for table in sorted(tables):
        try:
            read_metadata(table, recordings)
        except GIRError as error:
            skipped.append(str(error))
    return recordings, skipped


def _open_files(folder: Path) -> tuple[list[_AudioFile], list[str]]:
    """The files that can be read, and why each of the others is not used."""
    recordings, skipped = _list_folder(folder)
    files = []
    for path, recording in recordings.items():
        try:
            reader = AudioReader(Path(path), recording.name)
            length = reader.length()
        except GIRError as error:
            skipped.append(str(error).replace(path, recording.name))
            continue
        if length:
            files.append(_AudioFile(recording, reader, length))
        else:
            skipped.append(f"{recording.name} holds no samples.")
    return files, skipped


@dataclass
class EvaluationSet:
    """Clips that are scored together."""

    name: str
    spans: list[Span]  # those that were drawn
    num_available: int  # how many there were to draw from
    source: Callable[[list[Span]], Iterator[Excerpt]]
    grouped_by: str  # speaker, recording or clip
    speech: bool = False
    corpus: Corpus | None = None
    skipped: list[str] = field(default_factory=list)  # why files were not used
    damaged: list[str] = field(default_factory=list)  # of files that were used as far as they could be read
    num_silent: int = 0  # clips that the last reading left out

    @property
    def size(self) -> int:
        """How many clips were drawn."""
        return len(self.spans)

    def read(self) -> Iterator[Excerpt]:
        """Make the clips. Those that are silent are left out, and counted."""
        self.num_silent = 0
        for clip in self.source(self.spans):
            if is_silent(clip.reference):
                self.num_silent += 1
            else:
                yield clip

    def warnings(self) -> list[str]:
        """Which files were skipped or damaged."""
        skipped = [f"Skipped in {self.name}: {reason}" for reason in dict.fromkeys(self.skipped)]
        return [*skipped, *(f"In {self.name}: {warning}" for warning in self.damaged)]

    def sounds_like_speech(self) -> bool:
        """Whether most of a few clips, evenly spread over the set, do."""
        sample = self.source(self.spans[:: max(1, self.size // SPEECH_SAMPLE)])
        heard = [clip for clip in sample if not is_silent(clip.reference)]
        return 2 * sum(sounds_like_speech(clip.reference, clip.codec.sampling_rate) for clip in heard) > len(heard)

    @classmethod
    def from_corpus(
        cls, corpus: Corpus, codec: Codec, count: int, *, clips: int, seconds: float, seed: int = 42, text: bool = False
    ) -> Self:
        """Draw `clips` with `count` codebooks from a corpus's validation split, as `from_folder` does from audio."""
        check_same_codec(
            (f"the corpus {corpus.name}", corpus.codebooks.fingerprint),
            (f"the checkpoint's codec {codec.name}", codec.codebooks.fingerprint),
        )
        if corpus.codebooks.count < count:
            raise GIRError(f"{corpus.name} holds {corpus.codebooks.count} codebooks, and the model restores {count}.")
        rows = corpus.clips("validation")
        if not len(rows):
            raise GIRError(f"{corpus.name} has no validation clips. Tokenise more files, or give a folder of audio.")
        is_whole = (rows.frames <= LONGEST_WITH_TEXT * codec.frame_rate) & (text and "text" in rows.table.column_names)
        longest = np.where(is_whole, rows.frames, int(seconds * codec.frame_rate)).clip(min=1)
        spans = choose(rows.frames, longest, clips, seed)

        def read_codes(row: int, num_frames: int, start: int = 0) -> Tensor:
            return torch.from_numpy(rows.read(row, start, num_frames).astype(np.int64))[None].to(codec.device)

        def recording(row: int) -> Recording:
            name = str(rows.field(row, "id") or f"clip{row}")
            group = rows.field(row, "group")
            said = rows.field(row, "text") if is_whole[row] else None
            return Recording(name, speaker_of(name) if group in (None, name) else str(group), str(said or "") or None)

        prompts = Prompts(lambda: [recording(row) for row in range(len(rows))], read_codes, codec.frame_rate)
        grouped_by, groups = _group(spans, recording)

        def source(spans: list[Span]) -> Iterator[Excerpt]:
            for span in spans:
                row, start, stop = span
                name, _, said = recording(row)
                label = f"{name} (row {row}, {start / codec.frame_rate:.1f} s)"
                codes = read_codes(row, stop - start, start)[:, :count]
                band = min(int(rows.field(row, "sampling_rate") or codec.sampling_rate) / codec.sampling_rate, 1.0)
                yield Excerpt(label, groups[span], codec, codes, band, partial(prompts.find, row), text=said)

        return cls(corpus.name, spans, int(_num_parts(rows.frames, longest).sum()), source, grouped_by, corpus=corpus)

    @classmethod
    def from_folder(
        cls, folder: Path, codec: Codec, count: int, *, clips: int, seconds: float, seed: int = 42, text: bool = False
    ) -> Self:
        """Draw `clips` of at most `seconds` from a folder of audio or one file, and encode `count` codebooks.

        With `text`, a recording that has true text stays whole, and its clip carries that text.
        """
        files, skipped = _open_files(folder)
        if not files:
            raise GIRError(f"{folder} holds neither a corpus nor audio that can be read. {' '.join(skipped[:3])}")
        lengths = np.array([file.length for file in files])
        rates = np.array([file.reader.rate for file in files])
        is_whole = (lengths <= LONGEST_WITH_TEXT * rates) & [text and bool(file.recording.text) for file in files]
        longest = np.where(is_whole, lengths, (seconds * rates).astype(int)).clip(min=1)
        spans = choose(lengths, longest, clips, seed)

        def read_prompt(index: int, num_frames: int) -> Tensor:
            reader = files[index].reader
            start = Span(index, 0, math.ceil(num_frames / codec.frame_rate * reader.rate))
            _, samples = next(_read_spans(reader, [start]))
            audio = resample(samples[None], reader.rate, codec.sampling_rate)
            return codec.encode(torch.from_numpy(audio), num_codebooks=codec.codebooks.count)

        prompts = Prompts(lambda: [file.recording for file in files], read_prompt, codec.frame_rate)
        grouped_by, groups = _group(spans, lambda index: files[index].recording)

        def excerpts(index: int, spans: list[Span]) -> Iterator[Excerpt]:
            recording, reader, _ = files[index]
            band = min(reader.rate / codec.sampling_rate, 1.0)
            said = recording.text if is_whole[index] else None
            for span, samples in _read_spans(reader, spans):
                audio = resample(samples[None], reader.rate, codec.sampling_rate)
                codes = codec.encode(torch.from_numpy(audio), num_codebooks=count)
                label = f"{recording.name} ({span.start / reader.rate:.1f} s)" if span.start else recording.name
                yield Excerpt(label, groups[span], codec, codes, band, partial(prompts.find, index), audio[0], said)

        def source(spans: list[Span]) -> Iterator[Excerpt]:
            for index, own_spans in groupby(spans, key=lambda span: span.recording):
                try:
                    yield from excerpts(index, list(own_spans))
                except GIRError as error:
                    skipped.append(str(error))

        num_available = int(_num_parts(lengths, longest).sum())
        damaged = [file.reader.warning for file in files if file.reader.warning]
        return cls(str(folder), spans, num_available, source, grouped_by, skipped=skipped, damaged=damaged)


def open_sets(
    data: Sequence[str],
    speech: Sequence[str],
    codec: Codec,
    count: int,
    *,
    column: str | None,
    clips: int,
    seconds: float,
    seed: int = 42,
    text: bool = False,
    hub: HubOptions,
) -> list[EvaluationSet]:
    """Each name is a folder of audio, a corpus, or a data set with a `column` of codes. Speech is told by ear too."""
    sets = []
    for name in dict.fromkeys([*speech, *data]):
        if column is None and Path(name).exists() and not is_corpus(Path(name)):
            draw = partial(EvaluationSet.from_folder, Path(name))
        else:
            draw = partial(EvaluationSet.from_corpus, open_corpus(name, column=column, codec=codec, **hub))
        clip_set = draw(codec, count, clips=clips, seconds=seconds, seed=seed, text=text)
        clip_set.speech = name in speech or clip_set.sounds_like_speech()
        sets.append(clip_set)
    # A report is for sharing, so it names a set by its last folder unless two would collide.
    short_names = [Path(clip_set.name).resolve().name for clip_set in sets]
    for clip_set, name in zip(sets, short_names, strict=True):
        clip_set.name = name if short_names.count(name) == 1 and name != POOLED else f"{clip_set.name}/"
    return sets
