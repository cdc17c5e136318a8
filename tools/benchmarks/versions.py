"""This checkout beside another, such as the last release.

Each has a process of its own, and they take turns, so that a machine whose speed drifts does not
bend the ratio. Times are processor time, which other jobs on the machine disturb less.
"""

import argparse
import os
import statistics
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

from tools.benchmarks.measuring import print_header, print_row

THIS_CHECKOUT = Path(__file__).parents[2]
# It uses only what every release documents. For each line "TASK MODEL" it prints the seconds.
WORKER = """
import functools, sys, time, torch
from gir_hf import Resynthesizer

load = functools.cache(lambda name: Resynthesizer.from_pretrained(name, device="cpu"))
seconds = float(sys.argv[1])
for line in sys.stdin:
    task, name = line.strip().split(" ", 1)
    gir = load(name)
    torch.manual_seed(0)
    waveform = 0.1 * torch.randn(1, round(seconds * gir.sampling_rate))
    codes = torch.randint(1024, (1, 1, round(seconds * gir.codec.frame_rate)))
    began = time.process_time()
    if task == "encode":
        gir.encode(waveform, sampling_rate=gir.sampling_rate)
    elif task == "decode":
        gir.decode(codes)
    else:
        stream = gir.stream()
        for frame in codes.split(1, dim=2):
            stream.push(frame)
        stream.flush()
    print(time.process_time() - began, flush=True)
"""


def _start_worker(checkout: Path, seconds: float) -> "subprocess.Popen[str]":
    if not (checkout / "src" / "gir_hf").is_dir():
        raise SystemExit(f"{checkout} is not a checkout of gir_hf: it has no src/gir_hf.")
    return subprocess.Popen(
        [sys.executable, "-c", WORKER, str(seconds)],
        env=os.environ | {"PYTHONPATH": str(checkout / "src"), "OMP_NUM_THREADS": "1"},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )


def _turn(worker: "subprocess.Popen[str]", task: str, model: str) -> float:
    assert worker.stdout is not None
    print(task, model, file=worker.stdin, flush=True)
    return float(worker.stdout.readline())


def versions(options: argparse.Namespace) -> None:
    """Encode, restore from one codebook, and stream frame by frame at the default look-ahead."""
    print(f"{options.seconds:g} s of sound, one thread, the median of {options.repeats} turns.\n")
    print_header("Model", "Task", "The other (s)", "This (s)", "Times as fast", "x real time")
    with ExitStack() as stack:
        checkouts = (options.other, THIS_CHECKOUT)
        workers = [stack.enter_context(_start_worker(root, options.seconds)) for root in checkouts]
        for model in options.models:
            for task in options.tasks:
                rounds = [[_turn(worker, task, model) for worker in workers] for _ in range(1 + options.repeats)]
                other, this = map(statistics.median, zip(*rounds[1:], strict=True))  # the first warms up
                print_row([Path(model).name, task, other, this, other / this, options.seconds / this])
