"""Convert the weights of the descript-audio-codec package into transformers' `DacModel`."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from gir_hf.core.errors import GIRError, first_line

if TYPE_CHECKING:
    from transformers import DacModel

# Its constructor's argument -> (DacConfig's field, its default)
SETTINGS: dict[str, tuple[str, Any]] = {
    "encoder_dim": ("encoder_hidden_size", 64),
    "encoder_rates": ("downsampling_ratios", [2, 4, 8, 8]),
    "decoder_dim": ("decoder_hidden_size", 1536),
    "n_codebooks": ("n_codebooks", 9),
    "codebook_size": ("codebook_size", 1024),
    "codebook_dim": ("codebook_dim", 8),
    "sample_rate": ("sampling_rate", 44_100),
}
UNITS = ["res_unit1", "res_unit2", "res_unit3"]
INSIDE_BLOCK = {"encoder": [*UNITS, "snake1", "conv1"], "decoder": ["snake1", "conv_t1", *UNITS]}
INSIDE_UNIT = ["snake1", "conv1", "snake2", "conv2"]


def _rename(key: str, num_blocks: int) -> str:
    """The package numbers its layers at up to three levels, and transformers names them."""
    side, *_, leaf = key.split(".")
    if side == "quantizer":
        return key
    outermost = ["conv1", *(f"block.{index}" for index in range(num_blocks)), "snake1", "conv2"]
    numbers = re.findall(r"\.(\d+)", key)
    levels = zip((outermost, INSIDE_BLOCK[side], INSIDE_UNIT), numbers, strict=False)
    return ".".join([side, *(names[int(number)] for names, number in levels), leaf])


def _fold_weight_norm(weights: Mapping[str, Tensor]) -> dict[str, Tensor]:
    folded = {}
    for key, value in weights.items():
        if key.endswith("weight_v"):
            name = key.removesuffix("_v")
            direction = value.float()
            folded[name] = weights[f"{name}_g"] * direction / direction.norm(dim=(1, 2), keepdim=True)
        elif not key.endswith("weight_g"):
            folded[key] = value
    return folded


def _convert(weights: Mapping[str, Tensor], settings: Mapping[str, Any]) -> "DacModel":
    from transformers import DacConfig, DacModel

    fields = {field: settings.get(name, default) for name, (field, default) in SETTINGS.items()}
    config = DacConfig(**fields)
    mirrored = list(config.upsampling_ratios)
    if list(settings.get("decoder_rates", mirrored)) != mirrored:
        raise GIRError("This DAC's decoder strides do not mirror its encoder's, which DacModel cannot express.")
    folded = _fold_weight_norm(weights)
    network = DacModel(config)
    network.load_state_dict({_rename(key, len(mirrored)): value for key, value in folded.items()})
    return network


def from_live(model: nn.Module) -> "DacModel":
    """Convert a `dac.DAC`."""
    settings = {name: getattr(model, name) for name in [*SETTINGS, "decoder_rates"]}
    return _convert(model.state_dict(), settings).to(model.device)


def from_file(path: Path) -> "DacModel":
    """Convert a `weights.pth`, without running any code in it."""
    try:
        saved = torch.load(path, map_location="cpu", weights_only=True)
        return _convert(saved["state_dict"], saved["metadata"]["kwargs"])
    except GIRError:
        raise
    except Exception as error:
        raise GIRError(
            f"{path} is not descript-audio-codec's plain weights file ({first_line(error)}). "
            "Files that hold code are never opened: save yours with model.save(path, package=False)."
        ) from None
