"""Cut one clip into the steps that are restored, as its frames arrive. No step depends on how they were pushed."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch

from gir_hf.codecs.base import Codec
from gir_hf.core.codes import MISSING, frame_depths, repeat_last
from gir_hf.core.windows import Grid, Window
from gir_hf.inference.prompts import VoicePrompt

FEWEST_PROMPT_FRAMES = 5  # of a clip's own deeper frames; fewer say too little of its voice
MOST_PROMPT_FRAMES = 512
PROMPT_GROWTH = 1.25  # fitting a prompt costs many steps, so it is done again only once it has grown this much
LONGEST_CONCEALED = 0.5  # seconds; the rest of a longer gap is silence, where a guess would be a drone


class Step(NamedTuple):
    """A window of one clip. A lost frame has the codes and the depth of the frame before it, or those of silence."""

    codes: np.ndarray  # (codebooks, frames)
    depths: np.ndarray
    lost: np.ndarray  # the frames to conceal
    kept: slice  # the frames to restore; the others are their context
    own_prompt: VoicePrompt | None  # the clip's deepest frames so far, if they are deeper than some of the kept


def _with_rows(codes: np.ndarray, count: int) -> np.ndarray:
    """(codebooks, frames) with room for at least that many codebooks."""
    if len(codes) >= count:
        return codes
    return np.pad(codes, ((0, count - len(codes)), (0, 0)), constant_values=MISSING)


def _silence(codec: Codec) -> np.ndarray:
    """A silent frame, as (codebooks, 1). It has all the codec's codebooks, so nothing is done to it."""

    def encode() -> torch.Tensor:
        zeros = torch.zeros(1, 8 * codec.hop, device=codec.device)
        return codec.encode_frames(zeros, codec.codebooks.count)[0, :, 4:5].cpu()

    return codec.codebooks.cached("silence", encode).numpy()


class Timeline:
    """A step waits for the right margin of its window only if it has a frame of a depth that `looks_ahead`."""

    def __init__(self, codec: Codec, grid: Grid, looks_ahead: Callable[[int], bool]) -> None:
        self._codec = codec
        self._grid = grid
        self._looks_ahead = looks_ahead
        self._longest_gap = round(LONGEST_CONCEALED * codec.frame_rate)
        self._held = np.zeros((1, 0), np.int32)  # the newest frames
        self._num_frames = 0
        self._num_steps = 0
        self._num_read = 0  # frames that some step has had in its window
        self._deepest = self._held
        self._prompt: VoicePrompt | None = None

    def add(self, codes: np.ndarray) -> None:
        """Take the next (codebooks, frames), which may have more or fewer codebooks than the last."""
        span = self._grid.left + self._grid.step + self._grid.right
        still_needed = self._frames(self._grid.window(self._num_steps).first - span - self._longest_gap)
        self._held = np.concatenate(
            [_with_rows(still_needed, len(codes)), _with_rows(codes, len(still_needed))], axis=1
        )
        self._num_frames += codes.shape[1]

    def _frames(self, start: int, stop: int | None = None) -> np.ndarray:
        offset = self._num_frames - self._held.shape[1]
        return self._held[:, max(0, start - offset) : None if stop is None else stop - offset]

    def next_window(self) -> Window | None:
        """That of the next step, if its frames have come."""
        window = self._grid.window(self._num_steps)
        if window.last > self._num_frames:
            return None
        if not any(map(self._looks_ahead, set(frame_depths(self._frames(window.first, window.last)).tolist()))):
            return window.ending_at(window.last)
        return window if window.stop <= self._num_frames else None

    def take(self, window: Window) -> Step:
        """Move on by the step that `next_window` has announced."""
        self._num_steps += 1
        codes, lost = self._filled(window)
        depths = frame_depths(codes)
        kept = slice(window.first - window.start, window.last - window.start)
        self._collect_deepest(window.stop)
        return Step(codes, depths, lost, kept, self._own_prompt() if depths[kept].min() < len(self._deepest) else None)

    def finish(self) -> list[Step]:
        """End the clip, and give all its remaining steps."""
        steps = []
        while window := self.next_window():
            steps.append(self.take(window))
        first = self._grid.window(self._num_steps).first
        if first < self._num_frames:
            steps.append(self.take(self._grid.final(self._num_frames)._replace(first=first)))
        return steps

    def _filled(self, window: Window) -> tuple[np.ndarray, np.ndarray]:
        """A window's codes with no frame lost, and which of its frames to conceal."""
        recent = self._frames(window.start - self._longest_gap, window.stop)
        is_real = recent[0] != MISSING
        is_lost = ~is_real
        if is_lost.any():
            frames = np.arange(len(is_real))
            is_silent = frames - np.maximum.accumulate(np.where(is_real, frames, -np.inf)) > self._longest_gap
            recent = repeat_last(recent, is_real)
            if is_silent[-window.length :].any():
                silence = _silence(self._codec)
                recent = np.where(is_silent, silence, _with_rows(recent, len(silence)))
            is_lost &= ~is_silent
        return recent[:, -window.length :], is_lost[-window.length :]

    def _collect_deepest(self, stop: int) -> None:
        fresh = self._frames(self._num_read, stop)
        self._num_read = max(self._num_read, stop)
        depths = frame_depths(fresh)
        depth = max(len(self._deepest), depths.max(initial=0))
        if depth > len(self._deepest):
            self._deepest, self._prompt = fresh[:depth, :0], None
        if self._deepest.shape[1] < MOST_PROMPT_FRAMES and depth in depths:
            joined = np.concatenate([self._deepest, fresh[:depth, depths == depth]], axis=1)
            self._deepest = joined[:, :MOST_PROMPT_FRAMES]

    def _own_prompt(self) -> VoicePrompt | None:
        enough = FEWEST_PROMPT_FRAMES if self._prompt is None else PROMPT_GROWTH * self._prompt.codes.shape[2]
        if self._deepest.shape[1] >= enough:
            self._prompt = VoicePrompt(torch.from_numpy(self._deepest).long()[None], self._codec.codebooks.fingerprint)
        return self._prompt
