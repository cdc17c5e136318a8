"""evaluate.load(gir_hf.metrics.module_path("fad"))"""

import evaluate
import numpy as np

from gir_hf.metrics import fad
from gir_hf.metrics.embedders import DEFAULT_EMBEDDER, load_embedder
from gir_hf.metrics.wrappers import Clips, describe


class FAD(evaluate.Metric):
    """`gir_hf.metrics.fad` over lists of clips."""

    def _info(self) -> evaluate.MetricInfo:
        return describe("Fréchet audio distance between two sets of clips, under a named embedder.")

    def _compute(
        self, predictions: Clips, references: Clips, sampling_rate: int, embedder: str = DEFAULT_EMBEDDER
    ) -> dict[str, float | str]:
        embed = load_embedder(embedder)
        sets = [np.concatenate([embed(clip, sampling_rate) for clip in clips]) for clips in (predictions, references)]
        return {"fad": fad(*sets), "embedder": embed.name, "vectors": len(sets[0])}
