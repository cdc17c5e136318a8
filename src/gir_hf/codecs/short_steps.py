"""Matrix products for a stream's short steps, in which a few rows meet many weights.

A CPU's usual product first rearranges the weights, on every call. With few rows that is a third of its time.
Here oneDNN rearranges them once, at the price of a second copy in memory.
"""

import copy
from typing import TypeVar

import torch
from torch import Tensor, nn
from torch.nn import functional as F

Module = TypeVar("Module", bound=nn.Module)
MOST_ROWS = 16  # with many more, the usual product is as fast


class PackedLinear(nn.Module):
    """A linear layer on weights that no longer change. Only fp32 inference on a CPU takes the fast way."""

    def __init__(self, weight: Tensor, bias: Tensor | None) -> None:
        super().__init__()
        self.weight = weight.detach()
        self.bias = None if bias is None else bias.detach()
        self.packed: Tensor | None = None

    def _is_suited(self, hidden: Tensor) -> bool:
        is_plain_fp32 = hidden.dtype == self.weight.dtype == torch.float32 and not torch.is_autocast_enabled("cpu")
        has_one_dnn = hidden.is_cpu and torch.backends.mkldnn.is_available()
        return has_one_dnn and is_plain_fp32 and not hidden.requires_grad and hidden.shape[:-1].numel() <= MOST_ROWS

    def forward(self, hidden: Tensor) -> Tensor:
        """(..., inputs) -> (..., outputs)."""
        if not self._is_suited(hidden):
            return F.linear(hidden, self.weight, self.bias)
        if self.packed is None:
            self.packed = torch.ops.mkldnn._reorder_linear_weight(self.weight.contiguous(), MOST_ROWS)
        return torch.ops.mkldnn._linear_pointwise(hidden, self.packed, self.bias, "none", [], "")


def with_packed_linears(module: Module) -> Module:
    """A twin of the module that shares its weights, and whose linear layers are packed. The module is left alone."""
    stand_ins: dict[int, object] = {id(tensor): tensor for tensor in (*module.parameters(), *module.buffers())}
    for layer in module.modules():
        if type(layer) is nn.Linear:  # a subclass may compute something else
            stand_ins[id(layer)] = PackedLinear(layer.weight, layer.bias)
    return copy.deepcopy(module, stand_ins)
