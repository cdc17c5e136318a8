"""What `make demo` runs: restore the speech example into demo-output/, over its own earlier output."""

import argparse
from pathlib import Path

from gir_hf.demo.offline import write_demo

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", nargs="?", default="pocket", help="pocket (default), or mimi, which downloads 385 MB")
    print(write_demo(Path("demo-output"), parser.parse_args().model))
