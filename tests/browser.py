"""Chromium for the tests of our pages. Set GIR_SCREENSHOTS to a folder to keep pictures.

A test module takes the fixtures with `from browser import chromium, new_page`. Playwright drives it. For Firefox,
and for Back and Forward, see tabs.py.
"""

import os
import shutil
from pathlib import Path

import pytest
from playwright.sync_api import expect, sync_playwright

PATIENCE_MS = 120_000
QUIET = ["--disable-quic", "--disable-background-networking", "--disable-component-update", "--disable-sync"]
FAKE_MICROPHONE = "--use-fake-device-for-media-stream"
LOCAL = ("http://127.0.0.1", "file:", "data:", "blob:")

expect.set_options(timeout=PATIENCE_MS)


@pytest.fixture(scope="module")
def chromium():
    program = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if program is None and not os.environ.get("CI"):
        pytest.skip("Chromium is not on PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=[*QUIET, FAKE_MICROPHONE])


@pytest.fixture
def new_page(chromium):
    """Open a page as a new visitor. Requests to other hosts are blocked, and listed in `new_page.outside`."""
    contexts = []
    script_errors = []

    def block(route):
        make.outside.append(route.request.url)
        route.abort()

    def make(**options):
        context = chromium.new_context(**{"viewport": {"width": 1280, "height": 800}} | options)
        contexts.append(context)
        context.set_default_timeout(PATIENCE_MS)
        context.route(lambda url: not url.startswith(LOCAL), block)
        context.on("weberror", lambda event: script_errors.append(event.error))
        return context.new_page()

    make.outside = []
    make.script_errors = script_errors  # a test that expects one takes it out
    yield make
    for context in contexts:
        context.close()
    assert script_errors == []


# The contrast, as WCAG defines it, between an element's text and the nearest background behind it.
CONTRAST = """element => {
  const linear = value => value <= 0.04045 ? value / 12.92 : ((value + 0.055) / 1.055) ** 2.4;
  const luminance = colour => {
    const [r, g, b] = colour.match(/[\\d.]+/g).map(value => linear(value / 255));
    return 0.2126 * r + 0.7152 * g + 0.0722 * b;
  };
  let back = element;
  while (back.parentElement && getComputedStyle(back).backgroundColor === "rgba(0, 0, 0, 0)") back = back.parentElement;
  const [ink, paper] = [getComputedStyle(element).color, getComputedStyle(back).backgroundColor].map(luminance);
  return { dark: paper < ink, ratio: (Math.max(ink, paper) + 0.05) / (Math.min(ink, paper) + 0.05) };
}"""


def look(page, name, text="h1"):
    """On a phone in dark mode and on a desk in light mode: nothing sticks out, and `text` is legible."""
    for label, width, scheme in (("phone", 390, "dark"), ("wide", 1280, "light")):
        page.set_viewport_size({"width": width, "height": 800})
        page.emulate_media(color_scheme=scheme)
        page.wait_for_function("document.documentElement.scrollWidth <= innerWidth")
        page.wait_for_function(
            f"([text, dark]) => {{ const seen = ({CONTRAST})(document.querySelector(text)); "
            "return seen.dark === dark && seen.ratio >= 4.5; }",
            arg=[text, scheme == "dark"],
        )
        photograph(page, f"{name}-{label}")


def photograph(page, name, full_page=True):
    if folder := os.environ.get("GIR_SCREENSHOTS"):
        page.wait_for_timeout(1000)
        page.screenshot(path=Path(folder, f"{name}.png"), full_page=full_page)


def with_large_text(page):
    """Double the size of text, as the browser's settings do. A photograph of the full page undoes it."""
    page.context.new_cdp_session(page).send("Page.setFontSizes", {"fontSizes": {"standard": 32}})
    return page


def tab_to(page, locator):
    """Press Tab until `locator` has the focus."""
    for _ in range(60):
        if locator.evaluate("element => element.matches(':focus')"):
            return
        page.keyboard.press("Tab")
    pytest.fail(f"Tab never reaches {locator}")
