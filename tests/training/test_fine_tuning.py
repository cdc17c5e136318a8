import shlex

import pytest
import tiny
import torch
from training_runs import QUICK, quick_training, record, stop_at_step, weights

from gir_hf import DataCollatorForCodecResynthesis, GIRConfig, load_model
from gir_hf.data.opening import open_corpus
from gir_hf.training.sound_check import SoundCheck

DEFAULTS = {"1": {"decoding": "soft", "num_codebooks": 2}, "2": {"decoding": "soft", "num_codebooks": 3}}


@pytest.fixture
def train(gir, corpus):
    return quick_training(gir, corpus, usual_steps=2)


@pytest.fixture
def first(gir, corpus):
    model = tiny.with_refiner(open_corpus(str(corpus)).codebooks, tiny.codes(count=3, size=1024))
    model.config.update({"codec": "pocket", "waveform_defaults": DEFAULTS})
    model.save_pretrained("first")
    return "first"


def changed(before, after):
    old, new = weights(before), weights(after)
    return {name.split(".")[0] for name in old if not torch.equal(old[name], new[name])}


def test_by_default_only_the_refiner_learns_and_the_defaults_stand(train, first):
    printed = train("run", "--init", first).err
    assert changed(first, "run") == {"voice"}
    assert load_model("run").config.waveform_defaults == DEFAULTS
    assert "no longer fits" not in printed
    assert "Next: gir calibrate run" in printed


def test_a_run_that_leaves_the_refiner_behind_gives_a_command_that_fits_it(train, first, gir):
    printed = train("mimi", "--init", first, "--decoder-share", 0).err  # a folder with a bundled model's name
    assert "voice" not in changed(first, "mimi")
    assert "Next: gir calibrate ./mimi" in printed
    command = shlex.split(printed.split("To fit it again: gir ")[1].splitlines()[0])
    assert "no longer fits" not in gir(*command, *QUICK, "--max-steps", 2, "--calibration-clips", 0).err
    assert changed("mimi", "NEW_RUN") == {"voice"}


def test_transformers_trainer_is_told_what_is_left_to_do(first, caplog, monkeypatch):
    monkeypatch.setattr("gir_hf.training.collator.log.handlers", [caplog.handler])
    DataCollatorForCodecResynthesis(GIRConfig())
    assert not caplog.text
    DataCollatorForCodecResynthesis(load_model("pocket").config)
    assert "gir calibrate" in caplog.text
    DataCollatorForCodecResynthesis(load_model(first).config)
    assert "gir train --init" in caplog.text


def test_no_sound_check_comes_before_a_checkpoint_or_after_a_signal(train, monkeypatch, tmp_path):
    seen = []
    compare = SoundCheck.compare

    def note_checkpoints(self):
        seen.append([path.name for path in tmp_path.glob("run/checkpoints/step-*")])
        return compare(self)

    monkeypatch.setattr(SoundCheck, "compare", note_checkpoints)
    stop_at_step(monkeypatch, 3)
    train("run", "--calibration-clips", 1, "--decoder-share", 0, steps=6, code=1)
    assert seen == [["step-00000002"]]
    assert load_model("run").digest() == load_model("run/checkpoints/step-00000003").digest()
    assert not record("run")["finished"]
