"""The one path from codes to sound. What happens to a frame follows from its depth and the request alone."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import cast

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from gir_hf.codecs.base import Codec
from gir_hf.core.codes import MISSING, frame_depths, least_depth, repeat_last
from gir_hf.core.devices import frames_per_pass, true_fp32
from gir_hf.core.errors import warn_once
from gir_hf.core.windows import Chain, Grid, Windowed, run, run_whole
from gir_hf.inference.prompts import VoicePrompt
from gir_hf.inference.request import Request
from gir_hf.inference.timeline import Step, Timeline
from gir_hf.models.base import ResynthesisModel
from gir_hf.models.refining import LOST, Voice
from gir_hf.models.treatment import Treatment, choose, seeded

DEEPEST_WITH_PROMPT = 8  # in deeper frames, what is still missing is noise and not voice

Codes = Tensor | np.ndarray  # checked, and perhaps with `MISSING` ones
Prompts = Sequence[VoicePrompt | None]  # one for each clip


def _adds_voice(prompt: VoicePrompt | None, depth: int) -> bool:
    return prompt is not None and depth < prompt.codes.shape[1] and depth <= DEEPEST_WITH_PROMPT


def _is_even(codes: Codes) -> bool:
    return bool((frame_depths(torch.as_tensor(codes)) == least_depth(codes)).all())


class Plan:
    """A request, as a table from a frame's depth to its `Treatment`. `Resynthesizer.plan` makes it.

    Codes are (batch, codebooks, frames), of any depths. Sound and tokens come back on the CPU.
    """

    def __init__(self, model: ResynthesisModel, codec: Codec, precision: str, request: Request) -> None:
        self.model = model
        self.codec = codec
        self.precision = precision
        self.request = request
        self.prompt = cast(VoicePrompt | None, request.prompt)
        self._table: dict[int, Treatment] = {}
        self._whole_passes = model.grid.grouped(model.windows_per_pass)

    # The table

    def treatment(self, depth: int) -> Treatment:
        """That of frames of this depth. Those that have the total already are left as they are."""
        if depth not in self._table:
            request = self.request
            total = None if request.num_codebooks is None else max(request.num_codebooks, depth)
            entry = request.entry if request.entry and request.entry["num_codebooks"] >= depth else None
            choice = choose(self.model, depth, request.decoding, total, entry)
            self._table[depth] = Treatment.of(self.model, self.codec.codebooks, depth, choice, self.precision)
        return self._table[depth]

    def is_plain(self, depth: int) -> bool:
        """Whether the caller wants nothing guessed here: neither a lost frame, nor a voice from deeper ones."""
        return self.request.num_codebooks is not None and self.request.num_codebooks <= depth

    def looks_ahead(self, depth: int) -> bool:
        """Whether frames of this depth are worth waiting for later ones."""
        return depth == LOST or self.treatment(depth).reads_neighbours

    def check(self, depth: int) -> Treatment:
        """Hold the request against codes whose shallowest frames have this depth, and give their treatment."""
        if self.request.num_codebooks is not None and self.request.num_codebooks < depth:
            self.model.check_request(depth, self.request.num_codebooks, self.model.decodings[0])
        self.warn_if_unused(self.prompt, depth)
        return self.treatment(depth)

    def uses_prompt(self, depth: int) -> bool:
        """Whether the request has a prompt that adds something to frames of this depth."""
        return _adds_voice(self.prompt, depth)

    def warn_if_unused(self, prompt: VoicePrompt | None, depth: int) -> None:
        """Say so if a prompt adds nothing to a clip whose shallowest frames have this depth."""
        if prompt is None or _adds_voice(prompt, depth):
            return
        if depth > DEEPEST_WITH_PROMPT or depth == self.codec.codebooks.count:
            warn_once(f"The prompt is not used: the {depth} codebooks that are given hold the voice already.")
        else:
            warn_once(
                f"The prompt is not used: it has no more codebooks than the {depth} given, so it holds "
                "nothing more of the voice. Give its audio, or more of its codebooks."
            )

    @torch.no_grad()
    def voice(self, depth: int, prompt: VoicePrompt | None) -> Voice | None:
        """What the treatment of this depth takes from a prompt. It is kept with the prompt."""
        if prompt is None or not _adds_voice(prompt, depth):
            return None
        treatment = self.treatment(depth)

        def listen() -> Voice:
            codes = prompt.codes.to(self.model.device)
            with true_fp32(self.model.device):
                return treatment.listen(codes, self.codec.codebooks.latent(codes))

        key = (self.precision, depth, treatment.decoding, treatment.num_codebooks)
        return prompt.learned.get(key, self.model.parameters(), listen)

    # From steps to the latent

    def restore(self, steps: Sequence[Step], prompts: Prompts, generator: torch.Generator | None) -> list[Tensor]:
        """Each step's (latent, kept frames). Those that need one treatment and one voice go through it together."""
        groups: dict[tuple[Treatment, int, VoicePrompt | None], dict[int, np.ndarray]] = defaultdict(dict)
        for index, (step, given_prompt) in enumerate(zip(steps, prompts, strict=True)):
            depths, lost = step.depths[step.kept], step.lost[step.kept]
            for depth, is_lost in sorted(set(zip(depths.tolist(), lost.tolist(), strict=True))):
                treatment, prompt = self.treatment(depth), given_prompt
                if not self.is_plain(depth):
                    treatment = treatment.for_lost if is_lost else treatment
                    prompt = given_prompt or step.own_prompt
                places = groups[treatment, depth, prompt]
                places[index] = places.get(index, False) | ((depths == depth) & (lost == is_lost))
        latents: dict[int, Tensor] = {}
        for (treatment, depth, prompt), places in groups.items():
            members = [steps[index] for index in places]
            restored = self._restore_at(depth, treatment, members, self.voice(depth, prompt), generator)
            for (index, is_here), latent in zip(places.items(), restored, strict=True):
                latent = latent[:, steps[index].kept]
                if index in latents:
                    latent = torch.where(torch.from_numpy(is_here).to(latent.device), latent, latents[index])
                latents[index] = latent
        return [latents[index] for index in range(len(steps))]

    def _restore_at(
        self,
        depth: int,
        treatment: Treatment,
        steps: list[Step],
        voice: Voice | None,
        generator: torch.Generator | None,
    ) -> Tensor:
        """Whole windows as if all their frames had this depth. The shallower ones count as lost."""
        device = self.model.device
        stand_ins = [torch.from_numpy(repeat_last(step.codes[:depth], step.depths >= depth).T) for step in steps]
        unknown = [torch.from_numpy(step.lost | (step.depths < depth)) for step in steps]
        codes = pad_sequence(stand_ins, batch_first=True).mT.to(device, torch.long)
        lost = pad_sequence(unknown, batch_first=True).to(device)
        with true_fp32(device):
            lengths = [len(step.lost) for step in steps]
            return treatment.restore(codes, lengths, voice=voice, lost=lost, generator=generator).latent

    def stage(self, live_grid: Grid | None = None, prompts: Prompts | None = None) -> "Restoring":
        """Codes in and the latent out: in whole passes, or in the short steps of a live stream."""
        return Restoring(self, live_grid or self._whole_passes, prompts)

    # From codes to sound

    def _pieces(self, codes: Codes) -> tuple[Tensor, ...]:
        return torch.as_tensor(codes).cpu().split(frames_per_pass(self.model.device), dim=-1)

    @torch.no_grad()
    def latent(self, codes: Codes) -> Tensor:
        """The decoder's input: (batch, latent, frames), on the model's device."""
        return run_whole(self.stage(), self._pieces(codes))

    @torch.no_grad()
    def sound(self, codes: Codes) -> Iterator[Tensor]:
        """The (batch, samples) waveform piece by piece, in memory that does not grow with the length."""
        for piece in run(Chain(self.stage(), self.codec.decoder()), self._pieces(codes)):
            yield piece.cpu()

    @torch.no_grad()
    def sound_of_clips(self, clips: Sequence[Codes], prompts: Prompts | None = None) -> list[Tensor]:
        """Short (codebooks, frames) clips of any shapes: the model takes them together, the codec one by one."""
        stage = self.stage(prompts=prompts)
        stage.add(clips)
        return [self._decoded(latents) if latents else torch.zeros(0) for latents in stage.finish()]

    def _decoded(self, latents: list[Tensor]) -> Tensor:
        return run_whole(self.codec.decoder(), [latent[None] for latent in latents])[0].cpu()

    # Tokens in place of sound

    @cached_property
    def _heard(self) -> "Plan":
        """A total that was asked for counts the tokens. The sound behind them is still the checkpoint's choice."""
        return Plan(self.model, self.codec, self.precision, replace(self.request, num_codebooks=None))

    def _picks_rows(self, depth: int) -> bool:
        is_named = self.request.decoding is not None
        return not self.uses_prompt(depth) and self._heard.treatment(depth).picks_rows(is_named=is_named)

    def quantizes_again(self, codes: Codes) -> bool:
        """Whether `tokens` quantises the restored latent. If not, it gives the rows that the model picks."""
        return not (_is_even(codes) and self._picks_rows(least_depth(codes)))

    def num_token_codebooks(self, codes: Codes) -> int:
        """How many codebooks `tokens` gives each frame. One that has more than a requested total keeps them."""
        deepest = int(frame_depths(torch.as_tensor(codes)).max())
        return self.request.num_codebooks or max(self._usual_token_codebooks(least_depth(codes)), deepest)

    def _usual_token_codebooks(self, depth: int) -> int:
        treatment = self.treatment(depth)
        most = self.model.codebooks.count if self._picks_rows(depth) else self.codec.codebooks.count
        if self.uses_prompt(depth):
            return most
        if self.request.decoding is not None:
            return most if treatment.predicts else self.model.codebooks.count
        # Where nothing is predicted, further codes could only add noise.
        return min(most, treatment.choice.get("token_codebooks", most if treatment.predicts else depth))

    @torch.no_grad()
    def tokens(self, codes: Codes) -> Iterator[Tensor]:
        """The given codebooks and the further ones, piece by piece. `MISSING` codes are filled in to the total."""
        total = max(self.num_token_codebooks(codes), least_depth(codes))
        if not _is_even(codes):
            yield from self._heard._requantized(torch.as_tensor(codes).cpu(), total)
            return
        depth, device = least_depth(codes), self.model.device
        extend = partial(
            self._heard.treatment(depth).tokens,
            total=total,
            as_rows=self._picks_rows(depth),
            voice=self._heard.voice(depth, self.prompt),
            generator=seeded(self.request.seed, device),
            as_encoder=self.codec.requantizes_as_encoder,
        )
        pieces = self._pieces(codes)
        for tokens in run(Windowed(extend, self._whole_passes), (piece.to(device, torch.long) for piece in pieces)):
            yield tokens.to(pieces[0])

    def _requantized(self, codes: Tensor, total: int) -> Iterator[Tensor]:
        """Each frame keeps the codes that it has, and gets the rest from its latent."""
        num_rows = max(total, int(frame_depths(codes).max()))
        remaining = codes[:, :num_rows]
        for latent in run(self.stage(), self._pieces(codes)):
            given, remaining = remaining.tensor_split([latent.shape[2]], dim=2)
            depths = frame_depths(given)
            tokens = given.new_full((len(given), num_rows, given.shape[2]), MISSING)
            for depth in depths.unique().tolist():
                count = max(total, depth)
                extended = self.codec.requantize(latent, given[:, :depth].clamp(min=0), count).to(given)
                tokens[:, :count] = torch.where(depths[:, None] == depth, extended, tokens[:, :count])
            yield tokens


class Restoring:
    """A `Stage` from the codes of a batch to its latent. Each clip sounds as it does alone."""

    def __init__(self, plan: Plan, grid: Grid, prompts: Prompts | None) -> None:
        self._plan = plan
        self._grid = grid
        self._prompts = prompts or []
        self._generator = seeded(plan.request.seed, plan.model.device)
        self._timelines: list[Timeline] = []

    def add(self, clips: Sequence[Codes] | Tensor) -> None:
        """Take each clip's next (codebooks, frames)."""
        plan = self._plan
        self._timelines = self._timelines or [Timeline(plan.codec, self._grid, plan.looks_ahead) for _ in clips]
        self._prompts = self._prompts or [plan.prompt] * len(clips)
        for timeline, clip in zip(self._timelines, clips, strict=True):
            timeline.add(torch.as_tensor(clip).cpu().numpy())

    def finish(self) -> list[list[Tensor]]:
        """End the clips, and give the (latent, frames) pieces that are left of each."""
        steps = [timeline.finish() for timeline in self._timelines]
        prompts = [prompt for prompt, own in zip(self._prompts, steps, strict=True) for _ in own]
        latents = iter(self._plan.restore([step for own in steps for step in own], prompts, self._generator))
        return [[next(latents) for _ in own] for own in steps]

    def push(self, piece: Tensor) -> list[Tensor]:
        """Take the next codes, and give the latent of each step that all the clips are ready for."""
        self.add(piece)
        latents = []
        while all(windows := [timeline.next_window() for timeline in self._timelines]):
            steps = [timeline.take(window) for timeline, window in zip(self._timelines, windows, strict=True) if window]
            latents.append(torch.stack(self._plan.restore(steps, self._prompts, self._generator)))
        return latents

    def flush(self) -> list[Tensor]:
        """End the input, and give the rest."""
        rests = [torch.cat(pieces, dim=1) for pieces in self.finish() if pieces]
        return [torch.stack(rests)] if rests else []
