"""Until the demo has moved to `inputs`."""

from gir_hf.inference.files.inputs import Loader, bundled_for

__all__ = ["Models", "bundled_for"]


class Models(Loader):
    """Use `Loader`."""

    get = Loader.model_for
