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


@dataclass(frozen=True)
class Grid:
    """Windows of left + step + right frames, each `step` after the last.

    The grid depends on nothing but these numbers, which is why no result depends on how the input was cut.
    An `eager` grid starts with short windows, so that a live stream does not wait for a whole one.
    """

    left: int
    step: int
    right: int
    eager: bool = False

    def window(self, index: int) -> Window:
        start = index * self.step - (self.left if self.eager else 0)
        last = start + self.left + self.step
        return Window(max(start, 0), last + self.right, last - self.step if index else 0, last)

    def grouped(self, count: int) -> "Grid":
        """Each window of that grid spans `count` of this one, which `cover` finds in it again unless `eager`."""
        return replace(self, step=count * self.step)

    def cover(self, frames: int) -> Iterator[Window]:
        """The windows of a clip. The final one may be short, and keeps its right margin."""
        index = 0
        while (window := self.window(index)).stop < frames:
            yield window
            index += 1
        yield window._replace(stop=frames, last=frames)


class Stage(Protocol):
    """Takes pieces along the last axis, and returns what is ready, which may be nothing."""

    def push(self, piece: Tensor) -> list[Tensor]: ...

    def flush(self) -> list[Tensor]: ...


class Windowed:
    """A `Stage` that applies `function` on a grid.

    A frame is `takes` items of the input and `gives` of the output; an incomplete last frame is filled with zeros.
    """

    def __init__(self, function: Callable[[Tensor], Tensor], grid: Grid, *, takes: int = 1, gives: int = 1) -> None:
        self.function, self.grid, self.takes, self.gives = function, grid, takes, gives
        self.held: Tensor | None = None
        self.offset = 0  # the frame at which `held` begins
        self.index = 0  # the next window
        self.margin: list[Tensor] = []  # the newest window's right margin, in case the input ends with it

    def _run(self, held: Tensor, window: Window) -> Tensor:
        start, stop = ((edge - self.offset) * self.takes for edge in (window.start, window.stop))
        first, last = ((edge - window.start) * self.gives for edge in (window.first, window.last))
        result = self.function(held[..., start:stop].contiguous())
        self.margin = [result[..., last:]]
        return result[..., first:last]

    def push(self, piece: Tensor) -> list[Tensor]:
        held, results = piece if self.held is None else torch.cat([self.held, piece], dim=-1), []
        while (window := self.grid.window(self.index)).stop <= self.offset + held.shape[-1] // self.takes:
            results.append(self._run(held, window))
            self.index += 1
        # A copy: the caller may reuse its buffer, and a view would keep a long piece alive.
        self.held, self.offset = held[..., (window.start - self.offset) * self.takes :].clone(), window.start
        return results

    def flush(self) -> list[Tensor]:
        if self.held is None:
            return []
        held = torch.nn.functional.pad(self.held, (0, -self.held.shape[-1] % self.takes))
        frames = self.offset + held.shape[-1] // self.takes
        if frames == 0 or (self.index and frames == self.grid.window(self.index - 1).stop):
            return self.margin
        return [self._run(held, self.grid.window(self.index)._replace(stop=frames, last=frames))]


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
        return self._feed([piece], final=False)

    def flush(self) -> list[Tensor]:
        return self._feed([], final=True)


def run(stage: Stage, pieces: Iterable[Tensor]) -> Iterator[Tensor]:
    for piece in pieces:
        yield from stage.push(piece)
    yield from stage.flush()


def run_whole(stage: Stage, pieces: Iterable[Tensor]) -> Tensor:
    return torch.cat(list(run(stage, pieces)), dim=-1)
