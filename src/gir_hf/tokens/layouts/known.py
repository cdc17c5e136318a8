"""The layouts that have names, with what their generators do that the fields of a `Layout` cannot say."""

import re
from dataclasses import fields, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gir_hf.core.codes import MISSING, as_integers
from gir_hf.core.errors import GIRError, option
from gir_hf.tokens.layouts.description import ID_LISTS, Layout

DAC = ("dac", 44_100)
MIMI = ("mimi", 24_000)
MOSHI_SPECIAL_IDS = (2048, -1, -2)
BARK_OFFSET = 10_000  # its semantic ids come first in the coarse stage's vocabulary
BARK_SIZE = 1024
MOSHI_LAST_AUDIO_ID = 2048
MOSHI_LAST_TEXT_PADDING = 3
MOSHI_LEAST_PADDING_SHARE = 0.2


class _Parler(Layout):
    """Each codebook ends when it will, so in aligned codes too a later one may end a little later."""

    def _shows_delay_at_end(self, lag: int, delay: int) -> bool:
        """Only a lag as long as that of all nine codebooks is proof."""
        return lag >= 8


class _Csm(Layout):
    """A frame of zeros ends the sound, though 0 is a real code."""

    def _as_array(self, raw: ArrayLike) -> np.ndarray:
        """A list of matrices is (batch, codebooks) frames, unless each is longer than the list."""
        if isinstance(raw, list | tuple) and raw and all(getattr(one, "ndim", 0) == 2 for one in raw):
            stacked = as_integers([as_integers(one) for one in raw])
            return stacked.swapaxes(0, 1) if len(stacked) >= stacked.shape[1] else stacked
        return as_integers(raw)

    def _without_undecided(self, frames: np.ndarray) -> np.ndarray:
        """With one codebook, zeros are the end only if no code follows them."""
        if frames.shape[1] > 1:
            return frames
        is_code = ((frames[0, 0] > 0) & (frames[0, 0] < 2048)) | (frames[0, 0] == MISSING)
        decided = is_code.nonzero()[0].max(initial=-1) + 1
        return frames[..., :decided]

    def _end_marks(self, frames: np.ndarray) -> np.ndarray:
        """transformers stops at zeros in all but the last of the 32 codebooks."""
        all_zeros = (frames[:, : len(self.delays) - 1] == 0).all(axis=(0, 1))
        return all_zeros & (frames.shape[1] > 1)


class _Bark(Layout):
    """transformers' coarse stage gives (batch, 2 * frames): two codebooks in turn, with offsets."""

    def _as_array(self, raw: ArrayLike) -> np.ndarray:
        """The coarse stage's output becomes (batch, 2, frames). Any other is left as it is."""
        array = as_integers(raw)
        if array.ndim not in (1, 2) or not array.size or array.min() < BARK_OFFSET:
            return array
        array = np.atleast_2d(array)
        if array.shape[1] % 2 == 0:
            pairs = array.reshape(len(array), -1, 2).swapaxes(1, 2) - BARK_OFFSET
            if pairs[:, 0].max() < BARK_SIZE <= pairs[:, 1].min():
                return pairs % BARK_SIZE  # as Bark's fine stage does, also with the few ids beyond
        raise GIRError(
            "Bark's coarse output is pairs of ids, the first in 10000..11023 and the second above "
            "that, and these are not. Give it whole, from its first id."
        )


class _Moshi(Layout):
    """Eight rows may be text and seven codebooks, or transformers' eight codebooks."""

    def _check_rows(self, rows: np.ndarray) -> None:
        """Real text has ids beyond the audio's, or much padding, or does not change at all."""
        first_row = rows[:, 0]
        if rows.shape[1] > 8 or len(np.unique(first_row)) < 2 or first_row.max() > MOSHI_LAST_AUDIO_ID:
            return
        if (first_row <= MOSHI_LAST_TEXT_PADDING).mean() < MOSHI_LEAST_PADDING_SHARE:
            raise GIRError(
                f"The layout moshi begins with a row of text, and this one looks like audio. Give "
                f"{option('layout')} as moshi-transformers for transformers' audio_codes, or as "
                "moshi-step for the output of LMGen.step."
            )


_MUSICGEN = Layout(
    name="musicgen",
    codec=("encodec", 32_000),
    size=2048,
    delays=range(4),
    start_ids=[2048],
    end_ids=[2048],
    folds_batch=True,
    may_be_aligned=True,
)
_MOSHI_TRANSFORMERS = Layout(
    name="moshi-transformers",
    codec=MIMI,
    size=2048,
    delays=[0] * 8,
    start_ids=MOSHI_SPECIAL_IDS,
    end_ids=MOSHI_SPECIAL_IDS,
)
_KNOWN = (
    _Parler(
        name="parler",
        codec=DAC,
        size=1024,
        delays=range(9),
        start_ids=[1025],
        end_ids=[1024],
        stray_ids=range(1026, 1088),
        folds_batch=True,
        may_be_aligned=True,
    ),
    Layout(
        name="dia",
        codec=DAC,
        size=1024,
        delays=[0, *range(8, 16)],
        start_ids=[1026],
        end_ids=[1024, 1025],
        time_first=True,
        may_be_aligned=True,
    ),
    Layout(
        name="zonos",
        codec=DAC,
        size=1024,
        delays=range(9),
        start_ids=[1025],
        end_ids=[1024, 1025, -1],
        may_be_aligned=True,
    ),
    _MUSICGEN,
    replace(_MUSICGEN, name="musicgen-stereo", channels=2),
    _Csm(
        name="csm",
        codec=MIMI,
        size=2048,
        delays=[0] * 32,
        stray_ids=[2048, 2049, 2050],
        missing_id=2050,
        time_first=True,
    ),
    _Moshi(
        name="moshi",
        codec=MIMI,
        size=2048,
        delays=[0] + [1] * 7,
        start_ids=MOSHI_SPECIAL_IDS,
        end_ids=MOSHI_SPECIAL_IDS,
        text_rows=1,
        may_be_aligned=True,
    ),
    _MOSHI_TRANSFORMERS,
    replace(_MOSHI_TRANSFORMERS, name="moshi-step", text_rows=1),
    _Bark(
        name="bark",
        codec=("encodec", 24_000),
        size=1024,
        delays=[0] * 8,
        missing_id=1024,
    ),
)
LAYOUTS = {layout.name: layout for layout in _KNOWN}


def _described(text: str) -> Layout:
    """A layout from its fields in a line of text, such as `delays=0,1,1,end_ids=2048,time_first=1`."""
    known = [field.name for field in fields(Layout) if field.name not in ("codec", "name")]
    values: dict[str, Any] = {}
    for part in re.split(r",(?=[a-zA-Z])", "".join(text.split())):
        key, _, value = part.partition("=")
        pattern = r"-?\d{1,9}(,-?\d{1,9})*" if key in ID_LISTS else r"-?\d{1,9}"
        if key not in known or not re.fullmatch(pattern, value):
            raise GIRError(f"A layout has no {part!r:.60}. Give FIELD=NUMBER, with the fields: {', '.join(known)}.")
        values[key] = [int(number) for number in value.split(",")] if key in ID_LISTS else int(value)
    return Layout(**values)


def find_layout(layout: str | Layout) -> Layout:
    """The layout of this name or description, or the one that was given."""
    if isinstance(layout, Layout):
        return layout
    if isinstance(layout, str) and "=" in layout:
        return _described(layout)
    if not isinstance(layout, str) or layout not in LAYOUTS:
        raise GIRError(
            f"There is no layout {layout!r}. Choose from: {', '.join(LAYOUTS)}. "
            "Or describe one, as in interleaved=4,codebook_stride=2048."
        )
    return LAYOUTS[layout]
