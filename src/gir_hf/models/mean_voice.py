"""The networks that predict a frame's missing latent with no prompt: directly, or by way of its pitch.

They read whitened (batch, frames, latent) latents, and predict errors in the refiner's units.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from gir_hf.models.configuration_gir import GIRConfig

DROPOUT = 0.1
LABELS = (4, 3)  # a frame has four instants, each with its pitch, level and voicing, as `data/pitch.py` scales them
PITCH_BANDS = (-2.6, 3.2, 24)  # the lowest centre, the highest and their number: 60 to 460 Hz
LEVEL_BANDS = (-3.0, 2.0, 6)


class Block(nn.Module):
    """A convolution along time and a feed-forward layer, which a prompt's summary may scale and shift.

    There is no attention: with it the latent's error is smaller, but the speech sounds worse.
    """

    def __init__(self, width: int, *, takes_summary: bool = False) -> None:
        super().__init__()
        self.mix = nn.Conv2d(width, width, (1, 5), padding=(0, 2), groups=width)  # in 2-D, it runs channels-last
        self.norm = nn.LayerNorm(width)
        self.modulate = nn.Linear(width, 2 * width) if takes_summary else None
        self.widen = nn.Linear(width, 2 * width)
        self.narrow = nn.Linear(2 * width, width)

    def forward(self, hidden: Tensor, mask: Tensor, summary: Tensor | None = None) -> Tensor:
        hidden = hidden * mask[..., None]
        mixed = self.norm(hidden + self.mix(hidden.mT.unsqueeze(2)).squeeze(2).mT)
        if self.modulate is not None:
            scale, shift = self.modulate(summary)[:, None].chunk(2, dim=-1)
            mixed = mixed * (1 + scale) + shift
        return hidden + F.dropout(self.narrow(F.gelu(self.widen(mixed))), DROPOUT, self.training)


class MeanVoice(nn.Module):
    """Regression, which gives the mean over all the voices that could have said this."""

    def __init__(self, config: GIRConfig, num_depths: int) -> None:
        super().__init__()
        width = config.voice_size
        self.read = nn.Linear(config.latent_size, width)
        self.num_given = nn.Embedding(num_depths, width)
        self.content_blocks = nn.ModuleList(Block(width) for _ in range(config.voice_layers))
        self.content_norm = nn.LayerNorm(width)
        self.mean = nn.Linear(width, min(width, config.latent_size))

    def content(self, whitened: Tensor, mask: Tensor, depths: Tensor) -> Tensor:
        """What is said: (batch, frames, width), before `content_norm`."""
        hidden = self.read(whitened.to(self.read.weight.dtype)) + self.num_given(depths)
        for block in self.content_blocks:
            hidden = block(hidden, mask)
        return hidden


class Pitched(NamedTuple):
    """What `PitchFirst` predicts."""

    error: Tensor
    mean: Tensor  # the error before any pitch is decided
    labels: Tensor  # (batch, frames, *LABELS)


def _in_bands(values: Tensor, bands: tuple[float, float, int]) -> Tensor:
    """How near each value lies to each band's centre. Harmonics are no smooth function of the pitch itself."""
    lowest, highest, count = bands
    place = (values[..., None] - lowest) / (highest - lowest) * (count - 1)
    return (-(place - torch.arange(count, device=values.device)).square() / 2).exp()


def _spelled_out(labels: Tensor) -> Tensor:
    pitch, level, voicing = labels.unbind(-1)
    voiced_pitch = _in_bands(pitch, PITCH_BANDS) * (voicing[..., None] + 1) / 2
    return torch.cat([voiced_pitch, _in_bands(level, LEVEL_BANDS), labels], dim=-1).flatten(-2)


class PitchFirst(nn.Module):
    """Decides each frame's pitch, level and voicing, and then corrects the mean to fit them.

    One codebook holds little of the pitch, and a mean over all possible pitches sounds rough. The correction learns
    from the true labels, so it stays sharp when it is given predicted ones.
    """

    def __init__(self, config: GIRConfig) -> None:
        super().__init__()
        width = config.voice_size
        num_instants, num_kinds = LABELS
        num_deciding = config.pitch_layers // 2
        self.trunk = MeanVoice(config, config.num_codebooks + 1)  # its own, so that a learned voice changes no other
        self.read = nn.Linear(width, width)
        self.deciding_blocks = nn.ModuleList(Block(width) for _ in range(num_deciding))
        self.deciding_norm = nn.LayerNorm(width)
        self.decide = nn.Linear(width, num_instants * num_kinds)
        self.read_labels = nn.Linear(num_instants * (PITCH_BANDS[2] + LEVEL_BANDS[2] + num_kinds), width)
        self.voicing_blocks = nn.ModuleList(Block(width) for _ in range(config.pitch_layers - num_deciding))
        self.voicing_norm = nn.LayerNorm(width)
        self.correct = nn.Linear(width, self.trunk.mean.out_features)

    @torch.no_grad()
    def start_as(self, regression: MeanVoice) -> None:
        """Start out predicting what that network does."""
        weights = regression.state_dict()
        self.trunk.load_state_dict({name: weights[name] for name in self.trunk.state_dict()})
        self.read_labels.weight.mul_(2)  # the labels then weigh about as much as the content
        self.correct.weight.zero_()
        self.correct.bias.zero_()

    def forward(self, whitened: Tensor, mask: Tensor, depths: Tensor, true_labels: Tensor | None = None) -> Pitched:
        """Where `true_labels` are absent or NaN, the predicted ones take their place."""
        content = self.trunk.content_norm(self.trunk.content(whitened, mask, depths))
        hidden = self.read(content)
        for block in self.deciding_blocks:
            hidden = block(hidden, mask)
        predicted = self.decide(self.deciding_norm(hidden)).float().unflatten(-1, LABELS)
        labels = predicted.detach()
        if true_labels is not None:
            labels = torch.where(true_labels.isnan(), labels, true_labels)
        hidden = hidden + self.read_labels(_spelled_out(labels).to(hidden.dtype))
        for block in self.voicing_blocks:
            hidden = block(hidden, mask)
        mean = self.trunk.mean(content)
        return Pitched(mean + self.correct(self.voicing_norm(hidden)), mean, predicted)
