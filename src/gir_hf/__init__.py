"""Codec resynthesis by geometric iterative retrieval. Names load on first use, so importing this loads no torch."""

import gc
from importlib import import_module
from typing import TYPE_CHECKING, Any

from gir_hf.core.errors import GIRError
from gir_hf.core.version import __version__ as __version__

if TYPE_CHECKING:
    from gir_hf.codecs.base import Codec
    from gir_hf.core.codebooks import Codebooks
    from gir_hf.inference.resynthesizer import Resynthesizer
    from gir_hf.models.auto import GIRForCodecResynthesis, load_model
    from gir_hf.models.configuration import GIRConfig

__all__ = ["Codebooks", "Codec", "GIRConfig", "GIRError", "GIRForCodecResynthesis", "Resynthesizer", "load_model"]

_HOMES = {
    "Codebooks": "core.codebooks",
    "Codec": "codecs.base",
    "GIRConfig": "models.auto",
    "GIRForCodecResynthesis": "models.auto",
    "Resynthesizer": "inference.resynthesizer",
    "load_model": "models.auto",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'gir_hf' has no attribute {name!r}")
    collecting = gc.isenabled()
    gc.disable()  # importing torch and transformers makes a million objects, which it would walk again and again
    try:
        return getattr(import_module(f"gir_hf.{_HOMES[name]}"), name)
    finally:
        if collecting:
            gc.enable()


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
