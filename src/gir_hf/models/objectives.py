"""What an objective is, and those that are not contrastive: the paper's ablation, and ours."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from gir_hf.core.codebooks import Codebooks
from gir_hf.models.batches import masked_mean
from gir_hf.models.configuration_gir import GIRConfig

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


def cosine_loss(codebooks: Codebooks, predictions: Tensor, codes: Tensor) -> Tensor:
    """One minus the cosine to the true vector, for each target and frame."""
    true_vectors = [codebooks.table(index)[codes[:, index]] for index in range(1, codebooks.count)]
    return 1 - F.cosine_similarity(predictions, torch.stack(true_vectors, dim=1), dim=-1)


def nearest_direction(codebooks: Codebooks, index: int, predicted: Tensor) -> Tensor:
    """A cosine loss teaches no length, so the search must ignore it, even in a Euclidean codebook."""
    return (predicted @ F.normalize(codebooks.table(index), dim=-1).T).argmax(-1)


def residual_scale(codebooks: Codebooks, start: int) -> Tensor:
    """The typical entry of the sum of the codebooks from `start` on, so that a head can work at unit scale."""

    def compute() -> Tensor:
        indices = range(start, codebooks.count)
        powers = [codebooks.project(index, codebooks.table(index)).square().mean() for index in indices]
        return torch.stack(powers).sum().sqrt()

    return codebooks.cached(("residual scale", start), compute)


def whitened(table: Tensor) -> Tensor:
    """A codebook's centred rows, with their strongest quarter of directions evened out to about unit variance.

    Four directions hold nine tenths of the variance of Mimi's second codebook, and would drown the others.
    """
    size, dim = table.shape
    rows = table.cpu().double() - table.mean(0).cpu()  # on the CPU, since Apple's GPUs have no float64
    variances, directions = torch.linalg.eigh(rows.T @ rows / size)
    floor = variances[-1 - dim // 4].clamp(min=1e-6 * variances[-1]) + 1e-30
    return (rows @ (directions * (variances + floor).rsqrt()) @ directions.T).float().to(table.device)


class CosineRegression(Objective):
    """The ablation "No-contrastive"."""

    def loss(self, codebooks: Codebooks, predictions: Tensor, codes: Tensor, mask: Tensor) -> Tensor:
        """One minus the cosine to the true vector."""
        return masked_mean(cosine_loss(codebooks, predictions, codes), mask)

    def nearest(self, codebooks: Codebooks, index: int, predicted: Tensor) -> Tensor:
        """The row of the nearest direction."""
        return nearest_direction(codebooks, index, predicted)


class WholeCodebook(Objective):
    """Ours: every other row of the codebook is a negative, and each codebook has its own scale.

    The prediction's length multiplies that scale, so the model can say, frame by frame, how sure it is.
    The nearest row does not depend on the length.
    """

    has_distribution = True

    def __init__(self, config: GIRConfig) -> None:
        super().__init__(config)
        self.first_log_scale = 0.0
        self.log_scale = nn.Parameter(torch.empty(config.num_codebooks - 1))

    def _scale(self, index: int) -> Tensor:
        return learned_scale(self.log_scale[index - 1])

    def logits(self, codebooks: Codebooks, index: int, predicted: Tensor) -> Tensor:
        """The scaled dot product with each row's direction."""
        return (self._scale(index) * predicted) @ F.normalize(codebooks.table(index), dim=-1).T

    def loss(self, codebooks: Codebooks, predictions: Tensor, codes: Tensor, mask: Tensor) -> Tensor:
        """Cross-entropy over each whole codebook."""
        losses = []
        for index, predicted in enumerate(predictions.unbind(1), start=1):
            logits = self.logits(codebooks, index, predicted).flatten(0, 1)
            losses.append(F.cross_entropy(logits, codes[:, index].flatten(), reduction="none").view_as(mask))
        return masked_mean(torch.stack(losses, dim=1), mask)

    def nearest(self, codebooks: Codebooks, index: int, predicted: Tensor) -> Tensor:
        """The row of the highest cosine."""
        return codebooks.nearest(index, predicted * codebooks.root_mean_square(index))


class WholeEuclideanCodebook(WholeCodebook):
    """Scores each row by its whitened vector, its length and a learned prior.

    A plain distance ties the pull toward short rows to how sure the model is, and trains far more slowly.
    """

    PRIOR_GAIN = 10  # a prior moves by whole nats, and a weight by about its learning rate a step

    def __init__(self, config: GIRConfig) -> None:
        super().__init__(config)
        self.first_log_scale = math.log(4 * config.codebook_dim**-0.5)
        self.width += 2  # for the two measures of a row's length
        self.prior = nn.Parameter(torch.empty((config.num_codebooks - 1) * config.codebook_size))

    @staticmethod
    def _keys(codebooks: Codebooks, index: int) -> Tensor:
        def compute() -> Tensor:
            table = codebooks.table(index)
            lengths = table.square().mean(1, keepdim=True) / codebooks.root_mean_square(index).square()
            return torch.cat([whitened(table), 4 * lengths, 4 * (lengths + 1e-2).log()], dim=1)

        return codebooks.cached(("keys", index), compute)

    def logits(self, codebooks: Codebooks, index: int, predicted: Tensor) -> Tensor:
        """The scaled dot product with each row's key, plus its prior."""
        prior = self.PRIOR_GAIN * self.prior.view(-1, codebooks.size)[index - 1].float()
        return F.linear(self._scale(index) * predicted, self._keys(codebooks, index), prior)

    def nearest(self, codebooks: Codebooks, index: int, predicted: Tensor) -> Tensor:
        """The row nearest to the expected vector."""
        expected = self.logits(codebooks, index, predicted).softmax(-1) @ codebooks.table(index)
        return codebooks.nearest(index, expected)
