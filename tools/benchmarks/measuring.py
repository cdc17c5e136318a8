"""Time a function, and find its peak memory."""

import multiprocessing
import re
import statistics
import time
from collections.abc import Callable, Iterable
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

import torch

Result = TypeVar("Result")


def median_seconds(work: Callable[[], object], device: torch.device, *, repeats: int, patience: float) -> float:
    """The median time on the clock. Runs stop once they have taken `patience` seconds. Warm up first."""
    times: list[float] = []
    while len(times) < repeats and sum(times) < patience:
        began = time.perf_counter()
        work()
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        times.append(time.perf_counter() - began)
    return statistics.median(times)


def status_megabytes(field: str) -> float:
    """A line of Linux's /proc/self/status; NaN on other systems."""
    with suppress(OSError):
        return int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0]) / 1024
    return float("nan")


def peak_megabytes(device: torch.device) -> float:
    """Of the whole process so far, or of the GPU."""
    return torch.cuda.max_memory_allocated(device) / 2**20 if device.type == "cuda" else status_megabytes("VmHWM")


def new_process() -> Executor:
    """So that one measurement's memory and caches are not the next one's."""
    return ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn"))


def in_new_process(function: Callable[..., Result], *arguments: object) -> Result:
    """Call a function in a process of its own."""
    with new_process() as pool:
        return pool.submit(function, *arguments).result()


def _text(cell: object) -> str:
    return format(cell, ".3g" if cell < 100 else ".0f") if isinstance(cell, float) else str(cell)


def print_row(cells: Iterable[object]) -> None:
    """One row of a Markdown table."""
    print(f"| {' | '.join(map(_text, cells))} |", flush=True)


def print_header(*labels: str) -> None:
    """The start of a Markdown table."""
    print_row(labels)
    print("|" + "---|" * len(labels))
