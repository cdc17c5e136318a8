"""evaluate.load(gir_hf.metrics.module_path("si_sdr"))"""

import evaluate

from gir_hf.metrics import si_sdr
from gir_hf.metrics.wrappers import Clips, describe, summarise


class SISDR(evaluate.Metric):
    """`gir_hf.metrics.si_sdr` over lists of clips."""

    def _info(self) -> evaluate.MetricInfo:
        return describe("Scale-invariant signal-to-distortion ratio in dB: the mean over clips, with its 95% interval.")

    def _compute(self, predictions: Clips, references: Clips) -> dict[str, float | None]:
        return summarise("si_sdr", (si_sdr(*pair) for pair in zip(predictions, references, strict=True)))
