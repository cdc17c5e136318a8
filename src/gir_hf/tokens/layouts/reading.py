"""Read raw output by its layout, whole or as it arrives.

A step is one column of the raw output. A frame is the codes of one moment, which delays spread
over several steps.
"""

import numpy as np
from numpy.typing import ArrayLike

from gir_hf.core.errors import GIRError, option
from gir_hf.tokens.layouts.description import Layout
from gir_hf.tokens.layouts.known import find_layout
from gir_hf.tokens.layouts.quirks import quirks_of

STEPS_TO_JUDGE_BY = 12  # a stream's ids are checked against its layout once so many have come


def _count_leading(flags: np.ndarray) -> np.ndarray:
    """How many are true at the start of each row."""
    return np.logical_and.accumulate(flags, axis=-1).sum(axis=-1)


def _rows_by_staircase(array: np.ndarray, layout: Layout) -> int | None:
    """The rows of one item in (batch * rows, steps): the staircase of start ids begins anew in each."""
    starts = _count_leading(np.isin(array, list(layout.start_ids)))
    if not starts.any():
        return None
    delays = np.repeat(layout.delays, layout.channels) - layout.delays[0]
    for rows in range(layout.channels, len(delays) + 1, layout.channels):
        if len(array) % rows == 0 and (starts.reshape(-1, rows) == starts[0] + delays[:rows]).all():
            return rows
    return None


def _as_rows(raw: ArrayLike, layout: Layout, *, is_whole: bool) -> np.ndarray:
    """Any of the layout's forms -> (batch, rows, steps)."""
    array = quirks_of(layout).as_array(raw)
    shape = array.shape
    if array.ndim == 4 and len(array) == 1:
        array = array[0]
    if array.ndim not in (2, 3):
        raise GIRError(f"The output of {layout.name} has 2 or 3 axes, and this is shaped {shape}.")
    if layout.time_first:
        array = array.swapaxes(-1, -2)
    if array.ndim == 2 and layout.folds_batch and array.size:
        rows = _rows_by_staircase(array, layout) if is_whole else None
        if rows is None:
            rows = layout.max_rows if len(array) % layout.max_rows == 0 else len(array)
        array = array.reshape(-1, rows, array.shape[1])
    elif array.ndim == 2:
        array = array[None]
    audio_rows = array.shape[1] - layout.text_rows
    if not len(array) or audio_rows < 1 or array.shape[1] > layout.max_rows or audio_rows % layout.channels:
        axes = "(batch, steps, rows)" if layout.time_first else "(batch, rows, steps)"
        raise GIRError(
            f"The output of {layout.name} is {axes} with at most {layout.max_rows} rows, and this is shaped {shape}."
        )
    return array


def _by_channel(rows: np.ndarray, layout: Layout) -> np.ndarray:
    """(batch, rows, steps) -> (batch, channels, codebooks, steps)."""
    audio = rows[:, layout.text_rows :]
    batch_size, num_rows, num_steps = audio.shape
    shape = (batch_size, num_rows // layout.channels, layout.channels, num_steps)
    return audio.reshape(shape).swapaxes(1, 2)


def _count_codebooks(items: np.ndarray, layout: Layout, keep: int | None) -> int:
    """How many codebooks of (batch, channels, codebooks, steps) to use."""
    present = items.shape[2]
    if layout.missing_id is not None:
        ends = np.stack([quirks_of(layout).end_marks(item, layout) for item in items])
        is_filled = (items != layout.missing_id) & ~ends[:, None, None]
        if is_filled.any():
            present = int(is_filled.any(axis=(0, 1, 3)).nonzero()[0].max()) + 1
    if keep is not None and not 1 <= keep <= present:
        raise GIRError(
            f"{keep} codebooks were asked for, and this output of {layout.name} has {present}. "
            f"Choose {option('keep')} from 1 to {present}."
        )
    return keep or present


def _is_delayed(item: np.ndarray, layout: Layout) -> bool:
    """Whether (channels, codebooks, steps) still has its delays, which show as a staircase."""
    delay = layout.delays[item.shape[1] - 1] - layout.delays[0]
    first_row, last_row = item[0, [0, -1]]
    in_first = (~np.isin(first_row, layout.special_ids)).nonzero()[0]
    in_last = (~np.isin(last_row, layout.special_ids)).nonzero()[0]
    if not layout.may_be_aligned or not in_first.size or not in_last.size:
        return True
    starts = _count_leading(np.isin([first_row, last_row], list(layout.start_ids)))
    if starts[1] - starts[0] >= delay:
        return True
    return quirks_of(layout).shows_delay_at_end(int(in_last[-1] - in_first[-1]), delay)


class _ItemReader:
    """Turns one item's steps into frames of sound."""

    def __init__(self, layout: Layout, count: int, *, is_delayed: bool) -> None:
        self.layout = layout
        self.count = count
        self.is_delayed = is_delayed
        self.held_steps: np.ndarray | None = None
        self.has_begun = False
        self.has_ended = False

    def _align(self, steps: np.ndarray) -> np.ndarray:
        delays = self.layout.delays[: self.count]
        if not self.is_delayed or not any(self.layout.delays):
            return steps  # with the codebooks beyond `count`, which help to find the end
        num_frames = max(0, steps.shape[2] - max(delays))
        rows = [steps[:, row, delay : delay + num_frames] for row, delay in enumerate(delays)]
        return np.stack(rows, axis=1)

    def push(self, steps: np.ndarray) -> np.ndarray:
        """(channels, codebooks, steps) -> the (channels, count, frames) that they complete."""
        if self.has_ended:
            return steps[:, : self.count, :0]
        if self.held_steps is not None:
            steps = np.concatenate([self.held_steps, steps], axis=2)
        quirks = quirks_of(self.layout)
        frames = quirks.without_undecided(self._align(steps))
        self.held_steps = steps[..., frames.shape[2] :]

        is_start = np.isin(frames[0, 0], list(self.layout.start_ids))
        begun = np.logical_or.accumulate(~is_start) | self.has_begun
        ended = np.logical_or.accumulate(begun & quirks.end_marks(frames, self.layout))
        self.has_begun |= bool(begun.any())
        self.has_ended = bool(ended.any())

        frames = frames[:, : self.count]
        is_clean = ~np.isin(frames, self.layout.special_ids).any(axis=(0, 1))
        return frames[..., begun & ~ended & is_clean]


def from_generator(raw: ArrayLike, layout: str | Layout, *, size: int, keep: int | None = None) -> list[np.ndarray]:
    """One (channels, codebooks, frames) array for each item of a generator's whole output.

    `size` is the codes in each of the model's codebooks, and `keep` how many codebooks to use.
    """
    layout = find_layout(layout)
    layout.check_size(size)
    rows = _as_rows(raw, layout, is_whole=True)
    quirks_of(layout).check_rows(rows)
    items = _by_channel(rows, layout)
    count = _count_codebooks(items, layout, keep)
    clips = []
    for index, item in enumerate(items):
        clip = _ItemReader(layout, count, is_delayed=_is_delayed(item, layout)).push(item)
        if not clip.size:
            raise GIRError(
                f"Item {index} holds no sound once the start, end and padding ids of {layout.name} are gone."
            )
        clips.append(clip)
    return clips


class LiveLayout:
    """As `from_generator`, for one item whose raw, delayed steps arrive in pieces."""

    def __init__(self, layout: str | Layout, *, size: int, keep: int | None = None) -> None:
        self.layout = find_layout(layout)
        self.layout.check_size(size)
        self.keep = keep
        self._reader: _ItemReader | None = None
        self._opening: np.ndarray | None = None  # the first rows, until there are enough to judge

    def _check(self, rows: np.ndarray) -> None:
        if len(rows) != 1:
            raise GIRError(f"A stream with a layout takes one item, not {len(rows)}: each ends at its own time.")
        opening = rows[..., :0] if self._opening is None else self._opening
        if opening.shape[1] != rows.shape[1]:
            raise GIRError(f"The stream began with {opening.shape[1]} rows, and now got {rows.shape[1]}.")
        if opening.shape[2] < STEPS_TO_JUDGE_BY:
            self._opening = np.concatenate([opening, rows], axis=2)
            if self._opening.shape[2] >= STEPS_TO_JUDGE_BY:
                quirks_of(self.layout).check_rows(self._opening)

    def push(self, raw: ArrayLike) -> np.ndarray:
        """The next steps -> the (channels, codebooks, frames) that they complete, perhaps none."""
        rows = _as_rows(raw, self.layout, is_whole=False)
        self._check(rows)
        items = _by_channel(rows, self.layout)
        if not items.size:
            return items[0]
        if self._reader is None:
            count = _count_codebooks(items, self.layout, self.keep)
            self._reader = _ItemReader(self.layout, count, is_delayed=True)
        return self._reader.push(items[0])
