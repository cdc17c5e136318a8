"""What only checkpoints of version 2 need: their refiner is mixed by `voice_blends`, where later ones have gains."""

from torch import Tensor

from gir_hf.models.configuration import GIRConfig, VoiceBlend
from gir_hf.models.refiner import PromptRegression, Refiner, Voice, nearest_detail

UNBLENDED = VoiceBlend(copy_weight=0.0, copy_directions=None, step_overshoot=0.0, mean_overshoot=0.0)
RIDGE = 2.0


def skips_refiner(config: GIRConfig, num_given: int, num_codebooks: int) -> bool:
    """Whether this is a stored default of several soft steps, which was chosen without the refiner."""
    stored = (config.waveform_defaults or {}).get(str(num_given))
    is_default = stored is not None and (stored["decoding"], stored["num_codebooks"]) == ("soft", num_codebooks)
    return is_default and num_codebooks > num_given + 1


def with_regression(voice: Voice) -> Voice:
    """Add the regression that a blend's `plain_retrieval` uses."""
    unprompted = voice.true - voice.detail
    return voice._replace(regression=PromptRegression.fit(unprompted[0], voice.true[0], RIDGE))


def missing(
    refiner: Refiner, given: Tensor, step: Tensor, mask: Tensor, depths: Tensor, voice: Voice | None, blend: VoiceBlend
) -> Tensor:
    """As `Refiner.missing`."""
    regression = voice.regression if voice is not None and blend.get("plain_retrieval") else None
    mean, error = map(refiner.as_latent, refiner(given + step, mask, depths, voice if regression is None else None))
    if voice is None:
        return step + blend.get("unprompted_weight", 1.0) * mean
    added = step + error
    if regression is not None:
        added = added + regression.correction(given + added)
    detail = nearest_detail(given + added, mask, voice)
    if blend["copy_directions"] is not None:
        directions = refiner.error_directions[:, : blend["copy_directions"]].float()
        detail = detail @ directions @ directions.T
    return added + blend["copy_weight"] * detail + blend["step_overshoot"] * step + blend["mean_overshoot"] * mean
