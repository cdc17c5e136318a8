"""The old home of `restored_sound`, until the demo has moved."""

from gir_hf.inference.files.results import restored_sound as sound_of

__all__ = ["sound_of"]
