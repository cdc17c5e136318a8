"""How a batch runs: its real frames, and linear layers for inference in a chosen precision.

With AVX-512 they call oneDNN, since torch's default for fp32, MKL, leaves those instructions unused on AMD and runs at
half the rate. With AVX2 alone MKL is the faster, and oneDNN's fused GELU adds half to a layer's time. oneDNN's
operators are not a stable interface, so fp32 and bf16 work without them.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any, TypeVar, cast

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from gir_hf.core.caching import TensorCache
from gir_hf.core.errors import GIRError, option

Linear = Callable[[Tensor], Tensor]
Value = TypeVar("Value")
EXPECTED_ROWS = 1024  # oneDNN lays weights out for inputs of about this many rows


def _with_gelu(function: Linear, gelu: bool) -> Linear:
    """In place unless gradients need its input: a second tensor of this size would come as fresh pages each time."""

    def run(hidden: Tensor) -> Tensor:
        output = function(hidden)
        return F.gelu(output) if output.requires_grad else torch.ops.aten.gelu_(output)

    return run if gelu else function


def _has_avx512() -> bool:
    return torch.backends.cpu.get_cpu_capability() == "AVX512"


def _floating(linear: nn.Linear, dtype: torch.dtype, gelu: bool) -> Linear:
    weight = linear.weight.to(dtype)
    bias = linear.bias.to(dtype)
    one_dnn = torch.ops.mkldnn
    usable = weight.is_cpu and torch.backends.mkldnn.is_available() and hasattr(one_dnn, "_linear_pointwise")
    if usable and dtype == torch.bfloat16 and one_dnn._is_mkldnn_bf16_supported():
        weight = one_dnn._reorder_linear_weight(weight, EXPECTED_ROWS)  # in fp32 this gains too little for a copy
    elif not (usable and dtype == torch.float32 and _has_avx512()):
        return _with_gelu(lambda hidden: F.linear(hidden.to(dtype), weight, bias), gelu)
    activation: tuple[str, list[float], str] = ("gelu", [], "none") if gelu else ("none", [], "")
    return lambda hidden: one_dnn._linear_pointwise(hidden.to(dtype), weight, bias, *activation)


def _int8(linear: nn.Linear) -> Linear:
    """Weights get a scale for each output, and inputs one for each frame, so no result depends on its batch.

    Inputs use 7 bits, because with 8 the AVX2 instructions saturate.
    """
    if not torch.backends.mkldnn.is_available() or not hasattr(torch.ops.onednn, "qlinear_prepack"):
        raise GIRError(f"This build of torch has no int8 kernels. Choose fp32 or bf16 with {option('dtype')}.")
    weight = linear.weight.float()
    bias = linear.bias.float()
    weight_scales = weight.abs().amax(1).clamp(min=1e-12) / 127
    weight_levels = (weight / weight_scales[:, None]).round().to(torch.int8)
    packed = torch.ops.onednn.qlinear_prepack(weight_levels, [EXPECTED_ROWS, weight.shape[1]])
    zero_points = torch.zeros(len(weight), dtype=torch.long)
    middle_level = torch.tensor(64.5)  # the half makes the cast round

    def run(hidden: Tensor) -> Tensor:
        peak = torch.maximum(hidden.amax(-1, keepdim=True), -hidden.amin(-1, keepdim=True))
        step = peak.clamp(min=1e-12) / 63
        levels = torch.addcmul(middle_level, hidden, 1 / step).to(torch.int8).view(torch.uint8)
        output = torch.ops.onednn.qlinear_pointwise(
            levels, 1.0, 64, packed, weight_scales, zero_points, None, 1.0, 0, torch.float32, "none", [], ""
        )
        return torch.addcmul(bias, output, step, out=output)

    return run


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
            return _with_gelu(linear, gelu)
        if self.precision == "int8":
            return self.prepared(linear, lambda: _with_gelu(_int8(linear), gelu))
        dtype = torch.bfloat16 if self.precision == "bf16" else linear.weight.dtype
        return self.prepared(linear, lambda: _floating(linear, dtype, gelu))
