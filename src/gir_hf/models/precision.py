"""Linear layers for inference, in a chosen precision.

With AVX-512 they call oneDNN, since torch's default for fp32, MKL, leaves those instructions unused on AMD and runs at
half the rate. With AVX2 alone MKL is the faster, and oneDNN's fused GELU adds half to a layer's time. oneDNN's
operators are not a stable interface, so fp32 and bf16 work without them.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from gir_hf.core.codebooks import tensor_versions
from gir_hf.core.errors import GIRError

Linear = Callable[[Tensor], Tensor]


def _with_gelu(function: Linear, gelu: bool) -> Linear:
    """In place unless gradients need its input: a second tensor of this size would come as fresh pages each time."""

    def run(hidden: Tensor) -> Tensor:
        output = function(hidden)
        return F.gelu(output) if output.requires_grad else torch.ops.aten.gelu_(output)

    return run if gelu else function


def _has_avx512() -> bool:
    return torch.backends.cpu.get_cpu_capability() == "AVX512"


def _floating(linear: nn.Linear, dtype: torch.dtype, gelu: bool) -> Linear:
    weight, bias, operators = linear.weight.to(dtype), linear.bias.to(dtype), torch.ops.mkldnn
    usable = weight.is_cpu and torch.backends.mkldnn.is_available() and hasattr(operators, "_linear_pointwise")
    if usable and dtype == torch.bfloat16 and operators._is_mkldnn_bf16_supported():
        weight = operators._reorder_linear_weight(weight, 1024)  # in fp32 this gains too little for a second copy
    elif not (usable and dtype == torch.float32 and _has_avx512()):
        return _with_gelu(lambda hidden: F.linear(hidden.to(dtype), weight, bias), gelu)
    after: tuple[str, list[float], str] = ("gelu", [], "none") if gelu else ("none", [], "")
    return lambda hidden: operators._linear_pointwise(hidden.to(dtype), weight, bias, *after)


def _int8(linear: nn.Linear) -> Linear:
    """Weights get a scale for each output, and inputs one for each frame, so no result depends on its batch.

    Inputs use 7 bits, because with 8 the AVX2 instructions saturate.
    """
    if not torch.backends.mkldnn.is_available() or not hasattr(torch.ops.onednn, "qlinear_prepack"):
        raise GIRError("This build of torch has no int8 kernels. Choose --dtype fp32 or bf16.")
    weight, bias = linear.weight.float(), linear.bias.float()
    scales = weight.abs().amax(1).clamp(min=1e-12) / 127
    packed = torch.ops.onednn.qlinear_prepack(
        (weight / scales[:, None]).round().to(torch.int8), [1024, weight.shape[1]]
    )
    zeros, middle = torch.zeros(len(weight), dtype=torch.long), torch.tensor(64.5)

    def run(hidden: Tensor) -> Tensor:
        step = torch.maximum(hidden.amax(-1, keepdim=True), -hidden.amin(-1, keepdim=True)).clamp(min=1e-12) / 63
        levels = torch.addcmul(middle, hidden, 1 / step).to(torch.int8).view(torch.uint8)
        output = torch.ops.onednn.qlinear_pointwise(
            levels, 1.0, 64, packed, scales, zeros, None, 1.0, 0, torch.float32, "none", [], ""
        )
        return torch.addcmul(bias, output, step, out=output)

    return run


def frozen_linear(linear: nn.Linear, precision: str, gelu: bool = False) -> Linear:
    """The layer, and GELU after it if asked. `fp32` leaves the weights in the type that they were loaded in."""
    if precision == "int8":
        return _with_gelu(_int8(linear), gelu)
    return _floating(linear, torch.bfloat16 if precision == "bf16" else linear.weight.dtype, gelu)


class Derived:
    """Keeps what is computed from a module's weights for as long as they stand still."""

    def __init__(self) -> None:
        self.precision = "fp32"
        self._kept: dict[nn.Module, tuple[object, Any]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_kept": {}}

    def is_live(self, module: nn.Module) -> bool:
        """Whether gradients or autocast need the module's own forward pass."""
        device = next(module.parameters()).device
        live = module.training or torch.is_grad_enabled() or torch.is_autocast_enabled(device.type)
        if live:
            self._kept.clear()  # a fused optimiser changes weights without a trace
        return live

    def get(self, module: nn.Module, compute: Callable[[], Any], key: object = None) -> Any:
        state = (self.precision, key, tensor_versions(module.parameters()))
        if module not in self._kept or self._kept[module][0] != state:
            self._kept[module] = state, compute()
        return self._kept[module][1]

    def linear(self, linear: nn.Linear, gelu: bool = False) -> Linear:
        if self.is_live(linear):
            return _with_gelu(linear, gelu)
        frozen: Linear = self.get(linear, lambda: frozen_linear(linear, self.precision, gelu))
        return frozen
