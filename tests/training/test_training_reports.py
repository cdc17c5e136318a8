import base64
import io
import itertools
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile
import tiny
import torch
from training_runs import record, stop_at_step

from gir_hf import Codec, Resynthesizer, load_model
from gir_hf.cli import main
from gir_hf.core.runs import State
from gir_hf.data.corpus import Corpus
from gir_hf.data.opening import open_corpus
from gir_hf.evaluation.systems import System, play_plain
from gir_hf.training import presets, sound_check
from gir_hf.training.loop import Budget
from gir_hf.training.settings import Job, resolve

SMALL = ["--batch-size", 2, "--validation-batches", 1, "--calibration-clips", 8]
CPU = torch.device("cpu")


@pytest.fixture(scope="module")
def whole_corpus(audio_folder, tmp_path_factory):
    """All nine codebooks, and eight validation clips."""
    folder = tmp_path_factory.mktemp("corpora") / "whole"
    assert main(["tokenize", str(audio_folder), "-o", str(folder), "--validation", "0.4"]) == 0
    return folder


@pytest.fixture
def in_time(monkeypatch):
    """Calibration may ask this many times whether its time is up, whatever the machine's speed."""

    def allow(times):
        answers = itertools.count()
        monkeypatch.setattr(Budget, "calibration_deadline", lambda *_: lambda: next(answers) >= times)

    return allow


def test_a_model_that_does_not_help_says_so_and_predicts_nothing(gir, whole_corpus, monkeypatch, in_time):
    in_time(100)
    monkeypatch.setattr(System, "restore", lambda self, given, *_: np.full(given.shape[2] * 192, 0.1, np.float32))
    monkeypatch.setattr(sound_check, "QUICK_JUDGES", ["zimtohrli"])
    arguments = ["train", "--data", whole_corpus, "-o", "<run>", "--codebooks", 2, "--size", "tiny", *SMALL]
    printed = gir(*arguments, "--max-steps", 2).err
    assert "From one codebook, against the plain decode, it is further from the full decode" in printed
    assert load_model("<run>/checkpoints/step-00000002").config.waveform_defaults is None
    trained = Resynthesizer.from_pretrained("<run>")
    codes = torch.arange(20)[None, None]
    torch.testing.assert_close(trained.decode(codes).flatten(), trained.codec.decode(codes).flatten())
    assert "From 1 codebook, restoring did not win the judges' vote" in printed
    assert "Next: the same command with --max-steps 6" in printed
    page = Path("<run>/progress.html").read_text()
    assert "Training &lt;run&gt;" in page
    assert re.search(
        r"the plain decode</td>\s*<td[^>]*>On .* it is further from the full decode \(Zimtohrli -.* ± ", page
    )

    # Going on leaves it off: with no test, after a stop, and when a test cannot tell the two apart.
    off = trained.model.config.waveform_defaults
    monkeypatch.setattr(System, "restore", lambda self, given, *_: play_plain(self.gir.codec, given))
    stop_at_step(monkeypatch, 3)
    gir(*arguments, "--max-steps", 4, code=1)
    assert "Stopped and saved at step 3" in Path("<run>/progress.html").read_text()
    assert load_model("<run>").config.waveform_defaults == off
    gir(*arguments, "--max-steps", 4)
    assert load_model("<run>").config.waveform_defaults == off


@pytest.mark.slow
def test_fine_tuning_keeps_the_defaults_tells_what_it_tested_and_plays_it(gir, whole_corpus, pocket, in_time):
    in_time(8)
    unchanged = ["--learning-rate", 1e-12, "--final-learning-rate", 0, "--max-steps", 1]
    printed = gir("train", "--init", "pocket", "--data", whole_corpus, "-o", "run", *SMALL, *unchanged).err
    assert "Phases: decoder 100%" in printed
    assert "by Distill-MOS, Zimtohrli and Speaker similarity" in printed  # no flag said that this is speech
    assert "From 1 codebook, the judges prefer the model" in printed
    assert "From 2, 3, 4, 5, 6, 7 and 8 codebooks, there was no time for a test" in printed
    assert "Next: gir restore IN -o OUT --model run" in printed
    assert load_model("run").config.waveform_defaults == pocket.model.config.waveform_defaults

    page = Path("run/progress.html").read_text()
    assert "Loss of the decoder phase" in page
    against_start = "against its start (pocket), it is not clearly different"
    assert against_start in page
    assert against_start in printed.split("Finished after")[1]
    gains = {
        rival: scores["distill_mos"]["restored"] - scores["distill_mos"]["rival"]
        for rival, scores in record("run")["history"][-1]["against"].items()
    }
    assert abs(gains["its start (pocket)"]) < 1e-3 < 0.05 < gains["the plain decode"]
    heard = [soundfile.read(io.BytesIO(base64.b64decode(text)))[0] for text in re.findall(r'base64,([^"]+)', page)]
    row = int(re.search(r"\(row (\d+),", page)[1])
    codes = torch.from_numpy(open_corpus(str(whole_corpus)).clips("validation").read(row).astype(np.int64))[None]
    restored = pocket.decode(codes[:, :1])
    expected = [restored, pocket.codec.decode(codes[:, :1]), restored, pocket.codec.decode(codes)]
    for sound, wanted in zip(heard[:4], expected, strict=True):
        np.testing.assert_allclose(sound, wanted.flatten(), atol=1e-3)


def test_a_short_budget_gets_a_small_model_and_keeps_it_when_raised(gir, corpus, monkeypatch):
    arguments = ["train", "--data", corpus, "-o", "run", *SMALL]
    stop_at_step(monkeypatch, 1)
    gir(*arguments, "--max-core-minutes", 5, code=1)
    gir(*arguments, "--max-core-minutes", 500, "--max-steps", 2, "--allow-changes")
    settings = record("run")["settings"]
    assert (settings["size"], settings["decoder_share"], settings["decoder_loss"]) == ("mini", 1, "mixed")
    assert (settings["decoder_overshoot"], settings["learning_rate"]) == (1.25, 8e-3)


def test_a_chosen_size_keeps_its_own_learning_rate_on_a_short_budget(gir, corpus):
    gir("train", "--data", corpus, "-o", "run", "--size", "tiny", *SMALL, "--max-core-minutes", 1e-9)
    assert record("run")["settings"]["learning_rate"] == 2e-3


def test_the_papers_recipe_is_not_suited_and_a_lost_codec_stops_nothing(gir, corpus, audio_folder, pocket):
    gir("train", "--data", corpus, "-o", "paper", "--recipe", "gir", *SMALL, "--max-core-minutes", 1e-9)
    assert (record("paper")["settings"]["size"], record("paper")["settings"]["decoder_share"]) == ("small", 0)
    pocket.codec.save_pretrained(Path("codec"))
    gir("tokenize", audio_folder / "speaker0", "-o", "corpus", "--codec", "./codec", "--codebooks", 2)
    shutil.rmtree("codec")
    printed = gir("train", "--data", "corpus", "-o", "run", "--size", "tiny", *SMALL, "--max-steps", 1).err
    assert "learns from tokens alone" in printed
    assert "Next: gir calibrate run" in printed


def test_a_large_codec_decodes_only_a_part_of_a_few_crops(monkeypatch):
    monkeypatch.setattr(presets, "LARGE_CODEC", 0)
    codec = Codec.wrap(tiny.dac())
    corpus = Corpus("corpus", codec.codebooks, {}, {})

    def values(processes=1, **chosen):
        situation = presets.Situation(Job(**chosen), chosen, [corpus], lambda: False, codec, None, CPU, processes)
        return presets.preset_values(presets.presets_for(situation), situation)

    by_time = values(max_hours=100)
    assert by_time["decoder_frames"] / codec.frame_rate == pytest.approx(0.64, abs=0.02)
    assert by_time["decoder_share"] > values(max_steps=100)["decoder_share"] == values()["decoder_share"] > 0
    assert 1 << 15 < by_time["decoder_batch_size"] * by_time["decoder_frames"] * codec.hop <= 1 << 16
    assert values(processes=3)["decoder_batch_size"] == 3 * by_time["decoder_batch_size"]
    assert "decoder_batch_size" not in values(batch_size=64)


@pytest.mark.parametrize(("limit", "clock"), [("max_core_minutes", 1), ("max_hours", 0)])
def test_calibration_fits_in_the_time_that_training_leaves(limit, clock, monkeypatch):
    budget = Budget(resolve({"data": "x", limit: 5 if clock else 5 / 60}))
    state = State.at_start()
    while budget.progress(state) < 1:
        state.seconds = state.core_seconds = state.seconds + 1
    assert 240 < state.seconds < 280
    now = np.zeros(2)
    monkeypatch.setattr("gir_hf.training.loop.clocks", now.copy)
    out_of_time = budget.calibration_deadline(state)
    for total, expected in [(299, False), (301, True)]:
        now[clock] = total - state.seconds
        assert out_of_time() is expected
