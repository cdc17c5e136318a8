"""Keep a codec's arithmetic apart from the caller's autocast."""

from collections.abc import Callable

import torch
from torch import Tensor

from gir_hf.core.errors import GIRError, option
from gir_hf.core.windows import Stage

DTYPES = {
    torch.float32: ("auto", "fp32", "float32"),
    torch.bfloat16: ("bf16", "bfloat16"),
    torch.float16: ("fp16", "float16"),
}


def decoder_dtype(name: str | torch.dtype | None) -> torch.dtype:
    """The type that any usual spelling stands for. None is fp32."""
    for dtype, spellings in DTYPES.items():
        if name is None or name == dtype or name in spellings:
            return dtype
    raise GIRError(f"A codec cannot run in {name}. Give {option('dtype')} as fp32, bf16 or fp16.")


class InPrecision:
    """A `Stage` that computes in `dtype` under any autocast, and takes and gives fp32."""

    def __init__(self, stage: Stage, dtype: torch.dtype = torch.float32) -> None:
        self.stage = stage
        self.dtype = dtype
        self.device_type = "cpu"

    def _run(self, work: Callable[[], list[Tensor]]) -> list[Tensor]:
        reduced = None if self.dtype == torch.float32 else self.dtype
        with torch.autocast(self.device_type, reduced, enabled=reduced is not None):
            return [piece.float() if piece.is_floating_point() else piece for piece in work()]

    def push(self, piece: Tensor) -> list[Tensor]:
        """Take a piece, and return what is ready."""
        self.device_type = piece.device.type
        return self._run(lambda: self.stage.push(piece.float()))

    def flush(self) -> list[Tensor]:
        """Return the rest."""
        return self._run(self.stage.flush)
