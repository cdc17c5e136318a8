"""The paper's method, and nothing else: its loss, its four steps and its inference loop.

Schmidt-Traub, Berdoz, Lanzendörfer and Wattenhofer, "Geometric Iterative Retrieval for Neural
Audio Codec Resynthesis". Codebooks are counted from 0 here, and from 1 there.
"""

import math

import torch
from torch import Tensor, nn

from gir_hf.core.codebooks import Codebooks
from gir_hf.models.aggregator import Memory
from gir_hf.models.base import ResynthesisModel
from gir_hf.models.batches import Completion, WindowBatch
from gir_hf.models.configuration import GIRConfig
from gir_hf.models.encoder import build_deberta, run_deberta
from gir_hf.models.kernels import Pass

FIRST_SCALE = 1 / 0.07  # CLIP's
HIGHEST_SCALE = 100.0


def learned_scale(log_scale: Tensor) -> Tensor:
    """The factor on a score, learned as its logarithm and capped as in CLIP."""
    return log_scale.float().exp().clamp(max=HIGHEST_SCALE)


class Objective(nn.Module):
    """What the head is trained to predict, and how a prediction becomes a code. `index` is a codebook."""

    has_distribution = False  # whether it gives `logits`, which soft decoding and sampling need
    compares_frames = False  # whether a frame's loss depends on the rest of the batch

    def __init__(self, config: GIRConfig) -> None:
        super().__init__()
        self.width = config.codebook_dim  # of a prediction

    def loss(self, codebooks: Codebooks, predictions: Tensor, codes: Tensor, mask: Tensor) -> Tensor:
        """The loss of (batch, codebooks - 1, frames, width) predictions, whose row k is for codebook k + 1."""
        raise NotImplementedError

    def nearest(self, codebooks: Codebooks, index: int, predicted: Tensor) -> Tensor:
        """(batch, frames, width) predictions -> (batch, frames) codes."""
        raise NotImplementedError

    def logits(self, codebooks: Codebooks, index: int, predicted: Tensor) -> Tensor:
        """(..., width) predictions -> (..., size) logits over the codebook's rows."""
        raise NotImplementedError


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


class IterativeRetrieval(ResynthesisModel):
    """Predicts each next codebook's vector from all the earlier codebooks, over a window of frames.

    The paper's parts are `AttentionAggregator` and `ContrastiveLoss`, and its ablations swap one of them.
    """

    config: GIRConfig

    def __init__(self, config: GIRConfig, aggregator: type[nn.Module], objective: type[Objective]) -> None:
        super().__init__(config)
        # One table for each codebook, stacked: codebook k's code c is row k * size + c.
        self.embeddings = nn.Embedding(config.num_codebooks * config.codebook_size, config.hidden_size)
        self.aggregator = aggregator(config)
        self.deberta = build_deberta(config)
        self.objective = objective(config)
        self.head = nn.Linear(config.hidden_size, self.objective.width)
        self.compares_frames = self.objective.compares_frames

    def _embed(self, codes: Tensor, first_index: int = 0) -> Tensor:
        """Step 1. Each codebook has its own table: (batch, k, frames) -> (batch, frames, k, width)."""
        indices = torch.arange(first_index, first_index + codes.shape[1], device=codes.device)
        return self.embeddings(codes.transpose(1, 2) + indices * self.codebooks.size)

    def _aggregate(self, embedded: Tensor, run: Pass, memory: Memory | None = None) -> Tensor:
        """Step 2. Within each frame, position k attends to codebooks 0..k, and so sums up that prefix."""
        return self.aggregator(embedded, run, memory)

    def _encode(self, prefixes: Tensor, run: Pass) -> Tensor:
        """Step 3. DeBERTa runs along time for each prefix: (batch, frames, k, width) -> (batch, k, frames, width)."""
        num_prefixes = prefixes.shape[2]
        as_one_batch = prefixes.transpose(1, 2).flatten(0, 1)
        hidden = run_deberta(self.deberta, as_one_batch, run.repeated(num_prefixes))
        return hidden.unflatten(0, (-1, num_prefixes))

    def _project(self, hidden: Tensor) -> Tensor:
        """Step 4. One head, shared by all codebooks, turns prefix 0..k into a vector for codebook k + 1."""
        return self.head(hidden).float()

    def _predict(self, codes: Tensor, run: Pass) -> Tensor:
        """Training: from the true codes, one pass predicts every codebook after the first."""
        prefixes = self._aggregate(self._embed(codes[:, :-1]), run)
        return self._project(self._encode(prefixes, run))

    def _loss(self, predictions: Tensor, codes: Tensor, mask: Tensor) -> Tensor:
        return self.objective.loss(self.codebooks, predictions, codes, mask)

    def _retrieve(self, index: int, predicted: Tensor, batch: WindowBatch) -> Tensor:
        """The code of the row of codebook `index` that is nearest to each prediction."""
        return self.objective.nearest(self.codebooks, index, predicted)

    def _complete(self, batch: WindowBatch) -> Completion:
        """Inference: predict, retrieve the nearest row, append it. Only the newest prefix is encoded."""
        memory: Memory = []
        embedded = self._embed(batch.codes)
        rows = []
        for index in range(batch.num_given, batch.num_codebooks):
            prefix = self._aggregate(embedded, batch.run, memory)
            predicted = self._project(self._encode(prefix, batch.run)[:, 0])
            codes = self._retrieve(index, predicted, batch)
            embedded = self._embed(codes[:, None], index)
            rows.append(codes)
        return self._completion_of(torch.stack(rows, dim=1), batch.num_given)
