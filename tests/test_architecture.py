"""The shape of the code: what imports what."""

import ast
import gc
import subprocess
import sys
from pathlib import Path

import pytest

import gir_hf
from gir_hf.core import errors

PACKAGE = Path(gir_hf.__file__).parent
# From the ground up. Two rooms on one floor do not import each other.
FLOORS = [
    "core",
    "audio",
    "tokens metrics",
    "models codecs",
    "data",
    "inference",
    "evaluation pipeline",
    "hub",
    "training listening",
    "demo",
    "cli",
    "__init__ __main__",
]
FLOOR_OF = {room: floor for floor, rooms in enumerate(FLOORS) for room in rooms.split()}


def module_name(path):
    return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__")


SOURCES = {module_name(path): ast.parse(path.read_text(encoding="utf-8")) for path in PACKAGE.rglob("*.py")}


def room_of(module):
    return (module.split(".") + ["__init__"])[1]


def statement_imports(tree):
    """Our modules that a file imports: at its top, inside functions, and for type checkers."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name in SOURCES)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            for alias in node.names:
                candidates = (f"{node.module}.{alias.name}", node.module)
                yield from [name for name in candidates if name in SOURCES][:1]


def named_modules(tree):
    """Our modules that a file names in a string, as a registry does to load one on first use."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Constant) and isinstance(node.value, str):
            name = node.value.split(":")[0]
            if name in SOURCES and "." in name and name != "gir_hf.codecs":  # that one is an entry point group
                yield name


def circles(imports):
    """The sets of modules that can each reach all the others."""
    reach = {module: set(targets) for module, targets in imports.items()}
    for middle in reach:
        for module in reach:
            if middle in reach[module]:
                reach[module] |= reach[middle]
    found = {frozenset(other for other in reach[module] if module in reach[other]) for module in reach}
    return found - {frozenset()}


def test_the_checks_see_what_they_look_for():
    hidden = ast.parse("def f(gir):\n    from gir_hf.hub import cards\n    g('gir_hf.cli:main')")
    assert list(statement_imports(hidden)) == ["gir_hf.hub.cards"]
    assert list(named_modules(hidden)) == ["gir_hf.cli"]
    assert circles({"a": {"b"}, "b": {"c"}, "c": {"a"}, "d": {"a"}}) == {frozenset("abc")}


def test_every_import_points_down():
    upward = [
        f"{module} imports {target}"
        for module, tree in SOURCES.items()
        for target in {*statement_imports(tree), *named_modules(tree)}
        if room_of(target) != room_of(module) and FLOOR_OF[room_of(target)] >= FLOOR_OF[room_of(module)]
    ]
    assert upward == []


def test_at_most_two_files_form_a_circle():
    imports = {module: set(statement_imports(tree)) - {module} for module, tree in SOURCES.items()}
    found = circles(imports)
    assert sum(map(len, found)) <= 2, found


def test_help_and_import_load_no_torch():
    code = """
import sys, gir_hf
from gir_hf.cli import main
for command in ([], ["restore"], ["train"], ["study"], ["evaluate"], ["export"], ["listen", "prepare"]):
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
