"""progress.html, from a made-up history."""

import re

import numpy as np
import pytest
from browser import chromium, look, new_page  # noqa: F401

from gir_hf.core.runs import PLAIN, Score, Validation
from gir_hf.training.page import PAGE_NAME, write_page
from gir_hf.training.sound_check import Example

# ruff: noqa: F811
SCORES = {PLAIN: {"lsd": Score(rival=9.0, restored=8.0, interval=0.25, change="better")}}
SHORT_RUN = [
    Validation(step=40, phase="tokens", loss=4.0, validation_loss=3.5, curve=[7.0, 4.0, 3.0, 2.0]),
    Validation(step=60, phase="decoder", loss=1.5, validation_loss=None, curve=[2.0, 1.0], against=SCORES),
]


def lines(folder, history):
    """Each line's points, in pixels."""
    write_page(folder, history, [], 16_000, "")
    found = re.findall(r'points="([^"]+)"', (folder / PAGE_NAME).read_text())
    return [np.array([point.split(",") for point in points.split()], float) for points in found]


def test_a_run_with_one_validation_in_each_phase_has_curves(tmp_path):
    validation, tokens, decoder, restored, plain = lines(tmp_path, SHORT_RUN)
    assert np.corrcoef(tokens[:, 1], [7, 4, 3, 2])[0, 1] == pytest.approx(-1, abs=1e-4)
    assert (tokens[:, 0] - 50) / 265 * 40 == pytest.approx([10, 20, 30, 40], abs=0.1)
    assert (decoder[:, 0] - 50) / 265 * 60 == pytest.approx([50, 60], abs=0.1)
    low, high = map(float, re.search(r" ([\d.]+) V([\d.]+)", (tmp_path / PAGE_NAME).read_text()).groups())
    assert (low - high) / (restored[0, 1] - plain[0, 1]) == pytest.approx(0.5, abs=0.01)
    assert (len(validation), len(restored), len(plain)) == (1, 1, 2)


def test_a_stored_run_with_no_curve_gets_its_mean_losses(tmp_path):
    history = [Validation(step=step, phase="tokens", loss=1 / step, validation_loss=None) for step in (500, 1000)]
    assert [len(line) for line in lines(tmp_path, history)] == [2]


def test_a_stored_runs_scores_against_the_plain_decode_are_shown(tmp_path):
    stored = {"step": 5, "phase": "tokens", "loss": 1.0, "validation_loss": None}
    entry = Validation.model_validate(stored | {"scores": {"lsd": {"plain": 9.0, "restored": 8.5, "change": "better"}}})
    write_page(tmp_path, [entry], [], 16_000, "")
    assert re.search(r"8.50</td><td>9.00</td>\s*<td>-0.50</td>", (tmp_path / PAGE_NAME).read_text())


@pytest.mark.slow
def test_scores_have_intervals_and_one_clip_plays_at_a_time(new_page, tmp_path, speech):
    example = Example("clip", dict.fromkeys(["plain", "restored", "full"], speech))
    write_page(tmp_path, SHORT_RUN, [example], 16_000, "Finished after 60 steps.")
    page = new_page()
    page.goto((tmp_path / PAGE_NAME).as_uri())
    look(page, "progress")
    assert "LSD ↓ 8.00 9.00 -1.00 ± 0.25 better" in " ".join(page.locator("table").inner_text().split())
    page.locator("h1").click()  # a browser plays nothing before a click
    for audio in page.locator("audio").all():
        audio.evaluate("audio => { audio.loop = true; return audio.play(); }")
    assert page.locator("audio").evaluate_all("all => all.map(audio => audio.paused)") == [True, True, False]
