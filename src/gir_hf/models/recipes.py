"""Named methods and sizes. One trainer runs them all."""

from dataclasses import dataclass, field
from typing import NamedTuple


@dataclass(frozen=True)
class Recipe:
    """A method: a kind of model, with its configuration and its defaults for the trainer."""

    model_type: str
    config: dict[str, object] = field(default_factory=dict)
    settings: dict[str, object] = field(default_factory=dict)
    start_from_vectors: bool = False  # whether embeddings start as images of the codebooks' vectors
    layer_share: float = 1.0  # of the size's layers; Llama's are a third larger than DeBERTa's
    suits_budget: bool = False  # whether the trainer fits its size and phases to the budget


# The comments give the paper's names.
RECIPES = {
    "gir": Recipe("gir"),  # GIR
    "gir-plus": Recipe(
        "gir",
        config={"objective": "codebook", "conv_kernel_size": 5},
        settings={"optimizer": "muon"},
        start_from_vectors=True,
        suits_budget=True,
    ),
    "one-step-cosine": Recipe("gir_one_step", {"objective": "cosine"}),  # OSR
    "one-step-mse": Recipe("gir_one_step", {"objective": "mse"}),  # MSE
    "llama-ce": Recipe("gir_llama_ce", layer_share=0.75),  # CE
    "gir-residual": Recipe("gir", {"objective": "residual"}),  # Full-residual
    "gir-cosine": Recipe("gir", {"objective": "cosine"}),  # No-contrastive
    "gir-additive": Recipe("gir", {"aggregator": "additive"}),  # Additive
}


class Size(NamedTuple):
    """A transformer's size, and the schedule that suits it."""

    width: int
    layers: int
    heads: int
    learning_rate: float
    warmup_steps: int
    max_steps: int
    batch_size: int
    crop_frames: int
    dropout: float

    @property
    def settings(self) -> dict[str, object]:
        """The schedule, as defaults for the trainer."""
        return {name: getattr(self, name) for name in self._fields if name not in ("width", "layers", "heads")}


SIZES = {
    "tiny": Size(64, 2, 2, 2e-3, 50, 1_000, 8, 64, 0.0),
    "mini": Size(128, 2, 2, 3e-3, 30, 2_000, 8, 64, 0.0),
    "small": Size(128, 4, 2, 1e-3, 200, 5_000, 8, 64, 0.0),
    "medium": Size(384, 6, 6, 5e-4, 1_000, 50_000, 16, 128, 0.0),
    "base": Size(768, 12, 12, 1e-4, 5_000, 100_000, 16, 128, 0.1),
    "paper": Size(1536, 12, 24, 5e-5, 10_000, 200_000, 16, 128, 0.1),
}


def model_fields(recipe: str, size: str) -> dict[str, object]:
    """The configuration's fields for a recipe at a size."""
    scale = SIZES[size]
    return RECIPES[recipe].config | {
        "hidden_size": scale.width,
        "num_hidden_layers": round(scale.layers * RECIPES[recipe].layer_share),
        "num_attention_heads": scale.heads,
        "intermediate_size": 4 * scale.width,
    }
