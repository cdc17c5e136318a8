"""Train the voice network on crops with prompts. The rest of the model stays as it is."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gir_hf.core.codebooks import Codebooks
from gir_hf.core.errors import GIRError
from gir_hf.data.batches import pad
from gir_hf.models.batches import masked_mean
from gir_hf.models.gir import GIRForCodecResynthesis
from gir_hf.training.losses import sound_loss
from gir_hf.training.phases.base import BatchRequest, Crops, Phase
from gir_hf.training.phases.voice_pairs import SpeakerRows
from gir_hf.training.settings import Settings

UNPROMPTED_WEIGHT = 0.5
MEASURED_CROPS = 256  # from which a new network takes its scales


class VoiceBatch(NamedTuple):
    """Crops and their prompts, with all the stored codebooks, and how many of those the model is given."""

    crops: Crops
    prompts: Crops
    num_given: int


class Latents(NamedTuple):
    """Two (batch, frames, latent) views of the same crops."""

    restored: Tensor
    true: Tensor


@dataclass
class VoicePhase(Phase[VoiceBatch]):
    """The loss is the squared error of the latent, and for a few crops that of their sound."""

    _speakers: dict[tuple[int, str], SpeakerRows] = field(default_factory=dict)

    @staticmethod
    def needs_codec(settings: Settings) -> bool:
        """Only to decode crops."""
        return settings.voice_decoded_crops > 0

    @cached_property
    def _gir(self) -> GIRForCodecResynthesis:
        if not isinstance(self.model, GIRForCodecResynthesis) or "soft" not in self.model.decodings:
            raise GIRError("Training with prompts needs soft decoding, which this model lacks. Use gir-plus.")
        return self.model

    @cached_property
    def _stored_codebooks(self) -> Codebooks:
        fewest = min((corpus.codebooks for corpus in self.mix.corpora), key=lambda codebooks: codebooks.count)
        return fewest.first(fewest.count).to(self.model.device)

    def prepare_model(self) -> None:
        """Add the voice network, with the scales of this model's errors on this data."""
        if self._gir.voice is None:
            crops = self.draw(BatchRequest("train", 0, range(MEASURED_CROPS), np.random.default_rng(0))).crops
            latents = self._latents(crops, num_given=1)
            self._gir.add_voice(latents.restored[crops.mask], latents.true[crops.mask])

    def trains(self, parameter_name: str) -> bool:
        """Only the voice network learns here."""
        return parameter_name.startswith("voice.")

    def _speaker_rows(self, number: int, request: BatchRequest) -> SpeakerRows:
        step = request.step if request.split == "train" else 0
        rows = self.mix.corpora[number].clips(request.split, seed=self.mix.seed, step=step)
        known = self._speakers.get((number, request.split))
        if known is None or known.rows is not rows:  # a streamed corpus changes its rows now and then
            known = self._speakers[number, request.split] = SpeakerRows(rows)
        return known

    def _as_crops(self, parts: list[np.ndarray], num_frames: int) -> Crops:
        parts = [part[: self._stored_codebooks.count] for part in parts]
        codes, mask = pad(parts, num_frames)
        return Crops((codes * mask[:, None]).to(self.model.device), mask.to(self.model.device))

    def draw(self, request: BatchRequest) -> VoiceBatch:
        """Draw crops with their prompts, and a count to give. Low counts come most often, since they gain the most."""
        pools = [self._speaker_rows(number, request) for number in range(len(self.mix.corpora))]
        weights = np.array([weight * pool.is_usable for weight, pool in zip(self.mix.weights, pools, strict=True)])
        if not weights.any():
            raise GIRError(f"No {request.split} clip is long enough to hold a crop and a prompt. Tokenise more audio.")
        pairs = []
        for row in request.rows:
            rng = np.random.default_rng([self.mix.seed, request.split == "train", request.step, row])
            pool = pools[rng.choice(len(pools), p=weights / weights.sum())]
            pairs.append(pool.draw(rng, self.mix.frames, self.settings.voice_prompt_frames))
        counts = np.arange(1, self.model.codebooks.count)
        odds = counts**-self.settings.voice_focus
        return VoiceBatch(
            crops=self._as_crops([crop for crop, _ in pairs], self.mix.frames),
            prompts=self._as_crops([prompt for _, prompt in pairs], self.settings.voice_prompt_frames),
            num_given=int(request.rng.choice(counts, p=odds / odds.sum())),
        )

    @torch.no_grad()
    def _latents(self, crops: Crops, num_given: int) -> Latents:
        given_codes = crops.codes[:, :num_given]
        first_step = self._gir.soft_steps(given_codes, crops.mask, num_given + 1)[0]
        with torch.autocast(crops.codes.device.type, enabled=False):
            given = self._stored_codebooks.latent(given_codes).mT
            return Latents(given + first_step.latent.mT, self._stored_codebooks.latent(crops.codes).mT)

    def _sound_loss(self, predictions: list[Tensor], true: Tensor, mask: Tensor) -> Tensor:
        """Decode the first few crops, which take the (batch, frames, latent) `predictions` in turn."""
        assert self.codec is not None
        count = min(self.settings.voice_decoded_crops, len(mask))
        predicted = torch.stack([predictions[row % len(predictions)][row] for row in range(count)])
        clip_losses = sound_loss(
            self.codec,
            predicted.mT,
            true[:count].mT,
            mask[:count],
            distance=self.settings.decoder_loss,
            decoded_frames=self.settings.decoder_frames,
        )
        return self.gather(clip_losses).mean()

    def loss(self, batch: VoiceBatch) -> Tensor:
        """The loss with the prompt, and without it."""
        network = self._gir.voice
        assert network is not None
        mask = batch.crops.mask
        voice = network.listen(*self._latents(batch.prompts, batch.num_given), batch.prompts.mask, batch.num_given)
        latents = self._latents(batch.crops, batch.num_given)
        error = network.as_error(latents.true - latents.restored)
        unprompted, prompted = network(latents.restored, mask, batch.num_given, voice)

        def squared_error(predicted: Tensor) -> Tensor:
            return masked_mean((error - predicted).float().square().mean(-1)[:, None], mask, self.gather)

        loss = squared_error(prompted) + UNPROMPTED_WEIGHT * squared_error(unprompted)
        if not self.needs_codec(self.settings):
            return loss
        predictions = [latents.restored + network.as_latent(predicted) for predicted in (prompted, unprompted)]
        return loss + self._sound_loss(predictions, latents.true, mask)
