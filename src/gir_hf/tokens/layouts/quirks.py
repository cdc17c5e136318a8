"""What a few generators do that the fields of a `Layout` cannot say."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from gir_hf.core.codes import as_integers
from gir_hf.core.errors import GIRError, option
from gir_hf.tokens.layouts.description import Layout

BARK_OFFSET = 10_000  # its semantic ids come first in the coarse stage's vocabulary
BARK_SIZE = 1024
MOSHI_LAST_AUDIO_ID = 2048
MOSHI_LAST_TEXT_PADDING = 3
MOSHI_LEAST_PADDING_SHARE = 0.2


class Quirks:
    """The usual behaviour, which a subclass changes where its generator differs."""

    def as_array(self, raw: ArrayLike) -> np.ndarray:
        """The generator's output as one array of integers."""
        if isinstance(raw, list | tuple):  # a list of (batch, rows, 1) steps, as Moshi's loop gives
            steps = [step for step in raw if step is not None]
            shapes = {tuple(getattr(step, "shape", ())) for step in steps}
            if len(shapes) == 1 and shapes.pop()[2:] == (1,):
                return np.concatenate([as_integers(step) for step in steps], axis=2)
        return as_integers(raw)

    def check_rows(self, rows: np.ndarray) -> None:
        """Refuse (batch, rows, steps) whose ids show that they have another layout."""

    def shows_delay_at_end(self, lag: int, delay: int) -> bool:
        """Whether a last row that ends `lag` steps after the first proves a `delay`."""
        return lag >= delay

    def without_undecided(self, frames: np.ndarray) -> np.ndarray:
        """The (channels, codebooks, frames) that are sound or not, whatever comes after them."""
        return frames

    def end_marks(self, frames: np.ndarray, layout: Layout) -> np.ndarray:
        """Which of (channels, codebooks, frames) end the sound."""
        return np.isin(frames[0, 0], list(layout.end_ids))


class ParlerQuirks(Quirks):
    """Each codebook ends when it will, so in aligned codes too a later one may end a little later."""

    def shows_delay_at_end(self, lag: int, delay: int) -> bool:
        """Only a lag as long as that of all nine codebooks is proof."""
        return lag >= 8


class CsmQuirks(Quirks):
    """A frame of zeros ends the sound, though 0 is a real code."""

    def as_array(self, raw: ArrayLike) -> np.ndarray:
        """A list of matrices is (batch, codebooks) frames, unless each is longer than the list."""
        if isinstance(raw, list | tuple) and raw and all(getattr(one, "ndim", 0) == 2 for one in raw):
            stacked = as_integers([as_integers(one) for one in raw])
            return stacked.swapaxes(0, 1) if len(stacked) >= stacked.shape[1] else stacked
        return as_integers(raw)

    def without_undecided(self, frames: np.ndarray) -> np.ndarray:
        """With one codebook, zeros are the end only if no code follows them."""
        if frames.shape[1] > 1:
            return frames
        is_code = (frames[0, 0] > 0) & (frames[0, 0] < 2048)
        decided = is_code.nonzero()[0].max(initial=-1) + 1
        return frames[..., :decided]

    def end_marks(self, frames: np.ndarray, layout: Layout) -> np.ndarray:
        """transformers stops at zeros in all but the last of the 32 codebooks."""
        all_zeros = (frames[:, : len(layout.delays) - 1] == 0).all(axis=(0, 1))
        return all_zeros & (frames.shape[1] > 1)


class BarkQuirks(Quirks):
    """transformers' coarse stage gives (batch, 2 * frames): two codebooks in turn, with offsets."""

    def as_array(self, raw: ArrayLike) -> np.ndarray:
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


class MoshiQuirks(Quirks):
    """Eight rows may be text and seven codebooks, or transformers' eight codebooks."""

    def check_rows(self, rows: np.ndarray) -> None:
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


@dataclass(frozen=True, kw_only=True)
class QuirkyLayout(Layout):
    """A built-in layout that has quirks."""

    quirks: Quirks


def quirks_of(layout: Layout) -> Quirks:
    """A layout's quirks, or the usual behaviour."""
    return layout.quirks if isinstance(layout, QuirkyLayout) else Quirks()
