"""Linear layers for inference, in a chosen precision.

On a CPU they call oneDNN, which picks its kernels by instruction set. torch's default for fp32, MKL, picks by vendor,
and runs at half the rate on AMD. oneDNN's operators are not a stable interface, so fp32 and bf16 work without them.
"""

from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from gir_hf.errors import GIRError

Linear = Callable[[Tensor], Tensor]


def _floating(linear: nn.Linear, dtype: torch.dtype) -> Linear:
    weight, bias = linear.weight.to(dtype), linear.bias.to(dtype)
    usable = weight.is_cpu and torch.backends.mkldnn.is_available() and hasattr(torch.ops.mkldnn, "_linear_pointwise")
    if usable and dtype == torch.float32:
        return lambda hidden: torch.ops.mkldnn._linear_pointwise(hidden, weight, bias, "none", [], "")
    if usable and dtype == torch.bfloat16 and torch.ops.mkldnn._is_mkldnn_bf16_supported():
        packed = torch.ops.mkldnn._reorder_linear_weight(weight, 1024)
        return lambda hidden: torch.ops.mkldnn._linear_pointwise(hidden.to(dtype), packed, bias, "none", [], "")
    return lambda hidden: F.linear(hidden.to(dtype), weight, bias)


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


def frozen_linear(linear: nn.Linear, precision: str) -> Linear:
    """`fp32` leaves the weights in the type that they were loaded in."""
    if precision == "int8":
        return _int8(linear)
    return _floating(linear, torch.bfloat16 if precision == "bf16" else linear.weight.dtype)
