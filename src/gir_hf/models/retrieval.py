"""Carry a voice over from a prompt, with no training.

Restoring the prompt from its own first codebooks shows what a restoration gets wrong for this
speaker. Each restored frame then gets the errors of the prompt's frames that resemble it, weighted
by kernel ridge regression.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from gir_hf.core.codebooks import squared_distance

MOST_GIVEN_WITH_PROMPT = 8  # with more given codebooks, what is still missing is noise and not voice


def ridge_for(num_given: int) -> float:
    """The more codebooks are given, the less of the error is the voice, and the more it is evened out."""
    return min(2.0 * num_given - 1, 6.0)


@dataclass(frozen=True)
class Retrieval:
    """A regression from a restored frame to its error, with a Gaussian kernel."""

    keys: Tensor  # (prompt frames, latent)
    values: Tensor  # (prompt frames, latent)
    bandwidth: Tensor

    @classmethod
    def fit(cls, restored: Tensor, true: Tensor, ridge: float) -> "Retrieval":
        """From a prompt's restored and true latents, both (latent, frames)."""
        keys = restored.T
        distances = squared_distance(keys, keys).clamp(min=0)
        bandwidth = distances.median().clamp(min=1e-6 * keys.square().sum(1).mean()) + 1e-20
        kernel = (-distances / bandwidth).exp()
        kernel.diagonal().add_(ridge)
        values = torch.linalg.solve(kernel.cpu(), (true - restored).T.cpu())
        return cls(keys, values.to(keys.device), bandwidth)

    def __call__(self, restored: Tensor) -> Tensor:
        """The correction to a (batch, latent, frames) latent. Each frame's depends on that frame alone."""
        kernel = (-squared_distance(restored.mT, self.keys).clamp(min=0) / self.bandwidth).exp()
        return (kernel @ self.values).mT
