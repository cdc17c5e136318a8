"""Train the refiner on crops with prompts and lost frames. The rest of the model stays as it is."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gir_hf.core.codebooks import Codebooks
from gir_hf.core.errors import GIRError
from gir_hf.data.corpus import pad
from gir_hf.inference.given import repeat_last
from gir_hf.models.batches import masked_mean
from gir_hf.models.gir import GIRForCodecResynthesis
from gir_hf.training.losses import sound_loss
from gir_hf.training.phases.base import BatchRequest, Crops, Phase
from gir_hf.training.phases.voice_pairs import SpeakerRows
from gir_hf.training.settings import Settings

UNPROMPTED_WEIGHT = 0.5  # for the crops, and as much again for their prompts
FULL_DEPTH_SHARE = 0.2  # of the steps: all the model's codebooks are given, and every crop loses frames
LOSSY_SHARE = 0.15  # of the crops in other steps
LOSS_RATES = (0.1, 0.35)  # the range of the share of its frames that a crop loses
BURSTS = (1, 1, 1, 2, 4)  # frames lost in a row
SHALLOW_PROMPT_SHARE = 0.3  # of the steps: prompts have only the model's codebooks, as in a message
MEASURED_CROPS = 256  # from which a new refiner takes its scales


class VoiceBatch(NamedTuple):
    """Crops and their prompts, with all the stored codebooks, and how many of those the model is given."""

    crops: Crops
    prompts: Crops
    num_given: int
    lost: Tensor  # (batch, frames): which of the crops' frames it is not given


def _draw_lost(rng: np.random.Generator, num_frames: int) -> np.ndarray:
    burst = rng.choice(BURSTS)
    starts = rng.random(num_frames) < rng.uniform(*LOSS_RATES) / burst
    return np.convolve(starts, np.ones(burst))[:num_frames] > 0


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
        """Add the refiner, with the scales of this model's errors on this data."""
        if self._gir.voice is None:
            crops = self.draw(BatchRequest("train", 0, range(MEASURED_CROPS), np.random.default_rng(0))).crops
            restored, true = self._latents(crops, num_given=1)
            self._gir.add_voice(restored[crops.mask], true[crops.mask], width=self.settings.voice_size)

    def trains(self, parameter_name: str) -> bool:
        """Only the refiner learns here."""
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
        """Draw crops with their prompts, a count to give, and frames to lose."""
        pools = [self._speaker_rows(number, request) for number in range(len(self.mix.corpora))]
        weights = np.array([weight * pool.is_usable for weight, pool in zip(self.mix.weights, pools, strict=True)])
        if not weights.any():
            raise GIRError(f"No {request.split} clip is long enough to hold a crop and a prompt. Tokenise more audio.")
        num_given = self._draw_count(request.rng)
        is_full = num_given == self.model.codebooks.count
        crops, prompts, lost = [], [], []
        for row in request.rows:
            rng = np.random.default_rng([self.mix.seed, request.split == "train", request.step, row])
            pool = pools[rng.choice(len(pools), p=weights / weights.sum())]
            crop, prompt = pool.draw(rng, self.mix.frames, self.settings.voice_prompt_frames)
            is_lossy = self._gir.conceals and (is_full or rng.random() < LOSSY_SHARE)
            crops.append(crop)
            prompts.append(prompt)
            lost.append(_draw_lost(rng, self.mix.frames) & is_lossy)
        if request.rng.random() < SHALLOW_PROMPT_SHARE and not is_full:
            prompts = [prompt[: self.model.codebooks.count] for prompt in prompts]
        return VoiceBatch(
            crops=self._as_crops(crops, self.mix.frames),
            prompts=self._as_crops(prompts, self.settings.voice_prompt_frames),
            num_given=num_given,
            lost=torch.from_numpy(np.stack(lost)).to(self.model.device),
        )

    def _draw_count(self, rng: np.random.Generator) -> int:
        """How many codebooks to give. Low counts come most often, since they gain the most."""
        most = self.model.codebooks.count
        if self._gir.conceals and rng.random() < FULL_DEPTH_SHARE:
            return most
        counts = np.arange(1, most)
        odds = counts**-self.settings.voice_focus
        return int(rng.choice(counts, p=odds / odds.sum()))

    @torch.no_grad()
    def _latents(self, crops: Crops, num_given: int, lost: Tensor | None = None) -> Latents:
        given = crops.codes[:, :num_given]
        if lost is not None:
            given = torch.stack([repeat_last(codes, ~gaps) for codes, gaps in zip(given, lost, strict=True)])
        was_training = self._gir.training
        restored = self._gir.eval().first_step(given, crops.mask)  # as it will be in use, with no dropout
        self._gir.train(was_training)
        with torch.autocast(crops.codes.device.type, enabled=False):
            return Latents(restored, self._stored_codebooks.latent(crops.codes).mT)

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
        refiner = self._gir.voice
        assert refiner is not None
        mask = batch.crops.mask

        def squared_error(predicted: Tensor, latents: Latents, real: Tensor) -> Tensor:
            error = refiner.as_error(latents.true - latents.restored)
            return masked_mean((error - predicted).float().square().mean(-1)[:, None], real, self.gather)

        depths = batch.num_given * ~batch.lost
        restored, true = self._latents(batch.crops, batch.num_given, batch.lost)
        latents = Latents(refiner.without_lost(restored, depths), true)
        if batch.num_given == self.model.codebooks.count:  # only the lost frames are taken from the refiner here
            unprompted, _ = refiner(latents.restored, mask, depths, None)
            return squared_error(unprompted, latents, mask)
        prompts = self._latents(batch.prompts, batch.num_given)
        voice, prompts_unprompted = refiner.listen(*prompts, batch.prompts.mask, batch.num_given)
        unprompted, prompted = refiner(latents.restored, mask, depths, voice)
        loss = squared_error(prompted, latents, mask) + UNPROMPTED_WEIGHT * squared_error(unprompted, latents, mask)
        loss = loss + UNPROMPTED_WEIGHT * squared_error(prompts_unprompted, prompts, batch.prompts.mask)
        if not self.needs_codec(self.settings):
            return loss
        predictions = [latents.restored + refiner.as_latent(predicted) for predicted in (prompted, unprompted)]
        return loss + self._sound_loss(predictions, latents.true, mask)
