"""Run a function of a few frames over any number of frames, whole or as they arrive."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import torch
from torch import Tensor


class Window(NamedTuple):
    """Frames start..stop are read, and the result for first..last is kept."""

    start: int
    stop: int
    first: int
    last: int

    @property
    def length(self) -> int:
        """How many frames are read."""
        return self.stop - self.start

    def ending_at(self, frame: int) -> "Window":
        """This window as the final one of a clip that ends at `frame`."""
        return Window(self.start, frame, self.first, frame)


@dataclass(frozen=True)
class Grid:
    """Windows of left + step + right frames, each `step` after the last.

    The grid depends on nothing but these numbers, which is why no result depends on how the input
    was cut. An `eager` grid starts with short windows, so that a live stream does not wait for a
    whole one.
    """

    left: int
    step: int
    right: int
    eager: bool = False

    def window(self, index: int) -> Window:
        """The window of that number, in a clip without end."""
        start = index * self.step - (self.left if self.eager else 0)
        last = start + self.left + self.step
        first = last - self.step if index else 0
        return Window(max(start, 0), last + self.right, first, last)

    def grouped(self, count: int) -> "Grid":
        """A grid whose windows each span `count` of these, which `cover` finds again unless `eager`."""
        return replace(self, step=count * self.step)

    def final(self, frames: int) -> Window:
        """The last of the windows that `cover` a clip."""
        index = max(0, -((self.window(0).stop - frames) // self.step))
        return self.window(index).ending_at(frames)

    def cover(self, frames: int) -> Iterator[Window]:
        """The windows of a clip. The final one may be short, and keeps its right margin."""
        index = 0
        while (window := self.window(index)).stop < frames:
            yield window
            index += 1
        yield window.ending_at(frames)


class Stage(Protocol):
    """One step of work on a signal that arrives in pieces along its last axis."""

    def push(self, piece: Tensor) -> list[Tensor]:
        """Take the next piece, and return what is ready, which may be nothing."""

    def flush(self) -> list[Tensor]:
        """End the input, and return the rest."""


class Windowed:
    """A `Stage` that applies `function` to each window of a grid, once and in order.

    A frame is `takes` items of the input and `gives` of the output. An incomplete last frame is
    filled with zeros.
    """

    def __init__(self, function: Callable[[Tensor], Tensor], grid: Grid, *, takes: int = 1, gives: int = 1) -> None:
        self.function = function
        self.grid = grid
        self.takes = takes
        self.gives = gives
        self._held: Tensor | None = None  # the input that later windows still need
        self._held_from = 0  # the frame at which that begins
        self._next_index = 0
        self._right_margin: list[Tensor] = []  # of the newest window, in case the input ends with it

    def _run(self, held: Tensor, window: Window) -> Tensor:
        start = (window.start - self._held_from) * self.takes
        result = self.function(held[..., start : start + window.length * self.takes].contiguous())
        first = (window.first - window.start) * self.gives
        last = (window.last - window.start) * self.gives
        self._right_margin = [result[..., last:]]
        return result[..., first:last]

    def push(self, piece: Tensor) -> list[Tensor]:
        """Take the next piece, and return the result of each window that is now complete."""
        held = piece if self._held is None else torch.cat([self._held, piece], dim=-1)
        frames_so_far = self._held_from + held.shape[-1] // self.takes
        results = []
        while (window := self.grid.window(self._next_index)).stop <= frames_so_far:
            results.append(self._run(held, window))
            self._next_index += 1
        # A copy: the caller may reuse its buffer, and a view would keep a long piece alive.
        self._held = held[..., (window.start - self._held_from) * self.takes :].clone()
        self._held_from = window.start
        return results

    def flush(self) -> list[Tensor]:
        """End the input, and return the result of the final window."""
        if self._held is None:
            return []
        held = torch.nn.functional.pad(self._held, (0, -self._held.shape[-1] % self.takes))
        frames = self._held_from + held.shape[-1] // self.takes
        ended_with_a_window = self._next_index > 0 and frames == self.grid.window(self._next_index - 1).stop
        if frames == 0 or ended_with_a_window:
            return self._right_margin
        return [self._run(held, self.grid.window(self._next_index).ending_at(frames))]


class Chain:
    """Stages one after another, as one `Stage`."""

    def __init__(self, *stages: Stage) -> None:
        self.stages = stages

    def _feed(self, pieces: list[Tensor], *, final: bool) -> list[Tensor]:
        for stage in self.stages:
            pieces = stage.push(torch.cat(pieces, dim=-1)) if pieces else []
            if final:
                pieces = pieces + stage.flush()
        return pieces

    def push(self, piece: Tensor) -> list[Tensor]:
        """Take the next piece, and return what comes out of the last stage."""
        return self._feed([piece], final=False)

    def flush(self) -> list[Tensor]:
        """End the input of each stage in turn, and return the rest."""
        return self._feed([], final=True)


def run(stage: Stage, pieces: Iterable[Tensor]) -> Iterator[Tensor]:
    """Send all the pieces through a stage, and yield each result as soon as it is ready."""
    for piece in pieces:
        yield from stage.push(piece)
    yield from stage.flush()


def run_whole(stage: Stage, pieces: Iterable[Tensor]) -> Tensor:
    """Send all the pieces through a stage, and join the results."""
    return torch.cat(list(run(stage, pieces)), dim=-1)
