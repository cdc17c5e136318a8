"""A long kernel as products of spectra, which takes two or three products for each output in place of one a tap.

The input is cut into overlapping blocks. A Fourier transform, written as a small matrix, turns each block into rows.
Each row meets one matrix of channels, and a second small matrix turns the results back into steps. A complex product
is made of three real ones, so a block of 24 steps is 35 rows, and with 7 taps it gives 18 outputs.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from gir_hf.codecs.layers import Memory


def _transforms(block: int) -> Tensor:
    """Three (rows, block) matrices: for the input, for the kernel, and transposed for the way back."""
    rows = []
    for frequency in range(block // 2 + 1):
        angles = 2 * math.pi * frequency / block * torch.arange(block, dtype=torch.float64)
        cos, sin = angles.cos(), angles.sin()
        if frequency in (0, block // 2):  # these two are real
            rows.append((cos, cos, cos / 2))
        else:  # (a + ib)(c + id) from (a + b)c, a(d - c) and b(c + d)
            rows += [(cos - sin, cos, cos - sin), (cos, sin - cos, -sin), (-sin, cos + sin, -cos)]
    return torch.stack([torch.stack(row) for row in rows], dim=1).float()


class SpectralConvolution:
    """What an `nn.Conv1d` of stride 1 computes, in fp32. `block` is even, and at least twice the taps less two."""

    def __init__(self, module: nn.Conv1d, block: int) -> None:
        self.overlap = module.kernel_size[0] - 1
        self.outputs_per_block = block - self.overlap
        self.dilation = module.dilation[0]
        self.padding = int(module.padding[0])
        self.bias = module.bias
        self.into_rows, of_kernel, of_output = _transforms(block)
        self.from_rows = of_output.T[: self.outputs_per_block].contiguous() * (2 / block)
        taps = module.weight.permute(2, 1, 0)
        self.spectra = torch.tensordot(of_kernel[:, : len(taps)], taps, dims=1)  # (rows, in, out)

    def __call__(self, hidden: Tensor, _: Sequence[Memory]) -> Tensor:
        batch_size, num_steps, channels = hidden.shape
        num_outputs = num_steps + 2 * self.padding - self.overlap * self.dilation
        advance = self.outputs_per_block * self.dilation
        num_blocks = math.ceil(num_outputs / advance)
        padded = F.pad(hidden, (0, 0, self.padding, (num_blocks + 1) * advance - num_steps - self.padding))
        # With `dilation` steps side by side, the kernel reads neighbours.
        steps = padded.reshape(batch_size, num_blocks + 1, self.outputs_per_block, -1).movedim(2, 0)
        blocks = torch.cat([steps[:, :, :-1], steps[: self.overlap, :, 1:]])
        rows = (self.into_rows @ blocks.flatten(1)).unflatten(1, (-1, channels))
        rows = torch.bmm(rows, self.spectra).view(len(rows), batch_size * num_blocks, -1)
        output = torch.bmm(self.from_rows.expand(rows.shape[1], -1, -1), rows.transpose(0, 1))
        output = output.view(batch_size, num_blocks * advance, -1)
        return (output if self.bias is None else output.add_(self.bias))[:, :num_outputs]
