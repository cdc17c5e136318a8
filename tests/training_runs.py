"""Very short runs of `gir train`, for the tests of training."""

import json
import os
import signal
from pathlib import Path

from safetensors.torch import load_file

from gir_hf.training.loop import Loop

QUICK = ["--size", "tiny", "--batch-size", 4, "--crop-frames", 16, "--validation-batches", 1, "--dtype", "fp32"]


def quick_training(gir, corpus, usual_steps):
    def train(output, *more, steps=usual_steps, code=0):
        limits = ["--max-steps", steps, "--save-steps", 2, "--calibration-clips", 0]
        return gir("train", "--data", corpus, "-o", output, *QUICK, *limits, *more, code=code)

    return train


def weights(folder):
    return load_file(Path(folder) / "model.safetensors")


def record(folder):
    return json.loads(Path(folder, "run.json").read_text())


def at_step(monkeypatch, number, action):
    step = Loop.step

    def hooked(self):
        if self.state.step + 1 == number:
            monkeypatch.setattr(Loop, "step", step)
            action(self)
        return step(self)

    monkeypatch.setattr(Loop, "step", hooked)


def stop_at_step(monkeypatch, number, signal_number=signal.SIGTERM):
    at_step(monkeypatch, number, lambda _: os.kill(os.getpid(), signal_number))
