"""The paper's baselines, which predict in one pass or token by token."""

from itertools import product

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from transformers import DynamicCache, LlamaConfig, LlamaModel

from gir_hf.core.codebooks import argmax
from gir_hf.core.errors import GIRError
from gir_hf.models.base import ResynthesisModel
from gir_hf.models.batches import Completion, WindowBatch, masked_mean
from gir_hf.models.configuration_gir import LlamaCEConfig, OneStepConfig
from gir_hf.models.encoder import build_deberta, run_deberta
from gir_hf.models.kernels import Pass
from gir_hf.models.objectives import cosine_loss, nearest_direction, residual_scale


class OneStepForCodecResynthesis(ResynthesisModel):
    """Encodes the first codebook once, for a vector of each other one (`cosine`), or for their sum (`mse`)."""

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

    def _predict(self, codes: Tensor, run: Pass, states: list[Tensor] | None = None) -> Tensor:
        hidden = run_deberta(self.deberta, self.embeddings(codes[:, 0]), run, states)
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


class LlamaCEForCodecResynthesis(ResynthesisModel):
    """A Llama decoder over all the frames of one codebook, then of the next.

    Short clips are padded to the window, so that a frame's earlier code is always one window back.
    """

    config: LlamaCEConfig
    precisions = ("fp32", "bf16")
    _supports_sdpa = True

    def __init__(self, config: LlamaCEConfig) -> None:
        super().__init__(config)
        settings = LlamaConfig(
            **config.transformer_size,
            vocab_size=config.num_codebooks * config.codebook_size,
            max_position_embeddings=config.num_codebooks * config.window,
            bos_token_id=None,
            eos_token_id=None,
        )
        self.llama = LlamaModel(settings)
        self.head = nn.Linear(config.hidden_size, (config.num_codebooks - 1) * config.codebook_size, bias=False)
        self.post_init()

    def get_input_embeddings(self) -> nn.Module:
        """The table with a row for each code of each codebook."""
        return self.llama.embed_tokens

    @property
    def decodings(self) -> tuple[str, ...]:
        return ("nearest", "sample")

    def _padded(self, tensor: Tensor) -> Tensor:
        num_frames = tensor.shape[-1]
        if num_frames > self.config.window:
            raise GIRError(f"llama-ce trains on at most {self.config.window} frames, not {num_frames}. Crop them.")
        return F.pad(tensor, (0, self.config.window - num_frames))

    def _embed(self, codes: Tensor, mask: Tensor, first_index: int = 0) -> Tensor:
        indices = torch.arange(first_index, first_index + codes.shape[1], device=codes.device)
        embedded = self.llama.embed_tokens(codes + indices[:, None] * self.codebooks.size)
        return (embedded * mask[:, None, :, None]).flatten(1, 2)

    def _logits(self, hidden: Tensor, index: int) -> Tensor:
        """Over codebook `index` alone."""
        return F.linear(hidden, self.head.weight.chunk(self.codebooks.count - 1)[index - 1]).float()

    def _predict(self, codes: Tensor, run: Pass, states: list[Tensor] | None = None) -> Tensor:
        if codes.shape[1] < self.codebooks.count:
            raise GIRError(
                f"llama-ce predicts code by code, so its forward needs all {self.codebooks.count} codebooks. "
                "For the first few alone, call generate."
            )
        window = self.config.window
        mask = self._padded(run.mask)
        output = self.llama(
            inputs_embeds=self._embed(self._padded(codes), mask),
            attention_mask=mask.repeat(1, self.codebooks.count),
            use_cache=False,
            output_hidden_states=states is not None,
        )
        if states is not None:
            states += [
                state.unflatten(1, (-1, window))[:, :, : codes.shape[2]].flatten(0, 1) for state in output.hidden_states
            ]
        by_target = output.last_hidden_state[:, window - 1 : -1].unflatten(1, (-1, window))[:, :, : codes.shape[2]]
        return torch.stack([self._logits(part, index) for index, part in enumerate(by_target.unbind(1), 1)], dim=1)

    def _loss(self, predictions: Tensor, codes: Tensor, mask: Tensor) -> Tensor:
        losses = F.cross_entropy(predictions.flatten(0, 2), codes[:, 1:].flatten(), reduction="none")
        return masked_mean(losses.view(predictions.shape[:3]), mask)

    def _complete(self, batch: WindowBatch) -> Completion:
        window = self.config.window
        num_frames = batch.codes.shape[2]
        mask = self._padded(batch.run.mask)
        visible = mask.repeat(1, batch.num_codebooks)
        embedded = self._embed(self._padded(batch.codes), mask)
        cache = DynamicCache(config=self.llama.config)
        tokens = []
        with torch.autocast(mask.device.type, torch.bfloat16, enabled=batch.run.precision == "bf16"):
            for index, frame in product(range(batch.num_given, batch.num_codebooks), range(num_frames)):
                position = index * window + frame
                output = self.llama(inputs_embeds=embedded, attention_mask=visible[:, :position], cache=cache)
                logits = self._logits(output.last_hidden_state[:, -1], index)
                tokens.append(batch.draw(logits) if batch.decoding == "sample" else argmax(logits))
                embedded = self._embed(tokens[-1][:, None, None], mask[:, frame, None], index)
                if frame == num_frames - 1:  # the padding goes in with the last frame, in one pass
                    embedded = F.pad(embedded, (0, 0, 0, window - num_frames))
        return self._completion_of(torch.stack(tokens, dim=1).unflatten(1, (-1, num_frames)), batch.num_given)
