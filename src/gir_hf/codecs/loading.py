"""Pick the adapter for a codec's name or for a live model."""

from pathlib import Path
from pkgutil import resolve_name
from typing import Any, Unpack

import torch
from torch import nn
from transformers.utils import cached_file

from gir_hf.codecs.base import Codec
from gir_hf.core.errors import GIRError
from gir_hf.core.files import PathLike, check_input, read_json
from gir_hf.core.locations import HubOptions, bundled, downloading, find_local

# The `model_type` of a codec's configuration -> its adapter, imported only when it is needed.
ADAPTERS = {
    "gir_pocket_codec": "gir_hf.codecs.pocket:PocketCodec",
    "dac": "gir_hf.codecs.dac:DacCodec",
    "mimi": "gir_hf.codecs.mimi:MimiCodec",
    "encodec": "gir_hf.codecs.encodec:EncodecCodec",
}


def _adapter(model_type: str | None, name: object) -> Any:
    if model_type not in ADAPTERS:
        raise GIRError(f"{name} is not a codec that gir_hf knows. Give pocket, or a DAC, Mimi or EnCodec model.")
    return resolve_name(ADAPTERS[model_type])


def wrap_codec(network: nn.Module) -> Codec:
    if type(network).__name__ == "DAC":
        from gir_hf.codecs.descript import from_live

        network = from_live(network)
    model_type = getattr(getattr(network, "config", None), "model_type", None)
    codec: Codec = _adapter(model_type, type(network).__name__)(network.float())
    return codec


def load_codec(name: PathLike, **hub: Unpack[HubOptions]) -> Codec:
    path, revision = find_local(name, "codecs"), None
    if path is not None and not path.is_dir():
        from gir_hf.codecs.descript import from_file

        network = from_file(check_input(path))
    else:
        options: Any = {key: value for key, value in hub.items() if value is not None}
        with downloading(name):
            config_file = path / "config.json" if path else Path(cached_file(name, "config.json", **options))
            if path is None:  # the cache names the folder after the commit, which pins the codec from here on
                revision = options["revision"] = config_file.parent.name
            config = read_json(config_file)
            network, info = _adapter(config.get("model_type"), name).network_class.from_pretrained(
                path or name, dtype=torch.float32, output_loading_info=True, **options
            )
        if info["missing_keys"]:
            raise GIRError(f"The codec {name} lacks weights, such as {min(info['missing_keys'])}. Fetch it again.")
    codec = wrap_codec(network)
    codec.name = str(name if path is None or name in bundled("codecs") else path.resolve())
    codec.revision = revision
    return codec
