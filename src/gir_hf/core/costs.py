"""Measure time and memory, and word what a dry run expects of the whole job."""

import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import psutil
import torch


def clocks() -> np.ndarray:
    """Wall-clock and processor time, in seconds."""
    return np.array([time.monotonic(), time.process_time()])


def timed(work: Callable[[], object]) -> np.ndarray:
    """The `clocks` that a call takes. Work on a GPU must end by fetching its result."""
    before = clocks()
    work()
    spent: np.ndarray = clocks() - before
    return spent


def peak_memory() -> int:
    """The most bytes that this process has held."""
    if sys.platform == "win32":
        return int(psutil.Process().memory_info().peak_wset)
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def size(num_bytes: float) -> str:
    """As in `8.5 MB` and `1.25 GB`."""
    return f"{num_bytes / 1e6:.1f} MB" if num_bytes < 1e9 else f"{num_bytes / 1e9:.2f} GB"


def duration(seconds: float) -> str:
    """As in `45 s`, `3.5 min` and `18.2 h`."""
    if seconds < 120:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.1f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"


def memory(device: torch.device) -> str:
    """This process's peak so far, as in `2.10 GB` or `2.10 GB, and 8.40 GB on the GPU`."""
    if device.type == "cpu":
        return size(peak_memory())
    on_gpu = torch.cuda.max_memory_reserved(device) if device.type == "cuda" else torch.mps.driver_allocated_memory()
    return f"{size(peak_memory())}, and {size(on_gpu)} on the GPU"


def _since_launch() -> np.ndarray:
    return np.array([time.time() - psutil.Process().create_time(), time.process_time()])


@dataclass
class Forecast:
    """What a whole job will need, from samples of its work. Make it once the job has loaded what it needs.

    The time until then is its first part. Its memory is this process's peak when it is printed.
    """

    device: torch.device
    parts: dict[str, np.ndarray] = field(default_factory=lambda: {"Starting": _since_launch()})  # their `clocks`
    disk: float = 0  # bytes, at the fullest
    notes: list[str] = field(default_factory=list)

    def add(self, name: str, spent: np.ndarray) -> None:
        """Count the `clocks` of one part of the job, such as `timed(one_file) * num_files`."""
        self.parts[name] = self.parts.get(name, 0) + spent

    def __str__(self) -> str:
        wall, processor = sum(self.parts.values(), np.zeros(2))
        width = max(map(len, self.parts))
        return "\n".join(
            [
                "Dry run: nothing was written. The whole job will need about:",
                f"Time: {duration(wall)} ({duration(processor)} of processor time)",
                *(f"  {name:{width}}  {duration(spent[0]):>8}" for name, spent in self.parts.items()),
                f"Peak memory: {memory(self.device)}",
                f"Disk: {size(self.disk)}",
                *self.notes,
            ]
        )
