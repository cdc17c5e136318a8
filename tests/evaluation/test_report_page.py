from pathlib import Path

import pytest
from browser import chromium, look, new_page, tab_to  # noqa: F401
from playwright.sync_api import expect

pytestmark = pytest.mark.slow
PLAYING = "[...document.querySelectorAll('audio')].map(player => !player.paused)"
OFF_SCREEN = (
    "[...document.querySelectorAll('td, img, audio')].filter(e => e.getBoundingClientRect().right > innerWidth)"
)


def test_the_report_page(new_page, gir, audio_folder):  # noqa: F811
    options = ["--judges", "zimtohrli", "--clips", 4, "--keep", 1, 2, "--examples", 1, "--embedder", "none"]
    gir("evaluate", "pocket", "--speech", audio_folder, *options, "-o", "report")
    page = new_page(viewport={"width": 390, "height": 800})
    page.goto(Path("report/report.html").resolve().as_uri())
    expect(page.locator(".verdict").first).to_be_in_viewport(ratio=1)
    expect(page.locator(".verdict").first).to_contain_text("Against the plain decode, pocket is")

    for summary in page.locator("summary").all():
        tab_to(page, summary)
        page.keyboard.press("Enter")
    assert page.locator("details:not([open])").count() == 0
    assert page.evaluate(f"{OFF_SCREEN}.length") == 0
    assert page.evaluate("[...document.images].filter(image => image.naturalWidth > 100).length") == 6

    page.wait_for_function("[...document.querySelectorAll('audio')].filter(a => a.duration > 0.9).length == 4")
    page.evaluate("document.querySelectorAll('audio').forEach(player => player.loop = true)")
    for index, player in enumerate(page.locator("audio").all()[:2]):
        tab_to(page, player)
        page.keyboard.press("Space")
        page.wait_for_function(f"{PLAYING}.every((playing, index) => playing === (index === {index}))")
    look(page, "report", text="td")
    assert new_page.outside == []
