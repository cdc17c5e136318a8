"""Train the refiner on crops with prompts and lost frames. The rest of the model stays as it is."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gir_hf.core.codebooks import Codebooks
from gir_hf.core.codes import repeat_last
from gir_hf.core.errors import GIRError
from gir_hf.data.corpus import pad
from gir_hf.models.modeling_gir import GIRForCodecResynthesis
from gir_hf.models.refiner import Example
from gir_hf.models.refining import LOST, Draft
from gir_hf.training.losses import sound_loss
from gir_hf.training.phases.base import BatchRequest, BatchT, Crops, Phase
from gir_hf.training.phases.voice_pairs import SpeakerRows
from gir_hf.training.settings import Settings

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


def draw_lost(rng: np.random.Generator, num_frames: int) -> np.ndarray:
    """Which frames a lossy crop loses."""
    burst = rng.choice(BURSTS)
    starts = rng.random(num_frames) < rng.uniform(*LOSS_RATES) / burst
    return np.convolve(starts, np.ones(burst))[:num_frames] > 0


class RefinerPhase(Phase[BatchT]):
    """Makes the refiner's examples: what the frozen model drafts, beside the latent of all the stored codebooks."""

    @cached_property
    def _gir(self) -> GIRForCodecResynthesis:
        if not isinstance(self.model, GIRForCodecResynthesis) or "soft" not in self.model.decodings:
            raise GIRError("Training with prompts needs soft decoding, which this model lacks. Use gir-plus.")
        return self.model

    @cached_property
    def _stored_codebooks(self) -> Codebooks:
        fewest = min((corpus.codebooks for corpus in self.mix.corpora), key=lambda codebooks: codebooks.count)
        return fewest.first(fewest.count).to(self.model.device)

    def _as_crops(self, parts: list[np.ndarray], num_frames: int) -> Crops:
        parts = [part[: self._stored_codebooks.count] for part in parts]
        codes, mask = pad(parts, num_frames)
        return Crops((codes * mask[:, None]).to(self.model.device), mask.to(self.model.device))

    @torch.no_grad()
    def _example(self, crops: Crops, num_given: int, lost: Tensor | None = None) -> Example:
        """The crops after one soft step, as they will be in use: with no dropout."""
        model = self._gir
        lost = torch.zeros_like(crops.mask) if lost is None else lost
        given = torch.stack(
            [repeat_last(codes[:num_given], ~gaps) for codes, gaps in zip(crops.codes, lost, strict=True)]
        )
        was_training = model.training
        steps = model.eval().soft_steps(given, crops.mask, min(num_given + 1, model.codebooks.count))
        model.train(was_training)
        with torch.autocast(crops.codes.device.type, enabled=False):
            latent = model.codebooks.latent(given).mT
            predicted = steps[0].latent.mT if steps else torch.zeros_like(latent)
            true = self._stored_codebooks.latent(crops.codes).mT
        return Example(Draft(latent, predicted, crops.mask, num_given, lost), true)


@dataclass
class VoicePhase(RefinerPhase[VoiceBatch]):
    """The loss is the squared error of the latent, and for a few crops that of their sound."""

    _speakers: dict[tuple[int, str], SpeakerRows] = field(default_factory=dict)

    @staticmethod
    def needs_codec(settings: Settings) -> bool:
        """Only to decode crops."""
        return settings.voice_decoded_crops > 0

    @property
    def _learns_lost_frames(self) -> bool:
        return self._gir.refiner is not None and self._gir.refiner.serves(LOST)

    def prepare_model(self) -> None:
        """Add the refiner, with the scales of this model's errors on this data."""
        model = self._gir
        if model.voice is None or not model.voice.has_started:
            crops = self.draw(BatchRequest("train", 0, range(MEASURED_CROPS), np.random.default_rng(0))).crops
            draft, true = self._example(crops, num_given=1)
            width = model.config.voice_size or self.settings.voice_size
            model.add_voice(draft.latent[crops.mask], true[crops.mask], width=width, layers=model.config.voice_layers)

    def trains(self, parameter_name: str) -> bool:
        """Only the refiner learns here. Its pitch network has a phase of its own."""
        return parameter_name.startswith("voice.") and not parameter_name.startswith("voice.pitch.")

    def _speaker_rows(self, number: int, request: BatchRequest) -> SpeakerRows:
        step = request.step if request.split == "train" else 0
        rows = self.mix.corpora[number].clips(request.split, seed=self.mix.seed, step=step)
        known = self._speakers.get((number, request.split))
        if known is None or known.rows is not rows:  # a streamed corpus changes its rows now and then
            known = self._speakers[number, request.split] = SpeakerRows(rows)
        return known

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
            is_lossy = self._learns_lost_frames and (is_full or rng.random() < LOSSY_SHARE)
            crops.append(crop)
            prompts.append(prompt)
            lost.append(draw_lost(rng, self.mix.frames) & is_lossy)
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
        if self._learns_lost_frames and rng.random() < FULL_DEPTH_SHARE:
            return most
        counts = np.arange(1, most)
        odds = counts**-self.settings.voice_focus
        return int(rng.choice(counts, p=odds / odds.sum()))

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
        crops = self._example(batch.crops, batch.num_given, batch.lost)
        if batch.num_given == self.model.codebooks.count:  # only the lost frames are taken from the refiner here
            return refiner.loss(crops, None, self.gather)[0]
        loss, predictions = refiner.loss(crops, self._example(batch.prompts, batch.num_given), self.gather)
        if not self.needs_codec(self.settings):
            return loss
        return loss + self._sound_loss(predictions, crops.true, batch.crops.mask)
