"""Time the interfaces of whichever gir_hf is on the path. It uses only what every release documents.

Its arguments are a model's name or a codec's folder, a recording, and an empty folder. For each line "TASK SECONDS" it
prints the time, and the process's peak memory so far in MB.
"""

import contextlib
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import cached_property
from pathlib import Path

import numpy as np
import soundfile
import torch

import gir_hf
from gir_hf.cli import main as command_line

TINY_MODEL = {"hidden_size": 64, "num_hidden_layers": 2, "num_attention_heads": 2, "intermediate_size": 128}
SECONDS_A_FILE = 5
PROGRAM = "import sys, gir_hf; gir_hf.Resynthesizer.from_pretrained(sys.argv[1], device='cpu').decode([[[1] * %d]])"


class Tasks:
    """Each method makes its input, and returns the work to time."""

    def __init__(self, name: str, recording: str, scratch: str) -> None:
        self.name = name
        self.scratch = Path(scratch)
        self.speech, self.rate = soundfile.read(recording, dtype="float32")
        if Path(name, "config.json").is_file() and '"DacModel"' in Path(name, "config.json").read_text():
            codec = gir_hf.Codec.from_pretrained(name)
            model = gir_hf.GIRForCodecResynthesis.for_codebooks(codec.codebooks.first(2), **TINY_MODEL)
            self.gir = gir_hf.Resynthesizer(model, codec, device="cpu")
        else:
            self.gir = gir_hf.Resynthesizer.from_pretrained(name, device="cpu")

    @cached_property
    def _saved(self) -> Path:
        self.gir.save_pretrained(self.scratch / "model")
        return self.scratch / "model"

    def _sound(self, seconds: float) -> np.ndarray:
        return np.resize(self.speech, round(seconds * self.rate))

    def _codes(self, seconds: float, count: int = 1) -> torch.Tensor:
        shape = (1, count, round(seconds * self.gir.codec.frame_rate))
        return torch.randint(self.gir.codec.codebooks.size, shape, generator=torch.Generator().manual_seed(0))

    def _command(self, name: str, seconds: float, *options: object) -> Callable[[], object]:
        """On a folder of recordings, each a little quieter than the last, so that none is another's copy."""
        folder = Path(tempfile.mkdtemp(dir=self.scratch))
        for number, part in enumerate(np.array_split(self._sound(seconds), max(1, int(seconds / SECONDS_A_FILE)))):
            soundfile.write(folder / f"{number}.wav", part * 0.99**number, self.rate)

        def run() -> None:
            if command_line([name, str(folder), "-o", f"{folder}-out", "--device", "cpu", *map(str, options)]):
                raise SystemExit(f"gir {name} failed.")

        return run

    def encode(self, seconds: float) -> Callable[[], object]:
        sound = self._sound(seconds)
        return lambda: self.gir.encode(sound, sampling_rate=self.rate)

    def decode(self, seconds: float) -> Callable[[], object]:
        codes = self._codes(seconds)
        return lambda: self.gir.decode(codes)

    def stream(self, seconds: float) -> Callable[[], object]:
        codes, stream = self._codes(seconds), self.gir.stream(look_ahead=0.32)
        return lambda: [*map(stream.push, codes.split(1, dim=2)), stream.flush()]

    def generate(self, seconds: float) -> Callable[[], object]:
        codes = self._codes(seconds)
        return lambda: self.gir.model.generate(codes, decoding="nearest")

    def folder(self, seconds: float) -> Callable[[], object]:
        return self._command("restore", seconds, "--model", self._saved)

    def tokenize(self, seconds: float) -> Callable[[], object]:
        return self._command("tokenize", seconds, "--codec", self.gir.codec.name, "--validation", 0)

    def train(self, seconds: float) -> Callable[[], object]:
        """A step's gradients through the codec's decoder, added up over crops of 1 s."""
        model, codec = self.gir.model, self.gir.codec
        crops = self._codes(seconds, model.codebooks.count).tensor_split(max(1, round(seconds)), dim=2)
        return lambda: [gir_hf.decoder_loss(model, codec, crop).backward() for crop in crops]

    def start(self, seconds: float) -> Callable[[], object]:
        """A new process, until it has decoded."""
        arguments = [sys.executable, "-c", PROGRAM % self._codes(seconds).shape[2], str(self._saved)]
        return lambda: subprocess.run(arguments, check=True)


def _clock() -> float:
    """On one thread, processor time, with that of finished children. On more, the time on the clock."""
    if torch.get_num_threads() > 1:
        return time.perf_counter()
    return time.process_time() + os.times().children_user + os.times().children_system


def _peak_megabytes() -> float:
    """On Linux only. `getrusage` would count the memory of the process that started this one."""
    status = Path("/proc/self/status")
    return int(re.findall(r"VmHWM:\s*(\d+)", status.read_text())[0]) * 1024 / 1e6 if status.exists() else np.nan


if __name__ == "__main__":
    answers = sys.stdout
    with contextlib.redirect_stdout(sys.stderr):
        tasks = Tasks(*sys.argv[1:])
        for line in sys.stdin:
            task, seconds = line.split()
            work = getattr(tasks, task)(float(seconds))
            began = _clock()
            work()
            print(_clock() - began, _peak_megabytes(), file=answers, flush=True)
