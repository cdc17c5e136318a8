"""Clean environments outside the checkout."""

import os
import shutil
import subprocess
import sys
import tarfile
from importlib.metadata import version
from pathlib import Path

import pytest
import soundfile
from serving import free_port, serving

from gir_hf.core.locations import BUNDLED
from gir_hf.hub.publishing import stage_space

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[1]
BUILDERS_PACKAGES = [f"gradio[oauth,mcp]=={version('gradio')}", "uvicorn", "websockets", "spaces"]  # the Hub adds these


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-3000:]
    return done.stdout


def environment(folder):
    run(sys.executable, "-m", "venv", folder)
    run(
        "sh", ROOT / "scripts" / "install_torch.sh", folder / "bin" / "python", env=os.environ | {"PIP_NO_COMPILE": "0"}
    )
    return folder / "bin"


def test_the_wheel_and_a_git_url_restore_offline_with_no_extras(tmp_path):
    source = tmp_path / "source"
    for name in run("git", "ls-files", "--cached", "--others", "--exclude-standard", cwd=ROOT).splitlines():
        if (ROOT / name).is_file():
            (source / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, source / name)
    for arguments in (
        ["init"],
        ["add", "."],
        ["-c", "user.name=test", "-c", "user.email=test@example.org", "commit", "-m", "x"],
    ):
        run("git", *arguments, cwd=source)
    run(sys.executable, "-m", "build", "--outdir", tmp_path / "dist", source)  # the wheel is built from the sdist
    with tarfile.open(next(tmp_path.glob("dist/*.tar.gz"))) as sdist:
        assert sum(name.endswith(("model.safetensors", "hub_cards/model.md")) for name in sdist.getnames()) >= 3
    programs, sample = environment(tmp_path / "venv"), BUNDLED / "samples" / "speech.flac"
    for number, origin in enumerate([next(tmp_path.glob("dist/*.whl")), f"git+{source.as_uri()}"]):
        run(programs / "pip", "uninstall", "--yes", "gir_hf")
        run(programs / "pip", "install", "--no-compile", "-c", ROOT / "constraints.txt", origin)
        run(programs / "gir", "restore", sample, "-o", f"{number}.wav", cwd=tmp_path)
        assert soundfile.info(tmp_path / f"{number}.wav").frames == soundfile.info(sample).frames
        assert "README.md" in run(programs / "gir", "publish", "pocket", "me/x", "--dry-run", cwd=tmp_path)
    assert "'demo' extra" in subprocess.run([programs / "gir", "demo"], capture_output=True, text=True).stderr


def test_the_space_starts_from_its_own_requirements(tmp_path):
    from gradio_client import Client, handle_file

    space, port = tmp_path / "space", free_port()
    stage_space(space, ROOT / "spaces_demo")
    programs = environment(tmp_path / "venv")
    run(programs / "pip", "install", "--no-compile", "-r", space / "requirements.txt", *BUILDERS_PACKAGES)
    with serving(
        [programs / "python", "app.py"], port, cwd=space, env=os.environ | {"GRADIO_SERVER_PORT": str(port)}
    ) as address:
        client = Client(address, download_files=False, analytics_enabled=False)
        summary = client.predict(handle_file(BUNDLED / "samples" / "music.flac"), None, api_name="/restore")[-1]
    assert "restored from 1" in summary
    assert "Zimtohrli" in summary
