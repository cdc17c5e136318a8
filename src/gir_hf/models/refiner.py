"""All that happens after the paper's model.

`Refiner` reads the latent of the given codebooks and one softly predicted one, and predicts all that is still missing:

1. With no prompt, the mean of the rest of the latent. For a lost frame, that is the whole frame.
2. A prompt shows how this speaker differs from that mean. Kernel ridge regression, on learned
   features, carries the difference over to the clip.
3. A mean of many voices sounds like nobody. So each frame also gets some of the detail of the
   prompt's frame that is nearest to it. That sounds rough, and as much more of the mean smooths it.

A model without a refiner takes a prompt by `PromptRegression`, which is step 2 with nothing learned.
Latents here are (batch, frames, latent), and masks (batch, frames).
"""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from gir_hf.core.codebooks import Codebooks, squared_distance
from gir_hf.models.configuration import GIRConfig

# What `gir calibrate` tries for each count of given codebooks. The first value of each is the neutral one.
GAIN_CHOICES = {
    "gain": (1.0, 0.5, 1.3),  # on what is predicted with no prompt
    "copy_weight": (0.0, 0.25, 0.4),  # on the detail of the prompt's nearest frame; more than this costs words
}
NEIGHBOUR_WEIGHT = 0.3  # how much a copied frame's neighbours must fit too
NUM_KERNELS = 4
KEY_SIZE = 32
KEY_GAIN = 0.2  # new keys then lie at distances where the kernel is neither flat nor a spike
RIDGE_GAIN = 3.0  # lets the ridge move by a factor of ten within a short run
DROPOUT = 0.1
CORRECTION_SIZE = 64


def _kernel(queries: Tensor, keys: Tensor, bandwidth: Tensor | float = 1.0) -> Tensor:
    return (-squared_distance(queries, keys).clamp(min=0) / bandwidth).exp()


class PromptRegression(NamedTuple):
    """Gives each restored frame the errors of the prompt's frames that resemble it."""

    keys: Tensor  # (prompt frames, latent)
    values: Tensor  # (prompt frames, latent)
    bandwidth: Tensor

    @classmethod
    def fit(cls, restored: Tensor, true: Tensor, ridge: float) -> "PromptRegression":
        """From a prompt's restored and true latents, both (frames, latent)."""
        distances = squared_distance(restored, restored).clamp(min=0)
        bandwidth = distances.median().clamp(min=1e-6 * restored.square().sum(1).mean()) + 1e-20
        kernel = (-distances / bandwidth).exp()
        kernel.diagonal().add_(ridge)
        values = torch.linalg.solve(kernel.cpu(), (true - restored).cpu())
        return cls(restored, values.to(restored.device), bandwidth)

    def correction(self, restored: Tensor) -> Tensor:
        """What to add to a latent. Each frame's depends on that frame alone."""
        return _kernel(restored, self.keys, self.bandwidth) @ self.values


class Voice(NamedTuple):
    """What a refiner has taken from a prompt. A batch of one serves any number of clips."""

    keys: Tensor  # (batch, kernels, frames, key size)
    values: Tensor  # (batch, kernels, frames, directions): the solved regression
    summary: Tensor  # (batch, width)
    true: Tensor  # the prompt's own latent
    detail: Tensor  # what a restoration without the prompt misses of that
    regression: PromptRegression | None = None  # only for checkpoints of version 2


class _Block(nn.Module):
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


def _strongest_directions(vectors: Tensor) -> tuple[Tensor, Tensor]:
    """The power along each principal direction, in falling order, and the directions as columns."""
    rows = vectors.cpu().double()
    powers, directions = torch.linalg.eigh(rows.T @ rows / len(rows))
    return powers.flip(0).clamp(min=1e-6 * powers[-1]).float(), directions.flip(1).float()


class Refiner(nn.Module):
    """Errors are predicted along their strongest directions, which `start` measures once.

    `depths` is (batch, frames): how many codebooks each frame was given, and 0 for a lost one.
    """

    input_mean: Tensor
    input_whitening: Tensor
    error_directions: Tensor  # (latent, directions), orthonormal
    error_scales: Tensor

    def __init__(self, config: GIRConfig) -> None:
        super().__init__()
        width = config.voice_size
        latent_size = config.latent_size
        num_directions = min(width, latent_size)
        conceals = config.voice_layers > 0  # version 2 never saw a lost frame, or one of full depth
        num_depths = config.num_codebooks + conceals
        self.register_buffer("input_mean", torch.zeros(latent_size))
        self.register_buffer("input_whitening", torch.zeros(latent_size, latent_size))
        self.register_buffer("error_directions", torch.zeros(latent_size, num_directions))
        self.register_buffer("error_scales", torch.ones(num_directions))

        self.read = nn.Linear(latent_size, width)
        self.num_given = nn.Embedding(num_depths, width)
        self.content_blocks = nn.ModuleList(_Block(width) for _ in range(config.voice_layers or 2))
        self.content_norm = nn.LayerNorm(width)
        self.mean = nn.Linear(width, num_directions)

        self.key = nn.Linear(width, NUM_KERNELS * KEY_SIZE)
        self.log_ridge = nn.Parameter(torch.zeros(num_depths, NUM_KERNELS))
        self.kernel_weights = nn.Parameter(torch.full((NUM_KERNELS, num_directions), 1 / NUM_KERNELS))
        self.summarise = nn.Sequential(nn.Linear(width + num_directions, width), nn.GELU(), nn.Linear(width, width))
        self.read_retrieved = nn.Linear(num_directions, width)
        self.voice_blocks = nn.ModuleList(_Block(width, takes_summary=True) for _ in range(2))
        self.voice_norm = nn.LayerNorm(width)
        self.gate_and_shift = nn.Linear(width, 2 * num_directions)

    @torch.no_grad()
    def start(self, restored: Tensor, true: Tensor) -> None:
        """Measure the scales of (frames, latent) examples, and start out predicting no mean error."""
        self.input_mean.copy_(restored.mean(0))
        powers, directions = _strongest_directions(restored - self.input_mean)
        # Narrow codebooks leave most directions empty here, and further given codebooks will fill them.
        floor = torch.maximum(powers[len(powers) // 4], 0.1 * powers.mean())
        self.input_whitening.copy_(directions * (powers + floor).rsqrt())
        errors_if_lost = true[::4] - self.input_mean
        powers, directions = _strongest_directions(torch.cat([true - restored, errors_if_lost]))
        powers = powers[: len(self.error_scales)]
        scales = powers**0.25  # halfway to whitening, so that the loss hears weak directions too
        self.error_directions.copy_(directions[:, : len(scales)])
        self.error_scales.copy_(scales * (powers / scales.square()).mean().sqrt())
        for parameter in (*self.mean.parameters(), *self.gate_and_shift.parameters(), self.num_given.weight):
            parameter.zero_()

    def as_error(self, difference: Tensor) -> Tensor:
        """A difference of latents, in the units that the network predicts."""
        return difference @ self.error_directions.float() / self.error_scales.float()

    def as_latent(self, error: Tensor) -> Tensor:
        """The reverse of `as_error`."""
        return (error.float() * self.error_scales.float()) @ self.error_directions.float().T

    def without_lost(self, restored: Tensor, depths: Tensor) -> Tensor:
        """The latent that errors are counted from: a lost frame starts as the mean of all frames."""
        return torch.where(depths[..., None] > 0, restored, self.input_mean.float())

    def _content(self, restored: Tensor, mask: Tensor, depths: Tensor) -> Tensor:
        whitened = (restored - self.input_mean.float()) @ self.input_whitening.float()
        hidden = self.read(whitened.to(self.read.weight.dtype)) + self.num_given(depths)
        for block in self.content_blocks:
            hidden = block(hidden, mask)
        return hidden

    def _keys(self, normalised: Tensor) -> Tensor:
        return KEY_GAIN * self.key(normalised).float().unflatten(-1, (NUM_KERNELS, KEY_SIZE)).transpose(1, 2)

    def listen(self, restored: Tensor, true: Tensor, mask: Tensor, num_given: int) -> tuple[Voice, Tensor]:
        """Take in prompts, as restored and as they really are. Also gives their error as predicted unprompted."""
        content = self.content_norm(self._content(restored, mask, num_given * mask))
        keys = self._keys(content)
        mean = self.mean(content)
        surprise = (self.as_error(true - restored) - mean.detach()).float() * mask[..., None]
        features = self.summarise(torch.cat([content, surprise.to(content.dtype)], dim=-1))
        summary = (features * mask[..., None]).sum(1) / mask.sum(1, keepdim=True)
        with torch.autocast(keys.device.type, enabled=False):
            both_real = mask[:, None, :, None] & mask[:, None, None, :]
            ridge = (RIDGE_GAIN * self.log_ridge[num_given].float()).exp()[:, None, None]
            system = _kernel(keys, keys) * both_real + ridge * torch.eye(mask.shape[1], device=keys.device)
            values = torch.linalg.solve(system, surprise[:, None].expand(-1, NUM_KERNELS, -1, -1))
        return Voice(keys, values, summary, true, true - restored - self.as_latent(mean.detach())), mean

    def forward(self, restored: Tensor, mask: Tensor, depths: Tensor, voice: Voice | None) -> tuple[Tensor, Tensor]:
        """The predicted error of a restoration, without the prompt and with it."""
        hidden = self._content(restored, mask, depths)
        content = self.content_norm(hidden)
        mean = self.mean(content)
        if voice is None:
            return mean, mean
        by_kernel = _kernel(self._keys(content), voice.keys) @ voice.values
        retrieved = (by_kernel * self.kernel_weights[:, None]).sum(1).to(hidden.dtype)
        hidden = hidden + self.read_retrieved(retrieved)
        for block in self.voice_blocks:
            hidden = block(hidden, mask, voice.summary)
        gate, shift = self.gate_and_shift(self.voice_norm(hidden)).chunk(2, dim=-1)
        return mean, mean + (1 + gate) * retrieved + shift

    def missing(
        self, given: Tensor, step: Tensor, mask: Tensor, depths: Tensor, voice: Voice | None, gains: Mapping[str, float]
    ) -> Tensor:
        """Extend `step`, the latent of one softly predicted codebook, to all that the given ones lack."""
        gains = {name: choices[0] for name, choices in GAIN_CHOICES.items()} | dict(gains)
        restored = self.without_lost(given + step, depths)
        mean, error = map(self.as_latent, self(restored, mask, depths, voice))
        missing = gains["gain"] * (step + mean) + (error - mean)
        if voice is not None:
            missing = missing + gains["copy_weight"] * (nearest_detail(restored + error, mask, voice) + mean)
        return torch.where(depths[..., None] > 0, missing, restored + error - given)


def nearest_detail(restored: Tensor, mask: Tensor, voice: Voice) -> Tensor:
    """For each frame, the detail of the one prompt's frame that fits it best."""
    distances = squared_distance(restored, voice.true[0]) * mask[..., None]
    around = F.pad(F.pad(distances, (1, 1), mode="replicate"), (0, 0, 1, 1))
    costs = distances + NEIGHBOUR_WEIGHT * (around[:, :-2, :-2] + around[:, 2:, 2:])
    return voice.detail[0][costs.argmin(-1)]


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
