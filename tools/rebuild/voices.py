"""Sort the speech behind the bundled models into training and validation, by speaker."""

import csv
import hashlib
import shutil
import zlib
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile
import soxr

from tools.rebuild.sources import split_of

RATE = 24_000  # Mimi's
QUIET_DB = 30  # this far under the loudest moment, the start or the end of a clip counts as silence
KEPT_SILENCE_SECONDS = 0.24
SPEAKER_GAIN_DB = 6  # a speaker's clips move together, so that a prompt still tells the level
CLIP_GAIN_DB = 2
CLIPS_PER_PART = 1500  # each part becomes a corpus, so that trials can start before all are tokenised
MOST_CLIPS_PER_SPEAKER = 12  # of the many languages
HELD_OUT_OF_MANY_LANGUAGES = 24
HELD_OUT_OF_ENGLISH = 36
VALIDATION_CLIPS_PER_SPEAKER = 3


class Clip(NamedTuple):
    """One recording, with its true text where that is known."""

    path: Path
    text: str = ""


Speakers = dict[str, list[Clip]]


def _listed(listings: list[Path]) -> Speakers:
    """Read Common Voice's tables. A speaker's name is the start of a hash of their id."""
    speakers = defaultdict(list)
    for listing in listings:
        with listing.open(encoding="utf-8", newline="") as file:
            for speaker_id, file_name, text, *_ in csv.reader(file, delimiter="\t", quoting=csv.QUOTE_NONE):
                path = listing.with_name("clips") / file_name
                if path.is_file():
                    speakers["cv" + hashlib.sha256(speaker_id.encode()).hexdigest()[:10]].append(Clip(path, text))
    return dict(sorted(speakers.items()))


def _many_languages(folder: Path) -> Speakers:
    """The training speakers of Common Voice's LANGUAGE/validated.tsv."""
    speakers = _listed(sorted(folder.glob("*/validated.tsv")))
    held_out = [name for name, clips in speakers.items() if 4 <= len(clips) < 8][:HELD_OUT_OF_MANY_LANGUAGES]
    return {name: clips[:MOST_CLIPS_PER_SPEAKER] for name, clips in speakers.items() if name not in held_out}


def _english(folder: Path) -> tuple[Speakers, Speakers]:
    """The training and the validation speakers. A clip that no table lists counts as a speaker of its own."""
    validated = _listed([folder / "validated.tsv"])
    held_out = [name for name, clips in validated.items() if VALIDATION_CLIPS_PER_SPEAKER <= len(clips) < 12]
    validation = {name: validated[name][:VALIDATION_CLIPS_PER_SPEAKER] for name in held_out[:HELD_OUT_OF_ENGLISH]}
    speakers = _listed([folder / "validated.tsv", folder / "invalidated.tsv"])
    listed = {clip.path for clips in speakers.values() for clip in clips}
    for path in sorted(set(folder.glob("clips/*.mp3")) - listed):
        speakers["cv" + hashlib.sha256(path.name.encode()).hexdigest()[:10]] = [Clip(path)]
    return {name: speakers[name] for name in sorted(speakers) if name not in validation}, validation


def _readers(folder: Path) -> Speakers:
    """LibriSpeech's training readers."""
    readers = defaultdict(list)
    for name, path in sorted({path.name: path for path in folder.rglob("*.flac")}.items()):
        reader = name.split("-")[0]
        if split_of("librispeech", reader) == "train":
            readers[reader].append(Clip(path))
    return readers


def without_outer_silence(waveform: np.ndarray) -> np.ndarray:
    """Cut what is quiet at both ends, which would only cost tokenising time."""
    block = RATE // 25
    power = np.square(waveform[: len(waveform) // block * block]).reshape(-1, block).mean(axis=1)
    loud_blocks = np.flatnonzero(power >= power.max() * 10 ** (-QUIET_DB / 10))
    margin = round(KEPT_SILENCE_SECONDS * RATE)
    return waveform[max(0, loud_blocks[0] * block - margin) : (loud_blocks[-1] + 1) * block + margin]


def _seeded_decibels(name: str, most: float) -> float:
    return np.random.default_rng(zlib.crc32(name.encode())).uniform(-most, most)


def _training_clips(speakers: Speakers) -> Iterator[tuple[str, np.ndarray]]:
    """Each clip's name, SPEAKER-NUMBER, and its sound at another level."""
    for speaker, clips in speakers.items():
        for number, clip in enumerate(clips):
            name = f"{speaker}-{number:03d}"
            samples, rate = soundfile.read(clip.path, dtype="float32", always_2d=True)
            waveform = without_outer_silence(soxr.resample(samples.mean(axis=1), rate, RATE))
            decibels = _seeded_decibels(speaker, SPEAKER_GAIN_DB) + _seeded_decibels(name, CLIP_GAIN_DB)
            waveform = waveform * 10 ** (decibels / 20)
            yield name, waveform / max(1.0, float(np.abs(waveform).max()))


def _write_training(speakers: Speakers, folder: Path, source: str) -> None:
    for index, (name, waveform) in enumerate(_training_clips(speakers)):
        part = folder / f"{source}-{index // CLIPS_PER_PART}"
        part.mkdir(parents=True, exist_ok=True)
        soundfile.write(part / f"{name}.wav", waveform, RATE, subtype="PCM_16")


def _write_validation(speakers: Speakers, folder: Path) -> None:
    """The clips as they are, with their text."""
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / "metadata.csv").open("w", encoding="utf-8", newline="") as file:
        table = csv.writer(file)
        table.writerow(["file_name", "speaker", "text"])
        for speaker, clips in speakers.items():
            for number, clip in enumerate(clips):
                name = f"{speaker}-{number}.mp3"
                shutil.copyfile(clip.path, folder / name)
                table.writerow([name, speaker, clip.text])


def prepare_voices(many_languages: Path, english: Path, librispeech: Path, output: Path) -> None:
    """Write `train/SOURCE-PART` and `validation` in `output`."""
    english_training, validation = _english(english)
    _write_validation(validation, output / "validation")
    _write_training(_many_languages(many_languages), output / "train", "languages")
    _write_training(english_training, output / "train", "english")
    _write_training(_readers(librispeech), output / "train", "librispeech")
