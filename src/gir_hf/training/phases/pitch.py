"""Train the refiner's pitch network: on many voices, or further on one, which is how a voice is learned."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gir_hf.core.errors import GIRError, option
from gir_hf.data.corpus import Corpus
from gir_hf.data.pitch import PITCH_UNIT
from gir_hf.models.mean_voice import LABELS
from gir_hf.models.refiner import RefinerNetwork
from gir_hf.models.refining import LOST
from gir_hf.training.phases.base import BatchRequest, Crops
from gir_hf.training.phases.voice import LOSSY_SHARE, RefinerPhase, draw_lost

OWN_PROMPT_FRAMES = 750  # a minute of Mimi, which is the longest prompt


class PitchBatch(NamedTuple):
    """Crops with all the stored codebooks, of which the model is given the first."""

    crops: Crops
    labels: Tensor  # (batch, frames, *LABELS), and NaN where the corpus has none
    lost: Tensor  # (batch, frames)


def voice_sample(corpus: Corpus) -> Tensor:
    """The (1, codebooks, frames) start of the training speech, to serve as a prompt."""
    rows = corpus.clips("train")
    unaltered = (index for index in range(len(rows)) if not rows.field(index, "variant", 0))
    parts = []
    wanted = OWN_PROMPT_FRAMES
    while wanted and (index := next(unaltered, None)) is not None:
        parts.append(rows.read(index, 0, wanted))
        wanted -= parts[-1].shape[1]
    return torch.from_numpy(np.concatenate(parts, axis=1)).long()[None]


class PitchPhase(RefinerPhase[PitchBatch]):
    """Nothing else changes here, so prompts, deeper frames and their losses are restored as before."""

    @cached_property
    def _refiner(self) -> RefinerNetwork:
        refiner = self._gir.voice
        if refiner is None or not refiner.has_started or not refiner.serves(LOST):
            raise GIRError(
                f"The pitch network grows from a refiner that conceals lost frames, and this model has none. "
                f"Train one with {option('voice_share')} 1, and give that run as {option('init')}."
            )
        return refiner

    def prepare_model(self) -> None:
        """Add the pitch network, and for one voice the prompt that deeper frames get."""
        refiner = self._refiner
        if refiner.pitch is None:
            if len(self.settings.shares) > 1:
                raise GIRError(
                    f"A new pitch network starts from the finished refiner. Give {option('pitch_share')} 1 "
                    f"in a run or a stage of its own."
                )
            refiner.add_pitch()
        if self.settings.one_voice:
            refiner.config.pitch_weight = 1.0  # one speaker's pitch can be guessed far better
            codes = voice_sample(self.mix.corpora[0])[:, : self._stored_codebooks.count].to(self.model.device)
            refiner.hold_prompt(codes, self._stored_codebooks.latent(codes))

    def trains(self, parameter_name: str) -> bool:
        """The trunk has learned many voices already, so it changes only for one."""
        is_trunk = parameter_name.startswith("voice.pitch.trunk.")
        return parameter_name.startswith("voice.pitch.") and (bool(self.settings.one_voice) or not is_trunk)

    def draw(self, request: BatchRequest) -> PitchBatch:
        """Draw crops with their labels, and frames to lose."""
        num_frames = self.mix.frames
        labels = np.full((len(request.rows), num_frames, *LABELS), np.nan, dtype=np.float32)
        crops, lost = [], []
        for own_labels, (rows, rng) in zip(
            labels, self.mix.choose(request.split, request.step, request.rows), strict=True
        ):
            index, start = rows.place_crop(rng, num_frames)
            crops.append(rows.read(index, start, num_frames))
            lost.append(draw_lost(rng, num_frames) & (rng.random() < LOSSY_SHARE))
            if rows.has_pitch:
                found = rows.read(index, start, num_frames, column="pitch").T.reshape(-1, *LABELS)
                own_labels[: len(found)] = found / PITCH_UNIT
        device = self.model.device
        return PitchBatch(
            self._as_crops(crops, num_frames),
            torch.from_numpy(labels).to(device),
            torch.from_numpy(np.stack(lost)).to(device),
        )

    def loss(self, batch: PitchBatch) -> Tensor:
        """The squared error of the latent, and the error of the labels."""
        is_held_out = self.settings.one_voice and not self.model.training
        loss = self._refiner.held_out_loss if is_held_out else self._refiner.pitch_loss
        return loss(self._example(batch.crops, 1, batch.lost), batch.labels, self.gather)
