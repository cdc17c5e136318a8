"""What the modules for `evaluate.load` share."""

from collections.abc import Iterable

import datasets
import evaluate

from gir_hf.core.statistics import Summary

Clips = list[list[float]]  # as `evaluate` hands them over


def describe(description: str) -> evaluate.MetricInfo:
    """The description of a metric that takes pairs of mono clips."""
    clip = datasets.List(datasets.Value("float32"))
    return evaluate.MetricInfo(
        description=description,
        citation="",
        inputs_description="predictions and references: lists of mono clips, each a list or array of samples.",
        features=datasets.Features({"predictions": clip, "references": clip}),
    )


def summarise(name: str, scores: Iterable[float]) -> dict[str, float | None]:
    """The mean under the metric's own name, with its interval and count."""
    summary = Summary.of(scores).model_dump()
    return {name: summary.pop("mean"), **summary}
