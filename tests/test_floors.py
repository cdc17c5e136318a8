"""The oldest versions that setup.py allows are installed, and a cross-section of the tests runs on them."""

import json
import os
import runpy
import subprocess
import sys
import sysconfig
import tempfile
import venv
from pathlib import Path
from unittest.mock import patch

import pytest
from packaging.requirements import Requirement
from packaging.version import Version

ROOT = Path(__file__).parents[1]
EXTRAS = ("train", "eval", "demo", "export")
# What leans hardest on each library: Mimi's layers and the generators, Llama's cache, PyAV, pydantic, datasets,
# accelerate, filelock, and the files of the first release.
CROSS_SECTION = {
    "test_codecs.py": "keeps_the_contract and not khz and not dilated and not noncausal",
    "test_generators.py": "examples or stock_model or stops_early or fine_stage",
    "test_adapters.py": "another_package",
    "test_models.py": "llama",
    "test_released.py": "restores or measures or token_file or corpus or report",
}
VERSIONS = "import importlib.metadata as m, json, sys; print(json.dumps({n: m.version(n) for n in sys.argv[1:]}))"


def floors():
    with patch("setuptools.setup") as setup:
        runpy.run_path(ROOT / "setup.py")
    declared = setup.call_args.kwargs
    lines = declared["install_requires"] + [line for extra in EXTRAS for line in declared["extras_require"][extra]]
    requirements = [Requirement(line) for line in lines if "==" not in line]  # a pinned one has no older version
    return {one.name: next(bound.version for bound in one.specifier if bound.operator == ">=") for one in requirements}


def run(*command):
    # A newer package behind an older one may name a pytest plugin that the older lacks.
    variables = os.environ | {"PYTHONPATH": str(ROOT / "src"), "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    done = subprocess.run(command, capture_output=True, text=True, cwd=ROOT, env=variables)
    assert done.returncode == 0, done.stdout[-6000:] + done.stderr[-3000:]
    return done.stdout


@pytest.fixture
def environment():
    """Removed at once, since pytest keeps `tmp_path` and an older torch brings gigabytes of CUDA."""
    with tempfile.TemporaryDirectory() as folder:
        venv.create(folder, symlinks=True)
        yield Path(folder)


@pytest.mark.slow
def test_the_floors_pass(environment):
    """The new environment sees this one's packages behind its own, so only what is older gets installed."""
    own_packages = Path(sysconfig.get_path("purelib", vars={"base": environment}))
    (own_packages / "behind.pth").write_text(sysconfig.get_path("purelib"), encoding="utf-8")
    python = environment / "bin" / Path(sys.executable).name
    wanted = floors()
    run(python, "-m", "pip", "install", "--no-compile", *(f"{name}=={floor}" for name, floor in wanted.items()))
    found = json.loads(run(python, "-c", VERSIONS, *wanted))
    assert {name: Version(Version(version).public) for name, version in found.items()} == {
        name: Version(floor) for name, floor in wanted.items()
    }
    chosen = " or ".join(f"({file} and ({words}))" for file, words in CROSS_SECTION.items())
    files = [next(ROOT.glob(f"tests/**/{file}")) for file in CROSS_SECTION]
    print(run(python, "-m", "pytest", "-q", "--tb=short", "-p", "no:cacheprovider", "-k", chosen, *files))
