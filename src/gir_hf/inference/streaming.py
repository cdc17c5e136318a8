"""Restore frames as they arrive."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gir_hf.codecs.base import Codec
from gir_hf.core.codes import as_integers, check_codes
from gir_hf.core.errors import GIRError
from gir_hf.core.windows import Grid, Stage
from gir_hf.models.base import ResynthesisModel
from gir_hf.tokens.layouts import LiveLayout

LEFT_CONTEXT = 32  # frames of the past that the model rereads at each step


def live_grid(model: ResynthesisModel, codec: Codec, look_ahead: float) -> Grid:
    """Share the look-ahead out: the decoder's need first, then the model's view ahead, then longer, cheaper steps."""
    budget = math.floor(min(look_ahead, 60) * codec.frame_rate + 1e-6) if look_ahead >= 0 else -1
    spare, window = budget - codec.delay(1), model.config.window
    if spare < 0:
        least = math.ceil(1000 * codec.delay(1) / codec.frame_rate)
        raise GIRError(f"This codec's decoder needs a look-ahead of at least {least} ms. Choose that or more.")
    right = min(model.config.window_margin, (spare + 1) // 2)
    step = max(s for s in range(1, window - 2 * right + 1) if s - 1 + codec.delay(s) + right <= budget)
    return Grid(min(LEFT_CONTEXT, window - step - right), step, right, eager=True)


class Stream:
    """Made by `Resynthesizer.stream`. The sound does not depend on how the frames are cut into pieces."""

    def __init__(
        self,
        start: Callable[[int, Grid], Stage],
        model: ResynthesisModel,
        codec: Codec,
        look_ahead: float,
        layout: str | None,
    ) -> None:
        self._start, self._model, self._grid = start, model, live_grid(model, codec, look_ahead)
        self._layout = LiveLayout(layout, size=model.codebooks.size) if layout else None
        self._stage: Stage | None = None
        self._shape: tuple[int, ...] = (1,)
        self._closed = False
        frames = self._grid.step - 1 + codec.delay(self._grid.step) + self._grid.right
        self.look_ahead = frames / codec.frame_rate  # in seconds, as rounded to whole frames

    def _join(self, pieces: list[Tensor]) -> Tensor:
        return torch.cat(pieces, dim=1).cpu() if pieces else torch.zeros(self._shape[0], 0)

    @torch.no_grad()
    def push(self, codes: Any) -> Tensor:
        """(batch, codebooks, frames) or (codebooks, frames) -> the (batch, samples) that are ready, perhaps none."""
        if self._closed:
            raise GIRError("This stream was flushed. Start another with .stream().")
        array = as_integers(codes) if self._layout is None else self._layout.push(codes)
        if array.ndim in (2, 3) and array.shape[-1] == 0:
            return self._join([])
        checked: np.ndarray = check_codes(array, size=self._model.codebooks.size, most=self._model.codebooks.count)
        if self._stage is None:
            self._stage, self._shape = self._start(checked.shape[1], self._grid), checked.shape[:2]
        if checked.shape[:2] != self._shape:
            raise GIRError(
                f"The stream began with (batch, codebooks) = {self._shape}, and now got {checked.shape[:2]}."
            )
        return self._join(self._stage.push(torch.from_numpy(checked).to(self._model.device)))

    @torch.no_grad()
    def flush(self) -> Tensor:
        """The rest of the sound. This ends the stream."""
        stage, self._stage, self._closed = self._stage, None, True
        return self._join(stage.flush() if stage else [])
