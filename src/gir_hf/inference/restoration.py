"""The one path from codes to sound: predict, add the prompt's voice, decode."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from typing import cast

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from gir_hf.codecs.base import Codec
from gir_hf.core.devices import frames_per_pass, true_fp32
from gir_hf.core.windows import Chain, Grid, Stage, Windowed, run, run_whole
from gir_hf.inference.prompts import VoicePrompt
from gir_hf.inference.request import Request
from gir_hf.models.base import ResynthesisModel, seeded
from gir_hf.models.batches import Completion
from gir_hf.models.gir import GIRForCodecResynthesis
from gir_hf.models.retrieval import MOST_GIVEN_WITH_PROMPT, Retrieval, ridge_for
from gir_hf.models.voice import Voice, network_follows

log = logging.getLogger(__name__)


@cache
def _warn_once(message: str) -> None:
    log.warning(message)


def _uncalibrated_choice(model: ResynthesisModel, num_given: int) -> tuple[str, int]:
    """The paper's recipes keep the paper's rule. Ours takes the smallest step, which can do the least harm."""
    if getattr(model.config, "objective", None) == "codebook":
        decoding, num_codebooks, words = "soft", num_given + 1, "predicts one codebook softly"
    else:
        decoding, num_codebooks, words = "nearest", model.codebooks.count, "follows the paper's rule"
    _warn_once(
        f"This checkpoint has no calibrated defaults, so it {words}, which may sound worse than the plain decode. "
        "Run `gir calibrate` on it."
    )
    return decoding, num_codebooks


def choose(model: ResynthesisModel, num_given: int, request: Request) -> tuple[str, int]:
    """The decoding and the total of codebooks: what the request says, and the checkpoint's choice for the rest."""
    most = model.codebooks.count
    stored = (model.config.waveform_defaults or {}).get(str(num_given))
    if stored is None and num_given < most and request.decoding is None and request.num_codebooks is None:
        return _uncalibrated_choice(model, num_given)
    decoding = request.decoding or (stored["decoding"] if stored else "nearest")
    num_codebooks = request.num_codebooks
    if num_codebooks is None:  # the stored total was chosen for the stored decoding
        num_codebooks = stored["num_codebooks"] if stored and decoding == stored["decoding"] else max(most, num_given)
    if num_codebooks == num_given > most:  # more are given than the model knows, and they pass through
        model.check_request(most, most, decoding)
    else:
        model.check_request(num_given, num_codebooks, decoding)
    return decoding, num_codebooks


class Restoration:
    """A request, settled for one model and one number of given codebooks. `Resynthesizer.prepare` makes it.

    Codes are (batch, num_given, frames), and must have been checked. Sound and tokens come back on the CPU.
    """

    def __init__(self, model: ResynthesisModel, codec: Codec, precision: str, num_given: int, request: Request) -> None:
        self.model = model
        self.codec = codec
        self.precision = precision
        self.num_given = num_given
        self.decoding, self.num_codebooks = choose(model, num_given, request)
        self.request = replace(request, decoding=self.decoding, num_codebooks=self.num_codebooks)
        self._asked = request
        self._learned = self._learn_from(cast(VoicePrompt | None, request.prompt))

    @property
    def uses_prompt(self) -> bool:
        """Whether a prompt was given, and has something to add."""
        return self._learned is not None

    @property
    def uses_voice_network(self) -> bool:
        """Whether the model has a voice network, and this request runs it."""
        has_network = isinstance(self.model, GIRForCodecResynthesis) and self.model.voice is not None
        return has_network and network_follows(self.decoding, self.num_codebooks - self.num_given)

    def _learn_from(self, prompt: VoicePrompt | None) -> Voice | Retrieval | None:
        if prompt is None or self.num_given > MOST_GIVEN_WITH_PROMPT:
            return None
        if prompt.codes.shape[1] <= self.num_given:
            if self.num_given < self.codec.codebooks.count:
                _warn_once(
                    f"The prompt is not used: it has no more codebooks than the {self.num_given} given, so it holds "
                    "nothing more of the voice. Give its audio, or more of its codebooks."
                )
            return None
        key = (self.precision, self.num_given, self.decoding, self.num_codebooks)
        learned = prompt.learned.get(key, self.model.parameters(), lambda: self._work_on(prompt))
        return cast(Voice | Retrieval, learned)

    @torch.no_grad()
    def _work_on(self, prompt: VoicePrompt) -> Voice | Retrieval:
        """A voice network takes the prompt where this request uses one. Retrieval serves everywhere else."""
        model = self.model
        codes = prompt.codes.to(model.device)
        given = codes[:, : self.num_given]
        with true_fp32(model.device):
            true = self.codec.codebooks.latent(codes)
            if self.uses_voice_network:
                return cast(GIRForCodecResynthesis, model).listen(given, true)
            restored = self._with(Request(self.num_codebooks, self.decoding, seed=0)).latent(given)
            return Retrieval.fit(restored[0], true[0], ridge_for(self.num_given))

    def _with(self, request: Request) -> "Restoration":
        return Restoration(self.model, self.codec, self.precision, self.num_given, request)

    def _new_generator(self) -> torch.Generator | None:
        return seeded(self.request.seed, self.model.device)

    @torch.no_grad()
    def complete(
        self, codes: Tensor, mask: Tensor | None = None, generator: torch.Generator | None = None
    ) -> Completion:
        """The predicted codebooks of whole clips, which `mask` may mark as padded on the right."""
        with true_fp32(self.model.device):
            return self.model.complete(
                codes,
                mask,
                num_codebooks=self.num_codebooks,
                decoding=self.decoding,
                generator=generator or self._new_generator(),
                precision=self.precision,
                voice=self._learned if isinstance(self._learned, Voice) else None,
            )

    @torch.no_grad()
    def latent(self, codes: Tensor, mask: Tensor | None = None, generator: torch.Generator | None = None) -> Tensor:
        """The decoder's input for whole clips: (batch, latent, frames), on the model's device."""
        with true_fp32(self.model.device):
            latent = self.codec.codebooks.latent(codes.to(self.model.device))
            if self.num_codebooks > self.num_given:
                latent = latent + self.complete(codes, mask, generator).latent
            if isinstance(self._learned, Retrieval):
                latent = latent + self._learned(latent)
        return latent

    @property
    def _whole_passes(self) -> Grid:
        """As many of the model's windows at a time as it runs together."""
        return self.model.grid.grouped(self.model.windows_per_pass)

    def stage(self, live_grid: Grid | None = None) -> Stage:
        """Codes in and sound out, piece by piece: in whole passes, or in the short steps of a live stream."""
        generator = self._new_generator()
        predictor = Windowed(lambda codes: self.latent(codes, generator=generator), live_grid or self._whole_passes)
        return Chain(predictor, self.codec.decoder(step=live_grid.step if live_grid else None))

    def _pieces(self, codes: Tensor) -> tuple[Tensor, ...]:
        return codes.cpu().split(frames_per_pass(self.model.device), dim=-1)

    @torch.no_grad()
    def sound(self, codes: Tensor) -> Iterator[Tensor]:
        """The (batch, samples) waveform piece by piece, in memory that does not grow with the length."""
        for piece in run(self.stage(), self._pieces(codes)):
            yield piece.cpu()

    @torch.no_grad()
    def sound_of_clips(self, clips: list[Tensor]) -> list[Tensor]:
        """Short (num_given, frames) clips of any lengths: the model takes them together, the codec one by one."""
        codes = pad_sequence([clip.T for clip in clips], batch_first=True).mT
        mask = pad_sequence([torch.ones(clip.shape[1]) for clip in clips], batch_first=True)
        latents = self.latent(codes, mask)
        return [
            run_whole(self.codec.decoder(), [latent[None, :, : clip.shape[1]]])[0].cpu()
            for latent, clip in zip(latents, clips, strict=True)
        ]

    @property
    def quantizes_again(self) -> bool:
        """Whether `tokens` quantises the restored latent. If not, it gives the rows that the model picks."""
        picks_rows = self.decoding != "soft" and not self.uses_prompt
        as_asked = self._asked.decoding is not None or self.num_codebooks == self.model.codebooks.count
        return not (picks_rows and as_asked and self.num_given < self.model.codebooks.count)

    @property
    def num_token_codebooks(self) -> int:
        """How many codebooks `tokens` gives."""
        if self._asked.num_codebooks is not None:
            return self._asked.num_codebooks
        if self.quantizes_again and (self.num_codebooks > self.num_given or self.uses_prompt):
            return self.codec.codebooks.count
        return max(self.model.codebooks.count, self.num_given)

    @torch.no_grad()
    def tokens(self, codes: Tensor) -> Iterator[Tensor]:
        """The given codebooks and the further ones, piece by piece."""
        count = self.num_token_codebooks
        if count == self.num_given:
            yield from self._pieces(codes)
            return
        generator = self._new_generator()
        # A total that was asked for counts the tokens. The sound behind them is still the checkpoint's choice.
        source = self._with(replace(self._asked, num_codebooks=None if self.quantizes_again else count))

        def extend(given: Tensor) -> Tensor:
            if not self.quantizes_again:
                return torch.cat([given, source.complete(given, generator=generator).codes.to(given)], dim=1)
            latent = source.latent(given, generator=generator)
            with true_fp32(self.model.device):
                return self.codec.requantize(latent, given.to(latent.device), count).to(given)

        yield from run(Windowed(extend, self._whole_passes), self._pieces(codes))
