import re
from pathlib import Path

from setuptools import find_packages, setup

HERE = Path(__file__).parent
ZIMTOHRLI_WHEEL = "zimtohrli>=0.2.1; sys_platform != 'darwin'"  # on a Mac, pip may have to compile it
WORDS = ["rapidfuzz>=3.9", "regex>=2025.10.22", "unicode-rbnf>=2.4"]  # to count word errors
JUDGES = ["distillmos==0.9.1", ZIMTOHRLI_WHEEL]  # those that need no compiler; they choose a model's defaults
EXTRAS = {
    "train": ["accelerate>=1.3", "datasets>=4.3", "psutil>=5.9.4", "pystoi>=0.4", "swift-f0>=0.3", *JUDGES, *WORDS],
    "eval": ["datasets>=4.3", "evaluate>=0.4.6", "matplotlib>=3.9", "pesq>=0.0.4", "pystoi>=0.4", *JUDGES, *WORDS],
    "demo": ["gradio>=6.2,<7", "matplotlib>=3.9", *JUDGES],
    "export": ["onnx>=1.17", "onnxruntime>=1.20", "onnxscript>=0.5"],
    "dac": ["descript-audio-codec==1.0.0"],  # only to wrap its live models or to play .dac files with it
    # The judges.
    "distillmos": ["distillmos==0.9.1"],
    "resemblyzer": ["resemblyzer==0.1.4"],
    "zimtohrli": ["zimtohrli>=0.2.1"],
}
EXTRAS["judges"] = EXTRAS["distillmos"] + EXTRAS["resemblyzer"] + EXTRAS["zimtohrli"] + WORDS
TOOLS = ["build", "mypy", "playwright", "pyloudnorm", "pytest", "pytest-xdist", "ruff", "selenium"]
TOOLS += ["tensorboard", "torchmetrics"]
# `make install` adds the other two judges from scripts/peers.txt, without the packages that we never import.
DEVELOPED = [name for extra in ("train", "eval", "demo", "export", "zimtohrli") for name in EXTRAS[extra]]
EXTRAS["dev"] = sorted({*DEVELOPED, *TOOLS, "types-PyYAML", "types-tqdm"} - {*EXTRAS["distillmos"]})

setup(
    name="gir_hf",
    version=re.findall(r'__version__ = "(.+)"', (HERE / "src/gir_hf/core/version.py").read_text(encoding="utf-8"))[0],
    description="Restore the sound of a neural audio codec from its first codebooks",
    long_description=(HERE / "README.md").read_text(encoding="utf-8"),
    long_description_content_type="text/markdown",
    license="Apache-2.0 (code); CC BY-SA (bundled weights and samples)",
    python_requires=">=3.11",
    packages=[*find_packages("src"), "gir_hf.hub_cards"],
    package_dir={"gir_hf": "src/gir_hf", "gir_hf.hub_cards": "hub_cards"},
    package_data={
        "gir_hf": [
            "py.typed",
            "bundled/**/*",
            "templates/*",
            "metrics/modules/*.py",
        ],
        "gir_hf.hub_cards": ["*.md"],
    },
    include_package_data=False,
    install_requires=[
        "av>=18",
        "filelock>=3.16",
        "huggingface_hub>=1.31",
        "jinja2>=3.1",
        "numpy>=2",
        "pydantic>=2.9",
        "pyyaml>=6",
        "safetensors>=0.8",
        "scipy>=1.13",
        "soundfile>=0.13",
        "soxr>=0.5",
        "torch>=2.11",
        "tqdm>=4.66.3",
        "transformers>=5.24,<6",
    ],
    extras_require=EXTRAS,
    entry_points={"console_scripts": ["gir = gir_hf.cli:main"]},
)
