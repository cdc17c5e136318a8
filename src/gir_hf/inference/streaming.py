"""Restore frames as they arrive, in one stream or in several that share their steps."""

import math
from collections.abc import Mapping
from numbers import Integral

import numpy as np
import torch
from torch import Tensor

from gir_hf.codecs.base import Codec
from gir_hf.core.codes import MISSING, CodesLike, as_integers, frame_depths
from gir_hf.core.errors import GIRError
from gir_hf.core.windows import Grid, run
from gir_hf.inference.frames import Frames, Keep
from gir_hf.inference.plan import Plan
from gir_hf.models.base import ResynthesisModel
from gir_hf.models.refining import LOST
from gir_hf.tokens.layouts import Layout, LiveLayout

LEFT_CONTEXT = 32  # frames of the past that the model rereads at each step
LONGEST_LOOK_AHEAD = 60  # seconds
LONGEST_DEFAULT = 0.32  # seconds of look-ahead
USEFUL_VIEW = 0.08  # seconds; seeing further ahead gains the model nothing
LONGEST_LOSS = 3600  # seconds in one call of `lose`


def frames_waited(codec: Codec, step: int, right: int) -> int:
    """The most later frames that a frame's sound waits for: its step's end, the model's view ahead, the decoder's."""
    return step - 1 + right + codec.delay(step)


def live_grid(model: ResynthesisModel, codec: Codec, look_ahead: float | None) -> Grid:
    """Share the look-ahead out: the decoder's need first, then the model's view ahead, then longer, cheaper steps."""
    seconds = LONGEST_DEFAULT if look_ahead is None else min(look_ahead, LONGEST_LOOK_AHEAD)
    budget = math.floor(seconds * codec.frame_rate + 1e-6) if seconds >= 0 else -1
    spare_frames = budget - codec.delay(1)
    if spare_frames < 0:
        least = math.ceil(1000 * codec.delay(1) / codec.frame_rate)
        raise GIRError(f"This codec's decoder needs a look-ahead of at least {least} ms. Choose that or more.")
    window = model.config.window
    right = min(model.config.window_margin, (spare_frames + 1) // 2)
    longest_step = window - 2 * right
    if look_ahead is None:
        useful = max(math.ceil(USEFUL_VIEW * codec.frame_rate - 1e-6), model.refiner.context if model.refiner else 0)
        right = min(right, useful)
        longest_step = min(longest_step, max(1, sum(codec.context)))  # the context that the decoder rereads
    step = max(step for step in range(1, longest_step + 1) if frames_waited(codec, step, right) <= budget)
    return Grid(min(LEFT_CONTEXT, window - step - right), step, right, eager=True)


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
        self, plan: Plan, *, look_ahead: float | None, layout: Layout | None, keep: int | list[int] | None
    ) -> None:
        self._plan = plan
        self._codec = plan.codec
        count = None if isinstance(keep, list) else keep
        self._layout = LiveLayout(layout, size=plan.codec.codebooks.size, keep=count) if layout else None
        self._keep = None if layout and count else keep  # a layout has cut its frames to that count already
        self.grid = live_grid(plan.model, plan.codec, look_ahead)
        self._restoring = plan.stage(self.grid)
        self._decoder = plan.codec.decoder(step=self.grid.step)
        self._batch_size = len(keep) if isinstance(keep, list) else 1  # fixed once frames have come
        self._depths: set[int] = set()  # that its frames have had
        self._waiting: list[Tensor] = []  # latents that are not yet decoded
        self._closed = False

    @property
    def look_ahead(self) -> float:
        """The longest wait in seconds, in whole frames. A frame with nothing to predict waits only for the decoder."""
        return frames_waited(self._codec, self.grid.step, self.grid.right) / self._codec.frame_rate

    def _join(self, pieces: list[Tensor]) -> Tensor:
        return torch.cat(pieces, dim=1).cpu() if pieces else torch.zeros(self._batch_size, 0)

    def _check_open(self) -> None:
        if self._closed:
            raise GIRError("This stream was flushed. Start another with .stream().")

    def _take(self, codes: CodesLike, keep: Keep) -> None:
        """Read what `push` was given."""
        self._check_open()
        array = as_integers(codes) if self._layout is None else self._layout.push(codes)
        self._advance(array, self._own_keep(array) if keep is None else keep)

    def _own_keep(self, array: np.ndarray) -> Keep:
        """The stream's `keep`, for these frames. Once it has begun, shallower ones are no mistake."""
        if self._keep is None or array.ndim < 2 or not array.size:
            return self._keep
        num_clips = math.prod(array.shape[:-2])
        if isinstance(self._keep, list) and len(self._keep) != num_clips:
            raise GIRError(f"The stream has a keep= for each of {len(self._keep)} clips, and got {num_clips}.")
        return np.minimum(self._keep, array.shape[-2]) if self._depths else self._keep

    def _advance(self, array: np.ndarray, keep: Keep) -> None:
        """Check the next frames, and predict as much of the latent as they allow."""
        if array.ndim in (2, 3) and array.shape[-1] == 0:
            if array.ndim == 3 and not self._depths:
                self._batch_size = len(array)
            return
        codes = Frames.read(array, self._codec.codebooks, keep=keep).codes
        if self._depths and len(codes) != self._batch_size:
            if self._depths == {LOST}:
                raise GIRError(
                    f"The stream began with lost frames, which it played as a batch of {self._batch_size}, and now got "
                    f"{len(codes)}. Before a first lose, give a stream its batch by an empty push: codes[..., :0]."
                )
            raise GIRError(f"The stream began with a batch of {self._batch_size}, and now got {len(codes)}.")
        depths = set(frame_depths(codes).ravel().tolist())
        for depth in depths - {LOST}:
            self._plan.treatment(depth)  # so that frames which the request does not suit are refused whole
        self._depths |= depths
        self._batch_size = len(codes)
        self._waiting += self._restoring.push(torch.from_numpy(codes))

    def push(self, codes: CodesLike, *, keep: Keep = None) -> Tensor:
        """Add frames, and get the sound that is ready.

        Args:
            codes (`torch.Tensor`, array or lists of shape `(batch_size, num_given, frames)`):
                The next frames, with any number of codebooks. The batch axis may be left out. With a layout, the
                generator's next steps or tokens.
            keep (`int`, or integers of shape `(batch_size, frames)`, *optional*):
                The depth of these frames, in place of the stream's `keep`. In an array, 0 marks a lost frame.

        Returns:
            `torch.Tensor` of shape `(batch_size, samples)`: Perhaps of no samples.
        """
        return push_streams(self._codec, {self: codes}, {self: keep})[self]

    @torch.no_grad()
    def lose(self, frames: int = 1) -> Tensor:
        """Say that the next frames will never come, and get the sound that is ready. They are concealed.

        Args:
            frames (`int`, *optional*, defaults to 1):
                How many. With a layout of delays, that many steps. Before any push, the batch is taken to be 1:
                for another, first push an empty piece of shape `(batch_size, 1, 0)`.

        Returns:
            `torch.Tensor` of shape `(batch_size, samples)`: As from `push`.

        Example:

        ```python
        >>> stream = gir.stream()
        >>> pieces = [stream.push(codes[:, :1, :30]), stream.lose(2), stream.push(codes[:, :1, 32:]), stream.flush()]
        ```
        """
        self._check_open()
        most = round(LONGEST_LOSS * self._codec.frame_rate)
        if not isinstance(frames, Integral) or isinstance(frames, bool) or not 0 <= frames <= most:
            raise GIRError(f"lose takes a count of frames from 0 to {most}, an hour's, and got {frames!r:.40}.")
        lost = self._layout.lose(frames) if self._layout else np.full((self._batch_size, 1, frames), MISSING)
        self._advance(lost, None)
        return _decode_waiting(self._codec, [self])[self]

    @torch.no_grad()
    def flush(self) -> Tensor:
        """End the stream, and get the `(batch_size, samples)` that `push` had held back."""
        if self._closed:
            return self._join([])
        self._closed = True
        if self._layout is not None:
            self._layout.close()
        if depths := self._depths - {LOST}:
            self._plan.warn_if_unused(self._plan.prompt, min(depths))
        return self._join(list(run(self._decoder, self._waiting + self._restoring.flush())))


def _decode_waiting(codec: Codec, streams: list[Stream]) -> dict[Stream, Tensor]:
    ready = [stream for stream in streams if stream._waiting]
    latents = [torch.cat(stream._waiting, dim=2) for stream in ready]
    for stream in ready:
        stream._waiting = []
    sounds = dict(zip(ready, codec.push_together([stream._decoder for stream in ready], latents), strict=True))
    return {stream: stream._join(sounds.get(stream, [])) for stream in streams}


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
    return _decode_waiting(codec, list(codes))
