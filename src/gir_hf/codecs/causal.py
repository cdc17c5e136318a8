"""Run a stack of Mimi's causal convolutions as matrix products, piece by piece.

With time before channels, a causal convolution is a sum of a few shifted matrix products, and so
is a transposed one. On a CPU that is about twice as fast as torch's own kernels at Mimi's sizes.
Each layer remembers the last steps that it saw, so pieces join exactly and nothing is computed
twice. The weights are those of transformers' layers.
"""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from transformers.models.mimi.modeling_mimi import MimiConv1d, MimiConvTranspose1d, MimiResnetBlock

from gir_hf.codecs.short_steps import PackedLinear
from gir_hf.core.caching import TensorCache

Layer = Callable[[Tensor], Tensor]  # (batch, steps, channels) -> (batch, other steps, other channels)


class Taps(NamedTuple):
    """A convolution's weights, as one matrix for each row that it looks at, the oldest first.

    A strided convolution's row is `stride` steps side by side, and so is a transposed one's output.
    """

    matrices: Tensor  # (taps, row width, output width)
    bias: Tensor  # (output width,)
    joined: PackedLinear  # all the matrices as one layer, for short steps


@torch.inference_mode(False)  # the result is kept, and may later be used for gradients
def _as_taps(convolution: nn.Conv1d | nn.ConvTranspose1d) -> Taps:
    stride = convolution.stride[0]
    weight = convolution.weight.detach().unflatten(2, (-1, stride))
    bias = weight.new_zeros(convolution.out_channels) if convolution.bias is None else convolution.bias
    if isinstance(convolution, nn.ConvTranspose1d):
        matrices = weight.permute(2, 0, 3, 1).flatten(2).flip(0)
        bias = bias.repeat(stride)
    else:
        matrices = weight.permute(2, 3, 1, 0).flatten(1, 2)
    # Stored column by column, as a linear layer's are: with few rows, that is a third faster.
    by_output = matrices.permute(2, 0, 1).contiguous()
    return Taps(by_output.permute(1, 2, 0), bias.detach(), PackedLinear(by_output.flatten(1), bias))


class Convolution:
    """One causal layer, which goes on where its last piece ended."""

    def __init__(self, layer: MimiConv1d | MimiConvTranspose1d, cache: TensorCache[Taps], *, packed: bool) -> None:
        self.packed = packed
        self.taps = cache.get(layer, layer.parameters(), lambda: _as_taps(layer.conv))
        self.out_channels = layer.conv.out_channels
        self.dilation = layer.conv.dilation[0]
        self.repeats_first_step = isinstance(layer, MimiConv1d) and layer.pad_mode == "replicate"
        self.reach = (len(self.taps.matrices) - 1) * self.dilation  # rows that it looks back
        self.past: Tensor | None = None

    def _with_past(self, hidden: Tensor) -> Tensor:
        """(batch, steps, channels) -> (batch, reach + rows, row width)."""
        batch_size, _, channels = hidden.shape
        width = self.taps.matrices.shape[1]
        rows = hidden.reshape(batch_size, -1, width)
        if self.reach == 0:
            return rows
        if self.past is None and self.repeats_first_step:
            self.past = hidden[:, :1].repeat(1, self.reach, width // channels)
        elif self.past is None:
            self.past = rows.new_zeros(batch_size, self.reach, width)
        rows = torch.cat([self.past, rows], dim=1)
        self.past = rows[:, -self.reach :].clone()
        return rows

    def __call__(self, hidden: Tensor) -> Tensor:
        """(batch, steps, channels) -> (batch, other steps, out channels)."""
        matrices, bias, joined = self.taps
        rows = self._with_past(hidden)
        batch_size = rows.shape[0]
        num_rows = rows.shape[1] - self.reach
        starts = range(0, self.reach + 1, self.dilation)
        shifted = [rows[:, start : start + num_rows].flatten(0, 1) for start in starts]
        if self.packed:
            output = joined(torch.cat(shifted, dim=1))
        elif matrices.shape[1] == 1:  # the waveform itself: products one wide would be slow
            output = torch.addmm(bias, torch.cat(shifted, dim=1), matrices[:, 0])
        else:
            output = torch.addmm(bias, shifted[0], matrices[0])
            for part, matrix in zip(shifted[1:], matrices[1:], strict=True):
                output.addmm_(part.to(output.dtype), matrix.to(output.dtype))
        return output.view(batch_size, -1, self.out_channels)


def _elu(hidden: Tensor) -> Tensor:
    """On a CPU, torch's own ELU takes twice as long as these passes, and `exp` twice as long as `exp2`."""
    if hidden.requires_grad or not hidden.is_cpu or torch.compiler.is_exporting():
        return F.elu(hidden)
    below_zero = hidden.clamp(max=0).mul_(math.log2(math.e)).exp2_().sub_(1)
    return torch.maximum(hidden, below_zero, out=below_zero)


class Stack:
    """Some of Mimi's convolutional layers, one after another, as a `Layer` with a memory.

    `packed` suits layers that will get only a few steps at a time.
    """

    def __init__(self, layers: Iterable[nn.Module], cache: TensorCache[Taps], *, packed: bool = False) -> None:
        self.layers = [self._convert(layer, cache, packed) for layer in layers]

    @staticmethod
    def _convert(layer: nn.Module, cache: TensorCache[Taps], packed: bool) -> Layer:
        if isinstance(layer, nn.ELU):
            return _elu
        if isinstance(layer, nn.Identity):
            return layer
        if isinstance(layer, MimiResnetBlock):
            block = Stack(layer.block, cache)
            shortcut = Stack([layer.shortcut], cache)
            return lambda hidden: block(hidden) + shortcut(hidden)
        return Convolution(layer, cache, packed=packed)

    def __call__(self, hidden: Tensor) -> Tensor:
        """(batch, steps, channels) -> (batch, other steps, other channels)."""
        for layer in self.layers:
            hidden = layer(hidden)
        return hidden
