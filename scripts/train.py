"""accelerate launch scripts/train.py --help: the same as `gir train`."""

import sys

from gir_hf.cli import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
