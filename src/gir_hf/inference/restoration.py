"""The one path from codes to sound: predict, refine in the prompt's voice, decode."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import count
from typing import cast

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from gir_hf.codecs.base import Codec
from gir_hf.core.codes import frame_depths
from gir_hf.core.devices import frames_per_pass, true_fp32
from gir_hf.core.windows import Chain, Grid, Stage, Windowed, run, run_whole
from gir_hf.inference.given import Past, repeat_last
from gir_hf.inference.prompts import VoicePrompt
from gir_hf.inference.request import Request, choose, warn_once
from gir_hf.models.base import ResynthesisModel, seeded
from gir_hf.models.batches import Completion
from gir_hf.models.gir import GIRForCodecResynthesis
from gir_hf.models.refiner import PromptRegression, Voice

MOST_GIVEN_WITH_PROMPT = 8  # with more given codebooks, what is still missing is noise and not voice


class Restoration:
    """A request, settled for one model and one number of given codebooks. `Resynthesizer.prepare` makes it.

    Codes are (batch, codebooks, frames), and must have been checked. Frames may be lost, or be deeper or shallower
    than `num_given`. Sound and tokens come back on the CPU.
    """

    def __init__(self, model: ResynthesisModel, codec: Codec, precision: str, num_given: int, asked: Request) -> None:
        self.model = model
        self.codec = codec
        self.precision = precision
        self.num_given = num_given
        self.asked = asked
        self._choice = choose(model, num_given, asked)
        self.decoding = self._choice["decoding"]
        self.num_codebooks = self._choice["num_codebooks"]
        self.predicts = self.num_codebooks > num_given  # whether the model runs on frames that are not lost
        self.refines = (
            isinstance(model, GIRForCodecResynthesis)
            and self.decoding == "soft"
            and model.refiner_follows(num_given, self.num_codebooks)
        )
        self.voice = self._learn_from(cast(VoicePrompt | None, asked.prompt))
        self.uses_prompt = self.voice is not None  # a prompt may have nothing to add
        self._is_plain = asked.num_codebooks == num_given  # the caller wants nothing predicted
        self._whole_passes = model.grid.grouped(model.windows_per_pass)

    # From codes to sound

    @torch.no_grad()
    def sound(self, codes: Tensor) -> Iterator[Tensor]:
        """The (batch, samples) waveform piece by piece, in memory that does not grow with the length."""
        for piece in run(Chain(self.latent_stage(), self.codec.decoder()), self._pieces(codes)):
            yield piece.cpu()

    @torch.no_grad()
    def sound_of_clips(self, clips: list[Tensor]) -> list[Tensor]:
        """Short (codebooks, frames) clips of any lengths: the model takes them together, the codec one by one."""
        if not all(map(self._is_even, clips)):
            return [torch.cat(list(self.sound(clip[None])), dim=1)[0] for clip in clips]
        codes = pad_sequence([clip[: self.num_given].T for clip in clips], batch_first=True).mT
        mask = pad_sequence([torch.ones(clip.shape[1]) for clip in clips], batch_first=True)
        latents = self._restored(codes.to(self.model.device), mask=mask)
        return [
            run_whole(self.codec.decoder(), [latent[None, :, : clip.shape[1]]])[0].cpu()
            for latent, clip in zip(latents, clips, strict=True)
        ]

    @torch.no_grad()
    def latent(self, codes: Tensor) -> Tensor:
        """The decoder's input: (batch, latent, frames), on the model's device."""
        return run_whole(self.latent_stage(), [codes])

    def latent_stage(self, live_grid: Grid | None = None) -> Stage:
        """Codes in and the latent out, piece by piece: in whole passes, or in the short steps of a live stream."""
        grid = live_grid or self._whole_passes
        windows = map(grid.window, count())
        generator = seeded(self.asked.seed, self.model.device)
        pasts: list[Past] = []

        def predict(codes: Tensor) -> Tensor:
            codes = codes.to(self.model.device, torch.long)
            pasts[:] = pasts or [Past(self.codec, clip) for clip in codes]
            start = next(windows).start
            for past, clip in zip(pasts, codes, strict=True):
                past.read(clip, start)
            if self._is_even(codes) and not any(past.prompt(self.num_given) for past in pasts):
                return self._restored(codes[:, : self.num_given], generator)
            return torch.cat([self._restored_by_depth(past, generator) for past in pasts])

        return Windowed(predict, grid)

    def _restored(
        self,
        codes: Tensor,
        generator: torch.Generator | None = None,
        mask: Tensor | None = None,
        lost: Tensor | None = None,
    ) -> Tensor:
        """The latent of frames that all have `num_given` codes: the given part, the predicted, and the voice."""
        with true_fp32(self.model.device):
            latent = self.codec.codebooks.latent(codes)
            if self.predicts:
                latent = latent + self.complete(codes, generator, mask, lost).latent
            return self._corrected(latent)

    @torch.no_grad()
    def complete(
        self,
        codes: Tensor,
        generator: torch.Generator | None = None,
        mask: Tensor | None = None,
        lost: Tensor | None = None,
    ) -> Completion:
        """What the model predicts. `mask` marks padding on the right, and `lost` codes that are only stand-ins."""
        with true_fp32(self.model.device):
            return self.model.complete(
                codes,
                mask,
                num_codebooks=self.num_given + 1 if self.refines else self.num_codebooks,
                decoding=self.decoding,
                generator=generator or seeded(self.asked.seed, self.model.device),
                precision=self.precision,
                voice=self.voice if isinstance(self.voice, Voice) else None,
                gains=self._choice.get("gains", {}),
                lost=lost,
            )

    def _pieces(self, codes: Tensor) -> tuple[Tensor, ...]:
        return codes.cpu().split(frames_per_pass(self.model.device), dim=-1)

    def _with(self, request: Request, num_given: int | None = None) -> "Restoration":
        return Restoration(self.model, self.codec, self.precision, num_given or self.num_given, request)

    # The prompt: the refiner takes it as a `Voice`. Where that does not run, a regression corrects the latent.

    def _learn_from(self, prompt: VoicePrompt | None) -> Voice | PromptRegression | None:
        if prompt is None or self.num_given > MOST_GIVEN_WITH_PROMPT:
            return None
        if prompt.codes.shape[1] <= self.num_given:
            if self.num_given < self.codec.codebooks.count:
                warn_once(
                    f"The prompt is not used: it has no more codebooks than the {self.num_given} given, so it holds "
                    "nothing more of the voice. Give its audio, or more of its codebooks."
                )
            return None
        key = (self.precision, self.num_given, self.decoding, self.num_codebooks)
        return prompt.learned.get(key, self.model.parameters(), lambda: self._listen(prompt))

    @torch.no_grad()
    def _listen(self, prompt: VoicePrompt) -> Voice | PromptRegression:
        codes = prompt.codes.to(self.model.device)
        given = codes[:, : self.num_given]
        with true_fp32(self.model.device):
            true = self.codec.codebooks.latent(codes)
            if self.refines:
                return cast(GIRForCodecResynthesis, self.model).listen(given, true)
            restored = self._with(Request(self.num_codebooks, self.decoding, seed=0))._restored(given)
            ridge = min(2.0 * self.num_given - 1, 6.0)  # with more codebooks, less of the error is the voice
            return PromptRegression.fit(restored[0].T, true[0].T, ridge)

    def _corrected(self, latent: Tensor) -> Tensor:
        return latent + self.voice.correction(latent.mT).mT if isinstance(self.voice, PromptRegression) else latent

    # Lost frames, and frames of several depths

    def _is_even(self, codes: Tensor) -> bool:
        return bool((frame_depths(codes) == self.num_given).all())

    def _restored_by_depth(self, past: Past, generator: torch.Generator | None) -> Tensor:
        """The latent of one clip's newest window. Each depth goes in turn, with the shallower frames as if lost."""
        conceals = isinstance(self.model, GIRForCodecResynthesis) and self.model.conceals and not self._is_plain
        filled, lost = past.filled_window()
        depths = frame_depths(filled)  # a lost frame goes with the frame before it
        latent = torch.zeros((), device=self.model.device)
        for depth in depths.unique().tolist():
            own = self._at_depth(depth, past)
            stand_ins = repeat_last(filled[:depth], depths >= depth)[None]
            unknown = (lost | (depths < depth))[None]
            restored = own._restored(stand_ins, generator, lost=unknown if conceals and own.refines else None)
            if conceals and not own.refines and lost[depths == depth].any():
                restored = torch.where(lost, own._concealed(stand_ins, unknown), restored)
            latent = torch.where(depths == depth, restored, latent)
        return latent

    def _at_depth(self, depth: int, past: Past) -> "Restoration":
        """This request for frames of that depth. Unless it has a prompt, the clip's deeper frames serve as one."""
        asked = self.asked
        prompt = cast(VoicePrompt | None, asked.prompt)
        if prompt is None and not self._is_plain:
            prompt = past.prompt(depth)
        if prompt is not None and prompt.codes.shape[1] <= depth:
            prompt = None
        total = asked.num_codebooks and (depth if self._is_plain else max(asked.num_codebooks, depth))
        entry = asked.entry if depth == self.num_given else None
        return self._with(replace(asked, num_codebooks=total, prompt=prompt, entry=entry), depth)

    def _concealed(self, codes: Tensor, lost: Tensor) -> Tensor:
        """The refiner's guess at lost frames, for a request that does not run it on the others."""
        model = self.model
        known = codes[:, : model.codebooks.count]
        total = min(known.shape[1] + 1, model.codebooks.count)
        with true_fp32(model.device):
            added = model.complete(known, num_codebooks=total, decoding="soft", precision=self.precision, lost=lost)
            return self._corrected(model.codebooks.latent(known) + added.latent)

    # Tokens in place of sound

    @property
    def quantizes_again(self) -> bool:
        """Whether `tokens` quantises the restored latent. If not, it gives the rows that the model picks."""
        picks_rows = self.decoding != "soft" and not self.uses_prompt
        as_asked = self.asked.decoding is not None or self.num_codebooks == self.model.codebooks.count
        return not (picks_rows and as_asked and self.num_given < self.model.codebooks.count)

    @property
    def num_token_codebooks(self) -> int:
        """How many codebooks `tokens` gives."""
        if self.asked.num_codebooks is not None:
            return self.asked.num_codebooks
        if self.asked.decoding is None and not self.uses_prompt:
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
        total = self.num_token_codebooks
        is_even = self._is_even(codes)
        if is_even and total == self.num_given:
            yield from self._pieces(codes[:, :total])
        elif is_even and not self.quantizes_again:
            yield from self._picked_rows(codes[:, : self.num_given], total)
        else:
            yield from self._requantized(codes, total)

    def _picked_rows(self, codes: Tensor, total: int) -> Iterator[Tensor]:
        picker = self._with(Request(min(total, self.model.codebooks.count), self.decoding))
        generator = seeded(self.asked.seed, self.model.device)

        def extend(given: Tensor) -> Tensor:
            return torch.cat([given, picker.complete(given, generator).codes.to(given)], dim=1)

        return run(Windowed(extend, self._whole_passes), self._pieces(codes))

    def _requantized(self, codes: Tensor, total: int) -> Iterator[Tensor]:
        """Each frame keeps the codes that it has, and gets the rest from its latent."""
        # A total that was asked for counts the tokens. The sound behind them is still the checkpoint's choice.
        heard = self._with(replace(self.asked, num_codebooks=None))
        remaining = codes[:, :total].cpu()
        for latent in run(heard.latent_stage(), self._pieces(codes)):
            given, remaining = remaining.tensor_split([latent.shape[2]], dim=2)
            depths = frame_depths(given)
            tokens = given.new_zeros(len(given), total, given.shape[2])
            for depth in depths.unique().tolist():
                extended = self.codec.requantize(latent, given[:, :depth].clamp(min=0), total).to(given)
                tokens = torch.where(depths[:, None] == depth, extended, tokens)
            yield tokens
