"""Keep a codec's arithmetic apart from the caller's autocast, and from a GPU's TF32."""

from collections.abc import Callable

import torch
from torch import Tensor

from gir_hf.core.devices import as_dtype, true_fp32
from gir_hf.core.errors import GIRError, option
from gir_hf.core.windows import Stage


def decoder_dtype(name: str | torch.dtype | None) -> torch.dtype:
    """The type that any usual spelling stands for. None and `auto` are fp32."""
    dtype = torch.float32 if name is None or name == "auto" else as_dtype(name)
    if dtype not in (torch.float32, torch.bfloat16, torch.float16):
        raise GIRError(f"A codec cannot run in {name}. Give {option('dtype')} as fp32, bf16 or fp16.")
    return dtype


class InPrecision:
    """A `Stage` that computes in `dtype` under any autocast, and takes and gives fp32."""

    def __init__(self, stage: Stage, dtype: torch.dtype = torch.float32) -> None:
        self.stage = stage
        self.dtype = dtype
        self.device = torch.device("cpu")

    def _run(self, work: Callable[[], list[Tensor]]) -> list[Tensor]:
        reduced = None if self.dtype == torch.float32 else self.dtype
        with true_fp32(self.device), torch.autocast(self.device.type, reduced, enabled=reduced is not None):
            return [piece.float() if piece.is_floating_point() else piece for piece in work()]

    def push(self, piece: Tensor) -> list[Tensor]:
        """Take a piece, and return what is ready."""
        self.device = piece.device
        return self._run(lambda: self.stage.push(piece.float()))

    def flush(self) -> list[Tensor]:
        """Return the rest."""
        return self._run(self.stage.flush)
