"""What a phase of training fills in, and the two phases that train the model beneath the refiner."""

from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from torch import Tensor

from gir_hf.codecs.base import Codec
from gir_hf.data.corpus import Mix
from gir_hf.models.base import ResynthesisModel
from gir_hf.models.batches import Gather
from gir_hf.training.losses import decoder_loss, soft_decoding_model
from gir_hf.training.settings import Settings

BatchT = TypeVar("BatchT")


class BatchRequest(NamedTuple):
    """Which batch to draw. A batch must follow from this and the seed, so that a run resumes exactly."""

    split: str  # train or validation
    step: int
    rows: range  # this process's rows of the step's batches
    rng: np.random.Generator  # the same in every process, for choices about the whole batch


class Crops(NamedTuple):
    """Random crops of the corpora, on the model's device."""

    codes: Tensor  # (batch, codebooks, frames), with 0 in the padding
    mask: Tensor  # (batch, frames), true for real frames


@dataclass
class Phase(Generic[BatchT]):
    """A stretch of a run with its own batches and its own loss. A subclass must give `draw` and `loss`."""

    model: ResynthesisModel
    codec: Codec | None  # frozen, on the model's device; never None if it `needs_codec`
    mix: Mix
    settings: Settings
    gather: Gather  # joins every process's tensor along the batch axis, keeping gradients

    @staticmethod
    def needs_codec(settings: Settings) -> bool:
        """Whether the loss runs the codec, under these settings."""
        return False

    @property
    def batch_size(self) -> int:
        """The crops in one of its batches, over all processes."""
        return self.settings.batch_size

    def prepare_model(self) -> None:
        """Add the modules that this phase trains, or raise `GIRError` if the model cannot take it.

        Called before the run's first step, with torch seeded. It is called again on the model of
        a resumed run, which has those modules already.
        """

    def trains(self, parameter_name: str) -> bool:
        """Whether this phase updates that parameter. One that its loss does not use stays as it is."""
        return True

    def draw(self, request: BatchRequest) -> BatchT:
        """Draw this process's part of a batch, on the model's device."""
        raise NotImplementedError

    def loss(self, batch: BatchT) -> Tensor:
        """The mean loss over every process's part of the batch. It runs under the run's autocast."""
        raise NotImplementedError

    def draw_crops(self, request: BatchRequest) -> Crops:
        """Draw random crops with the model's codebooks."""
        codes, mask = self.mix.draw(request.split, request.step, request.rows)
        codes = codes[:, : self.model.codebooks.count] * mask[:, None]
        return Crops(codes.to(self.model.device), mask.to(self.model.device))


class TokenPhase(Phase[Crops]):
    """The paper's training: predict every codebook from the true ones before it."""

    def draw(self, request: BatchRequest) -> Crops:
        return self.draw_crops(request)

    def loss(self, batch: Crops) -> Tensor:
        return self.model(batch.codes, batch.mask, gather=self.gather).loss


class DecoderPhase(Phase[tuple[Crops, int]]):
    """Fine-tuning through the frozen decoder: restore a crop softly, play it, and compare the sound."""

    @staticmethod
    def needs_codec(settings: Settings) -> bool:
        return True

    @property
    def batch_size(self) -> int:
        return self.settings.decoder_batch_size or self.settings.batch_size

    def prepare_model(self) -> None:
        soft_decoding_model(self.model).add_steering()

    def draw(self, request: BatchRequest) -> tuple[Crops, int]:
        """Draw crops, and how many codebooks to give. Low counts come most often, since they gain the most."""
        counts = np.arange(1, self.model.codebooks.count)
        odds = counts**-self.settings.decoder_focus
        return self.draw_crops(request), int(request.rng.choice(counts, p=odds / odds.sum()))

    def loss(self, batch: tuple[Crops, int]) -> Tensor:
        assert self.codec is not None
        crops, num_given = batch
        settings = self.settings
        return decoder_loss(
            self.model,
            self.codec,
            crops.codes,
            crops.mask,
            num_given=num_given,
            num_codebooks=min(num_given + settings.decoder_depth, self.model.codebooks.count),
            distance=settings.decoder_loss,
            token_weight=settings.decoder_token_weight,
            decoded_frames=settings.decoder_frames,
            overshoot=settings.decoder_overshoot,
            gather=self.gather,
        )
