"""The steps of rebuilding the bundled weights that are not `gir` commands. scripts/weights.mk runs them in order."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))  # tools/ is in the checkout, and is never installed

if __name__ == "__main__":
    from tools.rebuild.command import main

    main()
