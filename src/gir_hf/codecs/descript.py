"""Convert the weights of the descript-audio-codec package into transformers' `DacModel`."""

import re
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from transformers import DacConfig, DacModel

from gir_hf.core.errors import GIRError, first_line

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


def _rename(key: str, blocks: int) -> str:
    side, leaf = key.split(".")[0], key.split(".")[-1]
    if side == "quantizer":
        return key
    outer = ["conv1", *(f"block.{index}" for index in range(blocks)), "snake1", "conv2"]
    levels = zip((outer, INSIDE_BLOCK[side], INSIDE_UNIT), re.findall(r"\.(\d+)", key), strict=False)
    return ".".join([side, *(names[int(index)] for names, index in levels), leaf])


def convert(weights: dict[str, Tensor], settings: dict[str, Any]) -> DacModel:
    config = DacConfig(**{field: settings.get(name, default) for name, (field, default) in SETTINGS.items()})
    if list(settings.get("decoder_rates", config.upsampling_ratios)) != list(config.upsampling_ratios):
        raise GIRError("This DAC's decoder strides do not mirror its encoder's, which DacModel cannot express.")
    converted = {}
    for key, value in weights.items():
        if key.endswith("weight_v"):  # fold the weight normalisation
            key, value = key[:-2], weights[key[:-1] + "g"] * value / value.norm(dim=(1, 2), keepdim=True)
        if not key.endswith("weight_g"):
            converted[_rename(key, len(config.downsampling_ratios))] = value
    network = DacModel(config)
    network.load_state_dict(converted)
    return network


def from_live(model: Any) -> DacModel:
    names = [*SETTINGS, "decoder_rates"]
    return convert(model.state_dict(), {name: getattr(model, name) for name in names}).to(model.device)


def from_file(path: Path) -> DacModel:
    try:
        saved = torch.load(path, map_location="cpu", weights_only=True)
        return convert(saved["state_dict"], saved["metadata"]["kwargs"])
    except GIRError:
        raise
    except Exception as error:
        raise GIRError(
            f"{path} is not descript-audio-codec's plain weights file ({first_line(error)}). "
            "Files that hold code are never opened: save yours with model.save(path, package=False)."
        ) from None
