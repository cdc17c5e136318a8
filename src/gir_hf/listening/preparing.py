"""Render the trials of a listening test."""

import logging
import secrets
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
from scipy import signal

from gir_hf.audio import loudness, write_audio
from gir_hf.codecs.base import Codec
from gir_hf.core.errors import GIRError, option
from gir_hf.core.files import atomic, is_vacant, write_json
from gir_hf.evaluation.clips import EvaluationSet, Excerpt
from gir_hf.evaluation.report import PLAIN
from gir_hf.evaluation.systems import System, open_systems
from gir_hf.listening.records import ANCHOR_CUTOFFS, FORMAT_VERSION, PRACTICE, REFERENCE, TEST_FILE, TestRecord, Trial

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

    clips: int
    seconds: float
    keep: int
    seed: int
    hidden_reference: bool
    anchors: bool
    practice: bool


def prepare(models: list[str], audio: Path, output: Path, design: Design, **loading: Any) -> list[Trial]:
    """Draw clips from the folder `audio`, render each in every condition, and write the test to `output`."""
    if not is_vacant(output):
        raise GIRError(f"{output} exists already, and may hold ratings. Choose a new folder.")
    systems = open_systems(models, None, None, **loading)
    described = {system.name: _describe(system, design) for system in systems}
    codec = systems[0].gir.codec
    rng = np.random.default_rng(design.seed)
    clips = _draw_clips(audio, codec, design, rng)
    named = {PRACTICE: clips[-1]} if len(clips) > design.clips else {}  # never a clip that is rated later
    if design.practice and not named:
        fewer = f", or give {option('clips')} {len(clips) - 1}" if len(clips) > 1 else ""
        log.warning("There is no practice round, since no clip is left for it. For one, add audio%s.", fewer)
    named |= {f"trial-{number}": clip for number, clip in enumerate(clips[: design.clips], start=1)}
    with atomic(output) as scratch:
        trials = []
        for name, clip in named.items():
            files = _write_sounds(_render(clip, systems, design), scratch / "audio", codec.sampling_rate, rng)
            trials.append(Trial(id=name, clip=clip.name, reference=files.pop(OPEN_REFERENCE), conditions=files))
        secret = secrets.token_hex(16)
        record = TestRecord(format_version=FORMAT_VERSION, secret=secret, systems=described, trials=trials)
        write_json(scratch / TEST_FILE, record.model_dump())
    return trials


def _describe(system: System, design: Design) -> dict[str, int | str | None]:
    """How a system restores in this test. One that cannot take part is refused."""
    if system.name.lower() in (REFERENCE, *ANCHOR_CUTOFFS):
        raise GIRError(f"'{system.name}' is the name of a built-in condition. Rename that checkpoint's folder.")
    if not system.starts_from(design.keep):
        raise GIRError(
            f"{system.name} does not start from {design.keep}, and every condition of a test starts from "
            f"the same codebooks. Leave out its @from, and give that number to {option('keep')}."
        )
    choice = system.choice(design.keep)
    return {"given": design.keep, "count": choice.num_codebooks, "decoding": choice.decoding, "seed": design.seed}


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
        clips = [clip for clip in drawn.read() if _can_be_rated(clip.reference, codec.sampling_rate, design)]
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
    if len(clips) < drawn.size:
        log.info("Clips that were passed over as silent, too short or damaged: %d.", drawn.size - len(clips))
    if len(clips) < design.clips:
        log.warning("%s gives only %d of the %d clips that were asked for.", audio, len(clips), design.clips)
    if len(clips) > num_wanted:
        clips = [clips[index] for index in sorted(rng.choice(len(clips), num_wanted, replace=False))]
    return clips


def _render(clip: Excerpt, systems: list[System], design: Design) -> dict[str, np.ndarray]:
    """The open reference and each condition, as (1, samples)."""
    sounds = {PLAIN: clip.codec.decode(clip.codes[:, : design.keep]).cpu().numpy()}
    sounds |= {system.name: system.sound(clip, design.keep, design.seed)[None] for system in systems}
    for first, second in combinations(sounds, 2):
        if np.allclose(sounds[first], sounds[second], rtol=0, atol=SAME_SOUND):
            cause = "predicts nothing" if first == PLAIN else f"restores just as {first} does"
            raise GIRError(
                f"With {option('keep')} {design.keep}, {second} {cause}, so listeners would rate one sound twice. "
                "Leave it out, or name another decoding and total, as in MODEL@nearest@8."
            )
    original = sounds[OPEN_REFERENCE] = clip.reference[None]
    if design.hidden_reference:
        sounds[REFERENCE] = original
    rate = clip.codec.sampling_rate
    for name, cutoff in ANCHOR_CUTOFFS.items():
        if design.anchors and cutoff < clip.band * rate / 2:
            low_pass = signal.firwin(rate // 100 * 2 + 1, cutoff, fs=rate)
            sounds[name] = signal.fftconvolve(original, low_pass[None], mode="same", axes=1)
    return {name: sound[:, : original.shape[1]] for name, sound in sounds.items()}


def _write_sounds(sounds: dict[str, np.ndarray], folder: Path, rate: int, rng: np.random.Generator) -> dict[str, str]:
    """Write the sounds at one loudness, each under a random name, and return the names."""
    files = {}
    for condition, sound in loudness.match(sounds, rate).items():
        files[condition] = f"{secrets.token_hex(8)}.wav"
        dither = rng.triangular(-1, 0, 1, sound.shape) / 32768  # also keeps the two references' bytes apart
        write_audio(folder / files[condition], [sound + dither], rate=rate, channels=1)
    return files
