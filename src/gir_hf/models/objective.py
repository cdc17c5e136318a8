"""What a model's head is trained to predict, and how a prediction becomes a code."""

from torch import Tensor, nn

from gir_hf.core.codebooks import Codebooks
from gir_hf.models.batches import Gather
from gir_hf.models.configuration import GIRConfig


class Objective(nn.Module):
    """The interface of every objective. `index` is a codebook, counted from 0."""

    has_distribution = False  # whether it gives `logits`, which soft decoding and sampling need

    def __init__(self, config: GIRConfig) -> None:
        super().__init__()
        self.width = config.codebook_dim  # of a prediction

    def loss(self, codebooks: Codebooks, predictions: Tensor, codes: Tensor, mask: Tensor, gather: Gather) -> Tensor:
        """The loss of (batch, codebooks - 1, frames, width) predictions, whose row k is for codebook k + 1."""
        raise NotImplementedError

    def nearest(self, codebooks: Codebooks, index: int, predicted: Tensor) -> Tensor:
        """(batch, frames, width) predictions -> (batch, frames) codes."""
        raise NotImplementedError

    def logits(self, codebooks: Codebooks, index: int, predicted: Tensor) -> Tensor:
        """(..., width) predictions -> (..., size) logits over the codebook's rows."""
        raise NotImplementedError
