"""Chromium drives the demo. One server, which is offline, serves all the tests."""

import base64
import json
import os
import re
import shutil
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import soundfile
from browser import chromium, look, new_page, photograph, tab_to, with_large_text  # noqa: F401
from gradio_client import Client, handle_file
from gradio_client.exceptions import AppError
from playwright.sync_api import expect
from recordings import encode
from serving import free_port, serving
from tabs import driver, tab  # noqa: F401

from gir_hf.core.locations import BUNDLED
from gir_hf.tokens.files import write_tokens
from gir_hf.tokens.record import Origin, Tokens

# ruff: noqa: F811
pytestmark = pytest.mark.slow
RELEASED = Path(__file__).parents[1] / "released"
# Keeps every player that was ever started, since one may have left the document.
WATCH_PLAYERS = """
window.players = new Set();
const play = HTMLMediaElement.prototype.play;
HTMLMediaElement.prototype.play = function () { players.add(this); return play.call(this); };
window.playing = () => [...players].filter(player => !player.paused).map(player => player.id);
"""
DROP = """async (box, [name, url]) => {
  const dataTransfer = new DataTransfer();
  dataTransfer.items.add(new File([await (await fetch(url)).blob()], name));
  box.dispatchEvent(new DragEvent("drop", { dataTransfer, bubbles: true }));
}"""


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    return tmp_path_factory.mktemp("served")


@pytest.fixture(scope="module")
def address(tmp_path_factory, served):
    port = free_port()
    empty = tmp_path_factory.mktemp("cache")
    command = [sys.executable, "-m", "gir_hf", "demo", "--port", port, "--cache-dir", empty, "--local-files-only"]
    with serving(command, port, env=os.environ | {"GRADIO_TEMP_DIR": str(served)}) as address:
        yield address


def visit(page, address):
    page.goto(address)
    expect(page.locator(".gir-source")).to_have_text("speech.flac, restored by pocket")
    return page


def button(page, name):
    return page.get_by_role("button", name=name)


def radio(page, name):
    return page.get_by_role("radio", name=name, exact=True)


def settled(control):
    """Gradio resets a section's values within two frames of first unfolding it. Only a script types that fast."""
    control.evaluate("async () => { for (let frame = 0; frame < 3; frame++) await new Promise(requestAnimationFrame) }")
    return control


def upload(page, box, file):
    clear = page.locator(f"#{box}").get_by_label("Clear")
    if clear.count():
        clear.click()
    settled(page.locator(f"#{box} input[type=file]")).set_input_files(file)
    expect(clear).to_be_visible()
    if box == "source":
        expect(radio(page, "Your own file")).to_be_checked()


def restore(page):
    page.get_by_role("button", name="Restore", exact=True).click()


def test_it_opens_ready_to_hear_and_works_by_keyboard(new_page, address):
    page = new_page()
    page.add_init_script(WATCH_PLAYERS)
    visit(page, address)
    expect(page.locator("#notice")).to_contain_text("kyutai/mimi, which is not on this machine")
    expect(page.locator("#notice")).to_contain_text("using pocket")
    expect(page.locator(".gir-verdict")).to_be_in_viewport()
    expect(page.locator(".if-outdated")).to_be_hidden()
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

    tab_to(page, button(page, "What is sent"))
    page.keyboard.press("Enter")
    for label, keys in (("Seconds of voice", "1"), ("Frames to lose", "15")):
        tab_to(page, settled(page.get_by_label(label)))
        page.keyboard.type(keys)
    tab_to(page, page.get_by_role("button", name="Restore", exact=True))
    page.keyboard.press("Enter")
    expect(page.locator(".gir-notes")).to_contain_text("frames were lost")
    expect(page.locator(".gir-notes")).to_contain_text("and 8 in the 1.0 s that carry the voice")
    expect(page.locator(".gir-result")).to_contain_text("The example's voice prompt was not used")
    expect(page.locator(".gir-verdict")).to_be_focused()
    assert page.evaluate("playing()") == []
    page.get_by_text("Scores", exact=True).click()
    look(page, "demo", text=".gir-verdict")
    assert [url for url in new_page.outside if "analytics" in url or "api.gradio" in url] == []


def test_on_a_phone_progress_is_in_view_and_a_result_of_older_settings_says_so(new_page, address):
    page = visit(new_page(viewport={"width": 390, "height": 700}), address)
    page.get_by_text("Scores", exact=True).click()
    table, column = (page.locator(part).bounding_box() for part in ("#result table", ".gir-result"))
    assert table["x"] + table["width"] <= column["x"] + column["width"] + 1

    held = []
    page.route("**/queue/join*", lambda route: held.append(route), times=1)
    upload(page, "source", RELEASED / "speech.flac")
    restore(page)
    expect(page.get_by_text("Restoring…")).to_be_in_viewport(ratio=1)
    button(page, "What is sent").click()
    settled(page.get_by_label("Codebooks to keep")).fill("2")
    held[0].continue_()
    expect(page.get_by_text("Restoring…")).to_be_hidden()
    expect(page.locator(".gir-notes")).not_to_contain_text("prompt")
    expect(page.locator(".if-outdated")).to_be_visible()
    expect(page.get_by_label("Codebooks to keep")).to_be_focused()
    page.get_by_label("Codebooks to keep").fill("1")
    expect(page.locator(".if-outdated")).to_be_hidden()


def test_examples_token_files_and_refusals(new_page, address, tmp_path):
    page = visit(new_page(), address)
    radio(page, "Music").check()
    expect(page.locator(".gir-source")).to_contain_text("music.flac")
    expect(radio(page, "auto").first).to_be_checked()

    packed = base64.b64encode((RELEASED / "tokens" / "speech.gir").read_bytes()).decode()
    page.locator("#source button", has_text="Drop").evaluate(DROP, ["speech.gir", f"data:;base64,{packed}"])
    expect(radio(page, "Your own file")).to_be_checked()
    restore(page)
    expect(button(page, "3 codebooks")).to_be_visible()

    np.save(tmp_path / "bare.npy", np.ones((1, 40), int))
    upload(page, "source", tmp_path / "bare.npy")
    expect(page.locator(".if-outdated")).to_be_visible()
    restore(page)
    expect(page.locator(".gir-verdict")).to_contain_text("bare.npy does not say which codec")
    expect(page.locator(".gir-verdict")).to_contain_text("“Model”")
    expect(page.locator(".gir-verdict")).to_be_in_viewport(ratio=1)
    expect(page.locator("gir-player")).to_have_count(0)

    (tmp_path / "empty.wav").touch()
    upload(page, "source", tmp_path / "empty.wav")
    expect(page.locator(".gir-verdict")).to_be_hidden()
    restore(page)
    expect(page.get_by_text("empty.wav is empty")).to_be_visible()

    (tmp_path / "huge.npy").write_bytes(bytes(21 << 20))
    page.locator("#source").get_by_label("Clear").click()
    page.locator("#source input[type=file]").set_input_files(tmp_path / "huge.npy")
    expect(page.get_by_text("exceed").first).to_be_visible()


def test_the_input_outlasts_a_network_cut_and_then_expires_in_words(new_page, address, served, tmp_path):
    page = new_page()
    page.clock.install()
    visit(page, address)
    upload(page, "source", shutil.copy(RELEASED / "speech.flac", tmp_path / "mine.flac"))
    button(page, "What is sent").click()
    settled(page.get_by_label("Codebooks to keep")).fill("2")
    page.context.set_offline(True)
    restore(page)
    expect(page.get_by_text("Restoring…")).to_be_hidden()
    expect(page.get_by_text("Connection").first).to_be_visible()
    with page.expect_event("load"):  # Gradio's doing
        page.context.set_offline(False)
    expect(page.locator(".gir-source")).to_contain_text("mine.flac")
    expect(page.locator(".gir-notes")).to_contain_text("Plain is 2 codebooks")
    expect(page.locator("#source")).to_contain_text("mine")

    expect(page.locator(".if-expired")).to_be_hidden()
    page.clock.fast_forward("31:00")
    expect(page.locator(".if-expired")).to_be_visible()
    for path in served.rglob("mine.flac"):
        path.unlink()
    restore(page)
    expect(page.locator(".gir-verdict")).to_contain_text("mine.flac has expired")


def record(page):
    """With the recorder that is on show."""
    settled(page.get_by_role("button", name="Record", exact=True)).click()
    expect(page.locator(".duration").filter(visible=True)).to_have_text(re.compile("0:0[3-9]|0:[12]"))
    page.get_by_role("button", name="Stop", exact=True).click()


def test_a_recording_is_in_use_until_it_is_deleted_in_either_place(new_page, address):
    page = visit(new_page(permissions=["microphone"]), address)
    button(page, "Record instead").first.click()
    record(page)
    expect(radio(page, "Your own file")).to_be_checked()
    restore(page)
    expect(page.locator(".gir-source")).to_have_text("audio.wav, restored by pocket")
    page.locator("#source").get_by_label("Clear").click()
    expect(page.get_by_role("button", name="Record", exact=True)).to_be_visible()
    button(page, "Record instead").first.click()

    radio(page, "Speech").check()
    expect(page.locator(".gir-source")).to_contain_text("speech.flac")
    button(page, "Voice prompt").click()
    button(page, "Record instead").nth(1).click()
    record(page)
    expect(page.locator("#prompt").get_by_label("Clear")).to_be_visible()  # the recording has arrived
    page.locator("#prompt-recorder").get_by_label("Clear").click()
    expect(page.locator("#prompt").get_by_label("Clear")).to_have_count(0)
    expect(page.locator(".if-outdated")).to_be_hidden()  # the controls are as before the recording


def test_a_refused_microphone_says_so(new_page, address):
    page = visit(new_page(permissions=[]), address)
    button(page, "Record instead").first.click()
    record_button = settled(page.get_by_role("button", name="Record", exact=True))
    expect(page.get_by_text("The microphone was refused").first).to_be_hidden()
    record_button.click()
    expect(page.get_by_text("The microphone was refused").first).to_be_in_viewport()
    photograph(page, "demo-microphone", full_page=False)
    page.close()
    new_page.script_errors[:] = [
        error for error in new_page.script_errors if "microphone" not in error.message
    ]  # Gradio's


@pytest.mark.parametrize(("width", "is_large"), [(1280, False), (390, False), (390, True)])
def test_the_pictures_can_be_read_and_an_outdated_result_is_said_in_view(new_page, address, width, is_large):
    page = new_page(viewport={"width": width, "height": 800})
    visit(with_large_text(page) if is_large else page, address)
    expect(page.locator("#result img")).to_have_count(3)
    for picture in page.locator("#result img").all():
        box = picture.bounding_box()
        assert box["height"] >= 140
        assert box["width"] >= 200
        assert box["x"] + box["width"] <= width
        assert picture.evaluate("picture => picture.decode().then(() => picture.naturalWidth)") > 100
    assert page.evaluate("scrollY") == 0
    photograph(page, f"demo-top-{width}-{is_large}", full_page=False)
    button(page, "How to restore").click()
    settled(radio(page, "nearest")).check()
    expect(page.locator(".gir-source")).not_to_be_in_viewport()
    expect(page.locator(".if-outdated")).to_be_in_viewport(ratio=1)
    photograph(page, f"demo-outdated-{width}-{is_large}", full_page=False)
    button(page, "Restore now").click()
    expect(page.locator(".gir-notes")).to_contain_text("nearest")
    expect(page.locator(".if-outdated")).to_be_hidden()


def test_a_message_is_not_judged_against_itself_and_what_is_not_used_is_said(new_page, address, tmp_path):
    page = visit(new_page(), address)
    button(page, "What is sent").click()
    settled(page.get_by_label("Seconds of voice")).fill("1")
    page.get_by_label("Frames to lose").fill("15")
    restore(page)
    expect(page.locator(".gir-notes")).to_contain_text("frames were lost")
    page.get_by_text("Downloads").click()
    with page.expect_download() as download:
        page.get_by_role("link", name="-message.gir").click()
    upload(page, "source", shutil.copy(download.value.path(), tmp_path / "sent.gir"))
    restore(page)
    expect(page.locator(".gir-result")).to_contain_text("was not used: sent.gir carries its voice already")
    expect(page.locator("gir-player button")).to_have_text([re.compile("Plain"), re.compile("Restored")])
    expect(page.locator(".gir-verdict")).to_contain_text("a token file holds no original")
    expect(page.locator(".gir-verdict:is(.better, .worse)")).to_have_count(0)
    photograph(page, "demo-message")

    fingerprint = json.loads((BUNDLED / "models" / "mimi" / "config.json").read_text())["codec_fingerprint"]
    write_tokens(
        tmp_path / "mimi.gir", Tokens(np.ones((1, 8, 40), int), Origin(fingerprint)), size=2048, frame_rate=12.5
    )
    button(page, "Voice prompt").click()
    upload(page, "prompt", tmp_path / "mimi.gir")
    restore(page)
    expect(page.locator(".gir-verdict")).to_contain_text("give the speaker's audio instead")
    upload(page, "source", tmp_path / "mimi.gir")
    restore(page)
    expect(page.locator(".gir-verdict")).to_contain_text("give the audio that the file was made from")
    radio(page, "Music").check()
    expect(page.locator(".gir-result")).to_contain_text("“Voice prompt” was not used: this example is music")


def test_after_back_and_forward_the_result_is_that_of_the_controls(tab, address):
    tab.driver.get(f"{address}theme.css")
    tab.driver.get(address)
    tab.shows("speech.flac, restored by pocket")
    tab.control("//input[@value='Music']").send_keys(" ")
    tab.shows("music.flac, restored by pocket")
    for away, home in (
        (tab.driver.back, tab.driver.forward),
        (lambda: tab.driver.get(f"{address}theme.css"), tab.driver.back),
    ):
        tab.driver.execute_script("window.isOld = true")
        away()
        home()
        tab.until(lambda: tab.driver.execute_script("return !window.isOld"))  # its files may have expired meanwhile
        tab.shows("music.flac, restored by pocket")
        assert tab.control("//input[@value='Music']").is_selected()
        assert "out of date" not in tab.text()


def test_two_visitors_get_their_own_sounds(new_page, address, speech, tmp_path):
    soundfile.write(tmp_path / "it's <b>.wav", speech[20_000:42_050], 22_050)
    voice = speech[60_000:92_000]
    soundfile.write(tmp_path / "voice.wav", voice, 16_000)
    (tmp_path / "video.mkv").write_bytes(encode(voice, "matroska", "pcm_s16le", rate=16_000, video="mpeg4"))
    first = visit(new_page(), address)
    upload(first, "source", tmp_path / "it's <b>.wav")
    button(first, "Voice prompt").click()
    expect(first.get_by_text("owner's consent")).to_be_visible()
    upload(first, "prompt", tmp_path / "voice.wav")
    second = visit(new_page(), address)
    upload(second, "source", tmp_path / "video.mkv")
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
            assert re.search(rf"-pocket-keep1-\w{{6}}-{sound}.wav$", download.value.suggested_filename)
            found = soundfile.info(download.value.path())
            assert (found.frames, found.samplerate) == (samples, rate)


def test_a_program_gets_real_files_and_may_give_a_prompt(address, speech, tmp_path):
    client = Client(address, analytics_enabled=False, verbose=False, download_files=tmp_path)
    call = partial(client.predict, api_name="/restore")
    audio = handle_file(RELEASED / "speech.flac")
    *sounds, picture, codes, summary = call(audio, None)  # as in the manual
    assert [soundfile.info(sound).frames for sound in sounds] == [9600] * 4
    assert Path(picture).read_bytes().startswith(b"\x89PNG")
    assert [Path(file).name.split("-")[-1] for file in codes] == ["message.gir", "restored.npy"]
    assert "restored from 1 to 3 codebooks" in call(audio, None, "pocket", 1, 3, "nearest", "auto", "auto")[-1]

    soundfile.write(tmp_path / "voice.wav", speech[60_000:92_000], 16_000)
    tokens, prompt = handle_file(RELEASED / "tokens" / "speech.gir"), handle_file(tmp_path / "voice.wav")
    original, _, plain, restored, _, _, summary = call(audio=None, tokens=tokens, keep=2, prompt=prompt)
    assert original is None
    assert soundfile.info(plain).frames == soundfile.info(restored).frames == 9600
    assert "follows the prompt voice.wav" in summary
    for mistake in (None, str(tmp_path / "voice.wav"), {"path": str(tmp_path / "voice.wav")}):
        with pytest.raises(AppError, match=r"Give|cache"):
            call(mistake, None)
