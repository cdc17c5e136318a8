"""The refiner of a version 2 checkpoint. It never saw a lost frame, and is mixed by `voice_blends`, not by gains."""

from torch import Tensor

from gir_hf.models.configuration_gir import GIRConfig, VoiceBlend
from gir_hf.models.refiner import Heard, RefinerNetwork, nearest_detail
from gir_hf.models.refining import LOST, Draft, Drafter, Gains, KernelRidge, Voice

UNBLENDED = VoiceBlend(copy_weight=0.0, copy_directions=None, step_overshoot=0.0, mean_overshoot=0.0)
RIDGE = 2.0


class Version2Refiner(RefinerNetwork):
    """Its voice is the network's, and the regression that a blend's `plain_retrieval` uses."""

    gain_choices = ()

    def __init__(self, config: GIRConfig) -> None:
        super().__init__(config, num_depths=config.num_codebooks)

    def serves(self, depth: int, num_codebooks: int | None = None) -> bool:
        """A stored default of several soft steps was chosen without the refiner, and so passes it by."""
        stored = (self.config.waveform_defaults or {}).get(str(depth))
        is_default = stored is not None and (stored["decoding"], stored["num_codebooks"]) == ("soft", num_codebooks)
        return depth != LOST and not (is_default and num_codebooks != depth + 1)

    def listen(self, codes: Tensor, true: Tensor, draft: Drafter) -> Voice:
        heard = Heard(*super().listen(codes, true, draft))
        return heard, KernelRidge.fit((heard.true - heard.detail)[0], heard.true[0], RIDGE)

    def refine(self, draft: Draft, voice: Voice | None, gains: Gains) -> Tensor:
        blend = (self.config.voice_blends or {}).get(str(draft.depth), UNBLENDED)
        heard, regression = voice or (None, None)
        is_plain = blend.get("plain_retrieval", False)
        errors = self(draft.latent, draft.mask, draft.depth * draft.mask, None if is_plain else heard)
        mean, error = map(self.as_latent, errors)
        if heard is None or regression is None:
            return draft.latent + blend.get("unprompted_weight", 1.0) * mean
        latent = draft.latent + error
        if is_plain:
            latent = latent + regression.correction(latent)
        detail = nearest_detail(latent, draft.mask, heard)
        if blend["copy_directions"] is not None:
            directions = self.error_directions[:, : blend["copy_directions"]].float()
            detail = detail @ directions @ directions.T
        overshoot = blend["step_overshoot"] * draft.predicted + blend["mean_overshoot"] * mean
        return latent + blend["copy_weight"] * detail + overshoot
