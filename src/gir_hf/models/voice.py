"""A small network that predicts all that soft decoding leaves out, in the voice of a prompt.

It takes the latent after one softly predicted codebook, and has three parts:

1. With no prompt, it predicts the mean of the rest of the latent.
2. A prompt shows how this speaker differs from that mean. Kernel ridge regression, on learned
   features, carries the difference over to the clip. When many codebooks are given, the same
   regression on the latent itself keeps more of the voice.
3. A mean of many voices sounds like nobody. So each frame also gets some of the detail of the
   prompt's frame that is nearest to it: what the mean misses there. That is rough, and going
   further along the prompt-free prediction makes up for it. This part has no weights.

Latents here are (batch, frames, latent), and masks (batch, frames).
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from gir_hf.core.codebooks import squared_distance
from gir_hf.models.configuration import GIRConfig, VoiceBlend
from gir_hf.models.retrieval import Retrieval

VOICE_SIZE = 192
UNBLENDED = VoiceBlend(copy_weight=0.0, copy_directions=None, step_overshoot=0.0, mean_overshoot=0.0)
BLENDS: dict[str, VoiceBlend] = {  # by the number of given codebooks; chosen on validation speech with Mimi
    "1": {**UNBLENDED, "copy_weight": 0.4, "copy_directions": 64, "mean_overshoot": 0.8},
    "2": {**UNBLENDED, "copy_weight": 0.5, "step_overshoot": 0.6, "mean_overshoot": 0.6},
    "3": {**UNBLENDED, "copy_weight": 0.4, "step_overshoot": 0.3, "mean_overshoot": 0.3, "unprompted_weight": 0.5},
    "4": {**UNBLENDED, "copy_weight": 0.25, "plain_retrieval": True, "unprompted_weight": 0.5},
    "5": {**UNBLENDED, "copy_weight": 0.15, "plain_retrieval": True, "unprompted_weight": 0.5},
    "6": {**UNBLENDED, "plain_retrieval": True, "unprompted_weight": 0.5},
}
PLAIN_RIDGE = 2.0  # of the regression on the latent itself
NEIGHBOUR_WEIGHT = 0.3  # how much a copied frame's neighbours must fit too
NUM_KERNELS = 4
KEY_SIZE = 32
KEY_GAIN = 0.2  # new keys then lie at distances where the kernel is neither flat nor a spike
RIDGE_GAIN = 3.0  # lets the ridge move by a factor of ten within a short run
DROPOUT = 0.1


class Voice(NamedTuple):
    """What the network has taken from a prompt. A batch of one serves any number of clips."""

    keys: Tensor  # (batch, kernels, frames, key size)
    values: Tensor  # (batch, kernels, frames, directions): the solved regression
    summary: Tensor  # (batch, width)
    true: Tensor  # the prompt's own latent
    detail: Tensor  # what a restoration without the prompt misses of that
    retrieval: Retrieval | None = None  # of the detail; training does without it


class _Block(nn.Module):
    """A convolution along time and a feed-forward layer, which a prompt's summary may scale and shift."""

    def __init__(self, width: int, *, takes_summary: bool) -> None:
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


def _kernel(queries: Tensor, keys: Tensor) -> Tensor:
    return (-squared_distance(queries, keys).clamp(min=0)).exp()


def _strongest_directions(vectors: Tensor) -> tuple[Tensor, Tensor]:
    """The power along each principal direction, in falling order, and the directions as columns."""
    rows = vectors.cpu().double()
    powers, directions = torch.linalg.eigh(rows.T @ rows / len(rows))
    return powers.flip(0).clamp(min=1e-6 * powers[-1]).float(), directions.flip(1).float()


class VoiceNetwork(nn.Module):
    """Errors are predicted along their strongest directions, which `start` measures once."""

    input_mean: Tensor
    input_whitening: Tensor
    error_directions: Tensor  # (latent, directions), orthonormal
    error_scales: Tensor

    def __init__(self, config: GIRConfig) -> None:
        super().__init__()
        width = config.voice_size
        latent_size = config.latent_size
        num_directions = min(width, latent_size)
        self.register_buffer("input_mean", torch.zeros(latent_size))
        self.register_buffer("input_whitening", torch.zeros(latent_size, latent_size))
        self.register_buffer("error_directions", torch.zeros(latent_size, num_directions))
        self.register_buffer("error_scales", torch.ones(num_directions))

        self.read = nn.Linear(latent_size, width)
        self.num_given = nn.Embedding(config.num_codebooks, width)
        self.content_blocks = nn.ModuleList(_Block(width, takes_summary=False) for _ in range(2))
        self.content_norm = nn.LayerNorm(width)
        self.mean = nn.Linear(width, num_directions)

        self.key = nn.Linear(width, NUM_KERNELS * KEY_SIZE)
        self.log_ridge = nn.Parameter(torch.zeros(config.num_codebooks, NUM_KERNELS))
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
        powers, directions = _strongest_directions(true - restored)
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

    def _content(self, restored: Tensor, mask: Tensor, num_given: int) -> Tensor:
        whitened = (restored - self.input_mean.float()) @ self.input_whitening.float()
        hidden = self.read(whitened.to(self.read.weight.dtype)) + self.num_given.weight[num_given]
        for block in self.content_blocks:
            hidden = block(hidden, mask)
        return hidden

    def _keys(self, normalised: Tensor) -> Tensor:
        return KEY_GAIN * self.key(normalised).float().unflatten(-1, (NUM_KERNELS, KEY_SIZE)).transpose(1, 2)

    def listen(self, restored: Tensor, true: Tensor, mask: Tensor, num_given: int) -> Voice:
        """Take in prompts: the latents of their first soft step, and of all their codebooks."""
        content = self.content_norm(self._content(restored, mask, num_given))
        keys = self._keys(content)
        mean = self.mean(content).detach()
        surprise = (self.as_error(true - restored) - mean).float() * mask[..., None]
        features = self.summarise(torch.cat([content, surprise.to(content.dtype)], dim=-1))
        summary = (features * mask[..., None]).sum(1) / mask.sum(1, keepdim=True)
        with torch.autocast(keys.device.type, enabled=False):
            both_real = mask[:, None, :, None] & mask[:, None, None, :]
            ridge = (RIDGE_GAIN * self.log_ridge[num_given].float()).exp()[:, None, None]
            system = _kernel(keys, keys) * both_real + ridge * torch.eye(mask.shape[1], device=keys.device)
            values = torch.linalg.solve(system, surprise[:, None].expand(-1, NUM_KERNELS, -1, -1))
        return Voice(keys, values, summary, true, true - restored - self.as_latent(mean))

    def forward(self, restored: Tensor, mask: Tensor, num_given: int, voice: Voice | None) -> tuple[Tensor, Tensor]:
        """The predicted error of a restoration, without the prompt and with it."""
        hidden = self._content(restored, mask, num_given)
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
        self, given: Tensor, step: Tensor, mask: Tensor, num_given: int, voice: Voice | None, blend: VoiceBlend
    ) -> Tensor:
        """Extend `step`, the latent of one softly predicted codebook, to all that the given ones lack."""
        retrieval = voice.retrieval if voice is not None and blend.get("plain_retrieval") else None
        mean, error = self(given + step, mask, num_given, voice if retrieval is None else None)
        if voice is None:
            return step + blend.get("unprompted_weight", 1.0) * self.as_latent(mean)
        missing = step + self.as_latent(error)
        if retrieval is not None:
            missing = missing + retrieval((given + missing).mT).mT
        if blend["copy_weight"] > 0:
            detail = nearest_detail(given + missing, mask, voice)
            if blend["copy_directions"] is not None:
                directions = self.error_directions[:, : blend["copy_directions"]].float()
                detail = detail @ directions @ directions.T
            missing = missing + blend["copy_weight"] * detail
        overshoot = blend["step_overshoot"] * step + blend["mean_overshoot"] * self.as_latent(mean)
        return missing + overshoot


def with_retrieval(voice: Voice) -> Voice:
    """Add a regression from the restoration of one prompt to its detail, which needs no learned features."""
    unprompted = voice.true - voice.detail
    return voice._replace(retrieval=Retrieval.fit(unprompted[0].T, voice.true[0].T, PLAIN_RIDGE))


def network_follows(decoding: str, num_predicted: int) -> bool:
    """Whether a voice network runs: after exactly one soft step, since it stands in for every later codebook."""
    return decoding == "soft" and num_predicted == 1


def nearest_detail(restored: Tensor, mask: Tensor, voice: Voice) -> Tensor:
    """For each frame, the detail of the one prompt's frame that fits it best."""
    distances = squared_distance(restored, voice.true[0]) * mask[..., None]
    around = F.pad(F.pad(distances, (1, 1), mode="replicate"), (0, 0, 1, 1))
    costs = distances + NEIGHBOUR_WEIGHT * (around[:, :-2, :-2] + around[:, 2:, 2:])
    return voice.detail[0][costs.argmin(-1)]
