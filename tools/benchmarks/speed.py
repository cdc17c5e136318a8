"""Time restoring from one codebook, side by side.

Each predictor has a process of its own, so that its peak memory is its own. They take turns with each other and with
the matrix product, so that a machine whose speed drifts does not bend the ratios.
"""

import argparse
import statistics
import time
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import ExitStack
from functools import cache
from typing import NamedTuple

import torch

from gir_hf.core.devices import has_fast_bf16, pick_device, pick_dtype, processor_name
from tools.benchmarks.measuring import median_seconds, new_process, peak_megabytes, print_header, print_row
from tools.benchmarks.systems import MATRIX_SIZE, PAPER, System, matrix_products, prepare

PRECISIONS = ("fp32", "bf16", "int8")
PREDICTORS = ("baseline", *PRECISIONS, "default")
WITH_DECODER = ("whole", "prompted", "codec")  # they share a process: its time varies by a fifth between them
TURN_SECONDS = 0.5  # quicker work is repeated for this long, and its median is the turn's time


class Turn(NamedTuple):
    """One system's measurement of one clip."""

    seconds: float
    flop: float
    peak_megabytes: float


def _time(work: Callable[[], object], device: torch.device) -> float:
    return median_seconds(work, device, repeats=1000, patience=TURN_SECONDS)


@cache
def _warm(name: str, system: str, device: torch.device) -> System:
    torch.manual_seed(0)
    prepared = prepare(name, system, device)
    _time(prepared.work(0.25 if name == PAPER else 10), device)
    return prepared


def _turn(name: str, system: str, device: torch.device, seconds: float) -> Turn:
    with torch.no_grad():
        work, flop = _warm(name, system, device)
        return Turn(_time(work(seconds), device), flop * seconds, peak_megabytes(device))


@torch.no_grad()
def _compare(name: str, workers: dict[str, Executor], seconds: float, options: argparse.Namespace) -> None:
    device = pick_device(options.device)
    turns: dict[str, list[Turn]] = defaultdict(list)
    rates: dict[str, list[float]] = defaultdict(list)  # of the large product, in FLOP a second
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


def run(options: argparse.Namespace) -> None:
    """Time each system of each model on each length of clip."""
    began = time.perf_counter()
    device = pick_device(options.device)
    can_run = {"bf16": has_fast_bf16(device), "int8": device.type == "cpu"}
    print(f"{processor_name(device)}, {torch.get_num_threads()} threads, torch {torch.__version__}")
    print(f"The default precision at the paper's size is {pick_dtype('auto', device, 1536)}.\n")
    labels = ("Time (s)", "Turns", "x real time", "x baseline", "Of the limit (GFLOP/s)", "Peak MB")
    print_header("Model", "Clip (s)", "System", *labels)
    for name in options.models:
        systems = [system for system in options.systems if can_run.get(system, True)]
        if name == PAPER:  # its default is one of the precisions
            systems = [system for system in systems if system not in ("default", "whole", "prompted")]
        with ExitStack() as stack:
            workers = {system: stack.enter_context(new_process()) for system in systems}
            if decoding := [system for system in systems if system in WITH_DECODER]:
                workers |= dict.fromkeys(decoding, workers[decoding[0]])
            for seconds in options.seconds:
                _compare(name, workers, seconds, options)
    print(f"\nThat took {time.perf_counter() - began:.0f} s.")
