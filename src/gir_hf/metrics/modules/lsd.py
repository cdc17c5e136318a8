"""evaluate.load(gir_hf.metrics.module_path("lsd"))"""

import evaluate

from gir_hf.metrics import lsd
from gir_hf.metrics.wrappers import Clips, describe, summarise


class LSD(evaluate.Metric):
    """`gir_hf.metrics.lsd` over lists of clips."""

    def _info(self) -> evaluate.MetricInfo:
        return describe("Log-spectral distance in dB: the mean over clips, with its 95% interval.")

    def _compute(self, predictions: Clips, references: Clips, band: float = 1.0) -> dict[str, float | None]:
        return summarise("lsd", (lsd(*pair, band=band) for pair in zip(predictions, references, strict=True)))
