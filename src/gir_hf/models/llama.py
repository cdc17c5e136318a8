"""The token-by-token baseline: a Llama decoder over all the frames of one codebook, then of the next."""

from itertools import product

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from transformers import DynamicCache, LlamaModel

from gir_hf.core.codebooks import argmax
from gir_hf.core.errors import GIRError
from gir_hf.models.base import Completion, Gather, ResynthesisModel, draw, masked_mean
from gir_hf.models.configuration import LlamaCEConfig


class LlamaCEForCodecResynthesis(ResynthesisModel):
    """Short clips are padded to the window, so that a frame's earlier code is always one window back."""

    config: LlamaCEConfig
    _supports_sdpa = True

    def __init__(self, config: LlamaCEConfig) -> None:
        super().__init__(config)
        self.llama = LlamaModel(config.llama())
        self.head = nn.Linear(config.hidden_size, (config.num_codebooks - 1) * config.codebook_size, bias=False)
        self.bf16 = False
        self.post_init()

    def get_input_embeddings(self) -> nn.Module:
        return self.llama.embed_tokens

    @property
    def decodings(self) -> tuple[str, ...]:
        return ("nearest", "sample")

    def set_precision(self, dtype: str) -> None:
        if dtype == "int8":
            raise GIRError("The llama-ce baseline has no int8 path. Choose --dtype fp32 or bf16.")
        self.bf16 = dtype == "bf16"

    def _padded(self, tensor: Tensor) -> Tensor:
        if tensor.shape[-1] > self.config.window:
            raise GIRError(
                f"llama-ce trains on at most {self.config.window} frames, not {tensor.shape[-1]}. Crop them."
            )
        return F.pad(tensor, (0, self.config.window - tensor.shape[-1]))

    def _embed(self, codes: Tensor, mask: Tensor, start: int = 0) -> Tensor:
        offsets = torch.arange(start, start + codes.shape[1], device=codes.device) * self.codebooks.size
        return (self.llama.embed_tokens(codes + offsets[:, None]) * mask[:, None, :, None]).flatten(1, 2)

    def _logits(self, hidden: Tensor, index: int) -> Tensor:
        """Over codebook `index` alone."""
        return F.linear(hidden, self.head.weight.chunk(self.codebooks.count - 1)[index - 1]).float()

    def _loss(self, codes: Tensor, mask: Tensor, gather: Gather) -> tuple[Tensor, Tensor]:
        frames, window, real = codes.shape[2], self.config.window, self._padded(mask)
        embedded, visible = self._embed(self._padded(codes), real), real.repeat(1, self.codebooks.count)
        hidden = self.llama(inputs_embeds=embedded, attention_mask=visible, use_cache=False).last_hidden_state
        rows = hidden[:, window - 1 : -1].unflatten(1, (-1, window))[:, :, :frames].unbind(1)
        logits = torch.stack([self._logits(row, index) for index, row in enumerate(rows, 1)], dim=1)
        losses = F.cross_entropy(logits.flatten(0, 2), codes[:, 1:].flatten(), reduction="none")
        return masked_mean(losses.view(logits.shape[:3]), mask, gather), logits

    def _complete(
        self, codes: Tensor, mask: Tensor, count: int, decoding: str, generator: torch.Generator | None
    ) -> Completion:
        (_, given, frames), window, real = codes.shape, self.config.window, self._padded(mask)
        embedded, visible = self._embed(self._padded(codes), real), real.repeat(1, count)
        cache, tokens = DynamicCache(config=self.llama.config), []
        with torch.autocast(codes.device.type, torch.bfloat16, enabled=self.bf16):
            for index, frame in product(range(given, count), range(frames)):
                output = self.llama(
                    inputs_embeds=embedded, attention_mask=visible[:, : index * window + frame], cache=cache
                )
                logits = self._logits(output.last_hidden_state[:, -1], index)
                tokens.append(draw(logits, generator) if decoding == "sample" else argmax(logits))
                embedded = self._embed(tokens[-1][:, None, None], real[:, frame, None], index)
                if frame == frames - 1:  # the padding goes in with the last frame, in one pass
                    embedded = F.pad(embedded, (0, 0, 0, window - frames))
        return self._hard(torch.stack(tokens, dim=1).unflatten(1, (-1, frames)), given)
