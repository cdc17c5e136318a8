import json
import math
import shutil
import signal
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file, save_file
from training_runs import QUICK, at_step, quick_training, record, stop_at_step, weights

from gir_hf import load_model
from gir_hf.cli import main
from gir_hf.core.files import locked
from gir_hf.training import settings
from gir_hf.training.sound_check import SoundCheck

LAST = "run/checkpoints/step-00000002"


@pytest.fixture
def train(gir, corpus):
    return quick_training(gir, corpus, usual_steps=3)


@pytest.fixture(scope="module")
def stopped(corpus, tmp_path_factory):
    """A run of three steps that Ctrl-C stopped after two."""
    folder = tmp_path_factory.mktemp("stopped") / "run"
    limits = ["--max-steps", 3, "--save-steps", 1, "--calibration-clips", 0]
    with pytest.MonkeyPatch.context() as monkeypatch:
        stop_at_step(monkeypatch, 2, signal.SIGINT)
        assert main([str(word) for word in ["train", "--data", corpus, "-o", folder, *QUICK, *limits]]) == 1
    return folder


@pytest.fixture
def run(stopped, train):
    return Path(shutil.copytree(stopped, "run"))


def test_ctrl_c_leaves_a_model_that_opens(run):
    assert load_model(run).digest() == load_model(LAST).digest()
    assert record(run)["finished"] is False


def test_ctrl_c_during_calibration_leaves_the_last_model(run, train, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(SoundCheck, "calibrate", interrupt)
    train("run", "--calibration-clips", 1, code=1)
    assert load_model(run).digest() == load_model("run/checkpoints/step-00000003").digest()
    assert "Finished after 3 steps" in train("run").err


def test_a_second_job_on_a_run_or_a_study_is_refused(run, train, gir, corpus, monkeypatch):
    messages = []
    at_step(monkeypatch, 3, lambda _: messages.append(train("run", code=1).err))
    train("run")
    with locked(Path("study")):
        messages.append(gir("study", "--data", corpus, "-o", "study", "--embedder", "none", code=1).err)
    assert ["Another job is writing" in message for message in messages] == [True, True]


def test_strays_are_left_alone_and_leftovers_cleared(run, train):
    shutil.copytree(LAST, run / "checkpoints/step-00000010.bak")
    (run / "checkpoints/step-00000011").write_text("notes")
    for leftover in (".partial-model", "checkpoints/.partial-step-00000001"):
        (run / leftover).mkdir()
    assert "from step 2" in train("run", "--keep-last", 1).err
    assert (run / "checkpoints/step-00000010.bak/model.safetensors").exists()
    assert not list(run.rglob(".partial-*"))


def in_json(change):
    def damage(path):
        content = json.loads(path.read_text())
        change(content)
        path.write_text(json.dumps(content))

    return damage


def in_tensors(change):
    def damage(path):
        tensors = {name: tensor.clone() for name, tensor in load_file(path).items()}
        change(tensors)
        save_file(tensors, path)

    return damage


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("run/run.json", in_json(lambda found: found.pop("data")), "'data' is missing"),
        ("run/run.json", in_json(lambda found: found["settings"].update(size="huge")), "'settings.size' is 'huge'"),
        (f"{LAST}/state.json", in_json(lambda found: found.pop("seconds")), "'seconds' is missing"),
        (f"{LAST}/state.json", in_json(lambda found: found.update(step=1)), "that of step 1"),
        (f"{LAST}/optimizer.safetensors", lambda path: path.write_bytes(path.read_bytes()[:-9]), "is damaged"),
        (f"{LAST}/optimizer.safetensors", Path.unlink, "is damaged"),
        (f"{LAST}/optimizer.safetensors", in_tensors(lambda found: found.pop("head.bias/step")), "does not fit"),
        (
            f"{LAST}/optimizer.safetensors",
            in_tensors(lambda found: found.update({"head.bias/exp_avg": torch.zeros(3)})),
            "wrong shape",
        ),
        (
            f"{LAST}/optimizer.safetensors",
            in_tensors(lambda found: found["head.bias/exp_avg"].fill_(math.nan)),
            "impossible values",
        ),
    ],
)
def test_damage_is_named(name, damage, message, run, train):
    damage(Path(name))
    assert message in train("run", code=1).err


def test_the_remedy_for_a_damaged_checkpoint_works(run, train):
    train("unbroken")
    Path(LAST, "optimizer.safetensors").write_bytes(b"")
    assert f"Move {LAST} away" in train("run", code=1).err
    Path(LAST).rename(LAST + ".bad")
    assert "from step 1" in train("run").err
    torch.testing.assert_close(weights("run"), weights("unbroken"), atol=0, rtol=0)


def test_a_run_from_before_the_choice_of_loss_resumes_with_the_loss_it_had(train, monkeypatch):
    train("unbroken", "--decoder-share", 1, "--decoder-loss", "lsd")
    stop_at_step(monkeypatch, 1)
    train("run", "--decoder-share", 1, "--decoder-loss", "lsd", code=1)
    in_json(lambda found: (found.pop("finished"), found["settings"].pop("decoder_loss")))(Path("run/run.json"))
    Path("run/config.json").unlink()
    train("run", "--decoder-share", 1)
    torch.testing.assert_close(weights("run"), weights("unbroken"), atol=0, rtol=0)


def test_a_refiner_that_learns_through_the_decoder_resumes_with_its_loss(train, monkeypatch):
    voice = ["--voice-share", 1, "--voice-size", 16, "--voice-decoded-crops", 1]
    loss = ["--decoder-loss", "lsd", "--decoder-frames", 8]
    train("unbroken", *voice, *loss)
    stop_at_step(monkeypatch, 1)
    train("run", *voice, *loss, code=1)
    assert "decoder_loss was lsd, and is now mixed" in train("run", "--decoder-loss", "mixed", code=1).err
    train("run")
    torch.testing.assert_close(weights("run"), weights("unbroken"), atol=0, rtol=0)


def test_mistakes_are_refused_before_anything_is_written(train, monkeypatch):
    assert "--seed must be at most" in train("run", "--seed", 2**64, code=1).err
    monkeypatch.setattr(settings, "find_spec", lambda name: None)
    assert "pip install wandb" in train("run", "--report-to", "wandb", code=1).err
    assert not Path("run").exists()
    train("run", "--seed", 2**64 - 1, steps=1)
    assert record("run")["settings"]["seed"] == 2**64 - 1
