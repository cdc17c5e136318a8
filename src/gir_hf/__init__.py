"""Codec resynthesis by geometric iterative retrieval. Names load on first use, so importing this loads no torch."""

import gc
from importlib import import_module
from typing import TYPE_CHECKING, Any

from gir_hf.errors import GIRError

if TYPE_CHECKING:
    from gir_hf.auto import GIRForCodecResynthesis, load_model
    from gir_hf.codebooks import Codebooks
    from gir_hf.codecs.base import Codec
    from gir_hf.configuration import GIRConfig
    from gir_hf.resynthesizer import Resynthesizer

__version__ = "0.1.0"
__all__ = ["Codebooks", "Codec", "GIRConfig", "GIRError", "GIRForCodecResynthesis", "Resynthesizer", "load_model"]

_HOMES = {
    "Codebooks": "codebooks",
    "Codec": "codecs.base",
    "GIRConfig": "auto",
    "GIRForCodecResynthesis": "auto",
    "Resynthesizer": "resynthesizer",
    "load_model": "auto",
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
