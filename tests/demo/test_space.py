"""The Space, started from its published files alone, with a loopback stand-in for the Hub."""

import contextlib
import json
import re
import shutil
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import pytest
import soundfile
import tiny
from browser import chromium, look, new_page  # noqa: F401
from fake_hub import Handler, running_hub
from gradio_client import Client, handle_file
from gradio_client.exceptions import AppError
from huggingface_hub import SpaceCard
from playwright.sync_api import expect
from serving import free_port, serving

from gir_hf import Codec

# ruff: noqa: F811
pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[2]
CLIP = ROOT / "tests" / "released" / "speech.flac"
# ZeroGPU's package reads three names that a CPU build of torch lacks.
RUN_APP = """
import os, runpy, torch
if os.environ.get("SPACES_ZERO_GPU") and not torch.version.cuda:
    torch.version.cuda, torch._C._cuda_init, torch.cuda._is_in_bad_fork = "13.0", None, bool
runpy.run_path("app.py", run_name="__main__")
"""
START = [sys.executable, "-c", RUN_APP]
PIP = [sys.executable, "-m", "pip", "install", "--quiet"]


class StallingHandler(Handler):
    """Sends the first half of the codec's weights, and the rest only once `server.go_on` is set."""

    def reply(self, body, status=200, **headers):
        if self.command != "GET" or not ("kyutai/mimi" in self.path and "model.safetensors" in self.path):
            return super().reply(body, status, **headers)
        half = len(body) // 2
        super().reply(body[:half], status, **headers | {"Content_Length": len(body)})
        self.server.go_on.wait()
        self.wfile.write(body[half:])


class ZeroGPUHandler(BaseHTTPRequestHandler):
    """Stands in for the service that hands out GPUs, and notes what it is asked."""

    def do_POST(self):
        self.server.asked.append(self.path)
        self.send_response(200)
        self.send_header("Content-Length", "0")
        self.end_headers()


def serve_folder(hub, name, folder):
    commit = "1" * 40
    files = {path.name: path.read_bytes() for path in folder.iterdir()}
    hub.repos["model", name] = {"main": commit, commit: files, "created": {}}


@pytest.fixture(scope="module")
def space(tmp_path_factory):
    """The published Space. Its `mimi` is swapped for a narrow random one, whose codec is on the Hub."""
    folder = tmp_path_factory.mktemp("space")
    with running_hub() as hub:
        hub.RequestHandlerClass = StallingHandler
        hub.go_on = threading.Event()
        environment = hub.environment(folder / "home") | {"HF_HUB_DOWNLOAD_TIMEOUT": "600"}
        publish = [sys.executable, "-m", "gir_hf", "publish", ROOT / "spaces_demo", "me/space"]
        subprocess.run(publish, env=environment, check=True)
        for name, data in hub.files("space", "me/space").items():
            (folder / "app" / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / "app" / name).write_bytes(data)

        subprocess.run([*PIP, "--no-deps", "--target", folder / "app", "spaces"], check=True)

        network = tiny.mimi()
        network.save_pretrained(folder / "codec")
        serve_folder(hub, "kyutai/mimi", folder / "codec")
        model = tiny.lively("gir-plus", Codec.wrap(network).codebooks.first(3), codec="kyutai/mimi")
        model.save_pretrained(folder / "model")
        serve_folder(hub, "me/model", folder / "model")
        bundled = folder / "app" / "gir_hf" / "bundled" / "models" / "mimi"
        assert json.loads((bundled / "config.json").read_text())["codec"] == "kyutai/mimi"
        shutil.rmtree(bundled)
        shutil.copytree(folder / "model", bundled)

        @contextlib.contextmanager
        def start(**variables):
            port = free_port()
            variables |= {"GRADIO_SERVER_PORT": str(port), "GRADIO_TEMP_DIR": str(folder / "served"), "PYTHONPATH": ""}
            with serving(START, port, cwd=folder / "app", env=environment | variables) as address:
                yield address

        hub.start_space = start
        yield hub
        hub.go_on.set()


def restore(address, model):
    client = Client(address, analytics_enabled=False, verbose=False)
    *files, summary = client.predict(handle_file(CLIP), None, model, api_name="/restore")
    return files[3], summary


def test_a_stalled_download_shows_its_progress_and_holds_up_nobody(space, new_page):
    with space.start_space() as address:
        page = new_page()
        page.goto(address)
        expect(page.locator(".gir-source")).to_contain_text("restored by pocket")
        expect(page.locator("#notice")).to_contain_text("mimi is downloading kyutai/mimi: ")
        expect(page.locator("#notice progress")).to_be_visible()
        look(page, "demo-downloading", text=".gir-notice")

        page.get_by_role("radio", name="mimi").check()
        page.get_by_role("button", name="Restore", exact=True).click()
        expect(page.locator(".gir-verdict")).to_contain_text("Restore again once it is ready")
        assert soundfile.info(restore(address, "pocket")[0]).frames == 9600  # for another visitor
        with pytest.raises(AppError, match="stalled"):
            restore(address, "mimi")
        expect(page.locator("#notice")).to_contain_text("has stalled")

        space.go_on.set()
        page.get_by_role("button", name="mimi is ready: restore again").click()
        expect(page.locator(".gir-source")).to_contain_text("restored by mimi")
        expect(page.locator("#notice")).to_be_hidden()

        page = new_page()  # from now on it opens on mimi
        page.goto(address)
        expect(page.locator(".gir-source")).to_contain_text("restored by mimi")
        expect(page.locator(".gir-notes")).to_contain_text("follows the prompt")
        page.get_by_role("radio", name="Music").check()
        expect(page.locator(".gir-source")).to_have_text("music.flac, restored by pocket")
        page.locator("#source input[type=file]").set_input_files(CLIP)
        expect(page.get_by_role("radio", name="Your own file")).to_be_checked()
        page.get_by_role("button", name="Restore", exact=True).click()
        expect(page.locator(".gir-source")).to_have_text("speech.flac, restored by mimi")
        expect(page.locator(".gir-notes")).not_to_contain_text("prompt")


def test_on_zerogpu_the_space_restores_with_a_model_and_a_codec_from_the_hub(space, tmp_path):
    space.go_on.set()
    space.downloads.clear()
    with HTTPServer(("127.0.0.1", 0), ZeroGPUHandler) as gpus:
        gpus.asked = []
        threading.Thread(target=gpus.serve_forever, daemon=True).start()
        zero_gpu = {
            "SPACES_ZERO_GPU": "true",
            "SPACES_ZERO_DEVICE_API_URL": f"http://127.0.0.1:{gpus.server_port}",
            "ZEROGPU_OFFLOAD_DIR": str(tmp_path / "tensors"),
            "ZEROGPU_MMAP_AUTOPRUNE_PATTERN": str(tmp_path / "nothing"),
        }
        with space.start_space(GIR_DEMO_MODELS="me/model", HF_HOME=str(tmp_path), **zero_gpu) as address:
            restored, summary = restore(address, "auto")
        gpus.shutdown()
    assert [path.split("?")[0] for path in gpus.asked] == ["/startup-report"]  # sent only if a function is marked
    assert soundfile.info(restored).frames == 9600
    assert "model: restored from 1 to" in summary
    assert [download[:2] for download in space.downloads].count(("GET", "model.safetensors")) == 2


def test_the_builders_own_command_resolves(tmp_path):
    """Without the pin of torch, whose CUDA build pip would download just to read what it needs."""
    version = SpaceCard.load(ROOT / "spaces_demo" / "README.md").data.sdk_version
    pins = (ROOT / "spaces_demo" / "requirements.txt").read_text()
    (tmp_path / "requirements.txt").write_text(re.sub(r"(?m)^torch==.*", "", pins))
    added = [f"gradio[oauth,mcp]=={version}", "uvicorn", "websockets", "spaces"]
    subprocess.run([*PIP, "--dry-run", "-r", tmp_path / "requirements.txt", *added], check=True)
