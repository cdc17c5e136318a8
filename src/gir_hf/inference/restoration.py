"""The one path from codes to sound: predict, refine in the prompt's voice, decode."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache
from typing import cast

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from gir_hf.codecs.base import Codec
from gir_hf.core.devices import frames_per_pass, true_fp32
from gir_hf.core.windows import Chain, Grid, Stage, Windowed, run, run_whole
from gir_hf.inference.given import Past, depths_of, repeat_last
from gir_hf.inference.prompts import VoicePrompt
from gir_hf.inference.request import Request
from gir_hf.models.base import ResynthesisModel, seeded
from gir_hf.models.batches import Completion
from gir_hf.models.configuration import WaveformDefault
from gir_hf.models.gir import GIRForCodecResynthesis
from gir_hf.models.refiner import PromptRegression, Voice

log = logging.getLogger(__name__)

MOST_GIVEN_WITH_PROMPT = 8  # with more given codebooks, what is still missing is noise and not voice


@cache
def _warn_once(message: str) -> None:
    log.warning(message)


def _uncalibrated_choice(model: ResynthesisModel, num_given: int) -> WaveformDefault:
    """The paper's recipes keep the paper's rule. Ours takes the smallest step, which can do the least harm."""
    if getattr(model.config, "objective", None) == "codebook":
        decoding, num_codebooks, words = "soft", num_given + 1, "predicts one codebook softly"
    else:
        decoding, num_codebooks, words = "nearest", model.codebooks.count, "follows the paper's rule"
    _warn_once(
        f"This checkpoint has no calibrated defaults, so it {words}, which may sound worse than the plain decode. "
        "Run `gir calibrate` on it."
    )
    return {"decoding": decoding, "num_codebooks": num_codebooks}


def choose(model: ResynthesisModel, num_given: int, request: Request) -> WaveformDefault:
    """What the request says, and the checkpoint's choice for the rest.

    Under the checkpoint's own decoding, a total is only a limit: more than it chose would sound worse.
    """
    most = model.codebooks.count
    stored = request.entry or (model.config.waveform_defaults or {}).get(str(num_given))
    may_guess = request.num_codebooks is None or (model.refines and request.num_codebooks > num_given)
    if stored is None and num_given < most and request.decoding is None and may_guess:
        stored = _uncalibrated_choice(model, num_given)
    stored = stored or {"decoding": "nearest", "num_codebooks": max(most, num_given)}
    decoding = request.decoding or stored["decoding"]
    total = request.num_codebooks
    if total is None:  # the stored total was chosen for the stored decoding
        total = stored["num_codebooks"] if decoding == stored["decoding"] else max(most, num_given)
    if total == num_given > most:  # more are given than the model knows, and they pass through
        model.check_request(most, most, decoding)
    else:
        model.check_request(num_given, total, decoding)
    if request.decoding is None:
        total = min(total, stored["num_codebooks"])
    return {**stored, "decoding": decoding, "num_codebooks": total}


class Restoration:
    """A request, settled for one model and one number of given codebooks. `Resynthesizer.prepare` makes it.

    Codes are (batch, codebooks, frames), and must have been checked. Frames may be lost, or be deeper or shallower
    than `num_given`. Sound and tokens come back on the CPU.
    """

    def __init__(self, model: ResynthesisModel, codec: Codec, precision: str, num_given: int, request: Request) -> None:
        self.model = model
        self.codec = codec
        self.precision = precision
        self.num_given = num_given
        self._asked = request
        self._choice = choose(model, num_given, request)
        self._is_plain = request.num_codebooks == num_given  # the caller wants nothing predicted
        self.decoding = self._choice["decoding"]
        self.num_codebooks = self._choice["num_codebooks"]
        self.request = replace(request, decoding=self.decoding, num_codebooks=self.num_codebooks)
        self.refines = (
            isinstance(model, GIRForCodecResynthesis)
            and self.decoding == "soft"
            and model.refiner_follows(num_given, self.num_codebooks)
        )
        self.voice = self._learn_from(cast(VoicePrompt | None, request.prompt))

    @property
    def uses_prompt(self) -> bool:
        """Whether a prompt was given, and has something to add."""
        return self.voice is not None

    @property
    def predicts(self) -> bool:
        """Whether the model runs on frames that are not lost."""
        return self.num_codebooks > self.num_given

    def _with(self, request: Request, num_given: int | None = None) -> "Restoration":
        return Restoration(self.model, self.codec, self.precision, num_given or self.num_given, request)

    def _new_generator(self) -> torch.Generator | None:
        return seeded(self.request.seed, self.model.device)

    # The prompt

    def _learn_from(self, prompt: VoicePrompt | None) -> Voice | PromptRegression | None:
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
        learned = prompt.learned.get(key, self.model.parameters(), lambda: self._listen(prompt))
        return cast(Voice | PromptRegression, learned)

    @torch.no_grad()
    def _listen(self, prompt: VoicePrompt) -> Voice | PromptRegression:
        codes = prompt.codes.to(self.model.device)
        given = codes[:, : self.num_given]
        with true_fp32(self.model.device):
            true = self.codec.codebooks.latent(codes)
            if self.refines:
                return cast(GIRForCodecResynthesis, self.model).listen(given, true)
            restored = self._with(Request(self.num_codebooks, self.decoding, seed=0)).latent(given)
            ridge = min(2.0 * self.num_given - 1, 6.0)  # with more codebooks, less of the error is the voice
            return PromptRegression.fit(restored[0].T, true[0].T, ridge)

    # Frames of one depth

    @torch.no_grad()
    def complete(
        self,
        codes: Tensor,
        mask: Tensor | None = None,
        generator: torch.Generator | None = None,
        lost: Tensor | None = None,
    ) -> Completion:
        """The predicted codebooks of whole clips, which `mask` may mark as padded on the right."""
        with true_fp32(self.model.device):
            return self.model.complete(
                codes,
                mask,
                num_codebooks=self.num_given + 1 if self.refines else self.num_codebooks,
                decoding=self.decoding,
                generator=generator or self._new_generator(),
                precision=self.precision,
                voice=self.voice if isinstance(self.voice, Voice) else None,
                gains=self._choice.get("gains", {}),
                lost=lost if self.refines else None,
            )

    def _even_latent(
        self, codes: Tensor, mask: Tensor | None, generator: torch.Generator | None, lost: Tensor | None = None
    ) -> Tensor:
        """The latent of codes that are all there. Those of `lost` frames are only stand-ins."""
        with true_fp32(self.model.device):
            latent = self.codec.codebooks.latent(codes)
            if self.predicts:
                latent = latent + self.complete(codes, mask, generator, lost).latent
            if lost is not None and not self.refines:
                latent = torch.where(lost[:, None], self._concealed(codes, lost), latent)
            if isinstance(self.voice, PromptRegression):
                latent = latent + self.voice.correction(latent.mT).mT
        return latent

    def _concealed(self, codes: Tensor, lost: Tensor) -> Tensor:
        """The refiner's guess at lost frames, for a request that does not run it on the others."""
        most = self.model.codebooks.count
        known = codes[:, :most]
        total = min(known.shape[1] + 1, most)
        added = self.model.complete(known, num_codebooks=total, decoding="soft", precision=self.precision, lost=lost)
        return self.model.codebooks.latent(known) + added.latent

    # Frames of several depths

    def _is_even(self, codes: Tensor) -> bool:
        return bool((depths_of(codes) == self.num_given).all())

    def _at_depth(self, depth: int, past: Past) -> "Restoration":
        """This request for frames of that depth. Unless it has a prompt, the clip's deeper frames serve as one."""
        asked = self._asked
        prompt = cast(VoicePrompt | None, asked.prompt)
        if prompt is None and not self._is_plain:
            prompt = past.prompt(depth)
        if prompt is not None and prompt.codes.shape[1] <= depth:
            prompt = None
        total = asked.num_codebooks and (depth if self._is_plain else max(asked.num_codebooks, depth))
        entry = asked.entry if depth == self.num_given else None
        return self._with(replace(asked, num_codebooks=total, prompt=prompt, entry=entry), depth)

    def _uneven_latent(self, filled: Tensor, lost: Tensor, past: Past, generator: torch.Generator | None) -> Tensor:
        """One clip's (latent, frames). Each depth is restored in turn, with the shallower frames as if lost."""
        model = self.model
        conceals = isinstance(model, GIRForCodecResynthesis) and model.conceals and not self._is_plain
        depths = depths_of(filled)  # a lost frame goes with the frame before it
        latent = torch.zeros(model.codebooks.latent_size, len(depths), device=model.device)
        for depth in depths.unique().tolist():
            restoration = self._at_depth(depth, past)
            unknown = lost | (depths < depth)
            to_conceal = unknown if restoration.refines else lost & (depths == depth)
            stand_ins = repeat_last(filled[:depth], depths >= depth)
            marked = unknown[None] if conceals and to_conceal.any() else None
            restored = restoration._even_latent(stand_ins[None], None, generator, marked)[0]
            latent = torch.where(depths == depth, restored, latent)
        return latent

    def _predictor(self, generator: torch.Generator | None) -> Callable[[Tensor, int], Tensor]:
        """A function from each window of a batch in turn, and the frame at which it starts, to its latent."""
        pasts: list[Past] = []

        def predict(codes: Tensor, start: int) -> Tensor:
            codes = codes.to(self.model.device, torch.long)
            pasts.extend(Past(self.codec) for _ in codes[len(pasts) :])
            windows = [(*past.read(clip, start), past) for past, clip in zip(pasts, codes, strict=True)]
            if self._is_even(codes) and not any(past.prompt(self.num_given) for past in pasts):
                return self._even_latent(codes[:, : self.num_given], None, generator)
            return torch.stack([self._uneven_latent(*window, generator) for window in windows])

        return predict

    # What callers use

    @torch.no_grad()
    def latent(self, codes: Tensor, mask: Tensor | None = None, generator: torch.Generator | None = None) -> Tensor:
        """The decoder's input for whole clips: (batch, latent, frames), on the model's device."""
        if self._is_even(codes if mask is None else codes.mT[mask.bool()].T):
            return self._even_latent(codes[:, : self.num_given].to(self.model.device), mask, generator)
        generator = generator or self._new_generator()
        lengths = [codes.shape[2]] * len(codes) if mask is None else mask.sum(1).int().tolist()
        clips = [clip[None, :, :length] for clip, length in zip(codes, lengths, strict=True)]
        return pad_sequence([self._predictor(generator)(clip, 0)[0].T for clip in clips], batch_first=True).mT

    @property
    def _whole_passes(self) -> Grid:
        """As many of the model's windows at a time as it runs together."""
        return self.model.grid.grouped(self.model.windows_per_pass)

    def latent_stage(self, live_grid: Grid | None = None) -> Stage:
        """Codes in and the latent out, piece by piece: in whole passes, or in the short steps of a live stream."""
        predict = self._predictor(self._new_generator())
        stage: Windowed = Windowed(lambda codes: predict(codes, stage.start), live_grid or self._whole_passes)
        return stage

    def _pieces(self, codes: Tensor) -> tuple[Tensor, ...]:
        return codes.cpu().split(frames_per_pass(self.model.device), dim=-1)

    @torch.no_grad()
    def sound(self, codes: Tensor) -> Iterator[Tensor]:
        """The (batch, samples) waveform piece by piece, in memory that does not grow with the length."""
        for piece in run(Chain(self.latent_stage(), self.codec.decoder()), self._pieces(codes)):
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

    # Tokens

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
        if self._asked.decoding is None and not self.uses_prompt:
            if "token_codebooks" in self._choice:
                return self._choice["token_codebooks"]
            if not self.predicts:  # further codes could only add noise
                return self.num_given
        if self.quantizes_again and (self.predicts or self.uses_prompt):
            return self.codec.codebooks.count
        return max(self.model.codebooks.count, self.num_given)

    @torch.no_grad()
    def tokens(self, codes: Tensor) -> Iterator[Tensor]:
        """The given codebooks and the further ones, piece by piece. `MISSING` codes are filled in too."""
        count = self.num_token_codebooks
        is_even = self._is_even(codes)
        codes = codes[:, : self.num_given] if is_even else codes
        if count == self.num_given and is_even:
            yield from self._pieces(codes)
            return
        generator = self._new_generator()
        picks_rows = is_even and not self.quantizes_again
        # A total that was asked for counts the tokens. The sound behind them is still the checkpoint's choice.
        source = self._with(self.request if picks_rows else replace(self._asked, num_codebooks=None))
        predict = source._predictor(generator)

        def extend(given: Tensor) -> Tensor:
            if picks_rows:
                return torch.cat([given, source.complete(given, generator=generator).codes.to(given)], dim=1)[:, :count]
            with true_fp32(self.model.device):
                return self._requantize(predict(given, stage.start), given.to(self.model.device), count).to(given)

        stage = Windowed(extend, self._whole_passes)
        yield from run(stage, self._pieces(codes))

    def _requantize(self, latent: Tensor, given: Tensor, count: int) -> Tensor:
        """Each frame keeps the codes that it has, and gets the rest from its latent."""
        depths = depths_of(given)
        first = self.codec.codebooks.quantize(latent, stop=1) if depths.min() == 0 else given[:, :1]
        given = torch.cat([torch.where(depths[:, None] == 0, first, given[:, :1]), given[:, 1:]], dim=1)
        depths = depths.clamp(1, count)
        tokens = given.new_zeros(len(given), count, given.shape[2])
        for depth in depths.unique().tolist():
            extended = self.codec.requantize(latent, given[:, :depth].clamp(min=0), count)
            tokens = torch.where(depths[:, None] == depth, extended, tokens)
        return tokens
