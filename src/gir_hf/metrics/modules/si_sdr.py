"""evaluate.load(gir_hf.metrics.module_path("si_sdr"))"""

from typing import Any

import evaluate

from gir_hf.metrics import si_sdr
from gir_hf.metrics.wrappers import describe, summarise


class SISDR(evaluate.Metric):
    def _info(self) -> Any:
        return describe("Scale-invariant signal-to-distortion ratio in dB: the mean over clips, with its 95% interval.")

    def _compute(self, predictions: Any, references: Any) -> dict[str, Any]:
        return summarise("si_sdr", (si_sdr(*pair) for pair in zip(predictions, references, strict=True)))
