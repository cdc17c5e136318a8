"""Chromium drives the rating page. Every rating here is synthetic."""

import json
import shutil

import pytest
from browser import chromium, look, new_page, photograph, tab_to, with_large_text  # noqa: F401
from playwright.sync_api import expect
from rating_site import site  # noqa: F401

from gir_hf.listening.ratings import read_study

# ruff: noqa: F811
pytestmark = pytest.mark.slow
UNSET = "\N{EN DASH}"
# Keeps the sounds that have been started and not stopped.
WATCH_SOUNDS = """
window.sounding = new Set();
const { start, stop } = AudioBufferSourceNode.prototype;
AudioBufferSourceNode.prototype.start = function (...given) { sounding.add(this); start.apply(this, given); };
AudioBufferSourceNode.prototype.stop = function (...given) { sounding.delete(this); stop.apply(this, given); };
"""


def button(page, name):
    return page.get_by_role("button", name=name)


def begin(page, site, name="synthetic"):
    page.goto(site.address)
    page.get_by_label("Your name").fill(name)
    button(page, "Start").click()
    expect(button(page, "Play A")).to_be_enabled()
    return page


def rate(page, letters, score):
    for letter in letters:
        page.get_by_label(f"Play {letter}").click()
        page.get_by_label(f"Score of {letter}").fill(str(score))


def wait_until_saved(page):
    page.wait_for_function("!Object.keys(localStorage).some(key => key.startsWith('unsent:'))")


def finish_round(page, number, score):
    expect(page.locator("#title")).to_have_text(f"Round {number} of 2")
    rate(page, "ABC", score)
    page.locator("#next").click()


def test_a_whole_test_by_keyboard_is_blind_and_plays_one_sound_at_a_time(new_page, site):
    page = new_page()
    page.add_init_script(WATCH_SOUNDS)
    replies = []
    page.on("response", lambda reply: replies.append(reply))
    page.goto(site.address)
    tab_to(page, page.get_by_label("Your name"))
    page.keyboard.type("<b>synthetic</b>\n")
    for number in (1, 2):
        expect(page.locator("#title")).to_have_text(f"Round {number} of 2")
        expect(button(page, "Play A")).to_be_enabled()
        assert page.evaluate("sounding.size") == 0
        for letter, key in zip("ABC", ("Home", "ArrowRight", "End"), strict=True):
            expect(page.locator("#next")).to_be_disabled()
            tab_to(page, button(page, f"Play {letter}"))
            for pressed in ("Space", "Tab", key):
                page.keyboard.press(pressed)
            assert page.evaluate("sounding.size") == 1
            if (number, letter) == (1, "B"):
                look(page, "rating")
        tab_to(page, page.locator("#next"))
        page.keyboard.press("Enter")
    expect(page.locator("#thanks")).to_contain_text("<b>synthetic</b>")
    assert site.scores() == {"<b>synthetic</b>": [0, 0, 51, 51, 100, 100]}
    sent = [reply.url.encode() + reply.body() for reply in replies if reply.request.method == "GET"]
    assert len(sent) >= 12
    assert not any(word in data for data in sent for word in (b"checkpoint", b"plain", b"reference"))


def test_listeners_who_share_a_browser_are_kept_apart(new_page, site):
    page = begin(new_page(), site, "synthetic one")
    finish_round(page, 1, 11)
    expect(page.locator("#title")).to_have_text("Round 2 of 2")
    page.reload()
    expect(button(page, "Continue as synthetic one: Round 2 of 2")).to_be_visible()
    expect(page.locator("#round")).to_be_hidden()
    look(page, "rating-welcome")

    begin(page, site, "synthetic two")
    for number in (1, 2):
        finish_round(page, number, 22)
    expect(page.locator("#thanks")).to_be_visible()
    for come_back in (page.reload, lambda: page.goto(site.address)):  # which invites no second entry
        come_back()
        expect(page.locator("#thanks")).to_contain_text("synthetic two")
        expect(button(page, "Start")).to_be_hidden()
    button(page, "Hand over").click()
    expect(button(page, "Start")).to_be_enabled()
    expect(button(page, "Continue as")).to_have_count(1)

    button(page, "Continue as synthetic one").click()
    button(page, "Not you?").click()
    button(page, "Continue as synthetic one").click()
    finish_round(page, 2, 11)
    button(page, "Hand over").click()
    expect(page.get_by_label("Your name")).to_have_value("")
    assert site.scores() == {"synthetic one": [11] * 6, "synthetic two": [22] * 6}


def test_scores_moved_while_the_server_is_down_are_saved(new_page, site):
    page = begin(new_page(), site)
    site.stop()
    rate(page, "A", 31)
    expect(page.locator("#problem")).to_contain_text("kept in this browser")
    site.start()
    expect(page.locator("#problem")).to_be_empty()
    elsewhere = new_page()
    elsewhere.goto(page.url)
    button(elsewhere, "Continue as").click()
    expect(elsewhere.locator("output")).to_have_text(["31", UNSET, UNSET])

    site.stop()  # and this time the tab is closed before the server is back
    rate(page, "B", 32)
    page.get_by_label("Comment").fill("synthetic remark")
    context = page.context
    page.close()
    site.start()
    page = context.new_page()
    page.goto(site.address)
    button(page, "Continue as").click()
    expect(page.locator("output")).to_have_text(["31", "32", UNSET])
    expect(page.get_by_label("Comment")).to_have_value("synthetic remark")

    rate(page, "C", 33)
    site.stop()
    page.locator("#next").click()
    expect(page.locator("#problem")).to_contain_text("kept in this browser")
    site.start()
    expect(page.locator("#title")).to_have_text("Round 2 of 2")
    assert site.scores() == {"synthetic": [31, 32, 33]}


def test_a_stale_tab_overwrites_nothing(new_page, site):
    stale = begin(new_page(), site)
    rate(stale, "ABC", 10)
    wait_until_saved(stale)
    fresh = stale.context.new_page()
    fresh.goto(stale.url)
    button(fresh, "Continue as").click()
    rate(fresh, "AB", 90)
    wait_until_saved(fresh)

    stale.locator("#next").click()
    expect(stale.locator("#problem")).to_contain_text("another tab")
    expect(stale.locator("output")).to_have_text(["90", "90", "10"])
    fresh.locator("#next").click()
    expect(fresh.locator("#title")).to_have_text("Round 2 of 2")
    rate(stale, "A", 10)  # a finished round is as safe
    expect(stale.locator("#title")).to_have_text("Round 2 of 2")
    assert site.scores() == {"synthetic": [10, 90, 90]}


def test_lost_replies_and_sounds_strand_nobody(new_page, site):
    page = new_page()

    def lose_reply(route):
        route.fetch()
        route.abort()

    page.route("**/listeners", lose_reply, times=1)
    page.route("**/2.wav", lambda route: route.abort(), times=1)
    page.route("**/3.wav", lambda route: route.fulfill(body="cut short"), times=2)
    page.route("**/listeners/*/0", lose_reply, times=2)
    page.goto(site.address)
    button(page, "Start").click()
    expect(page.locator("#problem")).to_contain_text("Press Start")
    button(page, "Start").click()
    expect(page.locator("#problem")).to_contain_text("A sound did not load")
    finish_round(page, 1, 70)
    expect(page.locator("#title")).to_have_text("Round 2 of 2")
    expect(page.locator("#problem")).to_be_empty()
    assert len(site.listeners()) == 1
    assert site.scores() == {"": [70] * 3}


def test_a_double_click_counts_once(new_page, site):
    page = new_page()
    page.goto(site.address)
    button(page, "Start").dblclick()
    rate(page, "ABC", 60)
    page.locator("#next").dblclick()
    expect(page.locator("#hint")).to_have_text("3 still to play and score.")
    expect(page.locator("#title")).to_have_text("Round 2 of 2")
    assert len(site.listeners()) == 1
    assert site.scores() == {"": [60] * 3}


def test_a_finger_scrolls_over_a_slider_and_moves_it_only_on_purpose(new_page, site):
    page = begin(new_page(has_touch=True, is_mobile=True, viewport={"width": 390, "height": 400}), site)
    rate(page, "A", 50)
    touch = page.context.new_cdp_session(page)

    def swipe(share, across, down):
        page.evaluate("scrollTo(0, 0)")
        box = page.get_by_label("Score of A").bounding_box()
        x = box["x"] + share * box["width"]
        y = box["y"] + box["height"] / 2
        for step in range(11):
            point = {"x": x + across * step / 10, "y": y + down * step / 10}
            kind = "touchMove" if step else "touchStart"
            touch.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": [point]})
        touch.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})

    score = page.locator("output").first
    swipe(0.5, 0, 0)
    swipe(0.99, 0, 0)
    expect(score).to_have_text("100")
    swipe(0.9, -300, 5)
    expect(score).to_have_text("0")
    swipe(0.7, 10, -120)
    page.wait_for_function("scrollY > 0")
    assert score.text_content() == "0"


def test_the_mouse_drags_a_slider_and_typing_is_saved_in_one_go(new_page, site):
    page = new_page()
    page.clock.install()
    begin(page, site)
    button(page, "Play A").click()
    box = page.get_by_label("Score of A").bounding_box()
    page.mouse.move(box["x"] + 20, box["y"] + 20)
    page.mouse.down()
    page.mouse.move(box["x"] + box["width"] / 2, box["y"] + 90)
    page.mouse.up()
    expect(page.locator("output").first).to_have_text("50")
    wait_until_saved(page)

    page.clock.pause_at(page.evaluate("Date.now()") / 1000 + 600)
    with page.expect_request(lambda request: request.method == "POST") as first_save:
        for letter in "synthetic":
            page.get_by_label("Comment").press(letter)
            page.clock.run_for(300)
        page.clock.run_for(1000)
    assert first_save.value.post_data_json["comment"] == "synthetic"


@pytest.mark.parametrize("width", [390, 1280])
def test_the_banner_moves_no_slider(new_page, site, width):
    page = begin(new_page(viewport={"width": width, "height": 800}), site)
    places = [slider.bounding_box() for slider in page.get_by_role("slider").all()]
    site.stop()
    rate(page, "A", 31)
    expect(page.locator("#problem")).to_be_in_viewport(ratio=1)
    expect(page.locator("#problem")).to_contain_text("kept in this browser")
    assert [slider.bounding_box() for slider in page.get_by_role("slider").all()] == places
    if width == 390:
        look(page, "rating-banner", text="#title")


def test_another_test_on_the_same_port_is_open_to_a_browser_with_unsent_answers(new_page, site, tmp_path):
    page = begin(new_page(), site)
    expect(page.get_by_text("is the original itself")).to_be_visible()
    site.stop()
    rate(page, "A", 31)
    first = site.folder
    site.folder = shutil.copytree(first, tmp_path / "other", ignore=shutil.ignore_patterns("answers"))
    record = json.loads((first / "test.json").read_text())
    for trial in record["trials"]:
        del trial["conditions"]["reference"]
    (site.folder / "test.json").write_text(json.dumps(record))
    site.start()
    expect(page.locator("#problem")).to_contain_text("Not saved")

    begin(page, site)
    expect(page.get_by_role("slider")).to_have_count(2)
    expect(page.get_by_text("is the original itself")).to_be_hidden()
    site.stop()
    site.folder = first
    site.start()
    page.reload()
    button(page, "Continue as").click()
    expect(page.locator("output")).to_have_text(["31", UNSET, UNSET])


def test_kept_scores_that_are_refused_are_named(new_page, site):
    page = begin(new_page(), site)
    page.route("**/listeners/*/0", lambda route: route.abort())
    rate(page, "A", 31)
    elsewhere = new_page()
    elsewhere.goto(page.url)
    button(elsewhere, "Continue as").click()
    rate(elsewhere, "A", 90)
    wait_until_saved(elsewhere)

    context = page.context
    page.close()
    page = context.new_page()
    page.goto(site.address)
    expect(page.locator("#problem")).to_contain_text(f"(31, {UNSET}, {UNSET}) were not saved. This round was changed")
    button(page, "Continue as").click()
    expect(page.locator("output")).to_have_text(["90", UNSET, UNSET])


def test_the_time_of_a_round_outlasts_a_reload_and_a_change_of_browser(new_page, site):
    def rate_for_a_minute(page, letter):
        page.clock.set_fixed_time(page.evaluate("Date.now()") / 1000 + 60)
        rate(page, letter, 50)
        wait_until_saved(page)

    def go_on(page):
        button(page, "Continue as").click()
        expect(button(page, "Play A")).to_be_enabled()

    first, second = new_page(), new_page()
    for page in (first, second):
        page.clock.set_fixed_time(1000)
    begin(first, site)
    rate_for_a_minute(first, "")  # only listening, so nothing is sent
    first.reload()
    go_on(first)
    rate_for_a_minute(first, "A")
    second.goto(first.url)
    go_on(second)
    rate_for_a_minute(second, "BC")
    second.locator("#next").click()
    expect(second.locator("#title")).to_have_text("Round 2 of 2")
    assert [rating.milliseconds for rating in read_study(site.folder).ratings] == [180_000] * 3


def test_a_sound_that_hangs_is_asked_for_again(new_page, site):
    page = new_page()
    page.add_init_script(
        "const { timeout } = AbortSignal; AbortSignal.timeout = ms => timeout.call(AbortSignal, ms / 5)"
    )
    hung = []
    page.route("**/2.wav", lambda route: route.continue_() if hung else hung.append(route))
    begin(page, site)
    assert len(hung) == 1


def test_a_late_reply_does_not_undo_a_new_address(new_page, site):
    page = new_page()
    page.goto(site.add_listener("synthetic one"))
    expect(button(page, "Continue as synthetic one")).to_be_visible()
    held = []
    page.route("**/listeners/*", lambda route: held.append(route), times=1)
    with page.expect_request("**/listeners/*"):
        button(page, "Continue as synthetic one").click()
    second = site.add_listener("synthetic two")
    page.goto(second)
    expect(button(page, "Continue as synthetic two")).to_be_visible()
    held[0].continue_()
    page.wait_for_function("localStorage.length > 0")  # the reply has been read
    assert page.url == second
    expect(page.locator("#round")).to_be_hidden()


def test_what_is_damaged_in_the_browsers_storage_blocks_nothing(new_page, site):
    page = begin(new_page(), site)
    path = f"listeners/{site.listeners()[0]}"
    page.goto(site.address)
    expect(button(page, "Continue as")).to_be_visible()
    damaged = {f"unsent:{path}/0": '{"scores": [3', f"unsent:{path}/1": "null", f"spent:{path}/0": "?", "begun:?": ""}
    page.evaluate("damaged => Object.assign(localStorage, damaged)", damaged)
    page.reload()
    expect(page.locator("#problem")).to_contain_text("is damaged, and was not saved")
    button(page, "Continue as").click()
    finish_round(page, 1, 40)
    expect(page.locator("#title")).to_have_text("Round 2 of 2")
    assert site.scores() == {"synthetic": [40] * 3}


@pytest.mark.parametrize("width", [390, 1280])
def test_large_text_is_large_and_a_score_of_100_stays_on_its_line(new_page, site, width):
    page = begin(with_large_text(new_page(viewport={"width": width, "height": 800})), site)
    rate(page, "A", 100)
    rate(page, "B", 7)
    assert page.locator("#title + p").evaluate("text => getComputedStyle(text).fontSize") == "32px"
    hundred, seven = (page.locator("output").nth(index).bounding_box() for index in (0, 1))
    assert hundred["height"] == seven["height"]
    assert page.get_by_label("Score of A").bounding_box()["width"] > 300
    sticking_out = "parts => parts.filter(part => part.scrollWidth > part.clientWidth + 1).map(part => part.outerHTML)"
    assert page.locator("html, output, .scale span").evaluate_all(sticking_out) == []
    photograph(page, f"rating-large-{width}", full_page=False)
