"""Restore frames as they arrive."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from gir_hf.codecs.base import Codec
from gir_hf.core.codes import MISSING, CodesLike, as_integers, check_codes, check_shape
from gir_hf.core.errors import GIRError
from gir_hf.core.windows import Grid, Stage
from gir_hf.inference.given import Keep, cut_to, least_depth
from gir_hf.inference.restoration import Restoration
from gir_hf.models.base import ResynthesisModel
from gir_hf.tokens.layouts import LiveLayout

LEFT_CONTEXT = 32  # frames of the past that the model rereads at each step
LONGEST_LOOK_AHEAD = 60  # seconds


def frames_waited(codec: Codec, step: int, right: int) -> int:
    """The most later frames that a frame's sound waits for: its step's end, the model's view ahead, the decoder's."""
    return step - 1 + right + codec.delay(step)


def live_grid(model: ResynthesisModel, codec: Codec, look_ahead: float) -> Grid:
    """Share the look-ahead out: the decoder's need first, then the model's view ahead, then longer, cheaper steps."""
    budget = math.floor(min(look_ahead, LONGEST_LOOK_AHEAD) * codec.frame_rate + 1e-6) if look_ahead >= 0 else -1
    spare_frames = budget - codec.delay(1)
    if spare_frames < 0:
        least = math.ceil(1000 * codec.delay(1) / codec.frame_rate)
        raise GIRError(f"This codec's decoder needs a look-ahead of at least {least} ms. Choose that or more.")
    window = model.config.window
    right = min(model.config.window_margin, (spare_frames + 1) // 2)
    step = max(step for step in range(1, window - 2 * right + 1) if frames_waited(codec, step, right) <= budget)
    return Grid(min(LEFT_CONTEXT, window - step - right), step, right, eager=True)


class Stream:
    """A live restoration, made by [`Resynthesizer.stream`]. Its sound does not depend on how the frames are cut.

    Attributes:
        look_ahead (`float`): The longest wait in seconds, as rounded to whole frames.

    Example:

    ```python
    >>> stream = gir.stream()
    >>> pieces = [stream.push(frames) for frames in codes[:, :1].split(5, dim=2)]
    >>> audio = torch.cat([*pieces, stream.flush()], dim=1)
    ```
    """

    def __init__(
        self,
        prepare: Callable[[int], Restoration],
        codec: Codec,
        grid: Grid,
        layout: LiveLayout | None,
        keep: int | None,
    ) -> None:
        self.grid = grid
        self.look_ahead = frames_waited(codec, grid.step, grid.right) / codec.frame_rate
        self._prepare = prepare
        self._codebooks = codec.codebooks
        self._layout = layout
        self._keep = keep
        self._stage: Stage | None = None  # made when the first frames show how many codebooks are given
        self._shape: tuple[int, ...] = (1,)  # their (batch, codebooks)
        self._closed = False

    def _join(self, pieces: list[Tensor]) -> Tensor:
        return torch.cat(pieces, dim=1).cpu() if pieces else torch.zeros(self._shape[0], 0)

    @torch.no_grad()
    def push(self, codes: CodesLike, *, keep: Keep = None) -> Tensor:
        """Add frames, and get the sound that is ready.

        Args:
            codes (`torch.Tensor`, array or lists of shape `(batch_size, num_given, frames)`):
                The next frames. The batch axis may be left out. With a layout, the generator's next steps.
            keep (`int`, or integers of shape `(batch_size, frames)`, *optional*):
                The depth of these frames, in place of the stream's `keep`. In an array, 0 marks a lost frame.

        Returns:
            `torch.Tensor` of shape `(batch_size, samples)`: Perhaps of no samples.

        Example:

        ```python
        >>> sound = gir.stream().push([[17, 903]])
        ```
        """
        if self._closed:
            raise GIRError("This stream was flushed. Start another with .stream().")
        array = as_integers(codes) if self._layout is None else self._layout.push(codes)
        if array.ndim in (2, 3) and array.shape[-1] == 0:
            return self._join([])
        most = self._codebooks.count
        shape = check_shape(array, most=most).shape[:2]
        cut = cut_to(array, self._keep if keep is None and self._layout is None else keep, most=most)
        checked = check_codes(cut, size=self._codebooks.size, most=most, allow_missing=True)
        if self._stage is None:
            self._stage = self._prepare(least_depth(checked)).stage(self.grid)
            self._shape = shape
        if shape != self._shape:
            raise GIRError(f"The stream began with (batch, codebooks) = {self._shape}, and now got {shape}.")
        # Later frames may be deeper, so every piece keeps room for all the codebooks that were pushed.
        checked = np.pad(checked, ((0, 0), (0, shape[1] - checked.shape[1]), (0, 0)), constant_values=MISSING)
        return self._join(self._stage.push(torch.from_numpy(checked)))

    @torch.no_grad()
    def flush(self) -> Tensor:
        """End the stream, and get the rest of the sound.

        Returns:
            `torch.Tensor` of shape `(batch_size, samples)`: What `push` had held back.

        Example:

        ```python
        >>> rest = gir.stream().flush()
        ```
        """
        pieces = self._stage.flush() if self._stage else []
        self._stage = None
        self._closed = True
        return self._join(pieces)
