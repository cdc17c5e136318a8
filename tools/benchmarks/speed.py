"""Time restoring from one codebook, side by side.

Each predictor has a process of its own, so that its peak memory is its own. They take turns with each other and with
the matrix product, so that a machine whose speed drifts does not bend the ratios.
"""

import statistics
import time
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import ExitStack
from functools import cache
from typing import Any, NamedTuple

import torch

from gir_hf.core.devices import has_fast_bf16, pick_device, pick_dtype, processor_name
from tools.benchmarks.measuring import median_seconds, new_process, peak_megabytes, print_header, print_row
from tools.benchmarks.systems import MATRIX_SIZE, PAPER, Work, matrix_products, prepare

PRECISIONS = ("fp32", "bf16", "int8")
PREDICTORS = ("baseline", *PRECISIONS, "default")
TURN_SECONDS = 0.5  # quicker work is repeated for this long, and its median is the turn's time


class Turn(NamedTuple):
    seconds: float
    flop: float
    peak_megabytes: float


def _time(work: Callable[[], object], device: torch.device) -> float:
    return median_seconds(work, device, repeats=1000, patience=TURN_SECONDS)[0]


@cache
def _warm(name: str, system: str, device: torch.device) -> tuple[Work, float]:
    torch.manual_seed(0)
    work, flop = prepare(name, system, device)
    _time(work(0.25 if name == PAPER else 10), device)
    return work, flop


def _turn(name: str, system: str, device: torch.device, seconds: float) -> Turn:
    with torch.no_grad():
        work, flop = _warm(name, system, device)
        return Turn(_time(work(seconds), device), flop * seconds, peak_megabytes(device))


@torch.no_grad()
def _compare(name: str, workers: dict[str, Executor], seconds: float, options: Any) -> None:
    device, turns, rates = pick_device(options.device), defaultdict[str, list[Turn]](list), defaultdict(list)
    products = {system: matrix_products(system, device) for system in workers if system in PRECISIONS}
    for _ in range(options.repeats):
        for system, worker in workers.items():
            if sum(turn.seconds for turn in turns[system]) < options.patience:
                turns[system].append(worker.submit(_turn, name, system, device, seconds).result())
            if system in products:
                rates[system].append(2 * MATRIX_SIZE**3 / min(_time(work, device) for work in products[system]))
    took = {system: statistics.median(turn.seconds for turn in done) for system, done in turns.items()}
    for system, done in turns.items():
        gain = took["baseline"] / took[system] if "baseline" in took and system in PREDICTORS else ""
        limit = statistics.median(rates.get("fp32" if system == "baseline" else system, [0]))
        share = f"{done[0].flop / took[system] / limit:.0%} of {limit / 1e9:.0f}" if limit else ""
        times = [took[system], len(done), seconds / took[system], gain]
        print_row([name, seconds, system, *times, share, done[-1].peak_megabytes])


def run(options: Any) -> None:
    began, device = time.perf_counter(), pick_device(options.device)
    lacking = ["bf16"] * (not has_fast_bf16(device)) + ["int8"] * (device.type != "cpu")
    print(f"{processor_name(device)}, {torch.get_num_threads()} threads, torch {torch.__version__}")
    print(f"The default precision at the paper's size is {pick_dtype('auto', device, 1536)}.\n")
    labels = ("Time (s)", "Turns", "x real time", "x baseline", "Of the limit (GFLOP/s)", "Peak MB")
    print_header("Model", "Clip (s)", "System", *labels)
    for name in options.models:
        left_out = lacking + ["default", "whole"] * (name == PAPER)  # there the default is one of the precisions
        with ExitStack() as stack:
            workers = {s: stack.enter_context(new_process()) for s in options.systems if s not in left_out}
            if "whole" in workers and "codec" in workers:  # a decoder's time varies by a fifth between processes
                workers["codec"] = workers["whole"]
            for seconds in options.seconds:
                _compare(name, workers, seconds, options)
    print(f"\nThat took {time.perf_counter() - began:.0f} s.")
