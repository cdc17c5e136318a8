"""Fine-tuning through the frozen decoder: restore a crop, play it, and compare the sound."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from gir_hf.training.losses import decoder_loss, soft_decoding_model
from gir_hf.training.phases.base import BatchRequest, Crops, Phase
from gir_hf.training.settings import Settings


class DecoderBatch(NamedTuple):
    """Crops, and how many of their codebooks the model is given."""

    crops: Crops
    num_given: int


class DecoderPhase(Phase[DecoderBatch]):
    """Train soft decoding on what it sounds like."""

    @staticmethod
    def needs_codec(settings: Settings) -> bool:
        """Always."""
        return True

    def prepare_model(self) -> None:
        """Add the gate and the correction that soft decoding learns here."""
        soft_decoding_model(self.model).add_steering()

    def draw(self, request: BatchRequest) -> DecoderBatch:
        """Draw crops and a count to give. Low counts come most often, since they gain the most."""
        counts = np.arange(1, self.model.codebooks.count)
        odds = counts**-self.settings.decoder_focus
        num_given = request.rng.choice(counts, p=odds / odds.sum())
        return DecoderBatch(self.draw_crops(request), int(num_given))

    def loss(self, batch: DecoderBatch) -> Tensor:
        """The loss through the decoder."""
        assert self.codec is not None
        settings = self.settings
        return decoder_loss(
            self.model,
            self.codec,
            batch.crops.codes,
            batch.crops.mask,
            num_given=batch.num_given,
            num_codebooks=min(batch.num_given + settings.decoder_depth, self.model.codebooks.count),
            distance=settings.decoder_loss,
            token_weight=settings.decoder_token_weight,
            decoded_frames=settings.decoder_frames,
            overshoot=settings.decoder_overshoot,
            gather=self.gather,
        )
