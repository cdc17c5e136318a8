"""Write the files of this folder. Run it with release a2908c1 on the path, as README.md says."""

import dataclasses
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
from gir_hf.listening.sessions import Sessions
from gir_hf.locations import BUNDLED
from gir_hf.recipes import SIZES
from gir_hf.training.loop import Loop

TRAIN = (
    "train --data corpus --output run --size tiny --max-steps 24 --decoder-share 0.5 "
    "--batch-size 2 --crop-frames 32 --dtype fp32 --validation-batches 1 --calibration-clips 2"
)
STOP_AT_STEP = 10


def gir(command, code=0):
    assert main(command.split()) == code


def write_json(name, value):
    Path(name).write_text(json.dumps(value, indent=1) + "\n")


def cut_audio():
    speech, rate = soundfile.read(BUNDLED / "samples" / "speech.flac", dtype="int16")
    Path("audio").mkdir()
    for index in range(8):
        start = 8_000 + 12_000 * index
        soundfile.write(f"audio/{index}.flac", speech[start : start + 9_600], rate)
    shutil.copy("audio/1.flac", "speech.flac")


def train():
    """Stop a run half-way and keep it. Then resume it, and keep the model that it ends with."""
    step = Loop.step

    def step_then_stop(loop):
        if loop.state.step + 1 == STOP_AT_STEP:
            signal.raise_signal(signal.SIGTERM)
        return step(loop)

    SIZES["tiny"] = dataclasses.replace(SIZES["tiny"], width=16, layers=1)  # to keep the files small
    with mock.patch.object(Loop, "step", step_then_stop):
        gir(TRAIN, code=1)
    shutil.copytree("run", "stopped")
    gir(TRAIN)
    shutil.rmtree("run/checkpoints")
    Path("run").rename("checkpoint")
    Path("stopped").rename("run")
    Path("run.command").write_text(TRAIN + "\n")


def record_outputs():
    restorer = Resynthesizer.from_pretrained("./checkpoint", device="cpu", dtype="fp32")
    waveform, rate = soundfile.read("speech.flac")
    codes = restorer.encode(waveform, sampling_rate=rate)
    np.savez_compressed(
        "outputs.npz",
        codes=codes,
        generated=restorer.model.generate(codes[:, :1]),
        soft=restorer.decode(codes[:, :1], decoding="soft", num_codebooks=3),
        soft_from_two=restorer.decode(codes[:, :2], decoding="soft", num_codebooks=3),
        nearest=restorer.decode(codes[:, :1], decoding="nearest", num_codebooks=3),
    )
    Path("tokens").mkdir()
    for suffix in ("gir", "npy", "npz", "pt", "safetensors", "json", "dac"):
        gir(f"encode speech.flac -o tokens/speech.{suffix} --keep 3")
    gir("restore tokens/speech.dac -o from-dac.flac --model ./checkpoint --codebooks 3")


def rate_synthetically():
    """Two pretend listeners finish, and a third stops after one slider."""
    gir("listen prepare ./checkpoint --audio audio --clips 2 --no-anchors --no-practice -o listening")
    sessions = Sessions(Path("listening"))
    for number in (1, 2):
        listener = sessions.start(f"synthetic {number}")["listener"]
        for trial in (0, 1):
            scores = [90 + number + trial, 94 + number, 100 - trial]
            answer = {"scores": scores, "done": True, "comment": "synthetic", "milliseconds": 1000}
            sessions.answer(listener, trial, answer)
    listener = sessions.start("synthetic 3")["listener"]
    sessions.answer(listener, 0, {"scores": [40, None, None]})
    heard = [sessions.audio(listener, 0, slot) for slot in range(4)]
    files = {path.read_bytes(): path.name for path in Path("listening/audio").iterdir()}
    write_json("unfinished-listener.json", {"view": sessions.view(listener), "files": [files[x] for x in heard]})
    gir("listen analyze listening -o analysis")
    Path("analysis/scores.json").rename("scores.json")
    shutil.rmtree("analysis")


if __name__ == "__main__":
    os.chdir(Path(__file__).parent)
    cut_audio()
    gir("tokenize audio -o corpus --codebooks 3 --validation 0.25")
    train()
    record_outputs()
    gir("evaluate ./checkpoint --speech audio --clips 3 --examples 0 --embedder none -o report")
    rate_synthetically()
    shutil.rmtree("audio")
