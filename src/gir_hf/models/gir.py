"""Geometric iterative retrieval: embed, aggregate, encode, project, look up, and again."""

from collections.abc import Iterator

import torch
from torch import Tensor, nn
from transformers import initialization as init

from gir_hf.core.codebooks import argmax
from gir_hf.models.aggregator import AGGREGATORS, Memory
from gir_hf.models.base import Completion, Gather, ResynthesisModel, draw
from gir_hf.models.configuration import GIRConfig
from gir_hf.models.encoder import Encoder, build_deberta
from gir_hf.models.objectives import Contrastive, WholeEuclideanCodebook, build_objective
from gir_hf.models.steering import CORRECTION_SIZE, Steering


class GIRForCodecResynthesis(ResynthesisModel):
    """Predicts each next codebook's vector from all the earlier codebooks, over a window of frames."""

    config: GIRConfig

    def __init__(self, config: GIRConfig) -> None:
        super().__init__(config)
        # One table for each codebook, stacked: codebook k's code c is row k * size + c.
        self.embeddings = nn.Embedding(config.num_codebooks * config.codebook_size, config.hidden_size)
        self.aggregator = AGGREGATORS[config.aggregator](config)
        self.deberta = build_deberta(config)
        self.encoder = Encoder(config.window)
        self.objective = build_objective(config)
        self.head = nn.Linear(config.hidden_size, self.objective.width)
        self.steering = Steering(config) if config.correction_size else None
        self.post_init()

    def _init_weights(self, module: nn.Module) -> None:
        super()._init_weights(module)
        if isinstance(module, Contrastive):
            init.constant_(module.log_scale, module.start)
        if isinstance(module, WholeEuclideanCodebook):
            init.zeros_(module.prior)

    def get_input_embeddings(self) -> nn.Module:
        return self.embeddings

    @property
    def decodings(self) -> tuple[str, ...]:
        return ("nearest", "soft", "sample") if self.objective.has_distribution else ("nearest",)

    def set_precision(self, dtype: str) -> None:
        self.encoder.derived.precision = dtype

    @torch.no_grad()
    def start_from_vectors(self) -> None:
        """Make each embedding a random linear image of its codebook vector, so that near codes start out near."""
        for index, table in enumerate(self.embeddings.weight.chunk(self.codebooks.count)):
            vectors = self.codebooks.table(index)
            vectors = vectors - vectors.mean(0)
            if self.codebooks.distance == "euclidean":  # half the strong directions, half all of them alike
                even = self.codebooks.whitened(index)
                vectors = vectors / vectors.std() + even / even.std()
            image = vectors @ torch.randn(vectors.shape[1], table.shape[1], device=table.device)
            table.copy_(image / image.std())
        nn.init.normal_(self.aggregator.get_parameter("position.weight"), std=0.5)

    def add_steering(self) -> None:
        """Give soft decoding what fine-tuning through the decoder trains."""
        if self.steering is None:
            self.config.correction_size = min(CORRECTION_SIZE, self.config.latent_size)
            self.steering = Steering(self.config).to(self.device)
            nn.init.normal_(self.steering.read.weight, std=0.02)
            nn.init.zeros_(self.steering.read.bias)
            nn.init.normal_(self.steering.correct.weight, std=0.02)
            if self.codebooks.distance == "euclidean":  # there the expected vector is a good guess as it is
                nn.init.constant_(self.steering.read.bias[:1], 3.0)
                nn.init.zeros_(self.steering.correct.weight)

    def _embed(self, codes: Tensor, start: int = 0) -> Tensor:
        """(batch, k, frames) -> (batch, frames, k, width)."""
        offsets = torch.arange(start, start + codes.shape[1], device=codes.device) * self.codebooks.size
        return self.embeddings(codes.transpose(1, 2) + offsets)

    def _encode(self, prefixes: Tensor, mask: Tensor) -> Tensor:
        """(batch, frames, k, width) -> (batch, k, frames, width). The prefixes fold into the batch."""
        count = prefixes.shape[2]
        hidden = self.encoder(self.deberta, prefixes.transpose(1, 2).flatten(0, 1), mask.repeat_interleave(count, 0))
        return hidden.unflatten(0, (-1, count))

    def _loss(self, codes: Tensor, mask: Tensor, gather: Gather) -> tuple[Tensor, Tensor]:
        predictions = self.head(self._encode(self.aggregator(self._embed(codes[:, :-1])), mask)).float()
        with torch.autocast(codes.device.type, enabled=False):
            return self.objective.loss(self.codebooks, predictions, codes, mask, gather), predictions

    def steps(
        self, codes: Tensor, mask: Tensor, count: int, decoding: str, generator: torch.Generator | None = None
    ) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """For each codebook up to `count`: the head's prediction, the codes, and the vectors for the decoder."""
        memory: Memory = []
        embedded = self._embed(codes)
        for index in range(codes.shape[1], count):
            hidden = self._encode(self.aggregator(embedded, memory, self.encoder.derived), mask)[:, 0]
            prediction, table = self.head(hidden).float(), self.codebooks.table(index)
            if decoding == "soft":  # the expected vector goes to the decoder, the expected embedding to the next step
                logits = self.objective.logits(self.codebooks, index, prediction)
                weights, row = logits.softmax(-1), argmax(logits)
                vector = (weights @ table).float()
                if self.steering is not None:
                    vector = torch.cat([vector, self.steering.read(hidden).float()], dim=-1)
                if index + 1 < count:
                    embeddings = self.embeddings.weight.chunk(self.codebooks.count)[index]
                    embedded = (weights.to(embeddings.dtype) @ embeddings)[:, :, None]
            else:
                if decoding == "sample":
                    row = draw(self.objective.logits(self.codebooks, index, prediction), generator)
                else:
                    row = self.objective.nearest(self.codebooks, index, prediction)
                vector, embedded = table[row], self._embed(row[:, None], index)
            yield prediction, row, vector

    def _complete(
        self, codes: Tensor, mask: Tensor, count: int, decoding: str, generator: torch.Generator | None
    ) -> Completion:
        _, rows, vectors = zip(*self.steps(codes, mask, count, decoding, generator), strict=True)
        return Completion(torch.stack(rows, dim=1), torch.stack(vectors, dim=1))

    def _contribution(self, index: int, vectors: Tensor) -> Tensor:
        expected, controls = vectors[..., : self.codebooks.dim], vectors[..., self.codebooks.dim :]
        latent = self.codebooks.project(index, expected)
        if self.steering is None or not controls.shape[-1]:
            return latent
        return self.steering(latent, controls, self.codebooks)
