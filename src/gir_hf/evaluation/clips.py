"""Seeded clips from a corpus's validation split or from a folder of audio, made one at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import groupby
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from gir_hf.audio import AudioReader, find_files, resample
from gir_hf.codecs.base import Codec
from gir_hf.core.codebooks import check_same_codec
from gir_hf.core.errors import GIRError
from gir_hf.core.locations import HubOptions
from gir_hf.data.opening import Corpus, is_corpus, open_corpus


@dataclass
class Excerpt:
    name: str
    codes: Tensor  # (1, codebooks, frames), all true
    band: float  # the share of the codec's spectrum that the source could fill
    original: np.ndarray | None = None  # mono, at the codec's rate


def choose(lengths: np.ndarray, longest: np.ndarray | int, clips: int, seed: int) -> list[tuple[int, int, int]]:
    """Cut each recording into equal parts of at most `longest`, and draw parts: (recording, start, stop), in order."""
    parts = -(-lengths // longest)
    ends, chosen = parts.cumsum(), []
    for number in np.sort(np.random.default_rng(seed).choice(ends[-1], min(clips, ends[-1]), replace=False)):
        index = int(ends.searchsorted(number, side="right"))
        part, length, count = int(number - ends[index] + parts[index]), int(lengths[index]), int(parts[index])
        chosen.append((index, part * length // count, (part + 1) * length // count))
    return chosen


def _excerpts(reader: AudioReader, spans: list[tuple[int, int]]) -> Iterator[tuple[int, np.ndarray]]:
    blocks, held, offset = iter(reader), np.zeros(0, np.float32), 0
    for start, stop in spans:
        while offset + len(held) < stop and (block := next(blocks, None)) is not None:
            held = np.concatenate([held, block.mean(axis=0)])
            dropped = min(len(held), max(0, start - offset))
            held, offset = held[dropped:], offset + dropped
        if (excerpt := held[max(0, start - offset) : stop - offset]).size:
            yield start, excerpt


@dataclass
class EvaluationSet:
    name: str
    size: int
    read: Callable[[], Iterator[Excerpt]]
    speech: bool = False
    corpus: Corpus | None = None
    skipped: list[str] = field(default_factory=list)

    @classmethod
    def from_corpus(
        cls, corpus: Corpus, codec: Codec, *, clips: int, seconds: float, seed: int = 42
    ) -> "EvaluationSet":
        check_same_codec(
            (f"the corpus {corpus.name}", corpus.codebooks.fingerprint),
            (f"the checkpoint's codec {codec.name}", codec.codebooks.fingerprint),
        )
        rows = corpus.clips("validation")
        if not len(rows):
            raise GIRError(f"{corpus.name} has no validation clips. Tokenise more files, or give a folder of audio.")
        chosen = choose(rows.frames, max(1, int(seconds * codec.frame_rate)), clips, seed)

        def read() -> Iterator[Excerpt]:
            for index, start, stop in chosen:
                codes = torch.from_numpy(rows.read(index, start, stop - start).astype(np.int64))[None]
                band = rows.field(index, "sampling_rate", codec.sampling_rate) / codec.sampling_rate
                name = f"{rows.field(index, 'id', 'clip')} (row {index}, {start / codec.frame_rate:.1f} s)"
                yield Excerpt(name, codes.to(codec.device), min(band, 1.0))

        return cls(corpus.name, len(chosen), read, corpus=corpus)

    @classmethod
    def from_folder(
        cls, folder: Path, codec: Codec, count: int, *, clips: int, seconds: float, seed: int = 42
    ) -> "EvaluationSet":
        readers, skipped = {}, []
        for path in find_files(folder) if folder.is_dir() else [folder]:
            name = path.relative_to(folder).as_posix() if folder.is_dir() else path.name
            try:
                readers[name] = AudioReader(path, name)
            except GIRError as error:
                skipped.append(str(error))
        names, lengths = list(readers), np.array([reader.length() for reader in readers.values()])
        if not lengths.sum():
            raise GIRError(f"{folder} holds neither a corpus nor audio that can be read. {' '.join(skipped[:3])}")
        chosen = choose(lengths, np.array([max(1, int(seconds * r.rate)) for r in readers.values()]), clips, seed)

        def read() -> Iterator[Excerpt]:
            for index, spans in groupby(chosen, key=lambda span: span[0]):
                name, reader = names[index], readers[names[index]]
                try:
                    for start, excerpt in _excerpts(reader, [span[1:] for span in spans]):
                        audio = resample(excerpt[None], reader.rate, codec.sampling_rate)
                        codes = codec.encode(torch.from_numpy(audio), num_codebooks=count)
                        label = f"{name} ({start / reader.rate:.1f} s)" if start else name
                        yield Excerpt(label, codes, min(reader.rate / codec.sampling_rate, 1.0), audio[0])
                except GIRError as error:
                    skipped.append(str(error))

        return cls(str(folder), len(chosen), read, skipped=skipped)


def open_sets(
    data: list[str],
    speech: list[str],
    codec: Codec,
    count: int,
    *,
    clips: int,
    seconds: float,
    seed: int,
    hub: HubOptions,
) -> list[EvaluationSet]:
    """Each name is a corpus, a Hub id or a folder of audio. Those in `speech` get STOI and PESQ too."""
    sets = []
    for name in dict.fromkeys([*speech, *data]):
        if Path(name).exists() and not is_corpus(Path(name)):
            found = EvaluationSet.from_folder(Path(name), codec, count, clips=clips, seconds=seconds, seed=seed)
        else:
            corpus = open_corpus(name, **hub)
            found = EvaluationSet.from_corpus(corpus, codec, clips=clips, seconds=seconds, seed=seed)
            if corpus.codebooks.count < count:
                raise GIRError(f"{name} holds {corpus.codebooks.count} codebooks, and the model restores {count}.")
        found.speech = name in speech
        sets.append(found)
    # A report is for sharing, so it names a set by its last folder unless two would collide.
    short = [Path(found.name).resolve().name for found in sets]
    for found, name in zip(sets, short, strict=True):
        found.name = name if short.count(name) == 1 and name != "pooled" else f"{found.name}/"
    return sets
