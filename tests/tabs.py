"""A tab of Chromium or Firefox, driven by Selenium.

Playwright cannot drive Debian's Firefox, and turns off the cache behind Back and Forward, which these tabs keep.
A test module takes the fixtures with `from tabs import driver, tab`.
"""

import os
import shutil

import pytest
from browser import PATIENCE_MS, QUIET
from selenium import webdriver
from selenium.common import JavascriptException
from selenium.webdriver.support.expected_conditions import element_to_be_clickable
from selenium.webdriver.support.wait import WebDriverWait


def find_program(*names):
    """Selenium would download what it is not given."""
    program = next(filter(None, map(shutil.which, names)), None)
    if program is None:
        pytest.skip(f"{names[0]} is not on PATH")
    return program


def start_chromium():
    options = webdriver.ChromeOptions()
    options.binary_location = find_program("chromium", "chromium-browser", "google-chrome")
    is_root = hasattr(os, "geteuid") and os.geteuid() == 0  # for whom it starts only with no sandbox
    for flag in ["--headless", *QUIET, *["--no-sandbox"] * is_root]:
        options.add_argument(flag)
    return webdriver.Chrome(options, webdriver.ChromeService(find_program("chromedriver")))


def start_firefox():
    options = webdriver.FirefoxOptions()
    options.binary_location = find_program("firefox-esr", "firefox")
    options.add_argument("-headless")
    return webdriver.Firefox(options, webdriver.FirefoxService(find_program("geckodriver")))


@pytest.fixture(scope="module", params=[start_chromium, start_firefox], ids=["chromium", "firefox"])
def driver(request):
    with request.param() as driver:
        yield driver


class Tab:
    """Each step waits for what it needs."""

    def __init__(self, driver):
        self.driver = driver

    def until(self, condition, what=""):
        wait = WebDriverWait(self.driver, PATIENCE_MS / 1000, 0.1, [JavascriptException])  # a page may be loading
        return wait.until(lambda _: condition(), what)

    def text(self):
        """All that is on show."""
        return self.driver.execute_script("return document.body.innerText")

    def shows(self, words):
        self.until(lambda: words in self.text(), f"The page never shows {words!r}")

    def control(self, xpath):
        return self.until(lambda: element_to_be_clickable(("xpath", xpath))(self.driver), xpath)

    def press(self, words):
        """By the keyboard: a click of Firefox's driver leaves a listener behind that keeps a page out of the cache."""
        self.control(f"//button[starts-with(normalize-space(), '{words}')]").send_keys(" ")

    def leave_and_come_back(self, elsewhere, meanwhile=lambda: None):
        """Go elsewhere, and press Back. Says whether the browser brought the page out of its cache."""
        self.driver.execute_script("window.stayed = true")
        self.driver.get(elsewhere)
        meanwhile()
        self.driver.back()
        return self.driver.execute_script("return window.stayed === true")


@pytest.fixture
def tab(driver):
    first = driver.current_window_handle
    driver.switch_to.new_window("tab")
    yield Tab(driver)
    driver.close()
    driver.switch_to.window(first)
