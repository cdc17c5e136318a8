"""How a generator arranges its codes."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from gir_hf.core.codes import as_integers
from gir_hf.core.errors import GIRError, option

ID_LISTS = ("delays", "start_ids", "end_ids", "stray_ids")
MAX_CODEBOOKS = 255


@dataclass(frozen=True, kw_only=True)
class Layout:
    """Describes a generator's raw output, for `layout=` where no built-in name fits.

    With `delays`, the output is `(batch, rows, steps)` or `(rows, steps)`, with all the codebooks or the first few.
    With `interleaved`, it is `(batch, tokens)` or `(tokens,)`: the codebooks of each frame in turn, as the ids
    `first_id + code * code_stride + codebook * codebook_stride`. Other ids are text, and are skipped. A frame whose
    tokens are out of order is concealed, and a last frame that is not whole is dropped.

    Args:
        delays (`Sequence[int]`, *optional*): For each codebook, the step at which its first frame appears.
        interleaved (`int`, *optional*): How many codebooks take turns in one flat sequence.
        first_id (`int`, *optional*, defaults to 0): In such a sequence, the id of the first codebook's code 0.
        code_stride (`int`, *optional*, defaults to 1): The step in ids from one code to the next.
        codebook_stride (`int`, *optional*): The step in ids from one codebook to the next; 0 if they share ids.
        start_ids (`Collection[int]`, *optional*): Ids that fill the first codebook before the sound.
        end_ids (`Collection[int]`, *optional*): Ids in the first codebook that end the sound.
        stray_ids (`Collection[int]`, *optional*): Other ids that are no codes. Their frames are concealed.
        missing_id (`int`, *optional*): Fills the rows of codebooks that were not generated, and padding.
        time_first (`bool`, *optional*): Whether the axes are `(batch, steps, rows)`.
        channels (`int`, *optional*, defaults to 1): How many channels take turns in the rows.
        text_rows (`int`, *optional*, defaults to 0): Rows before the audio, which are skipped.
        folds_batch (`bool`, *optional*): Whether two axes mean `(batch * rows, steps)`.
        may_be_aligned (`bool`, *optional*):
            Whether the delays may have been undone already. A whole array then counts as delayed
            only if its special ids form a staircase.
        size (`int`, *optional*): The codes in a codebook. A model of another size is refused.
        codec (`tuple[str, int]`, *optional*):
            The codec's model type and sampling rate. A model of another codec is refused.
        name (`str`, *optional*): What errors call it.

    Example:

    ```python
    >>> from gir_hf import Layout, Resynthesizer
    >>> gir = Resynthesizer.from_pretrained("pocket")
    >>> raw = [[5, 6, 7, 1024, 1024], [1024, 1024, 15, 16, 17]]
    >>> gir.decode(raw, layout=Layout(delays=[0, 2], end_ids=[1024])).shape
    torch.Size([1, 576])
    >>> gir.decode([9, 105, 1139, 106, 1140], layout=Layout(interleaved=2, first_id=100, codebook_stride=1024)).shape
    torch.Size([1, 384])
    ```
    """

    delays: Sequence[int] = ()
    interleaved: int | None = None
    first_id: int = 0
    code_stride: int = 1
    codebook_stride: int | None = None
    start_ids: Collection[int] = ()
    end_ids: Collection[int] = ()
    stray_ids: Collection[int] = ()
    missing_id: int | None = None
    time_first: bool = False
    channels: int = 1
    text_rows: int = 0
    folds_batch: bool = False
    may_be_aligned: bool = False
    size: int | None = None
    codec: tuple[str, int] | None = None
    name: str = "this layout"

    def __post_init__(self) -> None:
        for field in ID_LISTS:
            values = getattr(self, field)
            if not isinstance(values, Collection) or not all(isinstance(v, Integral) for v in values):
                raise GIRError(f"A layout's {field}= is a list of integers, not {values!r}.")
            object.__setattr__(self, field, tuple(int(value) for value in values))
        for field, least in {"channels": 1, "text_rows": 0, "first_id": 0, "code_stride": 1}.items():
            if not _is_within(getattr(self, field), least):
                raise GIRError(f"A layout's {field}= is a whole number of at least {least}.")
        if self.interleaved is None:
            if not self.delays or min(self.delays) < 0:
                raise GIRError("A layout needs delays=, with 0 or more for each codebook, or else interleaved=.")
        elif not _is_within(self.interleaved, 1, MAX_CODEBOOKS) or not _is_within(self.codebook_stride, 0):
            raise GIRError(
                "A layout of one sequence needs interleaved=, its count of codebooks, and codebook_stride=, "
                "the step in ids from one codebook to the next (0 if they share their ids)."
            )
        elif self.delays or self.channels > 1 or self.text_rows:
            raise GIRError("A layout with interleaved= has no rows. Leave out delays=, channels= and text_rows=.")

    @classmethod
    def from_tokenizer(cls, tokenizer: Any) -> Self:
        """Read the interleaved layout off a vocabulary that spells audio as `<code_codebook>`, as Llama-Mimi's does.

        The sound ends at `</audio>`, if the vocabulary has that.

        Args:
            tokenizer (`PreTrainedTokenizerBase`): The language model's tokenizer.

        Example:

        ```python
        >>> layout = Layout.from_tokenizer(AutoTokenizer.from_pretrained("llm-jp/Llama-Mimi-1.3B"))  # doctest: +SKIP
        ```
        """
        vocabulary = tokenizer.get_vocab()
        matches = ((re.fullmatch(r"<(\d+)_(\d+)>", token), number) for token, number in vocabulary.items())
        ids = {(int(match[2]), int(match[1])): number for match, number in matches if match}
        if not {(0, 0), (0, 1)} <= ids.keys():
            raise GIRError("This tokenizer has no tokens such as <17_0>. Describe its ids: Layout(interleaved=...).")
        count, size = (int(largest) + 1 for largest in np.max(list(ids), axis=0))
        layout = cls(
            interleaved=count,
            first_id=ids[0, 0],
            code_stride=ids[0, 1] - ids[0, 0],
            codebook_stride=ids.get((1, 0), ids[0, 0]) - ids[0, 0],
            end_ids=[vocabulary["</audio>"]] if "</audio>" in vocabulary else [],
            size=size,
            name="this tokenizer",
        )
        if ids != dict(np.ndenumerate(layout._ids(size))):
            raise GIRError("This tokenizer's audio tokens are not evenly spaced. Turn its ids into codes yourself.")
        return layout

    @property
    def special_ids(self) -> list[int]:
        """All the ids that are never played."""
        return [*self.start_ids, *self.end_ids, *self.stray_ids]

    @property
    def max_rows(self) -> int:
        """The ids in one step of one item that has all its codebooks."""
        return 1 if self.interleaved else self.text_rows + self.channels * len(self.delays)

    def check_codec(self, family: str, sampling_rate: int) -> None:
        """Refuse a codec other than the generator's, which would play its codes as noise."""
        if self.codec is not None and tuple(self.codec) != (family, sampling_rate):
            raise GIRError(
                f"Wrong codec: {self.name} holds the codes of {self.codec[0]} at {self.codec[1]} Hz, "
                f"and this model is for {family} at {sampling_rate} Hz. Use a model for that codec. "
                f"If your generator only borrows the pattern, describe it in {option('layout')}."
            )

    def check_size(self, size: int) -> None:
        """Refuse codebooks of another size than the generator's."""
        if self.size not in (None, size):
            raise GIRError(
                f"{self.name} emits codebooks of {self.size} codes, and this model's have {size}. "
                f"Check the model, and {option('layout')}."
            )
        if self.interleaved and self.codebook_stride and len(np.unique(self._ids(size))) < self.interleaved * size:
            raise GIRError(
                f"With {size} codes in a codebook, {self.name} gives two codes the same id. Its strides are usually "
                f"code_stride={self.interleaved},codebook_stride=1 or code_stride=1,codebook_stride={size}."
            )

    def _ids(self, size: int) -> np.ndarray:
        """The (codebooks, codes) ids of an interleaved sequence."""
        codebooks, codes = np.ogrid[: self.interleaved, :size]
        return np.asarray(self.first_id + codes * self.code_stride + codebooks * self.codebook_stride)

    # The usual behaviour, which a built-in layout changes where its generator differs.

    def _as_array(self, raw: ArrayLike) -> np.ndarray:
        """The generator's output as one array of integers."""
        if isinstance(raw, list | tuple):  # a list of (batch, rows, 1) steps, as Moshi's loop gives
            steps = [step for step in raw if step is not None]
            shapes = {tuple(getattr(step, "shape", ())) for step in steps}
            if len(shapes) == 1 and shapes.pop()[2:] == (1,):
                return np.concatenate([as_integers(step) for step in steps], axis=2)
        return as_integers(raw)

    def _check_rows(self, rows: np.ndarray) -> None:
        """Refuse (batch, rows, steps) whose ids show that they have another layout."""

    def _shows_delay_at_end(self, lag: int, delay: int) -> bool:
        """Whether a last row that ends `lag` steps after the first proves a `delay`."""
        return lag >= delay

    def _without_undecided(self, frames: np.ndarray) -> np.ndarray:
        """The (channels, codebooks, frames) that are sound or not, whatever comes after them."""
        return frames

    def _end_marks(self, frames: np.ndarray) -> np.ndarray:
        """Which of (channels, codebooks, frames) end the sound."""
        return np.isin(frames[0, 0], list(self.end_ids))


def _is_within(value: object, least: int, most: int = 1 << 31) -> bool:
    return isinstance(value, Integral) and least <= int(value) <= most
