"""Turn a generator's raw output into plain codes: undo its delays, cut at its end, drop its special ids."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

import numpy as np

from gir_hf.core.codes import as_integers
from gir_hf.core.errors import GIRError


@dataclass(frozen=True)
class Layout:
    size: int  # of the generator's codebooks
    rows: int  # the most codebooks it emits for one channel
    delay: Callable[[int], int] = lambda _: 0  # of each codebook, against the first
    starts: Collection[int] = ()  # ids that fill the frames before the sound
    ends: Collection[int] = ()  # ids in the first codebook that end it
    others: Collection[int] = ()  # ids that spoil only their own frame
    time_first: bool = False
    channels: int = 1  # whose rows alternate
    text_rows: int = 0
    ends_at_zeros: bool = False
    missing_row: int | None = None  # fills a codebook that is still to be made

    @property
    def special(self) -> list[int]:
        return [*self.starts, *self.ends, *self.others]


LAYOUTS = {
    "parler": Layout(1024, 9, lambda k: k, starts=[1025], ends=[1024], others=range(1026, 1088)),
    "dia": Layout(1024, 9, lambda k: k and 7 + k, starts=[1026], ends=[1024, 1025], time_first=True),
    "zonos": Layout(1024, 9, lambda k: k, starts=[1025], ends=[1024, 1025, -1]),
    "musicgen": Layout(2048, 4, lambda k: k, starts=[2048], ends=[2048]),
    "musicgen-stereo": Layout(2048, 4, lambda k: k, starts=[2048], ends=[2048], channels=2),
    "csm": Layout(2048, 32, time_first=True, ends_at_zeros=True),
    "moshi": Layout(2048, 8, lambda k: min(k, 1), starts=[2048, -1, -2], ends=[2048, -1, -2], text_rows=1),
    "bark": Layout(1024, 8, missing_row=1024),
}


def _layout(name: str, size: int) -> Layout:
    if name not in LAYOUTS:
        raise GIRError(f"There is no layout {name!r}. Choose from: {', '.join(LAYOUTS)}.")
    if LAYOUTS[name].size != size:
        raise GIRError(
            f"{name} emits codebooks of {LAYOUTS[name].size} codes, and this model's have {size}. Check --model."
        )
    return LAYOUTS[name]


def _arrange(raw: Any, layout: Layout, name: str) -> np.ndarray:
    """-> (batch, channels, codebooks, steps)."""
    array = original = as_integers(raw)
    if array.ndim == 4 and len(array) == 1:
        array = array[0]
    if array.ndim not in (2, 3):
        raise GIRError(f"{name} output has 2 or 3 axes, and this is shaped {original.shape}.")
    if layout.time_first:
        array = array.swapaxes(-1, -2)
    most = layout.rows * layout.channels + layout.text_rows
    if array.ndim == 2:  # Parler-TTS and MusicGen fold the batch into the rows while they generate
        folded = name.startswith(("parler", "musicgen")) and len(array) > most and len(array) % most == 0
        array = array.reshape(len(array) // most, most, array.shape[1]) if folded else array[None]
    rows = array.shape[1] - layout.text_rows
    if not len(array) or not 0 < rows <= layout.rows * layout.channels or rows % layout.channels:
        axes = "(batch, steps, rows)" if layout.time_first else "(batch, rows, steps)"
        raise GIRError(f"{name} output is {axes} with at most {most} rows, and this is shaped {original.shape}.")
    array = array[:, layout.text_rows :]
    if layout.missing_row is not None and array.size:
        array = array[:, : max(1, int((array != layout.missing_row).any(axis=(0, 2)).nonzero()[0].max(initial=0)) + 1)]
    return array.reshape(len(array), array.shape[1] // layout.channels, layout.channels, array.shape[2]).swapaxes(1, 2)


def _undelay(clip: np.ndarray, delays: list[int]) -> np.ndarray:
    frames = max(0, clip.shape[2] - max(delays))
    return np.stack([clip[:, row, delay : delay + frames] for row, delay in enumerate(delays)], axis=1)


def _is_delayed(clip: np.ndarray, layout: Layout, delay: int) -> bool:
    """Generators also hand out codes that are aligned already. Delayed ones show a staircase of special ids."""
    real = ~np.isin(clip[0], layout.special)
    first, last = real[0].nonzero()[0], real[-1].nonzero()[0]
    if not delay or not first.size or not last.size:
        return bool(delay)
    return bool(last[0] - first[0] >= delay or last[-1] - first[-1] >= delay)


def _sound(frames: np.ndarray, layout: Layout, begun: bool) -> tuple[np.ndarray, bool, bool]:
    """The frames that hold sound, whether the sound has begun, and whether it has ended."""
    lead = frames[0, 0]
    started = np.logical_or.accumulate(~np.isin(lead, list(layout.starts))) | begun
    stops = (frames == 0).all(axis=(0, 1)) if layout.ends_at_zeros else np.isin(lead, list(layout.ends))
    ended = np.logical_or.accumulate(started & stops)
    clean = ~np.isin(frames, layout.special).any(axis=(0, 1))
    return frames[..., started & ~ended & clean], begun or bool(started.any()), bool(ended.any())


def from_generator(raw: Any, name: str, *, size: int) -> list[np.ndarray]:
    """One (channels, codebooks, frames) array for each item of the batch."""
    layout, clips = _layout(name, size), []
    for index, clip in enumerate(_arrange(raw, layout, name)):
        delays = [layout.delay(row) for row in range(clip.shape[1])]
        aligned = _undelay(clip, delays) if _is_delayed(clip, layout, delays[-1]) else clip
        clips.append(_sound(aligned, layout, begun=False)[0])
        if not clips[-1].size:
            raise GIRError(f"Item {index} holds no sound once {name}'s start, end and padding ids are gone.")
    return clips


class LiveLayout:
    """The same for one item whose raw, delayed steps arrive in pieces."""

    def __init__(self, name: str, *, size: int) -> None:
        self.name, self.layout = name, _layout(name, size)
        self.held: np.ndarray | None = None
        self.begun = self.ended = False

    def push(self, raw: Any) -> np.ndarray:
        steps = _arrange(raw, self.layout, self.name)
        if len(steps) != 1:
            raise GIRError(f"A stream with a layout takes one item, not {len(steps)}: each ends at its own time.")
        if self.held is not None and self.held.shape[:2] != steps.shape[1:3]:
            raise GIRError(f"The stream began with {self.held.shape[1]} codebooks, and now got {steps.shape[2]}.")
        held = steps[0] if self.held is None else np.concatenate([self.held, steps[0]], axis=2)
        aligned = _undelay(held, [self.layout.delay(row) for row in range(held.shape[1])])
        self.held = held[..., aligned.shape[2] :]
        if self.ended:
            return aligned[..., :0]
        frames, self.begun, self.ended = _sound(aligned, self.layout, self.begun)
        return frames
