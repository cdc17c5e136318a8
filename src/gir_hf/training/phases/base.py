"""What a phase of training fills in."""

from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from torch import Tensor

from gir_hf.codecs.base import Codec
from gir_hf.data.corpus import Mix
from gir_hf.models.base import ResynthesisModel
from gir_hf.models.batches import Gather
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
    """A stretch of a run with its own batches and its own loss.

    A subclass gives `draw` and `loss`, and may give `needs_codec`, `prepare_model` and `trains`.
    """

    model: ResynthesisModel
    codec: Codec | None  # frozen, on the model's device; never None if it `needs_codec`
    mix: Mix
    settings: Settings
    gather: Gather  # joins every process's tensor along the batch axis, keeping gradients

    @staticmethod
    def needs_codec(settings: Settings) -> bool:
        """Whether the loss runs the codec, under these settings."""
        return False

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

    def draw_crops(self, request: BatchRequest, *, all_codebooks: bool = False) -> Crops:
        """Draw crops with the model's codebooks, or with all that the corpora store."""
        codes, mask = self.mix.draw(request.split, request.step, request.rows)
        if not all_codebooks:
            codes = codes[:, : self.model.codebooks.count]
        codes = codes * mask[:, None]
        return Crops(codes.to(self.model.device), mask.to(self.model.device))
