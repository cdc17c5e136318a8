"""The paper's model (`paper.py`) with our additions: other objectives, sampling, soft decoding and the refiner."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import torch
from torch import Tensor, nn
from transformers import initialization as init

from gir_hf.core.codebooks import argmax
from gir_hf.core.errors import GIRError
from gir_hf.models import version2
from gir_hf.models.aggregator import AGGREGATORS, Memory
from gir_hf.models.batches import Completion, WindowBatch, draw
from gir_hf.models.configuration import FORMAT_VERSION, GIRConfig
from gir_hf.models.objectives import WholeCodebook, WholeEuclideanCodebook, objective_class, whitened
from gir_hf.models.paper import ContrastiveLoss, IterativeRetrieval
from gir_hf.models.refiner import CORRECTION_SIZE, GAIN_CHOICES, Refiner, Steering, Voice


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
        self.voice = Refiner(config) if config.voice_size else None  # stored weights have it under this name
        self.post_init()

    def _init_weights(self, module: nn.Module) -> None:
        super()._init_weights(module)
        if isinstance(module, ContrastiveLoss | WholeCodebook):
            init.constant_(module.log_scale, module.first_log_scale)
        if isinstance(module, WholeEuclideanCodebook):
            init.zeros_(module.prior)

    @property
    def decodings(self) -> tuple[str, ...]:
        return ("nearest", "soft", "sample") if self.objective.has_distribution else ("nearest",)

    @property
    def refines(self) -> bool:
        return self.voice is not None

    @property
    def conceals(self) -> bool:
        """Whether it has learned to conceal lost frames."""
        return self.config.voice_layers > 0

    @property
    def gain_choices(self) -> Mapping[str, tuple[float, ...]]:
        return GAIN_CHOICES if self.conceals else {}

    def _embedding_table(self, index: int) -> Tensor:
        return self.embeddings.weight.chunk(self.codebooks.count)[index]

    @torch.no_grad()
    def start_from_vectors(self) -> None:
        """Make each embedding a random linear image of its codebook's row, so that near codes start out near."""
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
        """Add the gate and the correction that fine-tuning through the decoder trains, unless they are there."""
        if self.steering is None:
            self.config.correction_size = min(CORRECTION_SIZE, self.config.latent_size)
            self.steering = Steering(self.config).to(self.device)
            self.steering.start(self.codebooks.distance)

    def add_voice(self, restored: Tensor, true: Tensor, *, width: int = 256, layers: int = 4) -> None:
        """Add a new refiner. It takes its scales from (frames, latent) examples, as restored and as they are."""
        self.config.format_version = FORMAT_VERSION
        self.config.voice_size = width
        self.config.voice_layers = layers
        self.config.check()
        self.voice = Refiner(self.config).to(self.device).train(self.training)
        self.voice.start(restored, true)

    def first_step(self, codes: Tensor, mask: Tensor) -> Tensor:
        """What the refiner reads: the (batch, frames, latent) sum of the given codebooks and one soft step."""
        steps = self.soft_steps(codes, mask, min(codes.shape[1] + 1, self.codebooks.count))
        with torch.autocast(codes.device.type, enabled=False):
            return sum((step.latent for step in steps), self.codebooks.latent(codes)).mT

    def listen(self, codes: Tensor, latent: Tensor) -> Voice:
        """Take in a prompt for `complete`: its (1, num_given, frames) codes, and the latent of all its codebooks."""
        if self.voice is None:
            raise GIRError("This model has no refiner. Give the prompt to a Resynthesizer, which needs none.")
        mask = torch.ones_like(codes[:, 0], dtype=torch.bool)
        windows = zip(codes.split(self.config.window, 2), mask.split(self.config.window, 1), strict=True)
        restored = torch.cat([self.first_step(*window) for window in windows], dim=1)
        voice, _ = self.voice.listen(restored, latent.mT, mask, codes.shape[1])
        return voice if self.conceals else version2.with_regression(voice)

    def refiner_follows(self, num_given: int, num_codebooks: int) -> bool:
        """Whether soft decoding to that total ends in the refiner, which then stands for all but its first step."""
        if self.voice is None or num_codebooks == num_given:
            return False
        return self.conceals or not version2.skips_refiner(self.config, num_given, num_codebooks)

    def _refined(self, refiner: Refiner, step: Tensor, batch: WindowBatch) -> Tensor:
        """Extend one codebook's (batch, latent, frames) prediction to all that is missing."""
        given = self.codebooks.latent(batch.codes).mT
        mask = batch.run.mask
        depths = batch.num_given * (mask if batch.lost is None else ~batch.lost)
        count = str(batch.num_given)
        if not self.conceals:
            blend = (self.config.voice_blends or {}).get(count, version2.UNBLENDED)
            return version2.missing(refiner, given, step.mT, mask, depths, batch.voice, blend).mT
        stored = (self.config.waveform_defaults or {}).get(count)
        gains = stored.get("gains") if stored and batch.gains is None else batch.gains
        return refiner.missing(given, step.mT, mask, depths, batch.voice, gains or {}).mT

    def _complete(self, batch: WindowBatch) -> Completion:
        return self._complete_softly(batch) if batch.decoding == "soft" else super()._complete(batch)

    def _retrieve(self, index: int, predicted: Tensor, batch: WindowBatch) -> Tensor:
        if batch.decoding == "sample":
            return draw(self.objective.logits(self.codebooks, index, predicted), batch.generator)
        return super()._retrieve(index, predicted, batch)

    def _soft_steps(self, batch: WindowBatch) -> Iterator[SoftStep]:
        """The expected vector goes to the decoder, and the expected embedding to the next step."""
        memory: Memory = []
        embedded = self._embed(batch.codes)
        for index in range(batch.num_given, batch.num_codebooks):
            prefix = self._aggregate(embedded, batch.run, memory)
            hidden = self._encode(prefix, batch.run)[:, 0]
            logits = self.objective.logits(self.codebooks, index, self._project(hidden))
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
        if self.voice is not None and batch.num_codebooks == batch.num_given:  # only lost frames are left to predict
            nothing = torch.zeros_like(self.codebooks.latent(batch.codes))
            no_codes = batch.codes[:, :0]
            return Completion(no_codes, self.codebooks.table(0)[no_codes], self._refined(self.voice, nothing, batch))
        steps = [(argmax(step.logits), step.vector, step.latent) for step in self._soft_steps(batch)]
        rows, vectors, latents = zip(*steps, strict=True)
        if self.voice is not None and self.refiner_follows(batch.num_given, batch.num_codebooks):
            latent = self._refined(self.voice, latents[0], batch)
        else:
            latent = torch.stack(latents).sum(0)
        return Completion(torch.stack(rows, dim=1), torch.stack(vectors, dim=1), latent)

    def soft_steps(self, codes: Tensor, mask: Tensor, num_codebooks: int) -> list[SoftStep]:
        """Decode training crops softly, with no check and no windows, and keep each step's logits for a loss."""
        run = self._pass(mask.sum(1).tolist(), mask.shape[1])
        return list(self._soft_steps(WindowBatch(codes, run, num_codebooks, "soft")))
