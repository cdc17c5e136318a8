"""Defaults that fit the default recipe to the budget and the codec. What the user chose wins over them."""

from typing import Any

import torch

from gir_hf.codecs.base import Codec
from gir_hf.models.configuration import ResynthesisConfig
from gir_hf.training.settings import SHARES, Job, Values

SHORT_MINUTES = 15
LARGE_CODEC = 5_000_000  # parameters; `pocket` has 2M, and EnCodec, DAC and Mimi have 15M or more
DECODED_SECONDS = 0.64  # of each crop, where the decoder costs more than the model

# A run takes all those that `presets_for` names, and a later one wins.
PRESETS: dict[str, dict[str, Any]] = {
    "short run": {"size": "mini", "decoder_focus": 3.0},
    # A small decoder is cheap, and what it teaches is all that is heard.
    "small codec": {"decoder_share": 0.8, "decoder_depth": 2},
    # A short run learns only a cautious correction, so it takes long steps and overshoots.
    "small codec in a short run": {
        "decoder_share": 1.0,
        "decoder_depth": 1,
        "decoder_loss": "mixed",
        "decoder_overshoot": 1.25,
        "learning_rate": 8e-3,
    },
    "large codec": {"decoder_share": 0.5, "decoder_depth": 7},
    # On a CPU a step through a large decoder takes many times as long as one on tokens.
    "large codec by steps on a CPU": {"decoder_share": 0.1},
    # A model that was tuned through the decoder would forget that on tokens alone.
    "fine-tuning": {"decoder_share": 1.0},
    # A refiner fits only the weights beneath it, so those stay as they are. A higher rate forgets other voices.
    "fine-tuning a refiner": {"voice_share": 1.0, "learning_rate": 3e-5, "warmup_steps": 20},
}


def _is_large(codec: Codec) -> bool:
    return sum(parameter.numel() for parameter in codec.parameters()) > LARGE_CODEC


def presets_for(job: Job, codec: Codec | None, device: torch.device, init: ResynthesisConfig | None) -> list[str]:
    """Name the presets that fit a new run. `init` is the configuration of the model that it starts from."""
    if getattr(init, "voice_size", 0):
        return ["fine-tuning a refiner"]
    if codec is None:
        return []
    if init is not None:
        return ["fine-tuning"] if getattr(init, "correction_size", 0) else []
    on_cpu = device.type == "cpu"
    minutes = [job.max_core_minutes, job.max_hours and 60 * job.max_hours]
    short = on_cpu and any(limit and limit <= SHORT_MINUTES for limit in minutes)
    by_steps = job.max_steps is not None or not any(minutes)  # with no limit, the size's steps are one
    large = _is_large(codec)
    fits = {
        "short run": short,
        "small codec": not large and not short,
        "small codec in a short run": not large and short,
        "large codec": large,
        "large codec by steps on a CPU": large and on_cpu and by_steps,
    }
    return [name for name in fits if fits[name]]


def preset_values(
    names: list[str], chosen: Values, codec: Codec | None, init: ResynthesisConfig | None
) -> dict[str, Any]:
    """The settings of these presets, with the two that are worked out from the codec and from `init`."""
    values = {key: value for name in names for key, value in PRESETS[name].items()}
    if names and codec is not None and _is_large(codec):
        values["decoder_frames"] = round(DECODED_SECONDS * codec.frame_rate)
    if names and init is not None and (from_one := (init.waveform_defaults or {}).get("1")):
        values["decoder_depth"] = max(1, from_one["num_codebooks"] - 1)
    if "size" in chosen and "size" in values:  # a preset's rate is for the preset's size
        values.pop("learning_rate", None)
    if "max_steps" in chosen:  # the warm-up then follows from that
        values.pop("warmup_steps", None)
    if any(name in chosen for name in SHARES):  # the shares are one choice
        values = {key: value for key, value in values.items() if key not in SHARES}
    return values
