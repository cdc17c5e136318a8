"""The paper's training: the model's own loss, given the true codes."""

from torch import Tensor

from gir_hf.training.phases.base import BatchRequest, Crops, Phase


class TokenPhase(Phase[Crops]):
    """Predict every codebook from the true ones before it. No codec is needed."""

    def draw(self, request: BatchRequest) -> Crops:
        """Draw random crops."""
        return self.draw_crops(request)

    def loss(self, batch: Crops) -> Tensor:
        """The loss of the model's `forward`."""
        loss: Tensor = self.model(batch.codes, batch.mask, gather=self.gather).loss
        return loss
