import ast
import gc
import subprocess
import sys
from pathlib import Path

import pytest

import gir_hf
from gir_hf.core import errors

PACKAGE = Path(gir_hf.__file__).parent
LAYERS = [
    "errors files devices locations windows codes codebooks audio loudness quiet spectral statistics spreadsheets",
    "recipes configuration codecs corpus metrics tokens processes pictures",
    "models",
    "auto streaming resynthesizer restoring pipeline",
    "tokenizing training evaluation listening hub",
    "demo rebuild benchmarks",
    "cli __init__ __main__",
]
LEVELS = {name: level for level, names in enumerate(LAYERS) for name in names.split()}


def test_imports_point_down_and_models_know_no_codec():
    for path in PACKAGE.rglob("*.py"):
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for node in ast.parse(path.read_text(encoding="utf-8")).body:
            if isinstance(node, ast.ImportFrom) and node.module.startswith("gir_hf."):
                other = node.module.split(".")[1]
                assert LEVELS[other] <= LEVELS[own], f"{path} imports {node.module}"
                assert (own, other) != ("models", "codecs")


def test_help_and_import_load_no_torch():
    code = """
import sys, gir_hf
from gir_hf.cli import main
for command in ([], ["restore"], ["train"], ["study"], ["listen", "prepare"]):
    try: main([*command, "--help"])
    except SystemExit as stop: assert stop.code == 0
assert main(["restore", "missing.wav", "-o", "unused.wav"]) == 1
assert not {"torch", "transformers"} & set(sys.modules)
"""
    assert "restore" in subprocess.run([sys.executable, "-c", code], check=True, capture_output=True, text=True).stdout


@pytest.mark.parametrize(
    ("command", "extra"),
    [
        ("tokenize a -o b", "train"),
        ("train --data a -o b", "train"),
        ("calibrate a --data b", "train"),
        ("study --data a -o b", "train"),
        ("evaluate a --data b -o c", "eval"),
        ("listen prepare a --audio b -o c", "eval"),
        ("listen analyze a -o b", "eval"),
        ("demo", "demo"),
    ],
)
def test_a_missing_extra_is_named(command, extra, gir, monkeypatch):
    monkeypatch.setattr(errors, "find_spec", lambda name: None)
    assert f"pip install '.[{extra}]'" in gir(*command.split(), code=1).err


def test_no_held_out_speaker_or_track_is_trained_on():
    from tools.rebuild.sources import HELD_OUT, PACKAGES, split_of

    listed = [
        (source, group, split) for split, sources in HELD_OUT.items() for source in sources for group in sources[source]
    ]
    assert all(split_of(source, group) == split for source, group, split in listed)
    assert split_of("librispeech", "103") == "train"
    assert not set(HELD_OUT["sample"]) & set(PACKAGES)


@pytest.mark.parametrize("collecting", [True, False])
def test_a_lazy_import_leaves_the_collector_as_it_was(collecting):
    (gc.enable if collecting else gc.disable)()
    try:
        assert gir_hf.Codebooks.__name__ == "Codebooks"
        assert gc.isenabled() == collecting
    finally:
        gc.enable()
