"""The paper's model: its aggregator, its loss, its four steps and its inference loop. Our additions come last.

Schmidt-Traub, Berdoz, Lanzendörfer and Wattenhofer, "Geometric Iterative Retrieval for Neural
Audio Codec Resynthesis". Codebooks are counted from 0 here, and from 1 there.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from transformers import initialization as init

from gir_hf.core.codebooks import Codebooks, argmax, squared_distance
from gir_hf.core.errors import GIRError
from gir_hf.models.base import ResynthesisModel
from gir_hf.models.batches import Completion, WindowBatch
from gir_hf.models.configuration_gir import FORMAT_VERSION, GIRConfig, WaveformDefault
from gir_hf.models.encoder import build_deberta, run_deberta
from gir_hf.models.kernels import Pass
from gir_hf.models.objectives import (
    CosineRegression,
    Objective,
    WholeCodebook,
    WholeEuclideanCodebook,
    learned_scale,
    residual_scale,
    whitened,
)
from gir_hf.models.refiner import RefinerNetwork
from gir_hf.models.refining import TrainedRefiner, Voice
from gir_hf.models.steering import CORRECTION_SIZE, Steering
from gir_hf.models.treatment import Treatment
from gir_hf.models.version2 import Version2Refiner

FIRST_SCALE = 1 / 0.07  # CLIP's
Memory = list[Tensor]  # what an aggregator keeps of the codebooks that it has seen


class AttentionAggregator(nn.Module):
    """The paper's: causal self-attention along the codebook axis, with a residual connection."""

    def __init__(self, config: GIRConfig) -> None:
        super().__init__()
        self.heads = config.aggregator_heads
        self.position = nn.Embedding(config.num_codebooks - 1, config.hidden_size)
        self.norm = nn.LayerNorm(config.hidden_size)
        self.query_key_value = nn.Linear(config.hidden_size, 3 * config.hidden_size)
        self.output = nn.Linear(config.hidden_size, config.hidden_size)

    def forward(self, embedded: Tensor, run: Pass, memory: Memory | None = None) -> Tensor:
        """(batch, frames, k, width) -> the same shape, where position k has seen codebooks 1..k.

        With `memory`, the codebooks follow those of earlier calls, and only the newest position is returned.
        """
        num_seen = memory[0].shape[-2] if memory else 0
        hidden = embedded + self.position.weight[num_seen : num_seen + embedded.shape[2]]
        projected = run.linear(self.query_key_value)(self.norm(hidden))
        query, key, value = projected.flatten(0, 1).unflatten(-1, (3, self.heads, -1)).permute(2, 0, 3, 1, 4)
        if memory is None:
            attended = F.scaled_dot_product_attention(query, key, value, is_causal=True)
        else:
            if memory:
                key = torch.cat([memory[0], key], dim=-2)
                value = torch.cat([memory[1], value], dim=-2)
            memory[:] = [key, value]
            hidden = hidden[:, :, -1:]
            scores = (query[:, :, -1:] * key).sum(-1, keepdim=True) * key.shape[-1] ** -0.5
            attended = (scores.softmax(-2) * value).sum(-2, keepdim=True)
        return hidden + run.linear(self.output)(attended.transpose(1, 2).reshape(hidden.shape))


class AdditiveAggregator(nn.Module):
    """The ablation "Additive": a running sum, with the same learned positions."""

    def __init__(self, config: GIRConfig) -> None:
        super().__init__()
        self.position = nn.Embedding(config.num_codebooks - 1, config.hidden_size)

    def forward(self, embedded: Tensor, run: Pass, memory: Memory | None = None) -> Tensor:
        """As `AttentionAggregator.forward`."""
        if memory is None:
            return embedded.cumsum(2) + self.position.weight[: embedded.shape[2]]
        memory.extend(embedded.unbind(2))
        return torch.stack(memory, dim=2).sum(2, keepdim=True) + self.position.weight[len(memory) - 1]


class ContrastiveLoss(Objective):
    """CLIP's loss between the batch's predictions and the batch's true vectors."""

    has_distribution = True
    compares_frames = True

    def __init__(self, config: GIRConfig) -> None:
        super().__init__(config)
        self.first_log_scale = math.log(FIRST_SCALE)
        self.log_scale = nn.Parameter(torch.empty(1))

    def score(self, codebooks: Codebooks, index: int, predicted: Tensor, vectors: Tensor) -> Tensor:
        """Each prediction's similarity to each of the vectors, times a learned scale."""
        scale = learned_scale(self.log_scale[0])
        # The head is shared, while the rows of Mimi's codebooks differ twentyfold in length.
        return scale * codebooks.similarity(index, predicted * codebooks.root_mean_square(index), vectors)

    def pairs(self, codebooks: Codebooks, index: int, predicted: Tensor, codes: Tensor) -> tuple[Tensor, Tensor]:
        """The score of every frame's prediction against every frame's target, and which pairs match."""
        true_codes = codes[:, index]
        logits = self.score(codebooks, index, predicted, codebooks.table(index)[true_codes])
        return logits, true_codes[:, None] == true_codes  # a copy of the true code is a positive too

    def loss(self, codebooks: Codebooks, predictions: Tensor, codes: Tensor, mask: Tensor) -> Tensor:
        """Cross-entropy along rows and along columns, averaged, and then averaged over the codebooks."""
        predictions = predictions.transpose(1, 2)[mask]  # (frames of the whole batch, targets, dim)
        codes = codes.transpose(1, 2)[mask]
        losses = []
        for index, predicted in enumerate(predictions.unbind(1), start=1):
            logits, matches = self.pairs(codebooks, index, predicted, codes)
            positives = logits.masked_fill(~matches, -torch.inf)
            along_rows = logits.logsumexp(1) - positives.logsumexp(1)
            along_columns = logits.logsumexp(0) - positives.logsumexp(0)
            losses.append((along_rows.mean() + along_columns.mean()) / 2)
        return torch.stack(losses).mean()

    def nearest(self, codebooks: Codebooks, index: int, predicted: Tensor) -> Tensor:
        """Retrieve the codebook's row that is nearest to each prediction."""
        return codebooks.nearest(index, predicted * codebooks.root_mean_square(index))

    def logits(self, codebooks: Codebooks, index: int, predicted: Tensor) -> Tensor:
        """The score against every row. The paper needs only the best."""
        return self.score(codebooks, index, predicted, codebooks.table(index))


class Residual(ContrastiveLoss):
    """The ablation "Full-residual": the target is the sum of all the remaining codebooks, as a latent.

    The score is Euclidean, because the codec's greedy rule needs the sum's length as well as its direction.
    """

    has_distribution = False

    def __init__(self, config: GIRConfig) -> None:
        super().__init__(config)
        self.width = config.latent_size

    def pairs(self, codebooks: Codebooks, index: int, predicted: Tensor, codes: Tensor) -> tuple[Tensor, Tensor]:
        """Two frames match if all their remaining codes do."""
        remaining = codes[:, index:]
        targets = codebooks.latent(remaining[..., None], start=index)[..., 0] / residual_scale(codebooks, index)
        scale = learned_scale(self.log_scale[0])
        kinds = remaining.unique(dim=0, return_inverse=True)[1]
        return squared_distance(predicted, targets) * (-scale / self.width), kinds[:, None] == kinds

    def nearest(self, codebooks: Codebooks, index: int, predicted: Tensor) -> Tensor:
        """The first greedy step of quantising the predicted sum."""
        total = predicted.transpose(1, 2) * residual_scale(codebooks, index)
        return codebooks.quantize(total, start=index, stop=index + 1)[:, 0]


AGGREGATORS = {"attention": AttentionAggregator, "additive": AdditiveAggregator}


def objective_class(config: GIRConfig) -> type[Objective]:
    """The objective that a configuration names."""
    classes: dict[str, type[Objective]] = {
        "contrastive": ContrastiveLoss,
        "codebook": WholeCodebook if config.distance == "cosine" else WholeEuclideanCodebook,
        "cosine": CosineRegression,
        "residual": Residual,
    }
    return classes[config.objective]


class SoftStep(NamedTuple):
    """One predicted codebook, under soft decoding."""

    logits: Tensor  # (batch, frames, size)
    vector: Tensor  # (batch, frames, dim): the expected row
    latent: Tensor  # (batch, latent, frames): what it adds to the decoder's input


class GIRForCodecResynthesis(ResynthesisModel):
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
        super().__init__(config)
        # One table for each codebook, stacked: codebook k's code c is row k * size + c.
        self.embeddings = nn.Embedding(config.num_codebooks * config.codebook_size, config.hidden_size)
        self.aggregator = AGGREGATORS[config.aggregator](config)
        self.deberta = build_deberta(config)
        self.objective = objective_class(config)(config)
        self.head = nn.Linear(config.hidden_size, self.objective.width)
        self.compares_frames = self.objective.compares_frames

        # The paper's model has neither of these.
        self.steering = Steering(config) if config.correction_size else None
        network = Version2Refiner if config.format_version == 2 else RefinerNetwork
        self.voice = network(config) if config.voice_size else None  # stored weights have the refiner under this name
        self.post_init()

    def _init_weights(self, module: nn.Module) -> None:
        super()._init_weights(module)
        if isinstance(module, ContrastiveLoss | WholeCodebook):
            init.constant_(module.log_scale, module.first_log_scale)
        if isinstance(module, WholeEuclideanCodebook):
            init.zeros_(module.prior)

    # The paper's method

    def _embed(self, codes: Tensor, first_index: int = 0) -> Tensor:
        """Step 1. Each codebook has its own table: (batch, k, frames) -> (batch, frames, k, width)."""
        indices = torch.arange(first_index, first_index + codes.shape[1], device=codes.device)
        return self.embeddings(codes.transpose(1, 2) + indices * self.codebooks.size)

    def _aggregate(self, embedded: Tensor, run: Pass, memory: Memory | None = None) -> Tensor:
        """Step 2. Within each frame, position k attends to codebooks 0..k, and so sums up that prefix."""
        return self.aggregator(embedded, run, memory)

    def _encode(self, prefixes: Tensor, run: Pass, states: list[Tensor] | None = None) -> Tensor:
        """Step 3. DeBERTa runs along time for each prefix: (batch, frames, k, width) -> (batch, k, frames, width)."""
        num_prefixes = prefixes.shape[2]
        as_one_batch = prefixes.transpose(1, 2).flatten(0, 1)
        hidden = run_deberta(self.deberta, as_one_batch, run.repeated(num_prefixes), states)
        return hidden.unflatten(0, (-1, num_prefixes))

    def _project(self, hidden: Tensor) -> Tensor:
        """Step 4. One head, shared by all codebooks, turns prefix 0..k into a vector for codebook k + 1."""
        return self.head(hidden).float()

    def _predict(self, codes: Tensor, run: Pass, states: list[Tensor] | None = None) -> Tensor:
        """Training: from the true codes, one pass predicts the codebook after each prefix."""
        prefixes = self._aggregate(self._embed(codes[:, : self.codebooks.count - 1]), run)
        return self._project(self._encode(prefixes, run, states))

    def _loss(self, predictions: Tensor, codes: Tensor, mask: Tensor) -> Tensor:
        return self.objective.loss(self.codebooks, predictions, codes, mask)

    def _complete(self, batch: WindowBatch) -> Completion:
        """Inference: predict, retrieve the nearest row, append it. Only the newest prefix is encoded."""
        if batch.decoding == "soft":
            return self._complete_softly(batch)
        memory: Memory = []
        embedded = self._embed(batch.codes)
        rows = []
        for index in range(batch.num_given, batch.num_codebooks):
            prefix = self._aggregate(embedded, batch.run, memory)
            predicted = self._project(self._encode(prefix, batch.run)[:, 0])
            if batch.decoding == "nearest":
                codes = self.objective.nearest(self.codebooks, index, predicted)
            else:
                codes = batch.draw(self.objective.logits(self.codebooks, index, predicted))
            embedded = self._embed(codes[:, None], index)
            rows.append(codes)
        return self._completion_of(torch.stack(rows, dim=1), batch.num_given)

    # Our additions: soft decoding, a better start, and the refiner

    @property
    def decodings(self) -> tuple[str, ...]:
        return ("nearest", "soft", "sample") if self.objective.has_distribution else ("nearest",)

    def _embedding_table(self, index: int) -> Tensor:
        return self.embeddings.weight.chunk(self.codebooks.count)[index]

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
        steps = [(argmax(step.logits), step.vector, step.latent) for step in self._soft_steps(batch)]
        rows, vectors, latents = zip(*steps, strict=True)
        return Completion(torch.stack(rows, dim=1), torch.stack(vectors, dim=1), torch.stack(latents).sum(0))

    def soft_steps(self, codes: Tensor, mask: Tensor, num_codebooks: int) -> list[SoftStep]:
        """Decode training crops softly, with no check and no windows, and keep each step's logits for a loss."""
        run = self._pass(mask.sum(1).tolist(), mask.shape[1])
        return list(self._soft_steps(WindowBatch(codes, run, num_codebooks, "soft")))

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
        self.voice = RefinerNetwork(self.config).to(self.device).train(self.training)
        self.voice.start(restored, true)

    @property
    def refiner(self) -> TrainedRefiner | None:
        return self.voice

    def listen(self, codes: Tensor, latent: Tensor) -> Voice:
        """Take in a prompt for `complete`: its (1, num_given, frames) codes, and the latent of all its codebooks."""
        if self.refiner is None:
            raise GIRError("This model has no refiner. Give the prompt to a Resynthesizer, which needs none.")
        choice = WaveformDefault(decoding="soft", num_codebooks=self.codebooks.count)
        return Treatment(self, self.codebooks, codes.shape[1], choice, self.refiner).listen(codes, latent)
