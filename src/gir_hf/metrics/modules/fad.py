"""evaluate.load(gir_hf.metrics.module_path("fad"))"""

from typing import Any

import evaluate
import numpy as np

from gir_hf.metrics import fad
from gir_hf.metrics.embedders import load_embedder
from gir_hf.metrics.wrappers import describe


class FAD(evaluate.Metric):
    def _info(self) -> Any:
        return describe("Fréchet audio distance between two sets of clips, under a named embedder.")

    def _compute(
        self, predictions: Any, references: Any, sampling_rate: int, embedder: str = "openai/whisper-tiny"
    ) -> dict[str, Any]:
        embed = load_embedder(embedder)
        sets = [np.concatenate([embed(clip, sampling_rate) for clip in clips]) for clips in (predictions, references)]
        return {"fad": fad(*sets), "embedder": embed.name, "vectors": len(sets[0])}
