"""About to go: import these from `gir_hf.core.codes`."""

from gir_hf.core.codes import least_depth, repeat_last

__all__ = ["least_depth", "repeat_last"]
