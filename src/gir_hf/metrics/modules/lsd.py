"""evaluate.load(gir_hf.metrics.module_path("lsd"))"""

from typing import Any

import evaluate

from gir_hf.metrics import lsd
from gir_hf.metrics.wrappers import describe, summarise


class LSD(evaluate.Metric):
    def _info(self) -> Any:
        return describe("Log-spectral distance in dB: the mean over clips, with its 95% interval.")

    def _compute(self, predictions: Any, references: Any, band: float = 1.0) -> dict[str, Any]:
        return summarise("lsd", (lsd(*pair, band=band) for pair in zip(predictions, references, strict=True)))
