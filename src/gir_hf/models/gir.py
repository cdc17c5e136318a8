"""The paper's model (`paper.py`) with our additions: other objectives, sampling, soft decoding and prompts."""

import copy
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor, nn
from transformers import initialization as init

from gir_hf.core.codebooks import argmax
from gir_hf.core.errors import GIRError
from gir_hf.models.aggregator import AGGREGATORS, Memory
from gir_hf.models.batches import Completion, Padding, WindowBatch, draw
from gir_hf.models.configuration import GIRConfig
from gir_hf.models.kernels import Kernels
from gir_hf.models.objectives import WholeCodebook, WholeEuclideanCodebook, objective_class, whitened
from gir_hf.models.paper import ContrastiveLoss, IterativeRetrieval
from gir_hf.models.steering import CORRECTION_SIZE, Steering
from gir_hf.models.voice import BLENDS, UNBLENDED, VOICE_SIZE, Voice, VoiceNetwork, network_follows, with_retrieval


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
        self.voice = VoiceNetwork(config) if config.voice_size else None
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

    def add_voice(self, restored: Tensor, true: Tensor) -> None:
        """Add a new voice network, which training with prompts then trains.

        Args:
            restored (`torch.Tensor` of shape `(frames, latent_size)`):
                Latents of one given and one softly predicted codebook, from which the network takes its scales.
            true (`torch.Tensor` of shape `(frames, latent_size)`):
                The same frames with all their codebooks.

        Example:

        ```python
        >>> model.add_voice(codebooks.latent(codes[:, :2])[0].T, codebooks.latent(codes)[0].T)
        ```
        """
        self.config.format_version = 2
        self.config.voice_size = VOICE_SIZE
        self.config.voice_blends = copy.deepcopy(BLENDS)
        self.voice = VoiceNetwork(self.config).to(self.device).train(self.training)
        self.voice.start(restored, true)

    def listen(self, codes: Tensor, latent: Tensor) -> Voice:
        """Take in a prompt, for a model with a voice network. [`Resynthesizer`] does this for `prompt=`.

        Args:
            codes (`torch.LongTensor` of shape `(1, num_given, frames)`):
                The prompt's first codebooks, as many as will be given.
            latent (`torch.Tensor` of shape `(1, latent_size, frames)`):
                The sum of all its codebooks.

        Returns:
            `Voice`: What `complete` takes. It serves soft decoding of one codebook, which the network follows.

        Example:

        ```python
        >>> voice = model.listen(codes[:, :1], codebooks.latent(codes))
        ```
        """
        if self.voice is None:
            raise GIRError("This model has no voice network. Give the prompt to a Resynthesizer, which needs none.")
        num_given = codes.shape[1]
        mask = torch.ones_like(codes[:, 0], dtype=torch.bool)
        windows = zip(codes.split(self.config.window, 2), mask.split(self.config.window, 1), strict=True)
        predicted = torch.cat([self.soft_steps(*window, num_given + 1)[0].latent for window in windows], dim=2)
        restored = self.codebooks.latent(codes) + predicted
        return with_retrieval(self.voice.listen(restored.mT, latent.mT, mask, num_given))

    def _with_voice(self, network: VoiceNetwork, predicted: Tensor, batch: WindowBatch) -> Tensor:
        """Extend one codebook's (batch, latent, frames) prediction to all that is missing."""
        given = self.codebooks.latent(batch.codes).mT
        blend = (self.config.voice_blends or {}).get(str(batch.num_given), UNBLENDED)
        return network.missing(given, predicted.mT, batch.padding.mask, batch.num_given, batch.voice, blend).mT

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
        latent = torch.stack(latents).sum(0)
        if self.voice is not None and network_follows("soft", len(steps)):
            latent = self._with_voice(self.voice, latent, batch)
        return Completion(torch.stack(rows, dim=1), torch.stack(vectors, dim=1), latent)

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
