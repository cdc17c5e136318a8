"""The layers that fine-tuning through the decoder adds to soft decoding."""

from torch import Tensor, nn

from gir_hf.core.codebooks import Codebooks
from gir_hf.models.configuration_gir import GIRConfig

CORRECTION_SIZE = 64


class Steering(nn.Module):
    """What training through the decoder adds to each soft step: a gate on its vector, and a correction.

    The expected vector alone cannot say "add nothing", since the codebook's mean and bias always come
    with it, nor move the latent outside that codebook's few dimensions.
    """

    def __init__(self, config: GIRConfig) -> None:
        super().__init__()
        self.read = nn.Linear(config.hidden_size, 1 + config.correction_size)
        self.correct = nn.Linear(config.correction_size, config.latent_size, bias=False)

    def start(self, distance: str) -> None:
        """Draw the weights that fine-tuning starts from, for a codec of that distance."""
        nn.init.normal_(self.read.weight, std=0.02)
        nn.init.zeros_(self.read.bias)
        nn.init.normal_(self.correct.weight, std=0.02)
        if distance == "euclidean":  # there the expected vector is a good guess as it is
            nn.init.constant_(self.read.bias[:1], 3.0)
            nn.init.zeros_(self.correct.weight)

    def forward(self, latent: Tensor, hidden: Tensor, codebooks: Codebooks) -> Tensor:
        """Steer one codebook's (..., latent) part of the decoder's input by the encoder's (..., width) state."""

        def typical_entry() -> Tensor:
            return codebooks.project(1, codebooks.table(1)).square().mean().sqrt()

        unit = codebooks.cached("steering unit", typical_entry)  # codecs' latents differ in scale
        controls = self.read(hidden)
        gate = controls[..., :1].float().sigmoid()
        return gate * latent + unit * self.correct(controls[..., 1:]).float()
