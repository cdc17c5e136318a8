"""Products with weights that no longer change, each by the fastest kernel for the processor and the precision.

torch's usual product is right everywhere, and is the one that gradients, GPUs and tracing get. The other kernels are
not a stable interface of torch, so each is tried once before use, and its absence costs only speed.
"""

import math
from collections.abc import Callable
from functools import cached_property, partial

import torch
from torch import Tensor
from torch.nn import functional as F

Linear = Callable[[Tensor], Tensor]  # (..., inputs) -> (..., outputs)
FEW_ROWS = 16  # up to here, reading the weights is much of a product's time
MANY_ROWS = 1024
LARGE_MATRIX = 1 << 18  # weights; a smaller one stays in the cache


def runs_on_cpu(hidden: Tensor) -> bool:
    """Whether this is computed on a CPU, and not traced for another runtime."""
    return hidden.is_cpu and not torch.compiler.is_exporting()


def _has_avx512() -> bool:
    return torch.backends.cpu.get_cpu_capability() == "AVX512"


def with_gelu(function: Linear, gelu: bool) -> Linear:
    """In place unless gradients need its input: a second tensor of this size would come as fresh pages each time."""

    def run(hidden: Tensor) -> Tensor:
        output = function(hidden)
        return F.gelu(output) if output.requires_grad else torch.ops.aten.gelu_(output)

    return run if gelu else function


def _usual(weight: Tensor, bias: Tensor | None, gelu: bool) -> Linear:
    return with_gelu(lambda hidden: F.linear(hidden.to(weight.dtype), weight, bias), gelu)


def _one_dnn(weight: Tensor, bias: Tensor | None, gelu: bool, rows: int | None = None) -> Linear:
    """With `rows`, it keeps a copy that is laid out for about that many, which the usual product makes on each call."""
    laid_out = weight if rows is None else torch.ops.mkldnn._reorder_linear_weight(weight.contiguous(), rows)
    activation: tuple[str, list[float], str] = ("gelu", [], "none") if gelu else ("none", [], "")
    kernel = torch.ops.mkldnn._linear_pointwise.default
    return lambda hidden: kernel(hidden.to(weight.dtype), laid_out, bias, *activation)


def _half_weights(weight: Tensor, bias: Tensor | None, gelu: bool) -> Linear:
    """The weights are read as fp16, and the arithmetic is fp32."""
    packed = torch.ops.quantized.linear_prepack_fp16(weight.contiguous(), bias)
    kernel = torch.ops.quantized.linear_dynamic_fp16.default
    return with_gelu(lambda hidden: kernel(hidden, packed), gelu)


def _int8(weight: Tensor, bias: Tensor | None, gelu: bool) -> Linear:
    """Weights get a scale for each output, and inputs one for each row, so no result depends on its batch.

    Inputs use 7 bits, because with 8 the AVX2 instructions saturate.
    """
    weight = weight.float()
    offsets = weight.new_zeros(len(weight)) if bias is None else bias.float()
    weight_scales = weight.abs().amax(1).clamp(min=1e-12) / 127
    weight_levels = (weight / weight_scales[:, None]).round().to(torch.int8)
    packed = torch.ops.onednn.qlinear_prepack(weight_levels, [MANY_ROWS, weight.shape[1]])
    zero_points = torch.zeros(len(weight), dtype=torch.long)
    middle_level = torch.tensor(64.5)  # the half makes the cast round

    def run(hidden: Tensor) -> Tensor:
        peak = torch.maximum(hidden.amax(-1, keepdim=True), -hidden.amin(-1, keepdim=True))
        step = peak.clamp(min=1e-12) / 63
        levels = torch.addcmul(middle_level, hidden, 1 / step).to(torch.int8).view(torch.uint8)
        output = torch.ops.onednn.qlinear_pointwise(
            levels, 1.0, 64, packed, weight_scales, zero_points, None, 1.0, 0, torch.float32, "none", [], ""
        )
        return torch.addcmul(offsets, output, step, out=output)

    return with_gelu(run, gelu)


def arithmetic(weight: Tensor, dtype: torch.dtype) -> torch.dtype:
    """The type that torch's usual kernels work in. int8, and fp16 on a CPU, only round the weights of a product."""
    only_rounds = dtype == torch.int8 or (dtype == torch.float16 and weight.is_cpu)
    return weight.dtype if only_rounds else dtype


class Product:
    """A frozen linear layer in `dtype`, with GELU after it if asked.

    One that `streams` has a kernel for short steps too, at the price of another copy of its weights.
    """

    def __init__(
        self, weight: Tensor, bias: Tensor | None, dtype: torch.dtype, *, gelu: bool = False, streams: bool = True
    ) -> None:
        self.dtype = dtype
        self.streams = streams
        self.is_large = weight.numel() >= LARGE_MATRIX
        self.weight = weight.detach().to(arithmetic(weight, dtype))
        self.operands = (self.weight, None if bias is None else bias.detach().to(self.weight.dtype), gelu)
        self.usual = _usual(*self.operands)

    def _if_it_works(self, kernel: Callable[..., Linear]) -> Linear:
        try:
            product = kernel(*self.operands)
            product(self.weight.new_zeros(1, self.weight.shape[1]))
        except (AttributeError, RuntimeError):  # this build of torch, or this processor, lacks it
            return self.usual
        return product

    @cached_property
    def _for_many_rows(self) -> Linear:
        if self.dtype == torch.int8:
            return self._if_it_works(_int8)
        if self.dtype == torch.bfloat16:
            return self._if_it_works(partial(_one_dnn, rows=MANY_ROWS))
        if self.dtype == torch.float16 and self.is_large:
            return self._if_it_works(_half_weights)
        # The usual product is MKL's. That is the faster with AVX2, but leaves AVX-512 unused on AMD.
        return self._if_it_works(_one_dnn) if _has_avx512() else self.usual

    @cached_property
    def _for_few_rows(self) -> Linear:
        if self.dtype == torch.int8:  # a call in int8 costs more than reading twice the bytes
            return self._if_it_works(_half_weights)
        if self.dtype in (torch.float32, torch.bfloat16) and self.is_large:
            return self._if_it_works(partial(_one_dnn, rows=FEW_ROWS))
        return self._for_many_rows

    def __call__(self, hidden: Tensor) -> Tensor:
        """(..., rows, inputs) -> (..., rows, outputs)."""
        if not runs_on_cpu(hidden) or hidden.requires_grad or torch.is_autocast_enabled("cpu"):
            return self.usual(hidden)
        # In int8 the kernels round differently. So a stream's own rows choose, and other streams do not change it.
        rows = hidden.shape[-2] if self.dtype == torch.int8 else math.prod(hidden.shape[:-1])
        return self._for_few_rows(hidden) if self.streams and rows <= FEW_ROWS else self._for_many_rows(hidden)
