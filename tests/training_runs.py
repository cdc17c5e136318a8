"""Very short runs of `gir train`, for the tests of training."""

import json
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

from safetensors.torch import load_file

from gir_hf.training.loop import Loop

SCRIPTS = Path(__file__).parents[1] / "scripts"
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


def two_processes(script, *arguments, code=0):
    """Launch a script twice over gloo, and give what it wrote on standard error."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launch = ["-m", "torch.distributed.run", "--nproc_per_node", 2, "--master_addr", "127.0.0.1", "--master_port", port]
    command = [sys.executable, *map(str, [*launch, SCRIPTS / script, *arguments, "--device", "cpu"])]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | {"GLOO_SOCKET_IFNAME": "lo"})
    assert done.returncode == code, done.stderr[-3000:]
    return done.stderr
