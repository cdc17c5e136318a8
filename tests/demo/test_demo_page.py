"""Chromium drives the demo. One server, which is offline, serves all the tests."""

import os
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile
from browser import chromium, look, new_page, tab_to  # noqa: F401
from gradio_client import Client, handle_file
from playwright.sync_api import expect
from recordings import encode
from serving import free_port, serving

# ruff: noqa: F811
pytestmark = pytest.mark.slow
RELEASED = Path(__file__).parents[1] / "released"
# Keeps every player that was ever started, since Gradio's own are not in the document.
WATCH_PLAYERS = """
window.players = new Set();
const play = HTMLMediaElement.prototype.play;
HTMLMediaElement.prototype.play = function () { players.add(this); return play.call(this); };
window.playing = () => [...players].filter(player => !player.paused).map(player => player.id);
"""


@pytest.fixture(scope="module")
def address(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    port = free_port()
    command = [sys.executable, "-m", "gir_hf", "demo", "--port", port, "--cache-dir", folder, "--local-files-only"]
    with serving(command, port, env=os.environ | {"GRADIO_TEMP_DIR": str(folder / "served")}) as address:
        yield address


def visit(page, address):
    page.goto(address)
    expect(page.locator(".gir-source")).to_have_text("speech.flac, restored by pocket")
    return page


def button(page, name):
    return page.get_by_role("button", name=name)


def upload(page, box, file):
    clear = page.locator(f"#{box}").get_by_label("Clear")
    if clear.count():
        clear.click()
    page.locator(f"#{box} input[type=file]").set_input_files(file)
    expect(clear).to_be_visible()


def restore(page):
    page.get_by_role("button", name="Restore", exact=True).click()


def test_it_opens_ready_to_hear_and_works_by_keyboard(new_page, address):
    page = new_page()
    page.add_init_script(WATCH_PLAYERS)
    visit(page, address)
    expect(page.locator("#notice")).to_contain_text("kyutai/mimi, which is not on this machine")
    expect(page.locator("#notice")).to_contain_text("using pocket")
    expect(page.locator(".gir-verdict")).to_be_in_viewport()
    expect(button(page, "Plain")).to_contain_text("0.83 kbit/s")
    expect(page.locator("#result table")).to_be_hidden()

    page.wait_for_function("document.querySelector('gir-player').current.audio.duration > 4")
    page.locator("audio#restored").evaluate("audio => { audio.currentTime = 2; audio.playbackRate = 0.07; }")
    for name in ("Plain", "Restored", "Original"):
        tab_to(page, button(page, name))
        page.keyboard.press("Enter")
        assert page.evaluate("playing()") == [name.lower()]
        assert 2 <= page.locator(f"audio#{name.lower()}").evaluate("audio => audio.currentTime") < 4
    for summary in page.locator("#result summary").all():
        tab_to(page, summary)
        page.keyboard.press("Enter")
    expect(page.locator("#result table")).to_contain_text("LSD")

    tab_to(page, button(page, "Music example"))
    page.keyboard.press("Enter")
    expect(page.locator(".gir-source")).to_contain_text("music.flac")
    expect(page.locator(".gir-verdict")).to_be_focused()
    expect(page.get_by_label("It is speech")).not_to_be_checked()
    assert page.evaluate("playing()") == []
    button(page, "Plain").press("Enter")
    tab_to(page, page.locator("#audio").get_by_label("Play", exact=True))
    page.keyboard.press("Enter")
    page.wait_for_function("playing().length == 1 && playing()[0] != 'plain'")

    tab_to(page, button(page, "Settings"))
    page.keyboard.press("Enter")
    tab_to(page, page.get_by_label("Codebooks to keep"))
    page.keyboard.press("ArrowUp")
    tab_to(page, page.get_by_role("button", name="Restore", exact=True))
    page.keyboard.press("Enter")
    expect(page.locator(".gir-notes")).to_contain_text("Plain is 2 codebooks")
    page.get_by_text("Scores", exact=True).click()
    look(page, "demo", text=".gir-verdict")
    assert [url for url in new_page.outside if "analytics" in url or "api.gradio" in url] == []


def test_token_files_and_refusals(new_page, address, tmp_path):
    page = visit(new_page(), address)
    np.save(tmp_path / "bare.npy", np.ones((1, 40), int))
    button(page, "A token file").click()
    upload(page, "tokens", tmp_path / "bare.npy")
    expect(page.locator(".gir-outdated")).to_be_visible()
    page.locator("#audio").get_by_label("Clear").click()
    page.get_by_label("Item").scroll_into_view_if_needed()
    restore(page)
    expect(page.locator(".gir-verdict")).to_contain_text("bare.npy does not say which codec")
    expect(page.locator(".gir-verdict")).to_contain_text("“Model”")
    expect(page.locator(".gir-verdict")).to_be_in_viewport(ratio=1)
    expect(page.locator("gir-player")).to_have_count(0)

    page.get_by_role("radio", name="pocket").check()
    restore(page)
    expect(page.locator(".gir-source")).to_have_text("bare.npy, restored by pocket")
    expect(page.locator(".gir-outdated")).to_be_hidden()

    upload(page, "tokens", RELEASED / "tokens" / "speech.gir")
    restore(page)
    expect(page.locator(".gir-notes")).to_contain_text("2 set aside")
    expect(button(page, "All 3 codebooks")).to_be_visible()

    (tmp_path / "empty.wav").touch()
    upload(page, "audio", tmp_path / "empty.wav")
    expect(page.locator("#tokens")).not_to_contain_text("speech")
    restore(page)
    expect(page.locator(".gir-verdict")).to_contain_text("Not restored. empty.wav is empty")

    (tmp_path / "huge.npy").write_bytes(bytes(21 << 20))
    page.locator("#tokens input[type=file]").set_input_files(tmp_path / "huge.npy")
    expect(page.get_by_text("exceed").first).to_be_visible()


def test_two_visitors_get_their_own_sounds(new_page, address, speech, tmp_path):
    soundfile.write(tmp_path / "it's <b>.wav", speech[20_000:42_050], 22_050)
    voice = speech[60_000:92_000]
    soundfile.write(tmp_path / "voice.wav", voice, 16_000)
    (tmp_path / "video.mkv").write_bytes(encode(voice, "matroska", "pcm_s16le", rate=16_000, video="mpeg4"))
    first = visit(new_page(), address)
    upload(first, "audio", tmp_path / "it's <b>.wav")
    button(first, "Voice prompt").click()
    expect(first.get_by_text("owner's consent")).to_be_visible()
    upload(first, "voice", tmp_path / "voice.wav")
    second = visit(new_page(), address)
    button(second, "A token file").click()
    upload(second, "tokens", tmp_path / "video.mkv")
    for page in (first, second):
        restore(page)
    expect(first.locator(".gir-notes")).to_contain_text("follows the prompt voice.wav")
    expect(second.locator(".gir-source")).to_contain_text("video.mkv")
    expect(first.locator("#result b")).to_have_count(0)
    for page, samples, rate in ((first, 22_050, 22_050), (second, 32_000, 16_000)):
        page.get_by_text("Downloads").click()
        for sound in ("original", "full", "plain", "restored"):
            with page.expect_download() as download:
                page.get_by_role("link", name=f"-{sound}.wav").click()
            assert download.value.suggested_filename.endswith(f"-{sound}.wav")
            found = soundfile.info(download.value.path())
            assert (found.frames, found.samplerate) == (samples, rate)


def test_a_client_of_release_a2908c1(address):
    client = Client(address, analytics_enabled=False, verbose=False)
    route = client.view_api(return_format="dict")["named_endpoints"]["/restore"]
    keywords = [parameter["parameter_name"] for parameter in route["parameters"]]
    assert keywords == ["audio", "tokens", "model", "keep", "count", "decoding", "param_6", "param_7"]
    assert len(route["returns"]) == 7

    def restore(*arguments, **keywords):
        """Players that the route shows or hides come as updates, with the file under `value`."""
        *updates, summary = client.predict(*arguments, **keywords, api_name="/restore")
        return [update.get("value") for update in updates], summary

    audio = handle_file(RELEASED / "speech.flac")
    (*sounds, picture, codes), summary = restore(audio, None, "pocket", 1, 3, "nearest", "auto", "auto")
    assert [soundfile.info(sound).frames for sound in sounds] == [9600] * 4
    assert Path(picture).read_bytes().startswith(b"\x89PNG")
    assert [Path(file).name for file in codes] == ["kept.gir", "restored.npy"]
    assert "restored from 1 to 3 codebooks" in summary

    tokens = handle_file(RELEASED / "tokens" / "speech.gir")
    (original, _, plain, restored, _, _), _ = restore(audio=None, tokens=tokens, keep=2, count="auto", decoding="soft")
    assert original is None
    assert soundfile.info(plain).frames == soundfile.info(restored).frames == 9600
    assert "Not restored" in restore(None, None)[1]
