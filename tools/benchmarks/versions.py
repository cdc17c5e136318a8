"""Each interface that users call: in this checkout, or beside another, such as the last release.

Each checkout has a process of its own, and they take turns, so that a machine whose speed drifts does not bend a ratio.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from subprocess import PIPE

import torch

from gir_hf import Codec
from tools.benchmarks.codecs import random_dac
from tools.benchmarks.measuring import SPEECH, print_header, print_row, use_threads

THIS_CHECKOUT = Path(__file__).parents[2]
WARM_UP_SECONDS = 0.5

Worker = Callable[[str, float], list[float]]  # a task and its seconds of sound -> the time, and the peak memory so far


@contextmanager
def _worker(checkout: Path, model: str) -> Iterator[Worker]:
    if not (checkout / "src" / "gir_hf").is_dir():
        raise SystemExit(f"{checkout} is not a checkout of gir_hf: it has no src/gir_hf.")
    environment = os.environ | {"PYTHONPATH": str(checkout / "src"), "OMP_NUM_THREADS": str(torch.get_num_threads())}

    def ask(task: str, seconds: float) -> list[float]:
        print(task, seconds, file=process.stdin, flush=True)
        answer = process.stdout.readline() if process.stdout else ""
        if not answer:
            raise SystemExit(f"The task {task} failed in {checkout}.")
        return list(map(float, answer.split()))

    with tempfile.TemporaryDirectory() as scratch:
        command = [sys.executable, "-P", str(Path(__file__).with_name("worker.py")), model, str(SPEECH), scratch]
        with subprocess.Popen(command, env=environment, stdin=PIPE, stdout=PIPE, text=True) as process:
            yield ask


def _figures(workers: list[Worker], task: str, seconds: float, repeats: int) -> list[float]:
    rounds = [[ask(task, seconds) for ask in workers] for _ in range(repeats)]
    this, *other = (statistics.median(time for time, _ in own) for own in zip(*rounds, strict=True))
    peaks = [peak for _, peak in rounds[-1]]
    return [this, seconds / this, peaks[0], *([other[0], other[0] / this, peaks[1]] if other else [])]


def versions(options: argparse.Namespace) -> None:
    """The model `dac` is a tiny one on DAC at its real size, both with random weights."""
    checkouts = [THIS_CHECKOUT, *([options.other] if options.other else [])]
    print(f"{use_threads(options.threads)} The median of {options.repeats} turns.\n")
    beside = ["The other (s)", "Times as fast", "Its peak (MB)"] if options.other else []
    print_header("Model", "Task", "Sound (s)", "Time (s)", "x real time", "Peak so far (MB)", *beside)
    for name in options.models:
        with ExitStack() as stack:
            model = name
            if name == "dac":
                model = stack.enter_context(tempfile.TemporaryDirectory())
                Codec.wrap(random_dac()).save_pretrained(model)
            workers = [stack.enter_context(_worker(checkout, model)) for checkout in checkouts]
            for task in options.tasks:
                if task != "start":
                    _figures(workers, task, WARM_UP_SECONDS, 1)
                for seconds in options.seconds:
                    print_row([Path(name).name, task, seconds, *_figures(workers, task, seconds, options.repeats)])
