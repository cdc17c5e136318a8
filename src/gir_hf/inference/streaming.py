"""Restore frames as they arrive, in one stream or in several that share their steps."""

import math
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
import torch
from torch import Tensor

from gir_hf.codecs.base import Codec
from gir_hf.core.codes import MISSING, CodesLike, as_integers
from gir_hf.core.errors import GIRError
from gir_hf.core.windows import Grid, Stage, run
from gir_hf.inference.given import Keep, least_depth, read_codes
from gir_hf.inference.restoration import Restoration
from gir_hf.models.base import ResynthesisModel
from gir_hf.tokens.layouts import LiveLayout

LEFT_CONTEXT = 32  # frames of the past that the model rereads at each step
LONGEST_LOOK_AHEAD = 60  # seconds
USUAL_LOOK_AHEAD = 0.32


def frames_waited(codec: Codec, step: int, right: int) -> int:
    """The most later frames that a frame's sound waits for: its step's end, the model's view ahead, the decoder's."""
    return step - 1 + right + codec.delay(step)


def live_grid(model: ResynthesisModel, codec: Codec, look_ahead: float | None, *, predicts: bool) -> Grid:
    """Share the look-ahead out: the decoder's need first, then the model's view ahead, then longer, cheaper steps."""
    seconds = USUAL_LOOK_AHEAD if look_ahead is None else min(look_ahead, LONGEST_LOOK_AHEAD)
    budget = math.floor(seconds * codec.frame_rate + 1e-6) if seconds >= 0 else -1
    spare_frames = budget - codec.delay(1)
    if spare_frames < 0:
        least = math.ceil(1000 * codec.delay(1) / codec.frame_rate)
        raise GIRError(f"This codec's decoder needs a look-ahead of at least {least} ms. Choose that or more.")
    window = model.config.window
    right = min(model.config.window_margin, (spare_frames + 1) // 2)
    step = max(step for step in range(1, window - 2 * right + 1) if frames_waited(codec, step, right) <= budget)
    left = min(LEFT_CONTEXT, window - step - right)
    if look_ahead is None and not predicts:  # a step need be no longer than the context that the decoder rereads
        return Grid(left, min(step, max(1, sum(codec.context))), 0, eager=True)
    return Grid(left, step, right, eager=True)


class Stream:
    """A live restoration, made by [`Resynthesizer.stream`]. Its sound does not depend on how the frames are cut.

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
        model: ResynthesisModel,
        codec: Codec,
        *,
        look_ahead: float | None,
        layout: LiveLayout | None,
        keep: int | None,
    ) -> None:
        self._prepare = prepare
        self._codec = codec
        self._layout = layout
        self._keep = None if layout else keep  # a layout has cut its frames already
        self._new_grid = partial(live_grid, model, codec, look_ahead)
        expected = keep or (layout and layout.layout.interleaved)
        self.grid = self._new_grid(predicts=not expected or prepare(expected).predicts)
        self._stages: tuple[Stage, Stage] | None = None  # to the latent and to sound, once the first frames have come
        self._shape: tuple[int, ...] = (1,)  # their (batch, codebooks)
        self._waiting: list[Tensor] = []  # latents that are not yet decoded
        self._closed = False

    @property
    def look_ahead(self) -> float:
        """The longest wait in seconds, in whole frames. It may shrink when the first frames show their codebooks."""
        return frames_waited(self._codec, self.grid.step, self.grid.right) / self._codec.frame_rate

    def _join(self, pieces: list[Tensor]) -> Tensor:
        return torch.cat(pieces, dim=1).cpu() if pieces else torch.zeros(self._shape[0], 0)

    def _take(self, codes: CodesLike, keep: Keep) -> None:
        """Check the next codes, and predict as much of the latent as they allow."""
        if self._closed:
            raise GIRError("This stream was flushed. Start another with .stream().")
        array = as_integers(codes) if self._layout is None else self._layout.push(codes)
        if array.ndim in (2, 3) and array.shape[-1] == 0:
            return
        checked = read_codes(array, self._codec.codebooks, self._keep if keep is None else keep)
        shape = (len(checked), array.shape[-2])
        if self._stages is None:
            restoration = self._prepare(least_depth(checked))
            # With a `keep` of its own for each push, later frames may be shallower.
            self.grid = self._new_grid(predicts=restoration.predicts or keep is not None)
            self._stages = restoration.latent_stage(self.grid), self._codec.decoder(step=self.grid.step)
            self._shape = shape
        if shape != self._shape:
            raise GIRError(f"The stream began with (batch, codebooks) = {self._shape}, and now got {shape}.")
        # Later frames may be deeper, so every piece keeps room for all the codebooks that were pushed.
        checked = np.pad(checked, ((0, 0), (0, shape[1] - checked.shape[1]), (0, 0)), constant_values=MISSING)
        self._waiting += self._stages[0].push(torch.from_numpy(checked))

    def push(self, codes: CodesLike, *, keep: Keep = None) -> Tensor:
        """Add frames, and get the sound that is ready.

        Args:
            codes (`torch.Tensor`, array or lists of shape `(batch_size, num_given, frames)`):
                The next frames. The batch axis may be left out. With a layout, the generator's next steps or tokens.
            keep (`int`, or integers of shape `(batch_size, frames)`, *optional*):
                The depth of these frames, in place of the stream's `keep`. In an array, 0 marks a lost frame.

        Returns:
            `torch.Tensor` of shape `(batch_size, samples)`: Perhaps of no samples.
        """
        return push_streams(self._codec, {self: codes}, {self: keep})[self]

    @torch.no_grad()
    def flush(self) -> Tensor:
        """End the stream, and get the `(batch_size, samples)` that `push` had held back."""
        pieces = []
        if self._stages is not None:
            predictor, decoder = self._stages
            pieces = list(run(decoder, self._waiting + predictor.flush()))
        self._stages = None
        self._closed = True
        return self._join(pieces)


@torch.no_grad()
def push_streams(codec: Codec, codes: Mapping[Stream, CodesLike], keep: Mapping[Stream, Keep]) -> dict[Stream, Tensor]:
    """Do the work of `Resynthesizer.push_streams`. Each stream predicts alone, and they are decoded together."""
    if any(not isinstance(stream, Stream) or stream._codec is not codec for stream in codes):
        raise GIRError("Give a dict from streams to their codes, with only streams that this Resynthesizer made.")
    faults = {}
    for index, (stream, own_codes) in enumerate(codes.items()):
        try:
            stream._take(own_codes, keep.get(stream))
        except GIRError as error:
            if len(codes) == 1:
                raise
            faults[index] = error
    if faults:
        refusals = " ".join(f"Stream {index}: {error}" for index, error in faults.items())
        raise GIRError(f"{refusals} The other streams took their codes, and that sound comes with their next.")
    decoders = {stream: stream._stages[1] for stream in codes if stream._stages and stream._waiting}
    latents = [torch.cat(stream._waiting, dim=2) for stream in decoders]
    for stream in decoders:
        stream._waiting = []
    sounds = dict(zip(decoders, codec.push_together(list(decoders.values()), latents), strict=True))
    return {stream: stream._join(sounds.get(stream, [])) for stream in codes}
