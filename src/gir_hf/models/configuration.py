"""About to go: import from `configuration_gir`."""

from gir_hf.models.configuration_gir import GIRConfig, ResynthesisConfig, WaveformDefault

__all__ = ["GIRConfig", "ResynthesisConfig", "WaveformDefault"]
