"""Render the trials of a listening test."""

import logging
import secrets
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path

import numpy as np
from scipy import signal

from gir_hf.audio import loudness, write_audio
from gir_hf.codecs.base import Codec
from gir_hf.core.errors import GIRError, option
from gir_hf.core.files import atomic, is_vacant, write_json
from gir_hf.evaluation.clips import EvaluationSet, Excerpt
from gir_hf.evaluation.report import PLAIN
from gir_hf.evaluation.systems import System
from gir_hf.listening.records import (
    ANCHOR_CUTOFFS,
    FORMAT_VERSION,
    PRACTICE,
    REFERENCE,
    TEST_FILE,
    TestRecord,
    Trial,
)

log = logging.getLogger(__name__)

# A clip is worth rating if more than a fifth of its tenths of a second are above -60 dB of full scale.
AUDIBLE_LEVEL = 10 ** (-60 / 20)
MIN_AUDIBLE_SHARE = 0.2
MIN_SECONDS = 1.0
SAME_SOUND = 1e-4  # the greatest difference of samples that is only rounding
OPEN_REFERENCE = ""  # a key that no condition can have


@dataclass(frozen=True)
class Design:
    """The choices of `gir listen prepare`, under the names of its flags."""

    clips: int = 9
    seconds: float = 10.0
    keep: int = 1
    seed: int = 42
    hidden_reference: bool = True
    anchors: bool = True
    practice: bool = True


def check_new_test(output: Path) -> None:
    """Refuse a folder that holds anything."""
    if not is_vacant(output):
        raise GIRError(f"{output} exists already, and may hold ratings. Choose a new folder.")


def prepare(audio: Path, checkpoints: list[System], output: Path, design: Design) -> TestRecord:
    """Draw clips from the folder `audio`, render each in every condition, and write the test to `output`."""
    for checkpoint in checkpoints:
        if checkpoint.name.lower() in (REFERENCE, *ANCHOR_CUTOFFS):
            raise GIRError(f"'{checkpoint.name}' is the name of a built-in condition. Rename that checkpoint's folder.")
        if not checkpoint.starts_from(design.keep):
            raise GIRError(
                f"{checkpoint.name} does not start from {design.keep}, and every condition of a test starts from "
                f"the same codebooks. Leave out its @from, and give that number to {option('keep')}."
            )
    systems = {checkpoint.name: _describe(checkpoint, design) for checkpoint in checkpoints}
    codec = checkpoints[0].gir.codec
    rng = np.random.default_rng(design.seed)
    with atomic(output) as scratch:
        check_new_test(output)
        trials = []
        for name, clip in _name_trials(_draw_clips(audio, codec, design, rng), design).items():
            sounds = loudness.match(_render(clip, checkpoints, design), codec.sampling_rate)
            files = _write_sounds(sounds, scratch / "audio", codec.sampling_rate, rng)
            trials.append(Trial(id=name, clip=clip.name, reference=files.pop(OPEN_REFERENCE), conditions=files))
        record = TestRecord(format_version=FORMAT_VERSION, secret=secrets.token_hex(16), systems=systems, trials=trials)
        write_json(scratch / TEST_FILE, record.model_dump())
    return record


def _describe(checkpoint: System, design: Design) -> dict[str, int | str | None]:
    choice = checkpoint.choice(design.keep)
    return {"given": design.keep, "count": choice.num_codebooks, "decoding": choice.decoding, "seed": design.seed}


def _original(clip: Excerpt) -> np.ndarray:
    assert clip.original is not None  # only a corpus's clips lack one
    return clip.original


def _can_be_rated(waveform: np.ndarray, rate: int, design: Design) -> bool:
    if len(waveform) < rate * min(MIN_SECONDS, design.seconds / 2):
        return False
    tenths = np.array_split(waveform, max(1, 10 * len(waveform) // rate))
    audible = [tenth.size > 0 and tenth.std() > AUDIBLE_LEVEL for tenth in tenths]
    return bool(np.mean(audible) > MIN_AUDIBLE_SHARE)


def _draw_clips(audio: Path, codec: Codec, design: Design, rng: np.random.Generator) -> list[Excerpt]:
    """Draw more and more clips, until enough of them can be read and heard or there are no others."""
    num_wanted = design.clips + design.practice
    num_asked = num_wanted
    while True:
        drawn = EvaluationSet(audio, codec, design.keep, clips=num_asked, seconds=design.seconds, seed=design.seed)
        clips = []
        num_passed_over = 0
        for clip in drawn.read():
            if _can_be_rated(_original(clip), codec.sampling_rate, design):
                clips.append(clip)
            else:
                num_passed_over += 1
        if len(clips) >= num_wanted or drawn.size < num_asked:
            break
        num_asked *= 2

    for reason in drawn.skipped:
        log.warning("skipped: %s", reason)
    if not clips:
        raise GIRError(
            f"{audio} holds only silence, clips under {MIN_SECONDS:g} s or files that cannot be read. "
            f"Give {option('audio')} other audio."
        )
    if num_passed_over := num_passed_over + drawn.num_silent:
        log.info("Clips that were passed over as silent or too short: %d.", num_passed_over)
    if len(clips) < design.clips:
        log.warning("%s gives only %d of the %d clips that were asked for.", audio, len(clips), design.clips)
    if len(clips) > num_wanted:
        clips = [clips[index] for index in sorted(rng.choice(len(clips), num_wanted, replace=False))]
    return clips


def _name_trials(clips: list[Excerpt], design: Design) -> dict[str, Excerpt]:
    """The practice round gets a clip of its own, if there is one to spare."""
    practice = {PRACTICE: clips[-1]} if design.practice else {}
    return practice | {f"trial-{number}": clip for number, clip in enumerate(clips[: design.clips], start=1)}


def _render(clip: Excerpt, checkpoints: list[System], design: Design) -> dict[str, np.ndarray]:
    """The open reference and each condition, as (1, samples)."""
    codec = checkpoints[0].gir.codec
    original = _original(clip)[None]
    given = clip.codes[:, : design.keep]
    sounds = {PLAIN: codec.decode(given).cpu().numpy()}
    for checkpoint in checkpoints:
        sounds[checkpoint.name] = checkpoint.sound(clip, design.keep, design.seed)[None]
    _check_distinct(sounds, design)
    sounds[OPEN_REFERENCE] = original
    if design.hidden_reference:
        sounds[REFERENCE] = original
    for name, cutoff in ANCHOR_CUTOFFS.items():
        if design.anchors and cutoff < clip.band * codec.sampling_rate / 2:
            sounds[name] = _low_pass(original, cutoff, codec.sampling_rate)
    return {name: sound[:, : original.shape[1]] for name, sound in sounds.items()}


def _check_distinct(sounds: dict[str, np.ndarray], design: Design) -> None:
    for first, second in combinations(sounds, 2):
        if np.allclose(sounds[first], sounds[second], rtol=0, atol=SAME_SOUND):
            cause = "predicts nothing" if first == PLAIN else f"restores just as {first} does"
            raise GIRError(
                f"With {option('keep')} {design.keep}, {second} {cause}, so listeners would rate one sound twice. "
                "Leave it out, or name another decoding and total, as in MODEL@nearest@8."
            )


def _low_pass(sound: np.ndarray, cutoff: int, rate: int) -> np.ndarray:
    taps = signal.firwin(rate // 100 * 2 + 1, cutoff, fs=rate)
    return signal.fftconvolve(sound, taps[None], mode="same", axes=1)


def _write_sounds(sounds: dict[str, np.ndarray], folder: Path, rate: int, rng: np.random.Generator) -> dict[str, str]:
    """Write each sound under a random name, and return the names."""
    files = {}
    for condition, sound in sounds.items():
        files[condition] = f"{secrets.token_hex(8)}.wav"
        dither = rng.triangular(-1, 0, 1, sound.shape) / 32768  # also keeps the two references' bytes apart
        write_audio(folder / files[condition], [sound + dither], rate=rate, channels=1)
    return files
