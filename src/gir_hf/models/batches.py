"""What goes into a model's pass over a batch of windows, and what comes out."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from gir_hf.core.windows import Window
from gir_hf.models.kernels import Kernels
from gir_hf.models.refiner import Voice

Gather = Callable[[Tensor], Tensor]  # joins every process's tensor along the batch axis


def no_gather(tensor: Tensor) -> Tensor:
    """The `Gather` of a single process."""
    return tensor


def masked_mean(losses: Tensor, mask: Tensor, gather: Gather = no_gather) -> Tensor:
    """The mean of (batch, targets, frames) losses over every process's real frames."""
    return gather(losses.mean(1))[gather(mask)].mean()


def draw(logits: Tensor, generator: torch.Generator | None) -> Tensor:
    """One sample from each distribution on the last axis."""
    chance = torch.rand(*logits.shape[:-1], 1, generator=generator, device=logits.device)
    cumulative = logits.float().softmax(-1).cumsum(-1)
    return torch.searchsorted(cumulative, chance)[..., 0].clamp(max=logits.shape[-1] - 1)


@dataclass(frozen=True)
class Pass:
    """How one batch runs: which frames are real, and in what arithmetic.

    Padding is worked out on the host, so that no loop waits for a GPU. With a mask alone, as when a
    model is traced for export, the encoder takes its stock forward pass.
    """

    kernels: Kernels
    mask: Tensor  # (batch, frames)
    lengths: list[int] | None = None
    real_frames: tuple[Tensor, ...] | None = None  # their rows and columns, if any frame is padding

    @classmethod
    def of(cls, kernels: Kernels, lengths: list[int], num_frames: int, device: torch.device) -> "Pass":
        """For clips of these lengths, each padded on the right to `num_frames`."""
        mask = torch.arange(num_frames) < torch.tensor(lengths)[:, None]
        real_frames = None
        if min(lengths) < num_frames:
            real_frames = tuple(indices.to(device) for indices in mask.nonzero(as_tuple=True))
        return cls(kernels, mask.to(device), lengths, real_frames)

    def repeated(self, times: int) -> "Pass":
        """For a batch in which each clip comes that many times in a row."""
        if times == 1:
            return self
        if self.lengths is None:
            return replace(self, mask=self.mask.repeat_interleave(times, 0))
        lengths = [length for length in self.lengths for _ in range(times)]
        return Pass.of(self.kernels, lengths, self.mask.shape[1], self.mask.device)


@dataclass(frozen=True)
class WindowBatch:
    """Windows of given codes, and how to predict the rest of them."""

    codes: Tensor  # (windows, given, frames)
    run: Pass
    num_codebooks: int  # the given and the predicted together
    decoding: str
    generator: torch.Generator | None = None
    voice: Voice | None = None
    gains: Mapping[str, float] | None = None  # of the refiner; by default, the calibrated ones
    lost: Tensor | None = None  # (windows, frames): true where the codes only stand in for a lost frame

    @property
    def num_given(self) -> int:
        """How many codebooks are given."""
        return self.codes.shape[1]


class Completion(NamedTuple):
    """The predicted codebooks alone. Frames are the third axis of each part."""

    codes: Tensor  # (batch, predicted, frames)
    vectors: Tensor  # (batch, predicted, frames, dim); under soft decoding, they lie between the rows
    latent: Tensor  # (batch, latent, frames): what they add to the decoder's input


class ClipWindow(NamedTuple):
    """One window of one clip of a batch."""

    clip: int
    window: Window


def passes(windows: list[ClipWindow], most_windows: int) -> Iterator[list[ClipWindow]]:
    """Share the windows out among passes, longest first, so that padding is never over half of a pass."""
    group: list[ClipWindow] = []
    real_frames = 0
    for item in sorted(windows, key=lambda item: -item.window.length):
        if group:
            padded_frames = (len(group) + 1) * group[0].window.length
            if len(group) == most_windows or padded_frames > 2 * (real_frames + item.window.length):
                yield group
                group = []
                real_frames = 0
        group.append(item)
        real_frames += item.window.length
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
