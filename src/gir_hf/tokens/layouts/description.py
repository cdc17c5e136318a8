"""How a generator arranges its codes."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from numbers import Integral

from gir_hf.core.errors import GIRError, option


@dataclass(frozen=True, kw_only=True)
class Layout:
    """Describes a generator's raw output, for `layout=` where no built-in name fits.

    The output is `(batch, rows, steps)` or `(rows, steps)`, with all the codebooks or the first few.

    Args:
        delays (`Sequence[int]`): For each codebook, the step at which its first frame appears.
        start_ids (`Collection[int]`, *optional*): Ids that fill the first codebook before the sound.
        end_ids (`Collection[int]`, *optional*): Ids in the first codebook that end the sound.
        stray_ids (`Collection[int]`, *optional*): Other ids that are no codes. Their frames are dropped.
        missing_id (`int`, *optional*): Fills the rows of codebooks that were not generated.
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
    >>> layout = Layout(delays=[0, 2], end_ids=[1024])
    >>> raw = [[5, 6, 7, 1024, 1024], [1024, 1024, 15, 16, 17]]
    >>> Resynthesizer.from_pretrained("pocket").decode(raw, layout=layout).shape
    torch.Size([1, 576])
    ```
    """

    delays: Sequence[int]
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
        for field in ("delays", "start_ids", "end_ids", "stray_ids"):
            values = getattr(self, field)
            if not isinstance(values, Collection) or not all(isinstance(v, Integral) for v in values):
                raise GIRError(f"A layout's {field}= is a list of integers, not {values!r}.")
            object.__setattr__(self, field, tuple(int(value) for value in values))
        if not self.delays or min(self.delays) < 0:
            raise GIRError("A layout's delays= needs one number for each codebook, none below 0.")
        if self.channels < 1 or self.text_rows < 0:
            raise GIRError("A layout needs channels= of at least 1, and text_rows= of at least 0.")

    @property
    def special_ids(self) -> list[int]:
        """All the ids that are never played."""
        return [*self.start_ids, *self.end_ids, *self.stray_ids]

    @property
    def max_rows(self) -> int:
        """The rows of one item that has all its codebooks."""
        return self.text_rows + self.channels * len(self.delays)

    def check_codec(self, family: str, sampling_rate: int) -> None:
        """Refuse a codec other than the generator's, which would play its codes as noise.

        Args:
            family (`str`): The codec's model type, `Codec.family`.
            sampling_rate (`int`): Its samples a second.

        Example:

        ```python
        >>> Layout(delays=[0], codec=("mimi", 24_000)).check_codec("mimi", 24_000)
        ```
        """
        if self.codec is not None and tuple(self.codec) != (family, sampling_rate):
            raise GIRError(
                f"Wrong codec: {self.name} holds the codes of {self.codec[0]} at {self.codec[1]} Hz, "
                f"and this model is for {family} at {sampling_rate} Hz. Use a model for that codec. "
                f"If your generator only borrows the pattern, describe it with gir_hf.Layout."
            )

    def check_size(self, size: int) -> None:
        """Refuse codebooks of another size than the generator's.

        Args:
            size (`int`): The codes in each of the model's codebooks.

        Example:

        ```python
        >>> Layout(delays=[0], size=1024).check_size(1024)
        ```
        """
        if self.size not in (None, size):
            raise GIRError(
                f"{self.name} emits codebooks of {self.size} codes, and this model's have {size}. "
                f"Check the model, and {option('layout')}."
            )
