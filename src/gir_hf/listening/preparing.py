"""Render the trials of a listening test."""

import secrets
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import signal

from gir_hf.audio import loudness, write_audio
from gir_hf.core.errors import GIRError
from gir_hf.core.files import atomic, is_vacant, write_json
from gir_hf.evaluation.clips import EvaluationSet, Excerpt
from gir_hf.evaluation.systems import PLAIN, Checkpoint, open_checkpoints
from gir_hf.listening.ratings import ANCHORS, FORMAT_VERSION, PRACTICE, RECORD, REFERENCE


@dataclass(frozen=True)
class Design:
    clips: int = 9
    seconds: float = 10.0
    keep: int = 1
    seed: int = 42
    hidden_reference: bool = True
    anchors: bool = True
    practice: bool = True


def _conditions(clip: Excerpt, checkpoints: list[Checkpoint], design: Design) -> dict[str, np.ndarray]:
    assert clip.original is not None
    gir, given, original = checkpoints[0].gir, clip.codes[:, : design.keep], clip.original[None]
    sounds = {PLAIN: gir.codec.decode(given).cpu().numpy()}
    for system in checkpoints:
        sounds[system.name] = torch.cat(
            list(system.gir._restore(given, system.plan(design.keep, design.seed))), 1
        ).numpy()
    if design.hidden_reference:
        sounds[REFERENCE] = original
    for name, cutoff in ANCHORS.items():
        if design.anchors and cutoff < gir.sampling_rate / 2:
            taps = signal.firwin(gir.sampling_rate // 100 * 2 + 1, cutoff, fs=gir.sampling_rate)
            sounds[name] = signal.fftconvolve(original, taps[None], mode="same", axes=1)
    return {name: sound[:, : original.shape[1]] for name, sound in sounds.items()}


def prepare(audio: Path, models: list[str], output: Path, design: Design, loading: dict[str, Any]) -> dict[str, Any]:
    """The open reference is the original. Only test.json, which is never served, says which file is which."""
    if not is_vacant(output):
        raise GIRError(f"{output} exists already, and may hold ratings. Choose a new folder.")
    checkpoints = open_checkpoints(models, None, None, **loading)
    gir, rng, trials = checkpoints[0].gir, np.random.default_rng(design.seed), []
    if clash := [system.name for system in checkpoints if system.name.lower() in (REFERENCE, *ANCHORS)]:
        raise GIRError(f"'{clash[0]}' is the name of a built-in condition. Rename that checkpoint's folder.")
    plans = {system.name: asdict(system.plan(design.keep, design.seed)) for system in checkpoints}
    drawing: dict[str, Any] = {"clips": design.clips + design.practice, "seconds": design.seconds, "seed": design.seed}
    clips = list(EvaluationSet.from_folder(audio, gir.codec, design.keep, **drawing).read())
    if not clips:
        raise GIRError(f"No clip of {audio} could be read. Check the files.")
    names = [f"trial-{number}" for number in range(1, min(design.clips, len(clips)) + 1)]
    rounds = list(zip(names, clips, strict=False))
    if design.practice:  # on a clip of its own, if there is one to spare
        rounds.insert(0, (PRACTICE, clips[-1]))
    with atomic(output) as scratch:
        for name, clip in rounds:
            assert clip.original is not None
            sounds = loudness.match(
                {"": clip.original[None], **_conditions(clip, checkpoints, design)}, gir.sampling_rate
            )
            files = {condition: f"{secrets.token_hex(8)}.wav" for condition in sounds}
            for condition, sound in sounds.items():  # dither, which also keeps the two references' bytes apart
                dithered = sound + rng.triangular(-1, 0, 1, sound.shape) / 32768
                write_audio(scratch / "audio" / files[condition], [dithered], rate=gir.sampling_rate, channels=1)
            trials.append({"id": name, "clip": clip.name, "reference": files.pop(""), "conditions": files})
        record = {"format_version": FORMAT_VERSION, "secret": secrets.token_hex(16), "systems": plans, "trials": trials}
        write_json(scratch / RECORD, record)
    return record
