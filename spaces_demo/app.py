"""The Space's entry point. `gir publish spaces_demo OWNER/NAME` uploads it with the gir_hf package beside it.

To offer your own models, set the Space's variable GIR_DEMO_MODELS to their Hub ids, with spaces between.
"""

import os

from gir_hf.demo.app import launch

if __name__ == "__main__":
    launch(os.environ.get("GIR_DEMO_MODELS", "").split())
