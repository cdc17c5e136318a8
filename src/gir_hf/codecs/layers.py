"""The layers that Mimi and DAC are run by, on the weights of transformers' modules. Gradients pass through them all.

Time comes before channels, so that a convolution is a matrix product. Only the products are ever rounded: activations
and residual sums are in fp32.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from gir_hf.core.products import LARGE_MATRIX, Product, arithmetic, runs_on_cpu
from gir_hf.core.windows import Grid, Window

Memory = dict[str, Tensor]  # what causal layers remember of a stream, by layer; it starts empty
# (batch, steps, channels) -> (batch, other steps, other channels). The memories share the batch out equally.
Layer = Callable[[Tensor, Sequence[Memory]], Tensor]
Elementwise = Callable[[Tensor], Tensor]


def new_memories(batch: Tensor) -> list[Memory]:
    """One for each clip on a CPU, where some layers take a clip at a time. A GPU takes the batch as one."""
    return [{} for _ in range(len(batch) if runs_on_cpu(batch) else 1)]


def shares(batch: Tensor, memories: Sequence[Memory]) -> Sequence[Tensor]:
    """Each memory's part of the batch."""
    return [batch] if len(memories) == 1 else batch.chunk(len(memories))


def joined(parts: Sequence[Tensor], dim: int = 0) -> Tensor:
    """`torch.cat`, with no copy of a lone part."""
    return parts[0] if len(parts) == 1 else torch.cat(list(parts), dim=dim)


def chain(*layers: Layer) -> Layer:
    """The layers, one after another."""

    def run(hidden: Tensor, memories: Sequence[Memory]) -> Tensor:
        for layer in layers:
            hidden = layer(hidden, memories)
        return hidden

    return run


def residual(block: Layer, shortcut: Layer) -> Layer:
    """The sum of two layers."""
    return lambda hidden, memories: block(hidden, memories).float().add_(shortcut(hidden, memories))


def in_short_pieces(layer: Layer, frames: int, *, margin: int = 0, takes: int = 1, gives: int | None = None) -> Layer:
    """On a CPU, run a layer on about `frames` at a time. Those stay in the cache, and need no fresh pages.

    A frame is `takes` steps of the input. A layer with no memory needs a `margin` of frames on each side, and must say
    how many steps it `gives` for a frame.
    """

    def run_window(clips: Tensor, memories: Sequence[Memory], window: Window) -> Tensor:
        output = layer(clips[:, window.start * takes : window.stop * takes], memories)
        if gives is None:
            return output
        return output[:, (window.first - window.start) * gives : (window.last - window.start) * gives]

    def run(hidden: Tensor, memories: Sequence[Memory]) -> Tensor:
        if not runs_on_cpu(hidden):
            return layer(hidden, memories)
        num_frames = math.ceil(hidden.shape[1] / takes)
        windows = list(Grid(margin, frames, margin).cover(num_frames))
        count = max(1, frames // num_frames)  # short clips go several at a time
        groups = [memories[start : start + count] for start in range(0, len(memories), count)]
        batches = zip(hidden.split(count * len(hidden) // len(memories)), groups, strict=True)
        return joined([joined([run_window(*batch, window) for window in windows], dim=1) for batch in batches])

    return run


def _convolution(
    weight: Tensor, bias: Tensor | None, dtype: torch.dtype, stride: int = 1, padding: int = 0, dilation: int = 1
) -> Layer:
    _, in_channels, num_taps = weight.shape
    product = Product(weight.flatten(1), bias, dtype)

    def as_product(hidden: Tensor, _: Sequence[Memory]) -> Tensor:
        if padding:
            hidden = F.pad(hidden, (0, 0, padding, padding))
        if num_taps > 1 or stride > 1:  # set the taps side by side
            hidden = hidden.unfold(1, (num_taps - 1) * dilation + 1, stride)[..., ::dilation].flatten(2)
        return product(hidden)

    if weight.numel() >= LARGE_MATRIX or num_taps == 1 or in_channels == 1:
        return as_product

    # With few channels, copying the taps would take as long as their product. torch's kernel for pictures needs none.
    kernel = weight[:, :, None].to(arithmetic(weight, dtype)).contiguous(memory_format=torch.channels_last)
    offsets = None if bias is None else bias.to(kernel.dtype)

    def as_picture(hidden: Tensor, memories: Sequence[Memory]) -> Tensor:
        if not runs_on_cpu(hidden):
            return as_product(hidden, memories)
        picture = hidden.to(kernel.dtype).contiguous()[:, None].permute(0, 3, 1, 2)
        return F.conv2d(picture, kernel, offsets, (1, stride), (0, padding), (1, dilation))[:, :, 0].mT

    return as_picture


def convolution(module: nn.Conv1d, dtype: torch.dtype) -> Layer:
    """What an `nn.Conv1d` without groups computes."""
    return _convolution(module.weight, module.bias, dtype, module.stride[0], int(module.padding[0]), module.dilation[0])


def transposed_convolution(module: nn.ConvTranspose1d, dtype: torch.dtype) -> Layer:
    """An `nn.ConvTranspose1d` whose kernel is two strides long, so that each step's tail overlaps the next one's head.

    It gives only those overlaps: a stride for each step but the first. That is a convolution of two taps.
    """
    stride = module.stride[0]
    weight = module.weight.unflatten(2, (2, stride)).flip(2).permute(3, 1, 0, 2).flatten(0, 1)
    strides = _convolution(weight, None if module.bias is None else module.bias.repeat(stride), dtype)
    return lambda hidden, memories: strides(hidden, memories).unflatten(2, (stride, -1)).flatten(1, 2)


class _WithSlope(torch.autograd.Function):
    """For the backward pass it keeps only the input, where autograd would keep a tensor for each operation."""

    @staticmethod
    def forward(context: Any, hidden: Tensor, activation: "Activation") -> Tensor:
        context.save_for_backward(hidden)
        context.slope = activation.slope
        return activation.fast(hidden)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return gradient * context.slope(*context.saved_tensors), None


@dataclass(frozen=True)
class Activation:
    """A function of each number: as torch has it, in a few quick passes for a CPU, and its derivative."""

    usual: Elementwise
    fast: Elementwise
    slope: Elementwise

    def __call__(self, hidden: Tensor, _: Sequence[Memory]) -> Tensor:
        hidden = hidden.float()
        if not runs_on_cpu(hidden):
            return self.usual(hidden)
        return _WithSlope.apply(hidden, self) if hidden.requires_grad else self.fast(hidden)


def _elu_slope(hidden: Tensor) -> Tensor:
    return hidden.clamp(max=0).mul_(math.log2(math.e)).exp2_()  # `exp` takes twice as long


def _elu(hidden: Tensor) -> Tensor:
    below_zero = _elu_slope(hidden).sub_(1)
    return torch.maximum(hidden, below_zero, out=below_zero)


ELU = Activation(F.elu, _elu, _elu_slope)


def snake(alpha: Tensor) -> Activation:
    """DAC's x + sin(alpha x)^2 / alpha, with an alpha for each channel."""
    alpha = alpha.flatten()
    inverse = (alpha + 1e-9).reciprocal()

    def fast(hidden: Tensor) -> Tensor:
        squares = (hidden * alpha).sin_().square_()
        return torch.addcmul(hidden, squares, inverse, out=squares)

    return Activation(
        usual=lambda hidden: hidden + (hidden * alpha).sin().square() * inverse,
        fast=fast,
        slope=lambda hidden: (hidden * (2 * alpha)).sin_().mul_(alpha * inverse).add_(1),
    )
