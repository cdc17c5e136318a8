"""The one-pass baselines: the same encoder, run once on the first codebook."""

import torch
from torch import Tensor, nn

from gir_hf.models.base import ResynthesisModel
from gir_hf.models.batches import Completion, Pass, WindowBatch, masked_mean
from gir_hf.models.configuration import OneStepConfig
from gir_hf.models.encoder import build_deberta, run_deberta
from gir_hf.models.objectives import cosine_loss, nearest_direction, residual_scale


class OneStepForCodecResynthesis(ResynthesisModel):
    """Predicts a vector for each missing codebook (`cosine`), or the sum of them all (`mse`)."""

    config: OneStepConfig

    def __init__(self, config: OneStepConfig) -> None:
        super().__init__(config)
        self.predicts_sum = config.objective == "mse"
        self.num_targets = 1 if self.predicts_sum else config.num_codebooks - 1
        target_width = config.latent_size if self.predicts_sum else config.codebook_dim
        self.embeddings = nn.Embedding(config.codebook_size, config.hidden_size)
        self.deberta = build_deberta(config)
        self.head = nn.Linear(config.hidden_size, self.num_targets * target_width)
        self.post_init()

    def _predict(self, codes: Tensor, run: Pass) -> Tensor:
        hidden = run_deberta(self.deberta, self.embeddings(codes[:, 0]), run)
        return self.head(hidden).float().unflatten(-1, (self.num_targets, -1)).transpose(1, 2)

    def _loss(self, predictions: Tensor, codes: Tensor, mask: Tensor) -> Tensor:
        if not self.predicts_sum:
            return masked_mean(cosine_loss(self.codebooks, predictions, codes), mask)
        total = self.codebooks.latent(codes[:, 1:], start=1).mT / residual_scale(self.codebooks, 1)
        return masked_mean((predictions - total[:, None]).square().mean(-1), mask)

    def _complete(self, batch: WindowBatch) -> Completion:
        predictions = self._predict(batch.codes, batch.run)
        if self.predicts_sum:
            total = predictions[:, 0].mT * residual_scale(self.codebooks, 1)
            missing = total - self.codebooks.latent(batch.codes[:, 1:], start=1)
            codes = self.codebooks.quantize(missing, start=batch.num_given, stop=batch.num_codebooks)
        else:
            indices = range(batch.num_given, batch.num_codebooks)
            codes = torch.stack([nearest_direction(self.codebooks, k, predictions[:, k - 1]) for k in indices], dim=1)
        return self._completion_of(codes, batch.num_given)
