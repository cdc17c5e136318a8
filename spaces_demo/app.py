"""The Space's entry point. `gir publish spaces_demo OWNER/NAME` uploads it with the gir_hf package beside it.

To offer your own models, set the Space's variable GIR_DEMO_MODELS to their Hub ids, with spaces between.
"""

import os

import spaces  # the Space's builder installs it, and it must come before torch

from gir_hf.demo.app import launch


@spaces.GPU
def unused() -> None:
    """ZeroGPU starts only an app with a function so marked. Ours stays on the CPU there, and spends nobody's quota."""


if __name__ == "__main__":
    device = "cpu" if os.environ.get("SPACES_ZERO_GPU") else "auto"
    launch(os.environ.get("GIR_DEMO_MODELS", "").split(), device=device)
