"""The Space, started from its published files alone, with a loopback stand-in for the Hub."""

import contextlib
import json
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import pytest
import soundfile
import tiny
from browser import chromium, look, new_page  # noqa: F401
from fake_hub import Handler, running_hub
from gradio_client import Client, handle_file
from playwright.sync_api import expect
from serving import free_port, serving

from gir_hf import Codec

# ruff: noqa: F811
pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[2]
CLIP = ROOT / "tests" / "released" / "speech.flac"


class StallingHandler(Handler):
    """Sends the first half of the codec's weights, and the rest only once `server.go_on` is set."""

    def reply(self, body, status=200, **headers):
        if self.command != "GET" or not ("kyutai/mimi" in self.path and "model.safetensors" in self.path):
            return super().reply(body, status, **headers)
        half = len(body) // 2
        super().reply(body[:half], status, **headers | {"Content_Length": len(body)})
        self.server.go_on.wait()
        self.wfile.write(body[half:])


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
            with serving([sys.executable, "app.py"], port, cwd=folder / "app", env=environment | variables) as address:
                yield address

        hub.start_space = start
        yield hub
        hub.go_on.set()


def restore(address, model):
    client = Client(address, analytics_enabled=False, verbose=False)
    *files, summary = client.predict(handle_file(CLIP), None, model, api_name="/restore")
    return files[3].get("value"), summary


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
        expect(page.locator(".gir-verdict")).to_contain_text("Press Restore again once it is ready")
        assert soundfile.info(restore(address, "pocket")[0]).frames == 9600  # for another visitor
        assert "stalled" in restore(address, "mimi")[1]
        expect(page.locator("#notice")).to_contain_text("has stalled")

        space.go_on.set()
        page.get_by_role("button", name="Ready: hear the example with mimi").click()
        expect(page.locator(".gir-source")).to_contain_text("restored by mimi")
        expect(page.locator("#notice")).to_be_hidden()

        page.reload()  # from now on it opens on mimi, with the example's voice as a prompt
        expect(page.locator(".gir-source")).to_contain_text("restored by mimi")
        expect(page.locator(".gir-notes")).to_contain_text("follows the prompt")
        page.locator("#audio").get_by_label("Clear").click()
        page.locator("#audio input[type=file]").set_input_files(ROOT / "src/gir_hf/bundled/samples/music.flac")
        expect(page.locator("#audio").get_by_label("Clear")).to_be_visible()
        page.get_by_role("button", name="Restore", exact=True).click()
        expect(page.locator(".gir-source")).to_have_text("music.flac, restored by mimi")
        expect(page.locator(".gir-notes")).not_to_contain_text("prompt")


def test_the_space_restores_with_a_model_and_a_codec_from_the_hub(space, tmp_path):
    space.go_on.set()
    space.downloads.clear()
    with space.start_space(GIR_DEMO_MODELS="me/model", HF_HOME=str(tmp_path)) as address:
        restored, summary = restore(address, "auto")
    assert soundfile.info(restored).frames == 9600
    assert "model: restored from 1 to" in summary
    assert [download[:2] for download in space.downloads].count(("GET", "model.safetensors")) == 2
