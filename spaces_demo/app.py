"""The Space's entry point. `gir publish spaces_demo OWNER/NAME` uploads it with the gir_hf package beside it."""

from gir_hf.demo.app import launch

if __name__ == "__main__":
    launch()
