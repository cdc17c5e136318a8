"""Open a checkpoint of any method, and make transformers' Auto classes know ours."""

from typing import Unpack

from transformers import AutoConfig, AutoModel

from gir_hf.core.errors import GIRError
from gir_hf.core.files import PathLike, check_version, read_json
from gir_hf.core.locations import HubOptions, locate_model
from gir_hf.models.base import ResynthesisModel
from gir_hf.models.configuration import FORMAT_VERSION, GIRConfig
from gir_hf.models.gir import GIRForCodecResynthesis
from gir_hf.models.llama import LlamaCEForCodecResynthesis
from gir_hf.models.one_step import OneStepForCodecResynthesis

__all__ = ["MODELS", "GIRConfig", "GIRForCodecResynthesis", "load_model"]

_CLASSES = (GIRForCodecResynthesis, OneStepForCodecResynthesis, LlamaCEForCodecResynthesis)
MODELS: dict[str, type[ResynthesisModel]] = {model.config_class.model_type: model for model in _CLASSES}

for _type, _model in MODELS.items():
    AutoConfig.register(_type, _model.config_class, exist_ok=True)
    AutoModel.register(_model.config_class, _model, exist_ok=True)


def load_model(name: PathLike, **hub: Unpack[HubOptions]) -> ResynthesisModel:
    """The model of a bundled name, a folder or a Hub id, whichever recipe trained it."""
    folder = locate_model(name, **hub)
    config = read_json(folder / "config.json")
    if config.get("model_type") not in MODELS:
        raise GIRError(
            f"{name} is a {config.get('model_type')!r} model, not one of gir_hf's. "
            "Give a checkpoint made by `gir train`; a codec goes in --codec."
        )
    check_version(config.get("format_version"), FORMAT_VERSION, name)
    model: ResynthesisModel = MODELS[config["model_type"]].from_pretrained(folder)
    return model
