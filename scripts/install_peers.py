"""Install the packages of peers.txt into the running environment."""

import subprocess
import sys
import sysconfig
from pathlib import Path

if __name__ == "__main__":
    wanted = Path(__file__).with_name("peers.txt")
    subprocess.run([sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "-r", wanted], check=True)
    if subprocess.run([sys.executable, "-c", "import torchaudio"], capture_output=True).returncode:
        # PyPI's torchaudio links CUDA, which a CPU torch lacks. Without its libraries it takes its Python paths.
        for library in Path(sysconfig.get_path("platlib"), "torchaudio", "lib").glob("*.so"):
            library.rename(library.with_suffix(".disabled"))
    subprocess.run([sys.executable, "-c", "import dac"], check=True)
