"""Linear layers for inference, in a chosen precision."""

from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn import functional as F

Linear = Callable[[Tensor], Tensor]


def frozen_linear(linear: nn.Linear, precision: str) -> Linear:
    if precision == "bf16":
        weight, bias = linear.weight.bfloat16(), linear.bias.bfloat16()
        return lambda hidden: F.linear(hidden.bfloat16(), weight, bias)
    return linear
