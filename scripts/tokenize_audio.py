"""accelerate launch scripts/tokenize_audio.py --help: the same as `gir tokenize`, on several devices."""

import sys

from gir_hf.cli import main

if __name__ == "__main__":
    sys.exit(main(["tokenize", *sys.argv[1:]]))
