"""Matrix products for a stream's short steps, in which a few rows meet many weights.

Such a step takes as long as reading the weights does. A CPU's usual product also rearranges them on every call. Here
that is done once, at the price of a second copy, which may be rounded to a half or a quarter of the size.
"""

import warnings
from functools import cached_property

import torch
from torch import Tensor
from torch.nn import functional as F

MOST_ROWS = 16  # with many more, the usual product is as fast
FEWEST_WEIGHTS = 1 << 18  # a smaller matrix stays in the cache
HAS_FBGEMM = "fbgemm" in torch.backends.quantized.supported_engines  # on x86


def is_cpu_inference(hidden: Tensor) -> bool:
    """Whether this runs on a CPU, with no gradients and no tracing."""
    return hidden.is_cpu and not hidden.requires_grad and not torch.compiler.is_exporting()


class FrozenLinear:
    """A linear layer on weights that no longer change, read as `dtype`. Only inference on a CPU takes a shortcut."""

    def __init__(self, weight: Tensor, bias: Tensor | None, dtype: torch.dtype) -> None:
        self.weight = weight.detach()
        self.bias = None if bias is None else bias.detach()
        self.dtype = dtype if HAS_FBGEMM else torch.float32

    @cached_property
    def _packed(self) -> object:
        if self.dtype == torch.float32:
            return torch.ops.mkldnn._reorder_linear_weight(self.weight.contiguous(), MOST_ROWS)
        if self.dtype == torch.float16:
            return torch.ops.quantized.linear_prepack_fp16(self.weight, self.bias)
        scales = self.weight.abs().amax(1).clamp(min=1e-12) / 127
        with warnings.catch_warnings(action="ignore"):  # deprecated, but its successors take 2 to 4 times as long
            levels = torch.quantize_per_channel(self.weight, scales, torch.zeros_like(scales).long(), 0, torch.qint8)
        return torch.ops.quantized.linear_prepack(levels, self.bias)

    def has_shortcut_for(self, hidden: Tensor) -> bool:
        """Whether these rows go by another way than the usual product."""
        if not is_cpu_inference(hidden) or torch.is_autocast_enabled("cpu"):
            return False
        is_large = self.weight.numel() >= FEWEST_WEIGHTS
        if self.dtype == torch.float32:
            return is_large and hidden.shape[:-1].numel() <= MOST_ROWS and torch.backends.mkldnn.is_available()
        return is_large or self.dtype == torch.int8

    def __call__(self, hidden: Tensor) -> Tensor:
        """(batch, ..., inputs) -> (batch, ..., outputs)."""
        if not self.has_shortcut_for(hidden):
            return F.linear(hidden, self.weight, self.bias)
        if self.dtype == torch.float32:
            return torch.ops.mkldnn._linear_pointwise(hidden, self._packed, self.bias, "none", [], "")
        if self.dtype == torch.float16:
            return torch.ops.quantized.linear_dynamic_fp16(hidden, self._packed)
        # An input is rounded on one scale, so each stream goes alone. It gets 7 bits: with 8, AVX2 saturates.
        return torch.stack([torch.ops.quantized.linear_dynamic(own, self._packed, True) for own in hidden])
