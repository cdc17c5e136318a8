"""Write the files of this folder. Run it with release f3fbac9 on the path, as ../README.md says."""

import json
import os
import shutil
import signal
from pathlib import Path
from unittest import mock

import numpy as np
import soundfile

from gir_hf import Resynthesizer
from gir_hf.cli import main
from gir_hf.core.locations import BUNDLED
from gir_hf.training.loop import Loop

TRAIN = (
    "train --init ./checkpoint --data corpus --output voice-run --voice-share 1 --max-steps 24 --learning-rate 0.02 "
    "--warmup-steps 2 --batch-size 2 --crop-frames 32 --dtype fp32 --validation-batches 1 --calibration-clips 0"
)
STOP_AT_STEP = 10


def gir(command, code=0):
    assert main(command.split()) == code


def train():
    """Stop a run half-way and keep it. Then resume it, and keep the model that it ends with."""
    step = Loop.step

    def step_then_stop(loop):
        if loop.state.step + 1 == STOP_AT_STEP:
            signal.raise_signal(signal.SIGTERM)
        return step(loop)

    with mock.patch.object(Loop, "step", step_then_stop), mock.patch("gir_hf.models.gir.VOICE_SIZE", 16):
        gir(TRAIN, code=1)
    shutil.copytree("voice-run", "version2/voice-run", ignore=shutil.ignore_patterns("*.html", ".*"))
    Path("version2/voice-run/model.safetensors").unlink()
    Path("version2/voice-run/config.json").unlink()
    gir(TRAIN)
    Path("version2/checkpoint").mkdir()
    for name in ("config.json", "model.safetensors"):
        shutil.copy(Path("voice-run", name), "version2/checkpoint")
    shutil.rmtree("voice-run")
    Path("version2/run.command").write_text(TRAIN + "\n")


def choose_defaults():
    """One default that runs the voice network, and one that passes it by for two soft steps."""
    config = json.loads(Path("version2/checkpoint/config.json").read_text())
    config["waveform_defaults"] = {count: {"decoding": "soft", "num_codebooks": 3} for count in "12"}
    Path("version2/checkpoint/config.json").write_text(json.dumps(config, indent=1) + "\n")


def record_outputs():
    speech, rate = soundfile.read(BUNDLED / "samples" / "speech.flac")
    first, second = (
        Resynthesizer.from_pretrained(name, dtype="fp32") for name in ("./checkpoint", "version2/checkpoint")
    )
    codes = np.load("outputs.npz")["codes"][..., :24]
    prompt = first.encode(speech[32_000:52_000], sampling_rate=rate, keep=3)
    sounds = {"first_prompted": first.decode(codes, keep=1, prompt=prompt)}
    for name, voice in (("alone", None), ("prompted", prompt)):
        sounds[f"from_1_{name}"] = second.decode(codes, keep=1, prompt=voice)
        sounds[f"from_2_{name}"] = second.decode(codes, keep=2, prompt=voice)
        sounds[f"one_step_{name}"] = second.decode(codes, keep=1, prompt=voice, decoding="soft", num_codebooks=2)
    np.savez_compressed("version2/outputs.npz", prompt=prompt, **sounds)


if __name__ == "__main__":
    os.chdir(Path(__file__).parent.parent)
    train()
    choose_defaults()
    record_outputs()
    gir("evaluate version2/checkpoint --data corpus --clips 2 --examples 0 --embedder none -o version2/report")
    Path("version2/report/report.html").unlink()
