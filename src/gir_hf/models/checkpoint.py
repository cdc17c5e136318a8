"""Check a checkpoint's folder against the model that is to be loaded from it."""

from pathlib import Path

from safetensors import SafetensorError, safe_open
from torch import nn

from gir_hf.core.codebooks import is_plausible
from gir_hf.core.errors import GIRError, first_line

REMEDY = "Copy or download it again."


def _stored_shapes(folder: Path, name: object) -> dict[str, list[int]]:
    shapes: dict[str, list[int]] = {}
    try:
        for path in folder.glob("model*.safetensors"):
            with safe_open(path, framework="pt") as file:
                shapes |= {key: file.get_slice(key).get_shape() for key in file.keys()}  # noqa: SIM118
    except (OSError, SafetensorError) as error:
        raise GIRError(f"{name} is damaged ({first_line(error)}). {REMEDY}") from None
    return shapes


def check_shapes(folder: Path, empty_model: nn.Module, name: object) -> None:
    """Refuse weights that are not those of `empty_model`, before any memory is spent on either."""
    stored = _stored_shapes(folder, name)
    expected = {key: list(tensor.shape) for key, tensor in empty_model.state_dict().items()}
    if missing := expected.keys() - stored.keys():
        raise GIRError(f"{name} lacks weights, such as {min(missing)}. {REMEDY}")
    if surplus := stored.keys() - expected.keys():
        raise GIRError(f"{name} has weights that its config.json does not, such as {min(surplus):.80}. {REMEDY}")
    for key, shape in expected.items():
        if stored[key] != shape:
            raise GIRError(f"{name} is damaged: {key} is {stored[key]}, and its config.json says {shape}. {REMEDY}")


def check_finite(model: nn.Module, name: object) -> None:
    """Refuse weights that hold NaN, an infinity or an absurd value."""
    for key, tensor in model.state_dict().items():
        if not tensor.is_meta and not is_plausible(tensor):
            raise GIRError(f"{name} is damaged: {key} holds values that are not finite, or huge. {REMEDY}")
