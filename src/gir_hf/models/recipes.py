"""Named methods and sizes. One trainer runs them all."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Recipe:
    model_type: str
    paper_name: str | None
    config: dict[str, Any] = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=dict)  # its defaults for the trainer
    start_from_vectors: bool = False
    depth: float = 1.0  # the share of the size's layers; Llama's are a third larger than DeBERTa's


RECIPES = {
    "gir": Recipe("gir", "GIR"),
    "gir-plus": Recipe(
        "gir",
        None,
        {"objective": "codebook", "conv_kernel_size": 5},
        {"optimizer": "muon"},
        start_from_vectors=True,
    ),
    "one-step-cosine": Recipe("gir_one_step", "OSR", {"objective": "cosine"}),
    "one-step-mse": Recipe("gir_one_step", "MSE", {"objective": "mse"}),
    "llama-ce": Recipe("gir_llama_ce", "CE", depth=0.75),
    "gir-residual": Recipe("gir", "Full-residual", {"objective": "residual"}),
    "gir-cosine": Recipe("gir", "No-contrastive", {"objective": "cosine"}),
    "gir-additive": Recipe("gir", "Additive", {"aggregator": "additive"}),
}


@dataclass(frozen=True)
class Size:
    width: int
    layers: int
    heads: int
    settings: dict[str, Any]


def _schedule(rate: float, warmup: int, steps: int, batch: int, frames: int, dropout: float) -> dict[str, Any]:
    names = ("learning_rate", "warmup_steps", "max_steps", "batch_size", "crop_frames", "dropout")
    return dict(zip(names, (rate, warmup, steps, batch, frames, dropout), strict=True))


SIZES = {
    "tiny": Size(64, 2, 2, _schedule(2e-3, 50, 1_000, 8, 64, 0.0)),
    "small": Size(128, 4, 2, _schedule(1e-3, 200, 5_000, 8, 64, 0.0)),
    "medium": Size(384, 6, 6, _schedule(5e-4, 1_000, 50_000, 16, 128, 0.0)),
    "base": Size(768, 12, 12, _schedule(1e-4, 5_000, 100_000, 16, 128, 0.1)),
    "paper": Size(1536, 12, 24, _schedule(5e-5, 10_000, 200_000, 16, 128, 0.1)),
}


def model_fields(recipe: str, size: str) -> dict[str, Any]:
    """The configuration's fields for a recipe at a size."""
    method, scale = RECIPES[recipe], SIZES[size]
    return method.config | {
        "hidden_size": scale.width,
        "num_hidden_layers": round(scale.layers * method.depth),
        "num_attention_heads": scale.heads,
        "intermediate_size": 4 * scale.width,
    }
