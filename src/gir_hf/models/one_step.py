"""The one-pass baselines: the same encoder, run once on the first codebook."""

import torch
from torch import Tensor, nn

from gir_hf.models.base import Completion, Gather, ResynthesisModel, masked_mean
from gir_hf.models.configuration import OneStepConfig
from gir_hf.models.encoder import Encoder, build_deberta
from gir_hf.models.objectives import cosine_loss, nearest_direction, residual_scale


class OneStepForCodecResynthesis(ResynthesisModel):
    """Predicts a vector for each missing codebook (`cosine`), or the sum of them all (`mse`)."""

    config: OneStepConfig

    def __init__(self, config: OneStepConfig) -> None:
        super().__init__(config)
        self.targets = config.num_codebooks - 1 if config.objective == "cosine" else 1
        width = config.codebook_dim if config.objective == "cosine" else config.latent_size
        self.embeddings = nn.Embedding(config.codebook_size, config.hidden_size)
        self.deberta = build_deberta(config)
        self.encoder = Encoder(config.window)
        self.head = nn.Linear(config.hidden_size, self.targets * width)
        self.post_init()

    def get_input_embeddings(self) -> nn.Module:
        return self.embeddings

    def set_precision(self, dtype: str) -> None:
        self.encoder.derived.precision = dtype

    def _predict(self, codes: Tensor, mask: Tensor) -> Tensor:
        hidden = self.encoder(self.deberta, self.embeddings(codes[:, 0]), mask)
        return self.head(hidden).float().unflatten(-1, (self.targets, -1)).transpose(1, 2)

    def _loss(self, codes: Tensor, mask: Tensor, gather: Gather) -> tuple[Tensor, Tensor]:
        predictions = self._predict(codes, mask)
        with torch.autocast(codes.device.type, enabled=False):
            if self.config.objective == "cosine":
                return masked_mean(cosine_loss(self.codebooks, predictions, codes), mask, gather), predictions
            total = self.codebooks.latent(codes[:, 1:], start=1).mT / residual_scale(self.codebooks, 1)
            return masked_mean((predictions - total[:, None]).square().mean(-1), mask, gather), predictions

    def _complete(
        self, codes: Tensor, mask: Tensor, count: int, decoding: str, generator: torch.Generator | None
    ) -> Completion:
        predictions, given = self._predict(codes, mask), codes.shape[1]
        if self.config.objective == "cosine":
            rows = [nearest_direction(self.codebooks, k, predictions[:, k - 1]) for k in range(given, count)]
            return self._hard(torch.stack(rows, dim=1), given)
        rest = predictions[:, 0].mT * residual_scale(self.codebooks, 1) - self.codebooks.latent(codes[:, 1:], start=1)
        return self._hard(self.codebooks.quantize(rest, start=given, stop=count), given)
