"""Restore the sound of a neural audio codec from its first codebooks.

Names load on first use, so importing this loads no torch.
"""

import gc
from importlib import import_module
from typing import TYPE_CHECKING, Any

from gir_hf.core.errors import GIRError
from gir_hf.core.locations import Hub as _Hub
from gir_hf.core.version import __version__ as __version__

if TYPE_CHECKING:
    from gir_hf.codecs.base import Codec
    from gir_hf.codecs.loading import register_codec
    from gir_hf.core.codebooks import Codebooks
    from gir_hf.inference.messages import decode_message, encode_message, read_message, write_message
    from gir_hf.inference.resynthesizer import Resynthesizer
    from gir_hf.models.auto import GIRConfig, GIRForCodecResynthesis, load_model
    from gir_hf.tokens.layouts import Layout
    from gir_hf.training.collator import DataCollatorForCodecResynthesis
    from gir_hf.training.losses import decoder_loss

__all__ = [
    "Codebooks",
    "Codec",
    "DataCollatorForCodecResynthesis",
    "GIRConfig",
    "GIRError",
    "GIRForCodecResynthesis",
    "Layout",
    "Resynthesizer",
    "decode_message",
    "decoder_loss",
    "encode_message",
    "load_model",
    "read_message",
    "register_codec",
    "write_message",
]

_HOMES = {
    "DataCollatorForCodecResynthesis": "gir_hf.training.collator",
    "decoder_loss": "gir_hf.training.losses",
    "register_codec": "gir_hf.codecs.loading",
    "Layout": "gir_hf.tokens.layouts",
    "Codebooks": "gir_hf.core.codebooks",
    "Codec": "gir_hf.codecs.base",
    "GIRConfig": "gir_hf.models.auto",
    "GIRForCodecResynthesis": "gir_hf.models.auto",
    "Resynthesizer": "gir_hf.inference.resynthesizer",
    "load_model": "gir_hf.models.auto",
    "decode_message": "gir_hf.inference.messages",
    "encode_message": "gir_hf.inference.messages",
    "read_message": "gir_hf.inference.messages",
    "write_message": "gir_hf.inference.messages",
}


def _push(source: Any, repo_id: str, **options: Any) -> str:
    from gir_hf.hub.publishing import push

    return push(source, repo_id, **options)


_Hub.push = _push


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'gir_hf' has no attribute {name!r}")
    collecting = gc.isenabled()
    gc.disable()  # importing torch and transformers makes a million objects, which it would walk again and again
    try:
        return getattr(import_module(_HOMES[name]), name)
    finally:
        if collecting:
            gc.enable()


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
