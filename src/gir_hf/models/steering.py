"""What soft decoding gains when it is fine-tuned through the decoder."""

from torch import Tensor, nn

from gir_hf.core.codebooks import Codebooks
from gir_hf.models.configuration import GIRConfig

CORRECTION_SIZE = 64


class Steering(nn.Module):
    """A gate on the expected vector, and a correction to the latent, both read from the encoder for each frame.

    The expected vector alone cannot say "add nothing", since the codebook's mean and bias always come with it, nor
    move the latent outside that codebook's few dimensions. Token output never uses this.
    """

    def __init__(self, config: GIRConfig) -> None:
        super().__init__()
        self.read = nn.Linear(config.hidden_size, 1 + config.correction_size)
        self.correct = nn.Linear(config.correction_size, config.latent_size, bias=False)

    def forward(self, latent: Tensor, controls: Tensor, codebooks: Codebooks) -> Tensor:
        # Codecs' latents differ in scale.
        unit = codebooks.derived("unit", lambda: codebooks.project(1, codebooks.table(1)).square().mean().sqrt())
        return controls[..., :1].sigmoid() * latent + unit * self.correct(
            controls[..., 1:].to(self.correct.weight.dtype)
        )
