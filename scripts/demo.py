"""What `make demo` runs: restore the speech example into demo-output/, over its own earlier output."""

import argparse
import logging
from pathlib import Path

from gir_hf.demo.service import write_demo

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", nargs="?", help="default: mimi, which downloads 385 MB, or pocket if that fails")
    logging.basicConfig(format="%(message)s")
    logging.getLogger("gir_hf.demo").setLevel(logging.INFO)
    print(write_demo(Path("demo-output"), parser.parse_args().model))
