"""Time several systems in turns, and print tables."""

import statistics
import time
from collections.abc import Callable, Iterable, Mapping
from typing import TypeVar

import torch

from gir_hf.core.devices import processor_name
from gir_hf.core.locations import BUNDLED

Name = TypeVar("Name")
Work = Callable[[], object]
CPU = torch.device("cpu")
SPEECH = BUNDLED / "samples" / "speech.flac"


def use_threads(count: int) -> str:
    """Run on that many threads, or with 0 on all. Returns a sentence on the processor and the clock."""
    if count:
        torch.set_num_threads(count)
    threads = torch.get_num_threads()
    clock = "one thread, processor time" if threads == 1 else f"{threads} threads, time on the clock"
    return f"{processor_name(CPU)}, {clock}, torch {torch.__version__}."


def seconds(work: Work, device: torch.device = CPU) -> float:
    """On one CPU thread, processor time, which other jobs disturb less. Elsewhere, the time on the clock."""
    clock = time.process_time if device.type == "cpu" and torch.get_num_threads() == 1 else time.perf_counter
    began = clock()
    work()
    if device.type != "cpu":
        torch.accelerator.synchronize(device)
    return clock() - began


def in_turns(systems: Mapping[Name, Work], repeats: int, device: torch.device = CPU) -> dict[Name, float]:
    """Each system's median seconds. They take turns, so that a machine whose speed drifts does not bend the ratios."""
    rounds = [[seconds(work, device) for work in systems.values()] for _ in range(repeats)]
    return dict(zip(systems, map(statistics.median, zip(*rounds, strict=True)), strict=True))


def _text(cell: object) -> str:
    return format(cell, ".3g" if cell < 100 else ".0f") if isinstance(cell, float) else str(cell)


def print_row(cells: Iterable[object]) -> None:
    """One row of a Markdown table."""
    print(f"| {' | '.join(map(_text, cells))} |", flush=True)


def print_header(*labels: str) -> None:
    """The start of a Markdown table."""
    print_row(labels)
    print("|" + "---|" * len(labels))
