"""The paper's model (`paper.py`) with our additions: other objectives, sampling, and soft decoding."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor, nn
from transformers import initialization as init

from gir_hf.core.codebooks import argmax
from gir_hf.models.aggregator import AGGREGATORS, Memory
from gir_hf.models.batches import Completion, Padding, WindowBatch, draw
from gir_hf.models.configuration import GIRConfig
from gir_hf.models.kernels import Kernels
from gir_hf.models.objectives import WholeCodebook, WholeEuclideanCodebook, objective_class, whitened
from gir_hf.models.paper import ContrastiveLoss, IterativeRetrieval
from gir_hf.models.steering import CORRECTION_SIZE, Steering


class SoftStep(NamedTuple):
    """One predicted codebook, under soft decoding."""

    logits: Tensor  # (batch, frames, size)
    vector: Tensor  # (batch, frames, dim): the expected row
    latent: Tensor  # (batch, latent, frames): what it adds to the decoder's input


class GIRForCodecResynthesis(IterativeRetrieval):
    """Geometric iterative retrieval: predicts a codec's missing codebooks, one after another.

    It holds the codec's codebooks and needs no codec. For sound, use [`Resynthesizer`].

    Args:
        config ([`GIRConfig`]):
            The model's size and parts. The weights and codebooks of a new model are random.

    Example:

    ```python
    >>> from gir_hf import GIRForCodecResynthesis
    >>> model = GIRForCodecResynthesis.from_pretrained("pocket")
    >>> model.generate([[[17, 903, 44]]]).shape
    torch.Size([1, 9, 3])
    ```
    """

    config: GIRConfig

    def __init__(self, config: GIRConfig) -> None:
        config.check()
        super().__init__(config, AGGREGATORS[config.aggregator], objective_class(config))
        self.steering = Steering(config) if config.correction_size else None
        self.post_init()

    def _init_weights(self, module: nn.Module) -> None:
        super()._init_weights(module)
        if isinstance(module, ContrastiveLoss | WholeCodebook):
            init.constant_(module.log_scale, module.first_log_scale)
        if isinstance(module, WholeEuclideanCodebook):
            init.zeros_(module.prior)

    @property
    def decodings(self) -> tuple[str, ...]:
        """The values that `decoding` may take."""
        return ("nearest", "soft", "sample") if self.objective.has_distribution else ("nearest",)

    def _embedding_table(self, index: int) -> Tensor:
        return self.embeddings.weight.chunk(self.codebooks.count)[index]

    @torch.no_grad()
    def start_from_vectors(self) -> None:
        """Make each embedding a random linear image of its codebook's row, so that near codes start out near.

        Example:

        ```python
        >>> model.start_from_vectors()
        ```
        """
        for index in range(self.codebooks.count):
            table = self.codebooks.table(index)
            vectors = table - table.mean(0)
            if self.codebooks.distance == "euclidean":  # half the strong directions, half all of them alike
                evened = whitened(table)
                vectors = vectors / vectors.std() + evened / evened.std()
            image = vectors @ torch.randn(self.codebooks.dim, self.config.hidden_size, device=table.device)
            self._embedding_table(index).copy_(image / image.std())
        nn.init.normal_(self.aggregator.get_parameter("position.weight"), std=0.5)

    def add_steering(self) -> None:
        """Add the gate and the correction that fine-tuning through the decoder trains, unless they are there.

        Example:

        ```python
        >>> model.add_steering()
        ```
        """
        if self.steering is None:
            self.config.correction_size = min(CORRECTION_SIZE, self.config.latent_size)
            self.steering = Steering(self.config).to(self.device)
            self.steering.start(self.codebooks.distance)

    def _complete(self, batch: WindowBatch) -> Completion:
        if batch.decoding == "soft":
            return self._complete_softly(batch)
        if batch.decoding == "sample":
            return self._complete_by_sampling(batch)
        return super()._complete(batch)

    def _next_logits(self, index: int, embedded: Tensor, memory: Memory, batch: WindowBatch) -> tuple[Tensor, Tensor]:
        """The logits over codebook `index`, and the encoder's state that they were read from."""
        prefix = self._aggregate(embedded, batch.kernels, memory)
        hidden = self._encode(prefix, batch.padding, batch.kernels)[:, 0]
        return self.objective.logits(self.codebooks, index, self._project(hidden)), hidden

    def _complete_by_sampling(self, batch: WindowBatch) -> Completion:
        memory: Memory = []
        embedded = self._embed(batch.codes)
        rows = []
        for index in range(batch.num_given, batch.num_codebooks):
            logits, _ = self._next_logits(index, embedded, memory, batch)
            rows.append(draw(logits, batch.generator))
            embedded = self._embed(rows[-1][:, None], index)
        return self._completion_of(torch.stack(rows, dim=1), batch.num_given)

    def _soft_steps(self, batch: WindowBatch) -> Iterator[SoftStep]:
        """The expected vector goes to the decoder, and the expected embedding to the next step."""
        memory: Memory = []
        embedded = self._embed(batch.codes)
        for index in range(batch.num_given, batch.num_codebooks):
            logits, hidden = self._next_logits(index, embedded, memory, batch)
            weights = logits.softmax(-1)
            vector = (weights @ self.codebooks.table(index)).float()
            with torch.autocast(hidden.device.type, enabled=False):
                latent = self.codebooks.project(index, vector)
            if self.steering is not None:
                latent = self.steering(latent, hidden, self.codebooks)
            yield SoftStep(logits, vector, latent.mT)
            if index + 1 < batch.num_codebooks:
                table = self._embedding_table(index)
                embedded = (weights.to(table.dtype) @ table)[:, :, None]

    def _complete_softly(self, batch: WindowBatch) -> Completion:
        steps = [(argmax(step.logits), step.vector, step.latent) for step in self._soft_steps(batch)]
        rows, vectors, latents = zip(*steps, strict=True)
        return Completion(torch.stack(rows, dim=1), torch.stack(vectors, dim=1), torch.stack(latents).sum(0))

    def soft_steps(self, codes: Tensor, mask: Tensor, num_codebooks: int) -> list[SoftStep]:
        """Decode training crops softly, with no check and no windows, and keep each step's logits for a loss.

        Args:
            codes (`torch.LongTensor` of shape `(batch_size, num_given, frames)`): The first codebooks.
            mask (`torch.BoolTensor` of shape `(batch_size, frames)`): True for each crop's real frames.
            num_codebooks (`int`): The given and the predicted codebooks together.

        Returns:
            `list[SoftStep]`: For each predicted codebook, its `logits` `(batch_size, frames, size)`, its expected
            `vector`, and the `latent` `(batch_size, latent_size, frames)` that it adds to the decoder's input.

        Example:

        ```python
        >>> steps = model.soft_steps(codes[:, :1, :40], torch.ones(1, 40, dtype=torch.bool), 3)
        ```
        """
        padding = Padding.of(mask.sum(1).tolist(), mask.shape[1], mask.device)
        return list(self._soft_steps(WindowBatch(codes, padding, num_codebooks, "soft", Kernels(self._kernel_cache))))
