"""Whose scores they are, however the page was reached, in Chromium and in Firefox. Every rating here is synthetic."""

import pytest
from rating_site import site  # noqa: F401
from selenium.webdriver import Keys
from tabs import driver, tab  # noqa: F401

# ruff: noqa: F811
pytestmark = pytest.mark.slow


def go_on_as(tab, name):
    tab.press(f"Continue as {name}")
    tab.shows(f"Rating as {name}.")


def rate(tab, letters, score):
    for letter in letters:
        tab.control(f"//button[@aria-label='Play {letter}']").send_keys(" ")
        tab.control(f"//input[@aria-label='Score of {letter}']").send_keys(Keys.HOME + Keys.RIGHT * score)


def start_and_finish(tab, name, score):
    tab.control("//input[@id='name']").send_keys(name + Keys.ENTER)
    for number in (1, 2):
        tab.shows(f"Round {number} of 2")
        rate(tab, "ABC", score)
        tab.press("Next")
    tab.shows(f"Thank you, {name}.")


def test_a_second_address_in_an_open_tab_is_the_second_listeners(tab, site):
    tab.driver.get(site.add_listener("synthetic one"))
    go_on_as(tab, "synthetic one")
    rate(tab, "A", 1)
    tab.driver.get(site.add_listener("synthetic two"))  # which loads no new page
    go_on_as(tab, "synthetic two")
    rate(tab, "AB", 2)

    for step, name in ((tab.driver.back, "synthetic one"), (tab.driver.forward, "synthetic two")):
        step()
        tab.shows(f"Have you begun already?\nContinue as {name}")  # the first on offer
        assert "Rating as" not in tab.text()
        go_on_as(tab, name)
    assert site.sliders() == {"synthetic one": [1], "synthetic two": [2, 2]}


def test_a_listeners_own_address_never_shows_anothers_thanks(tab, site):
    done, begun = site.add_listener("synthetic done", finished=True), site.add_listener("synthetic begun")
    tab.driver.get(site.address)
    start_and_finish(tab, "synthetic first", 3)
    tab.driver.get(done)
    tab.shows("Thank you, synthetic done.")
    tab.driver.get(begun)
    tab.driver.refresh()
    go_on_as(tab, "synthetic begun")
    tab.driver.get(done[:-1])
    tab.shows("names no listener of this test")
    assert "Thank you" not in tab.text()
    assert site.scores() == {"synthetic first": [3] * 6, "synthetic done": [99] * 6}


def test_a_page_out_of_the_browsers_cache_asks_again_who_is_there(tab, site):
    own = site.add_listener("synthetic one")
    tab.driver.get(own)
    go_on_as(tab, "synthetic one")
    rate(tab, "A", 1)
    tab.until(lambda: site.sliders() == {"synthetic one": [1]})
    tab.until(lambda: "unsent" not in tab.driver.execute_script("return Object.keys(localStorage).join()"))

    def go_on_in_a_fresh_page():
        go_on_as(tab, "synthetic one")
        rate(tab, "B", 2)
        tab.until(lambda: site.sliders() == {"synthetic one": [1, 2]})

    assert tab.leave_and_come_back(f"{site.address}?again", go_on_in_a_fresh_page)
    tab.shows("Continue as synthetic one")
    assert "Rating as" not in tab.text()
    go_on_as(tab, "synthetic one")
    rate(tab, "C", 3)
    tab.press("Next")
    tab.shows("Round 2 of 2")
    tab.driver.forward()  # to a page that last showed round 1
    tab.shows("Continue as synthetic one: Round 2 of 2")
    assert site.scores() == {"synthetic one": [1, 2, 3]}


def test_one_damaged_file_of_answers_holds_up_nobody_else(tab, site, caplog):
    own = site.add_listener("synthetic one")
    tab.driver.get(own)
    go_on_as(tab, "synthetic one")
    rate(tab, "A", 1)
    tab.until(lambda: site.sliders() == {"synthetic one": [1]})
    (file,) = site.folder.glob("answers/*.json")
    whole = file.read_text()
    file.write_text(whole.replace("null", "101"))

    tab.driver.get(site.address)
    tab.shows("cannot be read. If they are yours, tell whoever runs the test.")
    assert not any(secret in tab.text() for secret in ("plain", "checkpoint", "reference", file.name))
    assert file.name in caplog.text
    start_and_finish(tab, "synthetic two", 2)
    file.write_text(whole)
    tab.press("Hand over")
    go_on_as(tab, "synthetic one")
    assert site.sliders() == {"synthetic one": [1], "synthetic two": [2] * 6}
