"""Until the demo has moved to `encoding`."""

from gir_hf.inference.encoding import save_tokens

__all__ = ["save_tokens"]
