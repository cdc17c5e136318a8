"""What GIR's head is trained to predict, and how a prediction becomes a code.

`predictions` are (batch, codebooks - 1, frames, width), and row k is for codebook k + 1, counted from 0.
"""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from gir_hf.core.codebooks import Codebooks, squared_distance
from gir_hf.models.base import Gather, masked_mean
from gir_hf.models.configuration import GIRConfig

CLIP_SCALE, MAX_SCALE = 1 / 0.07, 100.0


def clip_loss(logits: Tensor, same: Tensor) -> Tensor:
    """Cross-entropy along rows and columns, averaged. Every pair marked `same` counts as the right answer."""
    positives = logits.masked_fill(~same, -torch.inf)
    rows, columns = (logits.logsumexp(axis) - positives.logsumexp(axis) for axis in (1, 0))
    return (rows.mean() + columns.mean()) / 2


def cosine_loss(codebooks: Codebooks, predictions: Tensor, codes: Tensor) -> Tensor:
    """One minus the cosine to the true vector, for each target and frame."""
    true = torch.stack([codebooks.table(index)[codes[:, index]] for index in range(1, codebooks.count)], dim=1)
    return 1 - F.cosine_similarity(predictions, true, dim=-1)


def nearest_direction(codebooks: Codebooks, index: int, prediction: Tensor) -> Tensor:
    """A cosine loss teaches no length, so the search must ignore it, even in a Euclidean codebook."""
    return (prediction @ F.normalize(codebooks.table(index), dim=-1).T).argmax(-1)


class Objective(nn.Module):
    """Cosine regression, the simplest objective."""

    has_distribution = False

    def __init__(self, config: GIRConfig) -> None:
        super().__init__()
        self.width = config.codebook_dim

    def loss(self, codebooks: Codebooks, predictions: Tensor, codes: Tensor, mask: Tensor, gather: Gather) -> Tensor:
        return masked_mean(cosine_loss(codebooks, predictions, codes), mask, gather)

    def nearest(self, codebooks: Codebooks, index: int, prediction: Tensor) -> Tensor:
        return nearest_direction(codebooks, index, prediction)

    def logits(self, codebooks: Codebooks, index: int, prediction: Tensor) -> Tensor:
        raise NotImplementedError


class Contrastive(Objective):
    """The paper's: CLIP's loss between the batch's predictions and the batch's true vectors."""

    has_distribution = True

    def __init__(self, config: GIRConfig, scales: int = 1, start: float = CLIP_SCALE) -> None:
        super().__init__(config)
        self.start = math.log(start)
        self.log_scale = nn.Parameter(torch.empty(scales))

    def scale(self, index: int) -> Tensor:
        return self.log_scale[(index - 1) % len(self.log_scale)].float().exp().clamp(max=MAX_SCALE)

    def _score(self, codebooks: Codebooks, index: int, prediction: Tensor, keys: Tensor) -> Tensor:
        # The head is shared, while the rows of Mimi's codebooks differ twentyfold in length.
        return self.scale(index) * codebooks.similarity(index, prediction * codebooks.root_mean_square(index), keys)

    def _pairs(self, codebooks: Codebooks, index: int, prediction: Tensor, codes: Tensor) -> tuple[Tensor, Tensor]:
        true = codes[:, index]
        return self._score(codebooks, index, prediction, codebooks.table(index)[true]), true[:, None] == true

    def loss(self, codebooks: Codebooks, predictions: Tensor, codes: Tensor, mask: Tensor, gather: Gather) -> Tensor:
        real = gather(mask)
        predictions, codes = gather(predictions).transpose(1, 2)[real], gather(codes).transpose(1, 2)[real]
        pairs = (self._pairs(codebooks, index, row, codes) for index, row in enumerate(predictions.unbind(1), 1))
        return torch.stack([clip_loss(*pair) for pair in pairs]).mean()

    def logits(self, codebooks: Codebooks, index: int, prediction: Tensor) -> Tensor:
        return self._score(codebooks, index, prediction, codebooks.table(index))

    def nearest(self, codebooks: Codebooks, index: int, prediction: Tensor) -> Tensor:
        return codebooks.nearest(index, prediction * codebooks.root_mean_square(index))


class WholeCodebook(Contrastive):
    """Every other row of the codebook is a negative, and each codebook has its own scale.

    The prediction's length multiplies that scale, so the model can say, frame by frame, how sure it is.
    The nearest row does not depend on the length.
    """

    def __init__(self, config: GIRConfig, start: float = 1.0) -> None:
        super().__init__(config, config.num_codebooks - 1, start)

    def logits(self, codebooks: Codebooks, index: int, prediction: Tensor) -> Tensor:
        return (self.scale(index) * prediction) @ F.normalize(codebooks.table(index), dim=-1).T

    def loss(self, codebooks: Codebooks, predictions: Tensor, codes: Tensor, mask: Tensor, gather: Gather) -> Tensor:
        losses = [
            F.cross_entropy(self.logits(codebooks, k, row).flatten(0, 1), codes[:, k].flatten(), reduction="none")
            for k, row in enumerate(predictions.unbind(1), 1)
        ]
        return masked_mean(torch.stack([loss.view_as(mask) for loss in losses], dim=1), mask, gather)


class WholeEuclideanCodebook(WholeCodebook):
    """Scores each row by its whitened vector, its length and a learned prior, and retrieves by the expected vector.

    A plain distance ties the pull toward short rows to how sure the model is, and trains far more slowly.
    """

    PRIOR_GAIN = 10  # a prior moves by whole nats, and a weight by about its learning rate a step

    def __init__(self, config: GIRConfig) -> None:
        super().__init__(config, 4 * config.codebook_dim**-0.5)
        self.width += 2
        self.prior = nn.Parameter(torch.empty((config.num_codebooks - 1) * config.codebook_size))

    @staticmethod
    def keys(codebooks: Codebooks, index: int) -> Tensor:
        def compute() -> Tensor:
            lengths = codebooks.table(index).square().mean(1, keepdim=True) / codebooks.root_mean_square(index).square()
            return torch.cat([codebooks.whitened(index), 4 * lengths, 4 * (lengths + 1e-2).log()], dim=1)

        return codebooks.derived(("keys", index), compute)

    def logits(self, codebooks: Codebooks, index: int, prediction: Tensor) -> Tensor:
        prior = self.PRIOR_GAIN * self.prior.view(-1, codebooks.size)[index - 1].float()
        return F.linear(self.scale(index) * prediction, self.keys(codebooks, index), prior)

    def nearest(self, codebooks: Codebooks, index: int, prediction: Tensor) -> Tensor:
        return codebooks.nearest(index, self.logits(codebooks, index, prediction).softmax(-1) @ codebooks.table(index))


def residual_scale(codebooks: Codebooks, start: int) -> Tensor:
    """The typical entry of the sum of codebooks start..D, so that a head can predict it at unit scale."""
    parts = [codebooks.project(k, codebooks.table(k)).square().mean() for k in range(start, codebooks.count)]
    return torch.stack(parts).sum().sqrt()


class Residual(Contrastive):
    """The contrastive loss against the sum of all the remaining codebooks, in the decoder's latent space.

    The score is Euclidean, because the codec's greedy rule needs the sum's length as well as its direction.
    """

    has_distribution = False

    def __init__(self, config: GIRConfig) -> None:
        super().__init__(config)
        self.width = config.latent_size

    def _pairs(self, codebooks: Codebooks, index: int, prediction: Tensor, codes: Tensor) -> tuple[Tensor, Tensor]:
        true = codebooks.latent(codes[:, index:, None], start=index)[..., 0] / residual_scale(codebooks, index)
        kind = codes[:, index:].unique(dim=0, return_inverse=True)[1]
        return squared_distance(prediction, true) * (-self.scale(index) / self.width), kind[:, None] == kind

    def nearest(self, codebooks: Codebooks, index: int, prediction: Tensor) -> Tensor:
        total = prediction.transpose(1, 2) * residual_scale(codebooks, index)
        return codebooks.quantize(total, start=index, stop=index + 1)[:, 0]


def build_objective(config: GIRConfig) -> Objective:
    whole = WholeCodebook if config.distance == "cosine" else WholeEuclideanCodebook
    kinds = {"contrastive": Contrastive, "codebook": whole, "cosine": Objective, "residual": Residual}
    return kinds[config.objective](config)
