"""The table of adapters, and how one is picked for a codec's name or for a live model."""

import copy
from importlib.metadata import entry_points
from pathlib import Path
from pkgutil import resolve_name
from typing import Any, TypeVar

import torch
from pydantic import ConfigDict
from torch import Tensor, nn
from transformers.utils import cached_file

from gir_hf.codecs import descript
from gir_hf.codecs.base import ADAPTER_KEY, Codec
from gir_hf.core.devices import as_dtype
from gir_hf.core.errors import GIRError, check_keywords, first_line, option
from gir_hf.core.files import PathLike, check_input
from gir_hf.core.locations import HUB_KEYWORDS, HubOptions, bundled, downloading, find_local, no_transformers_bars
from gir_hf.core.schemas import Schema, read_stored

ENTRY_POINT_GROUP = "gir_hf.codecs"
SHORT_NAMES = {"mimi": "kyutai/mimi"}  # like a bundled name, one wins over a folder of that name

# The `model_type` of a codec's configuration -> its adapter, imported only when it is needed.
ADAPTERS: dict[str, str | type[Codec]] = {
    "gir_pocket_codec": "gir_hf.codecs.pocket:PocketCodec",
    "dac": "gir_hf.codecs.dac:DacCodec",
    "mimi": "gir_hf.codecs.mimi:MimiCodec",
    "encodec": "gir_hf.codecs.encodec:EncodecCodec",
    "xcodec": "gir_hf.codecs.xcodec:XcodecCodec",
    "higgs_audio_v2_tokenizer": "gir_hf.codecs.higgs:HiggsCodec",
}

Adapter = TypeVar("Adapter", bound=type[Codec])


class CodecConfig(Schema):
    """What we read of a codec's config.json. The rest is its network's to check."""

    model_config = ConfigDict(protected_namespaces=())  # pydantic 2.9 keeps "model_" for itself

    model_type: str | None = None
    gir_adapter: str | None = None


def _import_path(adapter: str | type[Codec]) -> str:
    return adapter if isinstance(adapter, str) else f"{adapter.__module__}:{adapter.__name__}"


def _key_of(class_name: str) -> str | None:
    """Where the table holds the adapter of this name."""
    keys = (key for key, held in ADAPTERS.items() if _import_path(held).endswith(f":{class_name}"))
    return next(keys, None)


def register_codec(adapter: Adapter) -> Adapter:
    """Make an adapter from outside this package known, so that its codecs open like any other.

    It serves its network's model type, unless that has an adapter already. Then it serves the
    codecs and checkpoints that were saved with it. An installed package can name its adapter in
    the entry point group `gir_hf.codecs` instead, which also reaches the command line.

    Args:
        adapter (`type`): A subclass of `Codec`. Checkpoints record its class name. It is returned, as by a decorator.

    Example:

    ```python
    >>> import gir_hf
    >>> from gir_hf.codecs.dac import DacCodec
    >>> @gir_hf.register_codec
    ... class ShallowDac(DacCodec):
    ...     usual_codebooks = 4
    ```
    """
    is_adapter = isinstance(adapter, type) and issubclass(adapter, Codec)
    if not is_adapter or not hasattr(adapter, "network_class"):
        raise GIRError(f"{adapter!r} is no adapter. Give a subclass of Codec that sets network_class.")
    key = _key_of(adapter.__name__)
    if key is None:
        model_type = adapter.network_class.config_class.model_type
        key = adapter.__name__ if model_type in ADAPTERS else model_type
    elif _import_path(ADAPTERS[key]) != _import_path(adapter):
        raise GIRError(f"The name {adapter.__name__} is taken by {_import_path(ADAPTERS[key])}. Rename your class.")
    ADAPTERS[key] = adapter
    return adapter


def _register_installed() -> list[str]:
    """Register the adapters of installed packages. Returns a sentence for each that is broken."""
    faults = []
    for entry in entry_points(group=ENTRY_POINT_GROUP):
        try:
            register_codec(entry.load())
        except Exception as error:
            faults.append(f"The installed adapter {entry.value} failed: {first_line(error)}")
    return faults


def _registered(wanted: str | None, model_type: str | None, name: object) -> type[Codec]:
    """The adapter of the class name `wanted`, or else the one for `model_type`."""

    def look_up() -> str | type[Codec] | None:
        return ADAPTERS.get((_key_of(wanted) if wanted else model_type) or "")

    faults = [] if look_up() else _register_installed()
    found = look_up()
    if found:
        return resolve_name(found) if isinstance(found, str) else found
    if wanted:
        problem = (
            f"{name} needs the adapter {wanted}, which is not registered. Install the package that "
            f"has it, or call gir_hf.register_codec({wanted}) first."
        )
    else:
        problem = (
            f"{name} is not a codec that gir_hf knows. Give mimi or pocket, or a DAC, Mimi, EnCodec, X-Codec "
            "or Higgs model, or register an adapter with gir_hf.register_codec."
        )
    raise GIRError(" ".join([problem, *faults]))


def _find_adapter(wanted: str | type[Codec] | None, model_type: str | None, name: object) -> Any:
    """A subclass of `Codec` for that type of network. Its own `__init__` takes the network alone."""
    adapter = wanted if isinstance(wanted, type) else _registered(wanted, model_type, name)
    expected = adapter.network_class.config_class.model_type
    if model_type != expected:
        raise GIRError(
            f"Wrong codec: {name} is of type {model_type!r}, and the adapter {adapter.__name__} is "
            f"for {expected!r}. Give a codec of that type."
        )
    return adapter


def _in_fp32(tensor: Tensor) -> Tensor:
    detached = tensor.detach().float() if tensor.is_floating_point() else tensor.detach()
    return nn.Parameter(detached, requires_grad=False) if isinstance(tensor, nn.Parameter) else detached


def _frozen_copy(network: nn.Module) -> nn.Module:
    """A copy in fp32 that can be frozen and moved alone. It shares the memory of fp32 weights."""
    tensors = [*network.parameters(), *network.buffers()]
    for module in network.modules():
        tensors += [value for value in vars(module).values() if isinstance(value, Tensor)]
    return copy.deepcopy(network, {id(tensor): _in_fp32(tensor) for tensor in tensors})


def wrap_codec(network: nn.Module, adapter: type[Codec] | None = None) -> Codec:
    """Do the work of `Codec.wrap`."""
    if isinstance(network, Codec):
        return network
    name = type(network).__name__
    if name == "DAC":
        network = descript.from_live(network)
    config = getattr(network, "config", None)
    model_type = getattr(config, "model_type", None)
    return _find_adapter(adapter or getattr(config, ADAPTER_KEY, None), model_type, name)(_frozen_copy(network))


def _from_config(config_file: Path, source: PathLike, wanted: str | type[Codec] | None, **hub: Any) -> Codec:
    """Open the folder or the Hub repository that this file describes."""
    config = read_stored(config_file, CodecConfig)
    adapter = _find_adapter(wanted or config.gir_adapter, config.model_type, source)
    network, report = adapter.network_class.from_pretrained(
        source, dtype=torch.float32, output_loading_info=True, **hub
    )
    if report["missing_keys"]:
        raise GIRError(f"The codec {source} lacks weights, such as {min(report['missing_keys'])}. Fetch it again.")
    return adapter(network)


def _from_folder(folder: Path, wanted: str | type[Codec] | None) -> Codec:
    try:
        return _from_config(folder / "config.json", folder, wanted)
    except GIRError:
        raise
    except Exception as error:
        raise GIRError(f"The codec {folder} is damaged ({first_line(error)}). Copy or download it again.") from error


def _from_hub(repository: str, wanted: str | type[Codec] | None, hub: HubOptions) -> Codec:
    options: dict[str, Any] = {key: value for key, value in hub.items() if value is not None}
    with downloading(repository):
        config_file = Path(cached_file(repository, "config.json", **options))
        options["revision"] = config_file.parent.name  # the cache names it after the commit, which pins the codec
        codec = _from_config(config_file, repository, wanted, **options)
    codec.revision = options["revision"]
    return codec


@no_transformers_bars()
def load_codec(
    name: PathLike,
    *,
    adapter: str | type[Codec] | None,
    dtype: str | torch.dtype | None,
    hub: HubOptions,
) -> Codec:
    """Do the work of `Codec.from_pretrained`."""
    check_keywords(hub, (*HUB_KEYWORDS, "adapter", "dtype"), "Codec.from_pretrained")
    arithmetic = torch.float32 if dtype is None or dtype == "auto" else as_dtype(dtype)
    if isinstance(name, str):
        name = SHORT_NAMES.get(name, name)
    path = find_local(name, "codecs")
    if path is None:
        codec = _from_hub(str(name), adapter, hub)
    elif path.is_dir():
        codec = _from_folder(path, adapter)
    else:
        codec = wrap_codec(descript.from_file(check_input(path)), _find_adapter(adapter, "dac", name))
    codec.name = str(name if path is None or name in bundled("codecs") else path.resolve())
    is_float = arithmetic in (torch.float32, torch.bfloat16, torch.float16)
    if not (is_float or (arithmetic == torch.int8 and codec.has_int8_decoder)):
        raise GIRError(f"This codec cannot run in {dtype}. Give {option('dtype')} as fp32, bf16 or fp16.")
    codec.decoder_dtype = arithmetic
    return codec
