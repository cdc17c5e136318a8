"""The refiner's network, which fills in the interface of `refining.py`.

It reads the latent of the given codebooks and one softly predicted one, and predicts all that is still missing:

1. With no prompt, the mean of the rest of the latent. For a lost frame, that is the whole frame.
   From one codebook, the pitch is decided first. `mean_voice.py` has both networks.
2. A prompt shows how this speaker differs from that mean. Kernel ridge regression, on learned
   features, carries the difference over to the clip.
3. A mean of many voices sounds like nobody. So each frame also gets some of the detail of the
   prompt's frame that is nearest to it. That sounds rough, and as much more of the mean smooths it.

A learned voice lies in the weights of the pitch network, and for deeper frames in a prompt that the checkpoint holds.

Latents here are (batch, frames, latent), and masks (batch, frames).
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from gir_hf.core.codebooks import squared_distance
from gir_hf.models.batches import Gather, masked_mean
from gir_hf.models.configuration_gir import FORMAT_VERSION, GIRConfig
from gir_hf.models.mean_voice import Block, MeanVoice, Pitched, PitchFirst
from gir_hf.models.refining import Draft, Drafter, Gains, Voice, kernel

COPY_WEIGHTS = (0.4, 0.25, 0.25)  # a new refiner's, from one, two and three codebooks; more than this costs words
UNPROMPTED_WEIGHT = 0.5  # in the loss: for the crops, and as much again for their prompts
LABEL_WEIGHT = 0.3  # in the pitch network's loss
HELD_OUT_SCALE = 0.25
PITCH_LAYERS = 5
NEIGHBOUR_WEIGHT = 0.3  # how much a copied frame's neighbours must fit too
NUM_KERNELS = 4
KEY_SIZE = 32
KEY_GAIN = 0.2  # new keys then lie at distances where the kernel is neither flat nor a spike
RIDGE_GAIN = 3.0  # lets the ridge move by a factor of ten within a short run


class Example(NamedTuple):
    """Crops to learn from."""

    draft: Draft
    true: Tensor


class Heard(NamedTuple):
    """The network's `Voice`. A batch of one serves any number of clips."""

    keys: Tensor  # (batch, kernels, frames, key size)
    values: Tensor  # (batch, kernels, frames, directions): the solved regression
    summary: Tensor  # (batch, width)
    true: Tensor  # the prompt's own latent
    detail: Tensor  # what a restoration without the prompt misses of that


def _strongest_directions(vectors: Tensor) -> tuple[Tensor, Tensor]:
    """The power along each principal direction, in falling order, and the directions as columns."""
    rows = vectors.cpu().double()
    powers, directions = torch.linalg.eigh(rows.T @ rows / len(rows))
    return powers.flip(0).clamp(min=1e-6 * powers[-1]).float(), directions.flip(1).float()


class RefinerNetwork(MeanVoice):
    """Errors are predicted along their strongest directions, which `start` measures once.

    `depths` is (batch, frames): how many codebooks each frame was given, and 0 for a lost one.
    """

    context = 1
    gain_choices: tuple[float, ...] = (1.0, 0.5, 1.3)  # on what is predicted with no prompt

    input_mean: Tensor
    input_whitening: Tensor
    error_directions: Tensor  # (latent, directions), orthonormal
    error_scales: Tensor
    prompt_codes: Tensor  # (1, codebooks, frames)
    prompt_latent: Tensor  # (1, latent, frames)

    def __init__(self, config: GIRConfig, num_depths: int | None = None) -> None:
        num_depths = num_depths or config.num_codebooks + 1
        super().__init__(config, num_depths)
        self.config = config
        width = config.voice_size
        latent_size = config.latent_size
        num_directions = self.mean.out_features
        self.register_buffer("input_mean", torch.zeros(latent_size))
        self.register_buffer("input_whitening", torch.zeros(latent_size, latent_size))
        self.register_buffer("error_directions", torch.zeros(latent_size, num_directions))
        self.register_buffer("error_scales", torch.ones(num_directions))

        self.key = nn.Linear(width, NUM_KERNELS * KEY_SIZE)
        self.log_ridge = nn.Parameter(torch.zeros(num_depths, NUM_KERNELS))
        self.kernel_weights = nn.Parameter(torch.full((NUM_KERNELS, num_directions), 1 / NUM_KERNELS))
        self.summarise = nn.Sequential(nn.Linear(width + num_directions, width), nn.GELU(), nn.Linear(width, width))
        self.read_retrieved = nn.Linear(num_directions, width)
        self.voice_blocks = nn.ModuleList(Block(width, takes_summary=True) for _ in range(2))
        self.voice_norm = nn.LayerNorm(width)
        self.gate_and_shift = nn.Linear(width, 2 * num_directions)

        self.pitch = PitchFirst(config) if config.pitch_layers else None
        if frames := config.own_prompt_frames:
            self.hold_prompt(
                torch.zeros(1, config.num_codebooks, frames, dtype=torch.long), torch.zeros(1, latent_size, frames)
            )

    @property
    def has_started(self) -> bool:
        """Whether it has its scales. One that was only built from a configuration has none."""
        return bool(self.error_directions.any())

    @torch.no_grad()
    def start(self, restored: Tensor, true: Tensor) -> None:
        """Measure the scales of (frames, latent) examples, and start out predicting no mean error."""
        if self.config.copy_weights is None:
            self.config.copy_weights = list(COPY_WEIGHTS)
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

    def add_pitch(self) -> None:
        """Grow a pitch network, which changes nothing until it is trained."""
        self.config.format_version = FORMAT_VERSION
        self.config.pitch_layers = PITCH_LAYERS
        self.pitch = PitchFirst(self.config).to(self.input_mean.device).train(self.training)
        self.pitch.start_as(self)

    def hold_prompt(self, codes: Tensor, latent: Tensor) -> None:
        """Store a prompt with the weights: the codes that the model knows, and the latent of all its codebooks."""
        self.config.own_prompt_frames = codes.shape[2]
        self.register_buffer("prompt_codes", codes[:, : self.config.num_codebooks].contiguous())
        self.register_buffer("prompt_latent", latent.contiguous())

    def own_prompt(self, depth: int) -> tuple[Tensor, Tensor] | None:
        """From one codebook, the pitch network speaks a learned voice better than any prompt."""
        if not self.config.own_prompt_frames or depth == 1:
            return None
        return self.prompt_codes, self.prompt_latent.float()

    def as_error(self, difference: Tensor) -> Tensor:
        """A difference of latents, in the units that the network predicts."""
        return difference @ self.error_directions.float() / self.error_scales.float()

    def as_latent(self, error: Tensor) -> Tensor:
        """The reverse of `as_error`."""
        return (error.float() * self.error_scales.float()) @ self.error_directions.float().T

    def without_lost(self, draft: Draft) -> Tensor:
        """The latent that errors are counted from: a lost frame starts as the mean of all frames."""
        return torch.where(draft.lost[..., None], self.input_mean.float(), draft.latent)

    def _whitened(self, restored: Tensor) -> Tensor:
        return (restored - self.input_mean.float()) @ self.input_whitening.float()

    def _keys(self, normalised: Tensor) -> Tensor:
        return KEY_GAIN * self.key(normalised).float().unflatten(-1, (NUM_KERNELS, KEY_SIZE)).transpose(1, 2)

    def _hear(self, restored: Tensor, true: Tensor, mask: Tensor, num_given: int) -> tuple[Heard, Tensor]:
        """Take in prompts, as restored and as they really are. Also gives their error as predicted unprompted."""
        content = self.content_norm(self.content(self._whitened(restored), mask, num_given * mask))
        keys = self._keys(content)
        mean = self.mean(content)
        surprise = (self.as_error(true - restored) - mean.detach()).float() * mask[..., None]
        features = self.summarise(torch.cat([content, surprise.to(content.dtype)], dim=-1))
        summary = (features * mask[..., None]).sum(1) / mask.sum(1, keepdim=True)
        with torch.autocast(keys.device.type, enabled=False):
            both_real = mask[:, None, :, None] & mask[:, None, None, :]
            ridge = (RIDGE_GAIN * self.log_ridge[num_given].float()).exp()[:, None, None]
            system = kernel(keys, keys) * both_real + ridge * torch.eye(mask.shape[1], device=keys.device)
            values = torch.linalg.solve(system, surprise[:, None].expand(-1, NUM_KERNELS, -1, -1))
        return Heard(keys, values, summary, true, true - restored - self.as_latent(mean.detach())), mean

    def forward(self, restored: Tensor, mask: Tensor, depths: Tensor, voice: Heard | None) -> tuple[Tensor, Tensor]:
        """The predicted error of a restoration, without the prompt and with it."""
        hidden = self.content(self._whitened(restored), mask, depths)
        content = self.content_norm(hidden)
        mean = self.mean(content)
        if voice is None:
            return mean, mean
        by_kernel = kernel(self._keys(content), voice.keys) @ voice.values
        retrieved = (by_kernel * self.kernel_weights[:, None]).sum(1).to(hidden.dtype)
        hidden = hidden + self.read_retrieved(retrieved)
        for block in self.voice_blocks:
            hidden = block(hidden, mask, voice.summary)
        gate, shift = self.gate_and_shift(self.voice_norm(hidden)).chunk(2, dim=-1)
        return mean, mean + (1 + gate) * retrieved + shift

    def serves(self, depth: int, num_codebooks: int | None = None) -> bool:
        """Every depth, and lost frames too."""
        return True

    def listen(self, codes: Tensor, true: Tensor, draft: Drafter) -> Voice:
        """The prompt is drafted in pieces that do not overlap, as in training."""
        restored = torch.cat([draft(piece) for piece in codes.split(self.config.window, dim=2)], dim=1)
        return self._hear(restored, true, torch.ones_like(codes[:, 0], dtype=torch.bool), codes.shape[1])[0]

    def refine(self, draft: Draft, voice: Voice | None, gains: Gains) -> Tensor:
        """The gains do not reach lost frames."""
        heard = None if voice is None else Heard(*voice)
        restored = self.without_lost(draft)
        if self.pitch is not None and heard is None and draft.depth == 1:
            found = self._pitched(draft)
            mean = error = self.as_latent(found.mean + self.config.pitch_weight * (found.error - found.mean))
        else:
            mean, error = map(self.as_latent, self(restored, draft.mask, draft.depths, heard))
        missing = gains.get("gain", 1.0) * (draft.predicted + mean) + (error - mean)
        if heard is not None:
            usual = dict(enumerate(self.config.copy_weights or (), start=1)).get(draft.depth, 0.0)
            detail = nearest_detail(restored + error, draft.mask, heard)
            missing = missing + gains.get("copy_weight", usual) * (detail + mean)
        return torch.where(draft.lost[..., None], restored + error, draft.given + missing)

    def _squared_error(self, predicted: Tensor, example: Example, gather: Gather) -> Tensor:
        error = self.as_error(example.true - self.without_lost(example.draft))
        return masked_mean((error - predicted).float().square().mean(-1)[:, None], example.draft.mask, gather)

    def _pitched(self, draft: Draft, labels: Tensor | None = None) -> Pitched:
        assert self.pitch is not None
        return self.pitch(self._whitened(self.without_lost(draft)), draft.mask, draft.depths, labels)

    def pitch_loss(self, crops: Example, labels: Tensor, gather: Gather) -> Tensor:
        """The pitch network's loss. Unknown `labels` are NaN."""
        found = self._pitched(crops.draft, labels)
        label_errors = (found.labels - labels.nan_to_num()).abs() * labels.isfinite()
        return (
            self._squared_error(found.error, crops, gather)
            + UNPROMPTED_WEIGHT * self._squared_error(found.mean, crops, gather)
            + LABEL_WEIGHT * masked_mean(label_errors.flatten(2).mT, crops.draft.mask, gather)
        )

    def held_out_loss(self, crops: Example, labels: Tensor, gather: Gather) -> Tensor:
        """How well a voice is learned.

        Plain squared error favours a dull mean, and is least long before the voice sounds right. That of a
        prediction which is scaled down falls for as long as the prediction gains more of the true latent.
        """
        return self._squared_error(HELD_OUT_SCALE * self._pitched(crops.draft, labels).error, crops, gather)

    def loss(self, crops: Example, prompts: Example | None, gather: Gather) -> tuple[Tensor, list[Tensor]]:
        """The squared error, and the crops' latents that it is of: with their prompts, if any, and without."""
        squared_error = partial(self._squared_error, gather=gather)
        draft = crops.draft
        restored = self.without_lost(draft)
        if prompts is None:
            unprompted, _ = self(restored, draft.mask, draft.depths, None)
            return squared_error(unprompted, crops), [restored + self.as_latent(unprompted)]
        heard, prompts_unprompted = self._hear(prompts.draft.latent, prompts.true, prompts.draft.mask, draft.depth)
        unprompted, prompted = self(restored, draft.mask, draft.depths, heard)
        without_prompts = squared_error(unprompted, crops) + squared_error(prompts_unprompted, prompts)
        loss = squared_error(prompted, crops) + UNPROMPTED_WEIGHT * without_prompts
        return loss, [restored + self.as_latent(predicted) for predicted in (prompted, unprompted)]


def nearest_detail(restored: Tensor, mask: Tensor, voice: Heard) -> Tensor:
    """For each frame, the detail of the one prompt's frame that fits it best."""
    distances = squared_distance(restored, voice.true[0]) * mask[..., None]
    around = F.pad(F.pad(distances, (1, 1), mode="replicate"), (0, 0, 1, 1))
    costs = distances + NEIGHBOUR_WEIGHT * (around[:, :-2, :-2] + around[:, 2:, 2:])
    return voice.detail[0][costs.argmin(-1)]
