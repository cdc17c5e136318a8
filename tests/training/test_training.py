import errno
import math
import re
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import torch
from accelerate import Accelerator
from safetensors.torch import load_file
from training_runs import QUICK, SCRIPTS, at_step, quick_training, record, stop_at_step, two_processes, weights

from gir_hf import Resynthesizer, load_model
from gir_hf.models.recipes import RECIPES
from gir_hf.training import checkpoints
from gir_hf.training.loop import Loop
from gir_hf.training.losses import middles
from gir_hf.training.optimizer import Muon, Optimizer
from gir_hf.training.settings import resolve


@pytest.fixture
def train(gir, corpus):
    return quick_training(gir, corpus, usual_steps=6)


def saved_steps(folder):
    return [int(path.name[5:]) for path in sorted(Path(folder, "checkpoints").glob("step-*"))]


@pytest.mark.parametrize("recipe", RECIPES)
def test_every_recipe_trains_saves_and_restores(recipe, train, speech):
    train("run", "--recipe", recipe, "--activation-checkpointing", steps=2)
    restored = Resynthesizer.from_pretrained("run").resynthesize(speech[20_000:23_000], sampling_rate=16_000)
    assert restored.shape == (1, 3000)
    assert restored.std() > 1e-3


def test_training_lowers_the_loss_logs_it_and_says_that_two_clips_decide_nothing(train):
    options = ["--decoder-share", 0, "--log-steps", 10, "--save-steps", 20, "--calibration-clips", 2]
    printed = train("run", "--report-to", "tensorboard", *options, steps=60).err
    history = record("run")["history"]
    assert history[-1]["loss"] < history[0]["loss"] - 0.2
    assert load_model("run").config.waveform_defaults is None
    assert "Next: gir calibrate run" in printed
    paces = re.findall(
        r"Step (\d+) \((\d+)%\): loss ([\d.]+), [\d.]+ steps/s, (\d+) s left, memory [\d.]+ [MG]B", printed
    )
    steps, percents, losses, left = np.array(paces, float).T
    assert (list(steps), percents[2], left[-1]) == ([10, 20, 30, 40, 50, 60], 50, 0)
    assert losses[:2].mean() == pytest.approx(history[0]["loss"], abs=1e-3)
    assert b"validation/tokens_loss" in next(Path("run/logs").rglob("events*")).read_bytes()
    assert "finished already" in train("run", steps=60).err


@pytest.mark.parametrize(
    "more",
    [["--recipe", "gir", "--dropout", 0.1], ["--decoder-share", 0.6, "--decoder-depth", 2, "--decoder-frames", 8]],
)
def test_sigterm_saves_and_the_resumed_run_is_bit_identical(train, monkeypatch, more):
    train("unbroken", *more)
    stop_at_step(monkeypatch, 3)
    assert "Stopped and saved at step 3" in train("run", *more, code=1).err
    assert "Resuming run from step 3" in train("run", *more).err
    torch.testing.assert_close(weights("run"), weights("unbroken"), atol=0, rtol=0)


def test_other_settings_or_data_are_refused_with_the_difference(train, monkeypatch, corpus):
    stop_at_step(monkeypatch, 1)
    train("run", code=1)
    assert "learning_rate was 0.002, and is now 0.01" in train("run", "--learning-rate", 0.01, code=1).err
    assert "data was" in train("run", "--data", f"{corpus}:2", code=1).err
    assert "new --output" in train("run", "--recipe", "gir", "--allow-changes", code=1).err
    assert "from step 1" in train("run", "--learning-rate", 0.01, "--allow-changes").err
    assert "not a training run" in train("run/checkpoints", code=1).err


def test_a_new_share_must_fit_beside_the_one_that_the_run_began_with(train, monkeypatch):
    stop_at_step(monkeypatch, 1)
    train("run", "--decoder-share", 1, code=1)
    more = ["--voice-share", 0.3, "--allow-changes"]
    assert "--decoder-share 1 and --voice-share 0.3 add up to more than 1" in train("run", *more, code=1).err
    assert "Phases: decoder 70%, then voice 30%" in train("run", *more, "--decoder-share", 0.7, "--voice-size", 16).err


def test_a_loss_that_is_not_finite_stops_the_run_and_spares_the_checkpoints(train, monkeypatch):
    at_step(monkeypatch, 4, lambda loop: loop.model.head.bias.data.fill_(math.nan))
    assert "not finite at step 4" in train("run", code=1).err
    assert saved_steps("run") == [2]
    assert "Stopped at step 3 by an error: The loss or" in Path("run/progress.html").read_text()
    assert all(tensor.isfinite().all() for tensor in weights("run/checkpoints/step-00000002").values())


def test_a_full_disk_during_a_save_leaves_the_last_checkpoint_whole(train, monkeypatch):
    def full(tensors, path):
        path.write_bytes(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")

    train("unbroken", "--keep-last", 1)
    save_file = checkpoints.save_file
    at_step(monkeypatch, 3, lambda _: monkeypatch.setattr(checkpoints, "save_file", full))
    assert "No space left" in train("run", "--keep-last", 1, code=1).err
    assert [path.name for path in Path("run/checkpoints").iterdir()] == ["step-00000002"]
    monkeypatch.setattr(checkpoints, "save_file", save_file)
    train("run")
    torch.testing.assert_close(weights("run"), weights("unbroken"), atol=0, rtol=0)


def test_the_best_and_the_last_checkpoints_are_kept(train, monkeypatch):
    losses = iter([3.0, 1.0, 2.0, 2.0, 2.0])
    monkeypatch.setattr(Loop, "validate", lambda _: next(losses))
    train("run", "--keep-last", 2, steps=10)
    assert saved_steps("run") == [4, 8, 10]


def test_a_limit_in_hours_and_fine_tuning_from_a_checkpoint(train, dac_model):
    train("first", steps=2)
    train(
        "second", "--init", "first", "--max-hours", 1e-9, "--learning-rate", 1e-6, "--final-learning-rate", 0, steps=50
    )
    assert saved_steps("second") == [1]
    torch.testing.assert_close(weights("second"), weights("first"), atol=1e-5, rtol=0)
    assert "Wrong codec" in train("third", "--init", dac_model, code=1).err


def test_fine_tuning_takes_the_dropout_that_is_given_and_else_keeps_the_checkpoints(train):
    train("first", "--dropout", 0.3, steps=2)
    train("kept", "--init", "first", steps=2)
    train("same", "--init", "first", "--dropout", 0.3, steps=2)
    train("changed", "--init", "first", "--dropout", 0, steps=2)
    assert [load_model(run).config.dropout for run in ("kept", "changed")] == [0.3, 0]
    assert [record(run)["settings"]["dropout"] for run in ("kept", "changed")] == [0.3, 0]
    assert "finished already" in train("kept", "--init", "first", steps=2).err
    torch.testing.assert_close(weights("same"), weights("kept"), atol=0, rtol=0)
    assert not torch.equal(weights("changed")["head.weight"], weights("kept")["head.weight"])


def test_accumulation_and_checkpointing_change_no_result(train):
    plain = ["--recipe", "gir-cosine", "--learning-rate", 1e-4]
    train("whole", *plain)
    train("halves", *plain, "--batch-size", 2, "--accumulate", 2, "--activation-checkpointing")
    torch.testing.assert_close(weights("halves"), weights("whole"), atol=1e-5, rtol=0)


@pytest.mark.parametrize("shape", [(16, 48), (48, 16), (24, 24)])
def test_our_muon_steps_as_torchs_does(shape):
    torch.manual_seed(0)
    start = torch.randn(shape)
    ours, theirs = (torch.nn.Parameter(start.clone()) for _ in range(2))
    options = {"lr": 0.1, "weight_decay": 0.1, "momentum": 0.9}
    optimizers = [
        Muon([ours], dtype=torch.float32, **options),
        torch.optim.Muon([theirs], adjust_lr_fn="match_rms_adamw", **options),
    ]
    for _ in range(4):
        ours.grad = torch.randn(shape)
        theirs.grad = ours.grad.clone()
        for optimizer in optimizers:
            optimizer.step()
    assert (ours - theirs).norm() < 0.03 * (theirs - start).norm()  # torch's rounds to bf16


def test_only_the_middle_of_each_crops_real_frames_is_decoded():
    frames, mask = torch.arange(10).expand(3, 10), torch.arange(10) < torch.tensor([[10], [6], [2]])
    kept, real = middles([frames, mask], mask, 4)
    assert kept.tolist() == [[3, 4, 5, 6], [1, 2, 3, 4], [0, 1, 2, 3]]
    assert real.sum(1).tolist() == [4, 4, 2]


def test_the_schedule_is_the_papers():
    settings = resolve({"data": ["x"], "recipe": "gir", "size": "paper"})
    optimizer = Optimizer(torch.nn.Linear(2, 2), settings, torch.device("cpu"))
    rates = [optimizer.rate(step, step / 200_000) for step in (4999, 10_000, 105_000, 200_000)]
    assert rates == pytest.approx([2.5e-5, 5e-5, 2.55e-5, 1e-6])


@pytest.mark.slow
@pytest.mark.parametrize(
    "more",
    [
        ["--recipe", "gir", "--accumulate", 2],
        # With its own Muon: AdamW's first step on a new matrix is the gradient's sign, which rounding can flip.
        ["--decoder-share", 0.5],
    ],
)
def test_two_processes_reach_the_weights_of_one(train, corpus, more):
    options = [*more, "--crop-frames", 96, "--learning-rate", 5e-5, "--max-steps", 6, "--calibration-clips", 0]
    train("one", *options)
    train("start", *options, "--max-steps", 1, "--learning-rate", 1e-12, "--decoder-share", 0)
    two_processes("train.py", "--data", corpus, "-o", "two", *QUICK, *options)
    assert record("two")["processes"] == 2
    torch.testing.assert_close(weights("two"), weights("one"), atol=1e-5, rtol=0)
    assert (weights("one")["head.weight"] - weights("start")["head.weight"]).abs().max() > 1e-4
    # Adam hides a wrong scale of the gradient from the weights, but not from its own first moment.
    one, two = (load_file(f"{run}/checkpoints/step-00000006/optimizer.safetensors") for run in ("one", "two"))
    torch.testing.assert_close(two["head.weight/exp_avg"], one["head.weight/exp_avg"], atol=1e-5, rtol=1e-2)


@pytest.mark.slow
def test_two_processes_tokenise_as_one_does(gir, audio_folder):
    folders = sorted(audio_folder.iterdir())
    gir("tokenize", *folders, "-o", "one")
    two_processes("tokenize_audio.py", *folders, "-o", "two")
    assert Path("two/data/train-00000.arrow").read_bytes() == Path("one/data/train-00000.arrow").read_bytes()


FAILS_IN_MID_STEP = """
import os, sys, time, torch
from gir_hf.cli import main
from gir_hf.training.phases.base import TokenPhase

def loss(self, batch, real=TokenPhase.loss):
    if os.environ["RANK"] == "1":
        raise {error}("the second process broke")
    return real(self, batch)

TokenPhase.loss = loss
torch.distributed.destroy_process_group = lambda *_: time.sleep(600)  # as NCCL's may, while a peer waits in it
sys.exit(main(["train", *sys.argv[1:]]))
"""


@pytest.mark.slow
@pytest.mark.parametrize("error", ["RuntimeError", "OSError"])
def test_one_processes_error_ends_the_job(error, gir, corpus):
    Path("fails.py").write_text(FAILS_IN_MID_STEP.format(error=error))
    options = ["--data", corpus, "-o", "run", *QUICK, "--calibration-clips", 0]
    printed = two_processes(Path("fails.py").resolve(), *options, code=1)
    assert "the second process broke" in printed
    assert time.time() - Path("run/run.json").stat().st_mtime < 60  # that is written just before the first step


def test_weights_and_biases_gets_our_project_and_the_runs_name(train, monkeypatch):
    started = []
    monkeypatch.setattr(
        Accelerator,
        "init_trackers",
        lambda _, project, values, init_kwargs: started.append((project, init_kwargs["wandb"]["name"])),
    )
    train("my-run", steps=1)
    monkeypatch.setenv("WANDB_PROJECT", "mine")
    train("my-run", steps=2)
    assert started == [("gir_hf", "my-run"), ("mine", "my-run")]


def test_a_runs_card_loads_it_and_is_rewritten_until_somebody_makes_it_their_own(train):
    train('a "run"', steps=1)
    card = Path('a "run"/README.md')
    assert "pip install" in card.read_text()
    exec(re.search("```python(.*?)```", card.read_text(), re.DOTALL)[1], {})
    train('a "run"', steps=2)
    assert "took 2 steps" in card.read_text()
    card.write_text("My own words.")
    train('a "run"', steps=3)
    assert card.read_text() == "My own words."


@pytest.mark.slow
def test_accelerate_launch_trains(corpus, tmp_path):
    launch = ["-m", "accelerate.commands.launch", "--num_processes", 1, SCRIPTS / "train.py", "--recipe", "gir"]
    options = ["--data", f"{corpus}:2", "--output", tmp_path, *QUICK, "--max-steps", 2, "--calibration-clips", 0]
    subprocess.run([sys.executable, *map(str, launch + options)], check=True, capture_output=True)
    assert load_model(tmp_path).config.objective == "contrastive"
