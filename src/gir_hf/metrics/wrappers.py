"""What the modules for `evaluate.load` share."""

from collections.abc import Iterable
from typing import Any

from gir_hf.core.statistics import Mean


def describe(description: str) -> Any:
    import datasets
    import evaluate

    clip = datasets.List(datasets.Value("float32"))
    return evaluate.MetricInfo(
        description=description,
        citation="",
        inputs_description="predictions and references: lists of mono clips, each a list or array of samples.",
        features=datasets.Features({"predictions": clip, "references": clip}),
    )


def summarise(name: str, scores: Iterable[float]) -> dict[str, float | None]:
    summary = Mean.of(scores).summary()
    return {name: summary.pop("mean"), **summary}
