"""Seeded clips from a corpus's validation split or from a folder of audio, made one at a time."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gir_hf.audio import AudioReader, resample
from gir_hf.codecs.base import Codec
from gir_hf.core.codebooks import check_same_codec
from gir_hf.core.errors import GIRError
from gir_hf.core.locations import HubOptions
from gir_hf.data.corpus import Corpus
from gir_hf.data.opening import is_corpus, open_corpus
from gir_hf.evaluation.recordings import Recording, list_recordings, speaker_of
from gir_hf.evaluation.report import POOLED
from gir_hf.metrics.signals import is_silent, sounds_like_speech

FEWEST_GROUPS = 5  # speakers, or else recordings, for an interval over them
LONGEST_WITH_TEXT = 60  # seconds; true text fits only a whole recording, so one is not cut unless it is longer
SPEECH_SAMPLE = 7  # the clips that tell whether a set is speech
CACHED_PROMPTS = 256


class NoPrompt(GIRError):
    """A clip has no voice prompt, so a system that needs one leaves it out."""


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


class _Folder:
    """Audio files, whose lengths count samples."""

    def __init__(self, folder: Path, codec: Codec) -> None:
        listed, self.skipped = list_recordings(folder)
        self.codec = codec
        self.recordings: list[Recording] = []
        self.readers: list[AudioReader] = []
        lengths = []
        for path, recording in listed.items():
            try:
                reader = AudioReader(Path(path), recording.name)
                if not (length := reader.length()):
                    raise GIRError(f"{path} holds no samples.")
            except GIRError as error:
                self.skipped.append(str(error).replace(path, recording.name))
                continue
            self.recordings.append(recording)
            self.readers.append(reader)
            lengths.append(length)
        if not lengths:
            raise GIRError(f"{folder} holds neither a corpus nor audio that can be read. {' '.join(self.skipped[:3])}")
        self.lengths = np.array(lengths)
        self.rates = self.source_rates = np.array([reader.rate for reader in self.readers])
        self.damaged = [reader.warning for reader in self.readers if reader.warning]

    def read(self, spans: list[Span], count: int) -> Iterator[tuple[Span, Tensor, np.ndarray | None]]:
        """The codes and the original of each span of one recording."""
        reader = self.readers[spans[0].recording]
        for span, samples in _read_spans(reader, spans):
            audio = resample(samples[None], reader.rate, self.codec.sampling_rate)
            yield span, self.codec.encode(torch.from_numpy(audio), num_codebooks=count), audio[0]

    def label(self, span: Span) -> str:
        name = self.recordings[span.recording].name
        return f"{name} ({span.start / self.rates[span.recording]:.1f} s)" if span.start else name


class _Rows:
    """A corpus's validation split, whose lengths count frames."""

    def __init__(self, corpus: Corpus, codec: Codec) -> None:
        self.codec = codec
        self.rows = corpus.clips("validation")
        if not len(self.rows):
            raise GIRError(f"{corpus.name} has no validation clips. Tokenise more files, or give a folder of audio.")
        self.lengths = self.rows.frames
        self.rates = np.full(len(self.rows), codec.frame_rate)
        self.source_rates = np.array([rate or codec.sampling_rate for rate in self._column("sampling_rate")])
        self.recordings = []
        for row, (name, group, text) in enumerate(zip(*map(self._column, ("id", "group", "text")), strict=True)):
            name = str(name or f"clip{row}")
            self.recordings.append(Recording(name, speaker_of(name) if group in (None, name) else str(group), text))
        self.skipped: list[str] = []
        self.damaged: list[str] = []

    def _column(self, name: str) -> list:
        table = self.rows.table
        return table[name].to_pylist() if name in table.column_names else [None] * len(table)

    def read(self, spans: list[Span], count: int) -> Iterator[tuple[Span, Tensor, np.ndarray | None]]:
        """The codes of each span. There is no original."""
        for span in spans:
            codes = self.rows.read(span.recording, span.start, span.stop - span.start)[:count]
            yield span, torch.from_numpy(codes.astype(np.int64))[None].to(self.codec.device), None

    def label(self, span: Span) -> str:
        seconds = span.start / self.codec.frame_rate
        return f"{self.recordings[span.recording].name} (row {span.recording}, {seconds:.1f} s)"


class EvaluationSet:
    """Clips that are scored together: `clips` of at most `seconds`, with `count` codebooks.

    With `text`, a recording that has true text stays whole, and its clip carries that text.
    """

    def __init__(
        self,
        source: Path | Corpus,
        codec: Codec,
        count: int,
        *,
        clips: int,
        seconds: float,
        seed: int = 42,
        text: bool = False,
    ) -> None:
        self.corpus = None if isinstance(source, Path) else source
        self.name = str(source) if isinstance(source, Path) else source.name
        if self.corpus is not None:
            books = self.corpus.codebooks
            check_same_codec(
                (f"the corpus {self.name}", books.fingerprint),
                (f"the checkpoint's codec {codec.name}", codec.codebooks.fingerprint),
            )
            if books.count < count:
                raise GIRError(f"{self.name} holds {books.count} codebooks, and the model restores {count}.")
        self._source = _Folder(source, codec) if isinstance(source, Path) else _Rows(source, codec)
        self._codec = codec
        self._count = count
        self._start_of = lru_cache(CACHED_PROMPTS)(self._read_start)
        self.skipped = self._source.skipped  # why files were not used
        self.speech = False
        self.num_silent = 0  # clips that the last reading left out

        lengths, rates = self._source.lengths, self._source.rates
        has_text = [text and bool(recording.text) for recording in self._source.recordings]
        self._is_whole = (lengths <= LONGEST_WITH_TEXT * rates) & has_text
        longest = np.where(self._is_whole, lengths, (seconds * rates).astype(int)).clip(min=1)
        self._spans = choose(lengths, longest, clips, seed)
        self.size = len(self._spans)
        self.num_available = int(_num_parts(lengths, longest).sum())
        self.grouped_by, self._groups = self._group()

    def _group(self) -> tuple[str, dict[Span, str]]:
        """What the intervals are over, and each span's group. Too few speakers cannot show how speakers differ."""
        drawn = {span: self._source.recordings[span.recording] for span in self._spans}
        if len({found.speaker for found in drawn.values()} - {None}) >= FEWEST_GROUPS:
            return "speaker", {span: found.speaker or found.name for span, found in drawn.items()}
        if len({found.name for found in drawn.values()}) >= FEWEST_GROUPS:
            return "recording", {span: found.name for span, found in drawn.items()}
        return "clip", {span: f"clip {number}" for number, span in enumerate(drawn, 1)}

    def _excerpts(self, spans: list[Span]) -> Iterator[Excerpt]:
        source = self._source
        for index, own_spans in groupby(spans, key=lambda span: span.recording):
            band = min(float(source.source_rates[index]) / self._codec.sampling_rate, 1.0)
            text = source.recordings[index].text if self._is_whole[index] else None
            prompt = partial(self._prompt, index)
            try:
                for span, codes, audio in source.read(list(own_spans), self._count):
                    yield Excerpt(source.label(span), self._groups[span], self._codec, codes, band, prompt, audio, text)
            except GIRError as error:
                self.skipped.append(str(error))

    def read(self) -> Iterator[Excerpt]:
        """Make the clips. Those that are silent are left out, and counted."""
        self.num_silent = 0
        for clip in self._excerpts(self._spans):
            if is_silent(clip.reference):
                self.num_silent += 1
            else:
                yield clip

    def sounds_like_speech(self) -> bool:
        """Whether most of a few clips, evenly spread over the set, do."""
        sample = self._excerpts(self._spans[:: max(1, self.size // SPEECH_SAMPLE)])
        sounds = [clip.reference for clip in sample if not is_silent(clip.reference)]
        return 2 * sum(sounds_like_speech(sound, self._codec.sampling_rate) for sound in sounds) > len(sounds)

    def warnings(self) -> list[str]:
        """Which files were skipped, or used only as far as they could be read."""
        skipped = [f"Skipped in {self.name}: {reason}" for reason in dict.fromkeys(self.skipped)]
        return [*skipped, *(f"In {self.name}: {warning}" for warning in self._source.damaged)]

    @cached_property
    def _by_speaker(self) -> dict[str | None, list[int]]:
        indices = defaultdict(list)
        for index, recording in enumerate(self._source.recordings):
            indices[recording.speaker].append(index)
        return indices

    def _read_start(self, index: int, num_frames: int) -> Tensor:
        length = math.ceil(num_frames / self._codec.frame_rate * self._source.rates[index])
        _, codes, _ = next(self._source.read([Span(index, 0, length)], self._codec.codebooks.count))
        return codes

    def _prompt(self, index: int, seconds: float) -> Tensor:
        """Codes of `seconds` from the speaker's next recordings after this one, going round to the first."""
        own = self._source.recordings[index]
        if own.speaker is None:
            raise NoPrompt(f"{own.name} names no speaker. Name files SPEAKER-NUMBER, or give each speaker a folder.")
        siblings = self._by_speaker[own.speaker]
        position = siblings.index(index)
        num_frames = max(1, math.ceil(seconds * self._codec.frame_rate))
        pieces = []
        for other in siblings[position:] + siblings[:position]:
            if self._source.recordings[other].name != own.name:
                pieces.append(self._start_of(other, num_frames))
                if sum(piece.shape[2] for piece in pieces) >= num_frames:
                    return torch.cat(pieces, dim=2)[:, :, :num_frames]
        raise NoPrompt(
            f"The speaker of {own.name} has less than {seconds:g} s in other recordings. "
            "Add recordings, or ask for a shorter prompt."
        )


def open_sets(
    data: Sequence[str],
    speech: Sequence[str],
    codec: Codec,
    count: int,
    column: str | None,
    hub: HubOptions,
    **drawing: float,
) -> list[EvaluationSet]:
    """Each name is a folder of audio, a corpus, or a data set with a `column` of codes. Speech is told by ear too."""
    sets = []
    for name in dict.fromkeys([*speech, *data]):
        is_audio = column is None and Path(name).exists() and not is_corpus(Path(name))
        source = Path(name) if is_audio else open_corpus(name, column=column, codec=codec, **hub)
        clip_set = EvaluationSet(source, codec, count, **drawing)  # type: ignore[arg-type]
        clip_set.speech = name in speech or clip_set.sounds_like_speech()
        sets.append(clip_set)
    # A report is for sharing, so it names a set by its last folder unless two would collide.
    short_names = [Path(clip_set.name).resolve().name for clip_set in sets]
    for clip_set, name in zip(sets, short_names, strict=True):
        clip_set.name = name if short_names.count(name) == 1 and name != POOLED else f"{clip_set.name}/"
    return sets
