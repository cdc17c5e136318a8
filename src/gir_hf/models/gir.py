"""About to go: import from `modeling_gir`."""

from gir_hf.models.modeling_gir import GIRForCodecResynthesis

__all__ = ["GIRForCodecResynthesis"]
