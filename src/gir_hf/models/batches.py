"""What goes into a model's pass over a batch of windows, and what comes out."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from gir_hf.core.windows import Window
from gir_hf.models.kernels import Pass

Gather = Callable[[Tensor], Tensor]  # joins every process's tensor along the batch axis
ClipWindow = tuple[int, Window]  # a clip of a batch, and one of its windows


def no_gather(tensor: Tensor) -> Tensor:
    """The `Gather` of a single process."""
    return tensor


def masked_mean(losses: Tensor, mask: Tensor, gather: Gather = no_gather) -> Tensor:
    """The mean of (batch, targets, frames) losses over every process's real frames."""
    return gather(losses.mean(1))[gather(mask)].mean()


@dataclass(frozen=True)
class WindowBatch:
    """Windows of given codes, and how to predict the rest of them."""

    codes: Tensor  # (windows, given, frames)
    run: Pass
    num_codebooks: int  # the given and the predicted together
    decoding: str
    generator: torch.Generator | None = None
    temperature: float = 1.0

    @property
    def num_given(self) -> int:
        """How many codebooks are given."""
        return self.codes.shape[1]

    def draw(self, logits: Tensor) -> Tensor:
        """One sample from each distribution on the last axis."""
        chance = torch.rand(*logits.shape[:-1], 1, generator=self.generator, device=logits.device)
        cumulative = (logits.float() / self.temperature).softmax(-1).cumsum(-1)
        return torch.searchsorted(cumulative, chance)[..., 0].clamp(max=logits.shape[-1] - 1)


class Completion(NamedTuple):
    """The predicted codebooks alone. Frames are the third axis of each part."""

    codes: Tensor  # (batch, predicted, frames)
    vectors: Tensor  # (batch, predicted, frames, dim); under soft decoding, they lie between the rows
    latent: Tensor  # (batch, latent, frames): what they add to the decoder's input


def passes(windows: list[ClipWindow], most_windows: int) -> Iterator[list[ClipWindow]]:
    """Share the windows out among passes, longest first, so that padding is never over half of a pass."""
    group: list[ClipWindow] = []
    lengths: list[int] = []
    for clip, window in sorted(windows, key=lambda item: -item[1].length):
        lengths.append(window.length)
        if len(lengths) > most_windows or len(lengths) * lengths[0] > 2 * sum(lengths):
            yield group
            group = []
            lengths = [window.length]
        group.append((clip, window))
    yield group


def cut_out(clips: Tensor, group: list[ClipWindow]) -> Tensor:
    """These windows of (batch, ..., frames) clips, as one batch that is padded on the right."""
    width = max(window.length for _, window in group)
    pieces = [F.pad(clips[clip, ..., window.start : window.stop], (0, width - window.length)) for clip, window in group]
    return torch.stack(pieces)


def paste(by_window: Completion, group: list[ClipWindow], whole: Completion) -> None:
    """Put the frames that each window keeps in their place in the clips."""
    for target, results in zip(whole, by_window, strict=True):
        for (clip, window), result in zip(group, results, strict=True):
            kept = slice(window.first - window.start, window.last - window.start)
            target[clip, :, window.first : window.last] = result[:, kept]
