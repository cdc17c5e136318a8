"""Chromium drives the demo, the rating page and the report. Set GIR_SCREENSHOTS to a folder to keep pictures."""

import contextlib
import io
import os
import shutil
import socket
import subprocess
import sys
import time
import urllib.request
from pathlib import Path

import numpy as np
import pyloudnorm
import pytest
import soundfile
from playwright.sync_api import expect, sync_playwright

pytestmark = pytest.mark.slow
expect.set_options(timeout=90_000)
QUIET = ["--disable-quic", "--disable-background-networking", "--disable-component-update", "--disable-sync"]


@pytest.fixture(scope="module")
def new_page():
    program = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if program is None and not os.environ.get("CI"):
        pytest.skip("Chromium is not on PATH")
    with sync_playwright() as playwright:
        browser, outside = playwright.chromium.launch(executable_path=program, args=QUIET), []

        def make():
            page = browser.new_context(viewport={"width": 1280, "height": 900}).new_page()
            page.set_default_timeout(90_000)
            local = ("http://127.0.0.1", "file:", "data:", "blob:")
            page.route(
                lambda url: not url.startswith(local), lambda route: (outside.append(route.request.url), route.abort())
            )
            return page

        make.outside = outside
        yield make


def look(page, name):
    """At full width and at a phone's, where nothing may stick out."""
    for label, width in (("phone", 390), ("wide", 1280)):
        page.set_viewport_size({"width": width, "height": 900})
        page.wait_for_function("document.documentElement.scrollWidth <= innerWidth")
        if folder := os.environ.get("GIR_SCREENSHOTS"):
            page.wait_for_timeout(1500)
            page.screenshot(path=Path(folder, f"{name}-{label}.png"), full_page=True)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@contextlib.contextmanager
def serving(command, port, **options):
    """Start a server, wait until it answers, and kill it without warning."""
    with subprocess.Popen(list(map(str, command)), **options) as process:
        try:
            for _ in range(600):
                with contextlib.suppress(OSError), urllib.request.urlopen(f"http://127.0.0.1:{port}/"):
                    break
                assert process.poll() is None
                time.sleep(0.2)
            yield f"http://127.0.0.1:{port}/"
        finally:
            process.kill()


def downloaded(page, player):
    link = page.locator(f"#{player} a[download]").first
    return soundfile.read(io.BytesIO(page.request.get(link.evaluate("link => link.href")).body()))[0]


def test_the_demo(new_page, gir, speech, tmp_path):
    soundfile.write("short.wav", speech[20_000:36_000], 16_000)
    soundfile.write("longer.flac", speech[20_000:52_000], 16_000)
    soundfile.write("too long.flac", np.zeros(31 * 8000), 8000)
    Path("<b>bad.wav").write_text("not audio")
    Path("huge.npy").write_bytes(bytes(21 << 20))
    gir("encode", "short.wav", "-o", "coarse.gir", "--keep", 1)
    port, environment = free_port(), os.environ | {"GRADIO_TEMP_DIR": str(tmp_path / "cache")}
    with serving([sys.executable, "-m", "gir_hf", "demo", "--port", port], port, env=environment) as address:

        def visit(file, box="audio"):
            page = new_page()
            page.goto(address)
            if box == "tokens":
                page.get_by_text("Or a token file").click()
            with page.expect_response(lambda reply: "/upload?" in reply.url or reply.url.endswith("/upload")):
                page.locator(f"#{box} input[type=file]").set_input_files(file)
            expect(page.locator(f"#{box} a[download]").first).to_be_attached()
            return page

        users = [visit("short.wav"), visit("longer.flac")]
        for page in users:
            page.get_by_role("button", name="Restore", exact=True).click()
        for page, samples in zip(users, (16_000, 32_000), strict=True):
            expect(page.locator("#summary")).to_contain_text("soft decoding")
            sounds = [downloaded(page, player) for player in ("original", "full", "plain", "restored")]
            assert [len(sound) for sound in sounds] == [samples] * 4
            assert np.ptp([pyloudnorm.Meter(16_000).integrated_loudness(sound) for sound in sounds]) < 0.1
            expect(page.locator("#codes")).to_contain_text("kept")
        users[0].get_by_role("button", name="Use the paper's rule").click()
        expect(users[0].locator("#summary")).to_contain_text("to 9 codebooks, nearest")

        for file, box, message in [
            ("<b>bad.wav", "audio", "bad.wav is not audio"),
            ("too long.flac", "audio", "the demo takes 30 s"),
            ("coarse.gir", "tokens", "soft decoding"),
        ]:
            page = visit(file, box)
            page.get_by_role("button", name="Restore", exact=True).click()
            expect(page.locator("#summary")).to_contain_text(message)
            page.close()

        page = users[1]
        page.reload()
        page.get_by_text("Or a token file").click()
        page.locator("#tokens input[type=file]").set_input_files("huge.npy")
        expect(page.get_by_text("exceed").first).to_be_visible()
        page.reload()
        page.get_by_role("button", name="speech.flac").click()
        expect(page.locator("#audio a[download]").first).to_be_attached()
        page.get_by_role("button", name="Restore", exact=True).click()
        expect(page.locator("#summary")).to_contain_text("soft decoding")
        look(page, "demo")
    assert not [url for url in new_page.outside if "analytics" in url or "api.gradio" in url]


def test_the_report_page(new_page, gir, audio_folder):
    gir("evaluate", "pocket", "--speech", audio_folder, "--clips", 2, "--embedder", "none", "-o", "report")
    page = new_page()
    page.goto(Path("report/report.html").resolve().as_uri())
    page.wait_for_function("[...document.querySelectorAll('audio')].filter(a => a.duration > 0.9).length == 6")
    assert page.evaluate("[...document.images].filter(image => image.naturalWidth > 500).length") == 3
    look(page, "report")
