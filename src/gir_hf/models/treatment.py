"""What is done to frames of one depth. Sound, tokens, `generate` and the export all get their latent here."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from gir_hf.core.codebooks import Codebooks
from gir_hf.core.devices import true_fp32
from gir_hf.core.errors import GIRError, option, warn_once
from gir_hf.models.batches import Completion, WindowBatch, cut_out, passes, paste
from gir_hf.models.configuration_gir import WaveformDefault
from gir_hf.models.kernels import Pass
from gir_hf.models.pretrained import GIRPreTrainedModel
from gir_hf.models.refining import LOST, Draft, PromptRegression, Refiner, Voice


def seeded(seed: int | None, device: torch.device) -> torch.Generator | None:
    """A generator for that seed, or `None` for torch's own."""
    if seed is None:
        return None
    if not -(1 << 63) <= seed < 1 << 64:
        raise GIRError(f"{option('seed')} must be below 2**64, and is {seed}. Choose a smaller one.")
    return torch.Generator(device).manual_seed(seed)


def choose(
    model: GIRPreTrainedModel,
    depth: int,
    decoding: str | None = None,
    total: int | None = None,
    stored: WaveformDefault | None = None,
) -> WaveformDefault:
    """What was asked for, and for the rest the checkpoint's choice, or `stored` in its place.

    Under the checkpoint's own decoding, a total is only a limit: more than it chose would sound worse.
    """
    most = model.codebooks.count
    stored = stored or (model.config.waveform_defaults or {}).get(str(depth))
    may_guess = decoding is None and (total is None or (model.refiner is not None and total > depth))
    if stored is None and depth < most and may_guess and not model.config.follows_paper:
        stored = {"decoding": "soft", "num_codebooks": depth + 1}  # the smallest step can do the least harm
        warn_once(
            "This checkpoint has no calibrated defaults, so it predicts one codebook softly, which may sound worse "
            "than the plain decode. Run `gir calibrate` on it."
        )
    stored = stored or {"decoding": "nearest", "num_codebooks": max(most, depth)}
    chosen = decoding or stored["decoding"]
    if total is None:  # the stored total was chosen for the stored decoding
        total = stored["num_codebooks"] if chosen == stored["decoding"] else max(most, depth)
    if total == depth > most:  # more are given than the model knows, and they pass through
        model.check_request(most, most, chosen)
    else:
        model.check_request(depth, total, chosen)
    if decoding is None:
        total = min(total, stored["num_codebooks"])
    return {**stored, "decoding": chosen, "num_codebooks": total}


@dataclass(frozen=True, eq=False)
class Treatment:
    """The paper's model predicts up to `choice`'s total, and a refiner follows it.

    Codes are checked (batch, codebooks, frames) on the model's device, of which the first `depth` are read.
    """

    model: GIRPreTrainedModel
    codebooks: Codebooks  # the codec's where there is one, which may be more than the model's
    depth: int
    choice: WaveformDefault
    refiner: Refiner
    precision: str = "fp32"
    temperature: float = 1.0

    @classmethod
    def of(
        cls,
        model: GIRPreTrainedModel,
        codebooks: Codebooks,
        depth: int,
        choice: WaveformDefault,
        precision: str = "fp32",
    ) -> "Treatment":
        """Soft decoding ends in the checkpoint's refiner, if that serves. All else ends in the regression."""
        own, total = model.refiner, choice["num_codebooks"]
        if own is not None and choice["decoding"] == "soft" and total > depth and own.serves(depth, total):
            return cls(model, codebooks, depth, choice, own, precision)
        return cls(model, codebooks, depth, choice, PromptRegression(), precision)

    @cached_property
    def for_lost(self) -> "Treatment":
        """That of the lost frames among these, which takes this one's voice. With no refiner, their stand-ins stay."""
        own = self.model.refiner
        if own is None or self.is_refined or not own.serves(LOST):
            return self
        most = self.model.codebooks.count
        one_step = WaveformDefault(decoding="soft", num_codebooks=min(self.depth + 1, most))
        return replace(self, depth=min(self.depth, most), choice=one_step, refiner=PromptRegression(own))

    def unrefined(self, total: int) -> "Treatment":
        """The paper's model alone, up to that total."""
        return replace(self, choice={**self.choice, "num_codebooks": total}, refiner=PromptRegression())

    @property
    def decoding(self) -> str:
        """nearest, soft or sample."""
        return self.choice["decoding"]

    @property
    def num_codebooks(self) -> int:
        """The given and the predicted together."""
        return self.choice["num_codebooks"]

    @property
    def predicts(self) -> bool:
        """Whether the paper's model runs."""
        return self.num_codebooks > self.depth

    @property
    def is_refined(self) -> bool:
        """Whether it ends in the checkpoint's own refiner."""
        return self.refiner is self.model.refiner

    @property
    def reads_neighbours(self) -> bool:
        """Whether a frame's latent depends on other frames."""
        return self.predicts or self.refiner.context > 0

    @property
    def last_predicted(self) -> int:
        """The total that the paper's model stops at."""
        return min(self.num_codebooks, self.depth + 1) if self.is_refined else self.num_codebooks

    def listen(self, codes: Tensor, true: Tensor) -> Voice:
        """Take in a prompt: its (1, codebooks, frames) codes, and the (1, latent, frames) latent of all it has."""
        unrefined = self.unrefined(self.last_predicted)

        def draft(given: Tensor) -> Tensor:
            return unrefined.restore(given, generator=seeded(0, self.model.device)).latent.mT

        return self.refiner.listen(codes[:, : self.depth], true.mT, draft)

    @torch.no_grad()
    def own_voice(self) -> Voice | None:
        """That of the checkpoint's own prompt, which serves where no other is given."""
        own = self.model.refiner
        prompt = own.own_prompt(self.depth) if own is not None and self.is_refined else None
        if prompt is None:
            return None
        key = (self.depth, self.precision)
        return self.model._own_voices.get(key, self.model.parameters(), lambda: self.listen(*prompt))

    def restore_windows(
        self, codes: Tensor, run: Pass, voice: Voice | None, lost: Tensor, generator: torch.Generator | None = None
    ) -> Completion:
        """As `restore` for single windows, with no branch on the data, so that it can be traced."""
        voice = voice or self.own_voice()
        given = self.codebooks.latent(codes)
        if self.predicts:
            batch = WindowBatch(codes, run, self.last_predicted, self.decoding, generator, self.temperature)
            predicted = self.model._complete(batch)
        else:
            predicted = Completion(codes[:, :0], self.codebooks.table(0)[codes[:, :0]], torch.zeros_like(given))
        draft = Draft(given.mT, predicted.latent.mT, run.mask, self.depth, lost)
        return predicted._replace(latent=self.refiner.refine(draft, voice, self.choice.get("gains", {})).mT)

    def restore(
        self,
        codes: Tensor,
        lengths: list[int] | None = None,
        *,
        voice: Voice | None = None,
        lost: Tensor | None = None,
        generator: torch.Generator | None = None,
    ) -> Completion:
        """The predicted rows, and as `latent` the decoder's whole input. `lost` marks codes that are only stand-ins."""
        model = self.model
        codes = codes[:, : self.depth]
        batch_size, _, num_frames = codes.shape
        lengths = lengths or [num_frames] * batch_size
        if lost is None:
            lost = torch.zeros_like(codes[:, 0], dtype=torch.bool)
        if not self.reads_neighbours:
            return self.restore_windows(codes, model._pass(lengths, num_frames), voice, lost)
        shape = (batch_size, self.last_predicted - self.depth, num_frames)
        whole = Completion(
            codes=codes.new_zeros(shape),
            vectors=torch.zeros(*shape, self.codebooks.dim, device=model.device),
            latent=torch.zeros(batch_size, self.codebooks.latent_size, num_frames, device=model.device),
        )
        windows = [(clip, window) for clip, length in enumerate(lengths) for window in model.grid.cover(length)]
        for group in passes(windows, model.windows_per_pass):
            widths = [window.length for _, window in group]
            run = model._pass(widths, max(widths), self.precision)
            paste(
                self.restore_windows(cut_out(codes, group), run, voice, cut_out(lost, group), generator), group, whole
            )
        return whole

    def picks_rows(self, *, is_named: bool) -> bool:
        """Whether its tokens are rows that the model picks. `is_named` means that the caller chose the decoding."""
        most = self.model.codebooks.count
        return self.decoding != "soft" and self.depth < most and (is_named or self.num_codebooks == most)

    def tokens(
        self,
        codes: Tensor,
        total: int,
        lengths: list[int] | None = None,
        *,
        as_rows: bool,
        voice: Voice | None = None,
        generator: torch.Generator | None = None,
        as_encoder: bool = False,
    ) -> Tensor:
        """The given codebooks and further ones: the model's rows, or else this treatment's latent, quantised again."""
        given = codes[:, : self.depth]
        if total == self.depth:
            return given
        with true_fp32(self.model.device):
            if as_rows:
                rows = self.unrefined(total).restore(given, lengths, generator=generator).codes
                return torch.cat([given, rows], dim=1)
            latent = self.restore(given, lengths, voice=voice, generator=generator).latent
            return self.codebooks.requantize(latent, given, total, as_encoder=as_encoder)
