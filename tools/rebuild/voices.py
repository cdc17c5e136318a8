"""Sort Common Voice clips by speaker, without the silence around them, for the bundled `mimi` model."""

import csv
import hashlib
from collections import defaultdict
from pathlib import Path

import numpy as np
import soundfile
import soxr

RATE = 24_000  # Mimi's
MOST_CLIPS_PER_SPEAKER = 12
FIRST_CLIPS = 3200  # the early stages of training use only these
VALIDATION_SPEAKERS = 24
VALIDATION_CLIPS = range(4, 8)  # how many recordings a validation speaker has
QUIET_DB = 30  # this far under the loudest moment, the start or the end of a clip counts as silence
KEPT_SILENCE_SECONDS = 0.16


def clips_by_speaker(common_voice: Path) -> dict[str, list[Path]]:
    """Read each language's validated.tsv. A speaker's name is the start of a hash of their id."""
    clips = defaultdict(list)
    for listing in sorted(common_voice.glob("*/validated.tsv")):
        with listing.open(encoding="utf-8", newline="") as file:
            for speaker_id, file_name, *_ in csv.reader(file, delimiter="\t", quoting=csv.QUOTE_NONE):
                path = listing.with_name("clips") / file_name
                if path.is_file():
                    clips["cv" + hashlib.sha256(speaker_id.encode()).hexdigest()[:10]].append(path)
    return dict(sorted(clips.items()))


def without_outer_silence(waveform: np.ndarray) -> np.ndarray:
    """Cut what is quiet at both ends, which would only cost tokenising time."""
    block = RATE // 25
    power = np.square(waveform[: len(waveform) // block * block]).reshape(-1, block).mean(axis=1)
    loud_blocks = np.flatnonzero(power >= power.max() * 10 ** (-QUIET_DB / 10))
    margin = round(KEPT_SILENCE_SECONDS * RATE)
    return waveform[max(0, loud_blocks[0] * block - margin) : (loud_blocks[-1] + 1) * block + margin]


def prepare_voices(common_voice: Path, output: Path) -> None:
    """Write 24 kHz FLAC, named SPEAKER-NUMBER, to `train` and `validation` in `output`."""
    clips = clips_by_speaker(common_voice)
    held_out = [speaker for speaker in clips if len(clips[speaker]) in VALIDATION_CLIPS][:VALIDATION_SPEAKERS]
    splits: dict[str, list[tuple[str, Path]]] = {"train": [], "validation": []}
    for speaker, paths in clips.items():
        named = [(f"{speaker}-{number:02d}.flac", path) for number, path in enumerate(paths[:MOST_CLIPS_PER_SPEAKER])]
        splits["validation" if speaker in held_out else "train"] += named
    folders = {
        output / "train" / "common-voice": splits["train"][:FIRST_CLIPS],
        output / "train" / "common-voice-rest": splits["train"][FIRST_CLIPS:],
        output / "validation" / "common-voice": splits["validation"],
    }
    for folder, named in folders.items():
        folder.mkdir(parents=True, exist_ok=True)
        for name, path in named:
            samples, rate = soundfile.read(path, dtype="float32", always_2d=True)
            waveform = without_outer_silence(soxr.resample(samples.mean(axis=1), rate, RATE))
            waveform = waveform / max(1.0, float(np.abs(waveform).max()))
            soundfile.write(folder / name, waveform, RATE, subtype="PCM_16")
