"""Fit the default recipe to the budget, the codec and the device. What the user chose still wins."""

import torch

from gir_hf.codecs.base import Codec
from gir_hf.models.configuration import ResynthesisConfig
from gir_hf.models.recipes import RECIPES
from gir_hf.training.settings import Settings

SHORT_MINUTES = 15
LARGE_CODEC = 5_000_000  # parameters; `pocket` has 2M, and EnCodec, DAC and Mimi have 15M or more
DECODED_SECONDS = 0.64  # of each crop, where the decoder costs more than the model
MAX_DEPTH = 7
# A short run learns only a cautious correction, so it takes long steps and overshoots.
SHORT_OVERSHOOT = 1.4
SHORT_LEARNING_RATE = 8e-3  # for the size `mini`


def applies_to(settings: Settings) -> bool:
    """Not to the paper's recipes, to a run that may load no codec, or to one with further phases."""
    has_further_phase = bool(set(settings.shares) - {"tokens", "decoder"})
    return RECIPES[settings.recipe].suits_budget and settings.calibration_clips > 0 and not has_further_phase


def _is_short(settings: Settings, device: torch.device) -> bool:
    minutes = [settings.max_core_minutes, settings.max_hours and 60 * settings.max_hours]
    return device.type == "cpu" and any(limit and limit <= SHORT_MINUTES for limit in minutes)


def _is_large(codec: Codec) -> bool:
    return sum(parameter.numel() for parameter in codec.parameters()) > LARGE_CODEC


def _decoded_frames(codec: Codec) -> dict[str, object]:
    return {"decoder_frames": round(DECODED_SECONDS * codec.frame_rate)} if _is_large(codec) else {}


def for_new_model(
    settings: Settings, codec: Codec, device: torch.device, *, size_is_chosen: bool = False
) -> dict[str, object]:
    """Defaults for a run that starts from nothing."""
    short = _is_short(settings, device)
    defaults: dict[str, object] = {"size": "mini", "decoder_focus": 3.0} if short else {}
    if not _is_large(codec):
        # A small decoder is cheap, and what it teaches is all that is heard.
        if not short:
            return {"decoder_share": 0.8, "decoder_depth": 2}
        rate = {} if size_is_chosen else {"learning_rate": SHORT_LEARNING_RATE}
        return defaults | rate | {"decoder_share": 1.0, "decoder_depth": 1, "decoder_overshoot": SHORT_OVERSHOOT}
    # On a CPU a step through a large decoder takes many times as long as one on tokens.
    counts_slow_steps = device.type == "cpu" and settings.max_steps is not None
    share = 0.1 if counts_slow_steps else 0.5
    return defaults | _decoded_frames(codec) | {"decoder_share": share, "decoder_depth": MAX_DEPTH}


def for_fine_tuning(config: ResynthesisConfig, codec: Codec) -> dict[str, object]:
    """Defaults for --init. A model that was tuned through the decoder would forget that on tokens alone."""
    if not getattr(config, "correction_size", 0):
        return {}
    from_one = (config.waveform_defaults or {}).get("1")
    depth = max(1, from_one["num_codebooks"] - 1) if from_one else 1
    return _decoded_frames(codec) | {"decoder_share": 1.0, "decoder_depth": depth}
