"""Open a checkpoint of any method, and make transformers' Auto classes know ours."""

from typing import Unpack

import torch
from transformers import AutoConfig, AutoModel

from gir_hf.core.errors import GIRError, check_keywords, option
from gir_hf.core.files import PathLike, check_version, read_json
from gir_hf.core.locations import HUB_KEYWORDS, HubOptions, locate_model
from gir_hf.models.base import ResynthesisModel
from gir_hf.models.baselines import LlamaCEForCodecResynthesis, OneStepForCodecResynthesis
from gir_hf.models.configuration_gir import FORMAT_VERSION, GIRConfig
from gir_hf.models.modeling_gir import GIRForCodecResynthesis

__all__ = ["MODELS", "GIRConfig", "GIRForCodecResynthesis", "load_model"]

_CLASSES = (GIRForCodecResynthesis, OneStepForCodecResynthesis, LlamaCEForCodecResynthesis)
MODELS: dict[str, type[ResynthesisModel]] = {model.config_class.model_type: model for model in _CLASSES}

for _model_type, _model_class in MODELS.items():
    AutoConfig.register(_model_type, _model_class.config_class, exist_ok=True)
    AutoModel.register(_model_class.config_class, _model_class, exist_ok=True)


def load_model(
    name: PathLike,
    *,
    dtype: str | torch.dtype | None = None,
    torch_dtype: str | torch.dtype | None = None,
    **hub: Unpack[HubOptions],
) -> ResynthesisModel:
    """Open a checkpoint, whichever recipe trained it. No codec is loaded.

    Args:
        name (`str` or `os.PathLike`):
            A bundled name, a folder or a Hub id.
        dtype (`str` or `torch.dtype`, *optional*, defaults to fp32):
            The type of the weights, such as `"bf16"`, `"bfloat16"` or `torch.bfloat16`.
        torch_dtype (`str` or `torch.dtype`, *optional*):
            transformers' older name for `dtype`.
        hub:
            `revision`, `token`, `cache_dir`, `local_files_only` and `force_download`, as in transformers.

    Returns:
        A [`GIRForCodecResynthesis`], or a baseline with the same methods, in eval mode.

    Example:

    ```python
    >>> import gir_hf
    >>> model = gir_hf.load_model("pocket")
    ```
    """
    check_keywords(hub, (*HUB_KEYWORDS, "dtype", "subfolder"), "load_model")
    folder = locate_model(name, **hub)
    config = read_json(folder / "config.json")
    model_type = config.get("model_type")
    if not isinstance(model_type, str) or model_type not in MODELS:
        raise GIRError(
            f"{name} is a {model_type!r:.60} model, not one of gir_hf's. "
            f"Give a checkpoint made by `gir train`; a codec goes in {option('codec')}."
        )
    check_version(config.get("format_version"), FORMAT_VERSION, name)
    return MODELS[model_type].from_pretrained(folder, dtype=dtype or torch_dtype)
