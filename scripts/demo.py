"""What `make demo` runs. It replaces its own earlier output."""

from pathlib import Path

from gir_hf.demo.comparison import write_demo

if __name__ == "__main__":
    print(write_demo(Path("demo-output")))
