"""How a batch runs: its real frames, and linear layers for inference in a chosen precision."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any, TypeVar, cast

import torch
from torch import Tensor, nn

from gir_hf.core.caching import TensorCache
from gir_hf.core.devices import as_dtype
from gir_hf.core.products import Linear, Product, with_gelu

Value = TypeVar("Value")


@dataclass(frozen=True)
class Pass:
    """One pass of a model over clips that are padded on the right.

    The cache is the model's and the precision is the call's, so callers who share a model do not affect each other.
    """

    cache: TensorCache[Any]
    mask: Tensor  # (batch, frames), true for real frames
    lengths: list[int]  # the same on the host, so that no loop waits for a GPU; empty while a model is traced
    precision: str = "fp32"  # which leaves the weights in the type that they were loaded in

    def repeated(self, times: int) -> "Pass":
        """For a batch in which each clip comes that many times in a row."""
        if times == 1:
            return self
        lengths = [length for length in self.lengths for _ in range(times)]
        return replace(self, mask=self.mask.repeat_interleave(times, 0), lengths=lengths)

    def must_use_own_forward(self, module: nn.Module) -> bool:
        """Whether gradients, autocast or tracing need the module's own forward pass."""
        if torch.compiler.is_compiling():
            return True
        device = next(module.parameters()).device
        if module.training or torch.is_grad_enabled() or torch.is_autocast_enabled(device.type):
            self.cache.clear()  # a fused optimiser changes weights without a trace
            return True
        return False

    def prepared(self, module: nn.Module, compute: Callable[[], Value], key: Hashable = None) -> Value:
        """What `compute` makes of the module's weights, kept while those stay the same."""
        return cast(Value, self.cache.get((module, self.precision, key), module.parameters(), compute))

    def linear(self, linear: nn.Linear, gelu: bool = False) -> Linear:
        """The fastest form of the layer that this call allows, with GELU after it if asked."""
        if self.must_use_own_forward(linear):
            return with_gelu(linear, gelu)
        dtype = linear.weight.dtype if self.precision == "fp32" else as_dtype(self.precision)
        return self.prepared(linear, lambda: Product(linear.weight, linear.bias, dtype, gelu=gelu, streams=False))
