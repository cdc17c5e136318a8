"""Read raw output by its layout, whole or as it arrives.

A step is one column of the raw output. A frame is the codes of one moment, which delays spread
over several steps.
"""

import logging

import numpy as np
from numpy.typing import ArrayLike

from gir_hf.core.codes import MISSING, as_integers, as_mask, check_keep
from gir_hf.core.errors import GIRError, option
from gir_hf.tokens.layouts.description import Layout
from gir_hf.tokens.layouts.known import find_layout

log = logging.getLogger(__name__)

STEPS_TO_JUDGE_BY = 12  # a stream's ids are checked against its layout once so many have come
STRAY = -1  # in place of a code, it costs its whole frame. A `MISSING` one costs only the codes after it.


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
    array = layout._as_array(raw)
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
        ends = np.stack([layout._end_marks(item) for item in items])
        is_filled = (items != layout.missing_id) & ~ends[:, None, None]
        if is_filled.any():
            present = int(is_filled.any(axis=(0, 1, 3)).nonzero()[0].max()) + 1
    return present if keep is None else check_keep(keep, present, f"this output of {layout.name}")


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
    return layout._shows_delay_at_end(int(in_last[-1] - in_first[-1]), delay)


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
        frames = self.layout._without_undecided(self._align(steps))
        self.held_steps = steps[..., frames.shape[2] :]

        is_start = np.isin(frames[0, 0], list(self.layout.start_ids))
        begun = np.logical_or.accumulate(~is_start) | self.has_begun
        ended = np.logical_or.accumulate(begun & self.layout._end_marks(frames))
        self.has_begun |= bool(begun.any())
        self.has_ended = bool(ended.any())

        frames = frames[:, : self.count]
        is_filler = np.isin(frames, [*self.layout.start_ids, *self.layout.end_ids]).any(axis=(0, 1))
        is_padding = (frames == self.layout.missing_id).all(axis=(0, 1))
        is_stray = np.isin(frames, list(self.layout.stray_ids)).any(axis=(0, 1))
        return np.where(is_stray, MISSING, frames)[..., begun & ~ended & ~is_filler & ~is_padding]


class _SequenceReader:
    """Turns one item's interleaved ids into frames. A frame is whole if its codebooks come in order.

    The tokens between two whole frames stand for as many lost frames as they would fill.
    """

    def __init__(self, layout: Layout, size: int, keep: int | None) -> None:
        assert layout.interleaved
        self.layout = layout
        self.width = layout.interleaved
        self.count = self.width if keep is None else check_keep(keep, self.width, layout.name)
        self.places = {int(token): place for place, token in np.ndenumerate(layout._ids(size))}
        self.held: list[tuple[int, int]] = []  # the (codebook, code) of each token since the last frame
        self.has_begun = False
        self.has_ended = False

    def _take(self, token: int) -> list[list[int]]:
        """The frames that one more id settles."""
        self.has_ended |= self.has_begun and token in self.layout.end_ids
        is_stray = token in self.layout.stray_ids
        if self.has_ended or not (is_stray or token == MISSING or token in self.places):
            return []
        self.has_begun = True
        next_in_turn = len(self.held) % self.width
        codebook, code = (next_in_turn, STRAY) if is_stray else self.places.get(token, (next_in_turn, MISSING))
        self.held.append((codebook if self.layout.codebook_stride else next_in_turn, code))

        lost = [MISSING] * self.width
        codebooks, codes = zip(*self.held[-self.width :], strict=True)
        if codebooks == tuple(range(self.width)):
            num_lost = int((len(self.held) - self.width) / self.width + 0.5)
            self.held.clear()
            return [lost] * num_lost + [lost if STRAY in codes[: self.count] else list(codes)]
        if len(self.held) == 2 * self.width:  # the older half can no longer be part of a whole frame
            del self.held[: self.width]
            return [lost]
        return []

    def push(self, ids: np.ndarray) -> np.ndarray:
        """(tokens,) -> the (1, count, frames) that they complete."""
        frames = [frame[: self.count] for token in ids.tolist() for frame in self._take(token)]
        return np.array(frames, np.int32).reshape(-1, self.count).T[None]


def _as_sequences(raw: ArrayLike, layout: Layout) -> list[np.ndarray]:
    """The (tokens,) ids of each item. In a list, they may differ in length."""
    is_ragged = isinstance(raw, list | tuple) and raw and as_integers(raw[0]).ndim
    sequences = [as_integers(item) for item in raw] if is_ragged else list(np.atleast_2d(as_integers(raw)))  # type: ignore[union-attr]
    if not sequences or any(sequence.ndim != 1 for sequence in sequences):
        raise GIRError(f"The output of {layout.name} is (tokens,) or (batch, tokens), and this has other axes.")
    return sequences


def _check_yield(layout: Layout, num_frames: int, num_spoiled: int) -> None:
    """Refuse output that gave no sound, and warn of output that gave little."""
    if num_spoiled == num_frames:
        raise GIRError(
            f"This output holds no sound: no whole frame of codes, read as {layout.name}. Check {option('layout')}."
        )
    if num_spoiled > num_frames / 2:
        message = "Read as %s, %d of this output's %d frames are spoiled, and were concealed. Check %s."
        log.warning(message, layout.name, num_spoiled, num_frames, option("layout"))


def _count_spoiled(frames: np.ndarray) -> int:
    return int((frames[0, 0] == MISSING).sum())


def _without_padding(items: list[np.ndarray], mask: object) -> list[np.ndarray]:
    """Of each item, whose last axis is its steps, those that the mask keeps."""
    if mask is None:
        return items
    is_real = as_mask(mask, (len(items), max(item.shape[-1] for item in items)), "steps")
    return [item[..., own[: item.shape[-1]]] for item, own in zip(items, is_real, strict=True)]


def from_generator(
    raw: ArrayLike, layout: str | Layout, *, size: int, keep: int | None = None, mask: object = None
) -> list[np.ndarray]:
    """One (channels, codebooks, frames) array for each item of a generator's whole output.

    `size` is the codes in each of the model's codebooks, and `keep` how many codebooks to use. `mask` marks the
    (batch, steps) that are real. A frame that the generator spoiled is `MISSING`, and an item with no sound has none.
    """
    layout = find_layout(layout)
    layout.check_size(size)
    if layout.interleaved:
        sequences = _without_padding(_as_sequences(raw, layout), mask)
        clips = [_SequenceReader(layout, size, keep).push(ids) for ids in sequences]
    else:
        rows = _without_padding(list(_as_rows(raw, layout, is_whole=True)), mask)
        all_steps = np.concatenate(rows, axis=1)[None]
        layout._check_rows(all_steps)
        count = _count_codebooks(_by_channel(all_steps, layout), layout, keep)
        items = [_by_channel(item[None], layout)[0] for item in rows]
        clips = [_ItemReader(layout, count, is_delayed=_is_delayed(item, layout)).push(item) for item in items]
    _check_yield(layout, sum(clip.shape[2] for clip in clips), sum(map(_count_spoiled, clips)))
    return [clip[..., :0] if (clip == MISSING).all() else clip for clip in clips]


def _only_item(items: list[np.ndarray]) -> np.ndarray:
    if len(items) != 1:
        raise GIRError(f"A stream with a layout takes one item, not {len(items)}: each ends at its own time.")
    return items[0]


class LiveLayout:
    """As `from_generator`, for one item whose raw, delayed steps arrive in pieces."""

    def __init__(self, layout: str | Layout, *, size: int, keep: int | None = None) -> None:
        self.layout = find_layout(layout)
        self.layout.check_size(size)
        self.keep = keep
        self._sequence = _SequenceReader(self.layout, size, keep) if self.layout.interleaved else None
        self._reader: _ItemReader | None = None
        self._opening: np.ndarray | None = None  # the first rows, until there are enough to judge
        self._num_frames = self._num_spoiled = 0  # of those that were pushed
        self._was_pushed = False

    def _check(self, rows: np.ndarray) -> None:
        opening = rows[..., :0] if self._opening is None else self._opening
        if opening.shape[1] != rows.shape[1]:
            raise GIRError(f"The stream began with {opening.shape[1]} rows, and now got {rows.shape[1]}.")
        if opening.shape[2] < STEPS_TO_JUDGE_BY:
            self._opening = np.concatenate([opening, rows], axis=2)
            if self._opening.shape[2] >= STEPS_TO_JUDGE_BY:
                self.layout._check_rows(self._opening)

    def push(self, raw: ArrayLike) -> np.ndarray:
        """The next steps -> the (channels, codebooks, frames) that they complete, perhaps none."""
        frames = self._read(raw)
        self._was_pushed = True
        self._num_frames += frames.shape[2]
        self._num_spoiled += _count_spoiled(frames)
        return frames

    def lose(self, count: int) -> np.ndarray:
        """As `push`, for that many frames of a sequence, or steps of rows, that never came."""
        if self._sequence is not None:
            return self._sequence.push(np.full(count * self._sequence.width, MISSING))
        if self._reader is None or self._opening is None:
            return np.full((self.layout.channels, 1, count), MISSING)
        return self._reader.push(_by_channel(np.full((1, self._opening.shape[1], count), MISSING), self.layout)[0])

    def close(self) -> None:
        """Judge what was pushed, as `from_generator` does."""
        if self._was_pushed:
            _check_yield(self.layout, self._num_frames, self._num_spoiled)

    def _read(self, raw: ArrayLike) -> np.ndarray:
        if self._sequence is not None:
            return self._sequence.push(_only_item(_as_sequences(raw, self.layout)))
        rows = _only_item(list(_as_rows(raw, self.layout, is_whole=False)))[None]
        self._check(rows)
        items = _by_channel(rows, self.layout)
        if not items.size:
            return items[0]
        if self._reader is None:
            count = _count_codebooks(items, self.layout, self.keep)
            self._reader = _ItemReader(self.layout, count, is_delayed=True)
        return self._reader.push(items[0])
