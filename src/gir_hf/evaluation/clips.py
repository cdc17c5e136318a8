"""Seeded clips from a corpus's validation split or from a folder of audio, made one at a time."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from itertools import groupby
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from gir_hf.codecs.base import Codec
from gir_hf.core.errors import GIRError
from gir_hf.core.locations import HubOptions
from gir_hf.data.corpus import Corpus
from gir_hf.data.opening import is_corpus, open_corpus
from gir_hf.evaluation.recordings import Span, check_corpus, recordings_in_corpus, recordings_in_folder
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


class EvaluationSet:
    """Clips that are scored together: `clips` of at most `seconds`, with `count` codebooks.

    With `text`, a recording that has true text stays whole, and its clip carries that text.
    With `normalize`, audio is brought to -16 LUFS first, as for a model that learned from such audio.
    `skipped` says why files were not used.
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
        normalize: bool = False,
    ) -> None:
        self.corpus = None if isinstance(source, Path) else source
        self.name = str(source) if isinstance(source, Path) else source.name
        if isinstance(source, Path):
            self._recordings, self.skipped = recordings_in_folder(source, codec, normalize=normalize)
        else:
            check_corpus(source, codec, count)
            self._recordings, self.skipped = recordings_in_corpus(source, codec), []
        self._codec = codec
        self._count = count
        self._start_of = lru_cache(CACHED_PROMPTS)(self._read_start)
        self.speech = False
        self.num_silent = 0  # clips that the last reading left out

        lengths = np.array([recording.length for recording in self._recordings])
        rates = np.array([recording.rate for recording in self._recordings])
        has_text = [text and bool(recording.text) for recording in self._recordings]
        self._is_whole = (lengths <= LONGEST_WITH_TEXT * rates) & has_text
        longest = np.where(self._is_whole, lengths, (seconds * rates).astype(int)).clip(min=1)
        self._spans = choose(lengths, longest, clips, seed)
        self.size = len(self._spans)
        self.num_available = int(_num_parts(lengths, longest).sum())
        self.grouped_by, self._groups = self._group()

    def _group(self) -> tuple[str, dict[Span, str]]:
        """What the intervals are over, and each span's group. Too few speakers cannot show how speakers differ."""
        drawn = {span: self._recordings[span.recording] for span in self._spans}
        if len({found.speaker for found in drawn.values()} - {None}) >= FEWEST_GROUPS:
            return "speaker", {span: found.speaker or found.name for span, found in drawn.items()}
        if len({found.name for found in drawn.values()}) >= FEWEST_GROUPS:
            return "recording", {span: found.name for span, found in drawn.items()}
        return "clip", {span: f"clip {number}" for number, span in enumerate(drawn, 1)}

    def _label(self, span: Span) -> str:
        recording = self._recordings[span.recording]
        start = f"{span.start / recording.rate:.1f} s"
        if self.corpus is not None:
            return f"{recording.name} (row {span.recording}, {start})"
        return f"{recording.name} ({start})" if span.start else recording.name

    def _excerpts(self, spans: list[Span]) -> Iterator[Excerpt]:
        for index, own_spans in groupby(spans, key=lambda span: span.recording):
            recording = self._recordings[index]
            band = min(recording.sampling_rate / self._codec.sampling_rate, 1.0)
            text = recording.text if self._is_whole[index] else None
            prompt = partial(self._prompt, index)
            try:
                for span, codes, audio in recording.read(list(own_spans), self._count):
                    yield Excerpt(self._label(span), self._groups[span], self._codec, codes, band, prompt, audio, text)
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
        return skipped + [f"In {self.name}: {found.warning}" for found in self._recordings if found.warning]

    @cached_property
    def _by_speaker(self) -> dict[str | None, list[int]]:
        indices = defaultdict(list)
        for index, recording in enumerate(self._recordings):
            indices[recording.speaker].append(index)
        return indices

    def _read_start(self, index: int, num_frames: int) -> Tensor:
        recording = self._recordings[index]
        length = math.ceil(num_frames / self._codec.frame_rate * recording.rate)
        _, codes, _ = next(recording.read([Span(index, 0, length)], self._codec.codebooks.count))
        return codes

    def _prompt(self, index: int, seconds: float) -> Tensor:
        """Codes of `seconds` from the speaker's next recordings after this one, going round to the first."""
        own = self._recordings[index]
        if own.speaker is None:
            raise NoPrompt(f"{own.name} names no speaker. Name files SPEAKER-NUMBER, or give each speaker a folder.")
        siblings = self._by_speaker[own.speaker]
        position = siblings.index(index)
        num_frames = max(1, math.ceil(seconds * self._codec.frame_rate))
        pieces = []
        for other in siblings[position:] + siblings[:position]:
            if self._recordings[other].name != own.name:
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
