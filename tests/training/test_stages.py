import json
import shutil
from pathlib import Path

import pytest
import torch
from training_runs import QUICK, record, stop_at_step, weights

from gir_hf import load_model
from gir_hf.training.loop import Loop
from gir_hf.training.presets import PRESETS

STAGES = [
    {"phase": "tokens", "max_steps": 3, "learning_rate": 3e-3, "dropout": 0.1},
    {"phase": "voice", "max_steps": 2, "weight_decay": 0.1},
    {"phase": "decoder", "max_steps": 4, "learning_rate": 4e-4, "decoder_frames": 8},
]


@pytest.fixture
def train(gir, corpus):
    def run(stages, *more, output="run", code=0):
        Path("recipe.yaml").write_text(json.dumps({"learning_rate": 1e-3, "calibration_clips": 0, "stages": stages}))
        return gir("train", "--settings", "recipe.yaml", "--data", corpus, "-o", output, *QUICK, *more, code=code)

    return run


def test_stages_stopped_and_resumed_equal_one_run_after_another(train, gir, corpus, monkeypatch):
    stop_at_step(monkeypatch, 3)
    assert "Stage 2" not in train(STAGES, code=1).err  # the signal came in the first stage's last step
    assert load_model("run").digest() == load_model("run/stages/1").digest()
    stop_at_step(monkeypatch, 3)
    train(STAGES, code=1)
    printed = train(STAGES).err
    assert "Resuming run/stages/3 from step 3" in printed
    assert "Next: gir calibrate run " in printed

    alone = ["train", "--data", corpus, *QUICK, "--calibration-clips", 0]
    gir(*alone, "-o", "a", "--max-steps", 3, "--learning-rate", 3e-3, "--dropout", 0.1)
    voice = ["--voice-share", 1, "--learning-rate", 1e-3, "--weight-decay", 0.1]
    gir(*alone, "-o", "b", "--init", "a", "--max-steps", 2, *voice)
    decoder = ["--decoder-share", 1, "--learning-rate", 4e-4, "--decoder-frames", 8]
    gir(*alone, "-o", "c", "--init", "b", "--max-steps", 4, *decoder)
    torch.testing.assert_close(weights("run"), weights("c"), atol=0, rtol=0)
    earlier = record("run")["earlier_stages"]
    assert [(stage["phase"], stage["step"]) for stage in earlier] == [("tokens", 3), ("voice", 2)]


def test_a_stage_may_be_added_but_an_earlier_one_cannot_move_under_it(train):
    first, _, last = STAGES
    train([first])
    assert "stages/1 is finished already" in train([first, last]).err
    longer = [first | {"max_steps": 4}, last]
    assert "Move run/stages/2 away" in train(longer, code=1).err
    shutil.move("run/stages/2", "aside")
    train(longer)
    assert record("run")["earlier_stages"][0]["step"] == 4
    assert load_model("run").digest() == load_model("run/stages/2").digest() != load_model("aside").digest()


def test_flags_win_in_every_stage_and_a_finished_run_is_left_alone(train, gir, corpus, monkeypatch):
    stages = [STAGES[0], {"phase": "tokens", "max_hours": 5}]
    train(stages, "--max-steps", 1)
    assert [record(f"run/stages/{number}")["step"] for number in (1, 2)] == [1, 1]
    Path("run/config.json").write_text("calibrated since")
    monkeypatch.setattr(Loop, "step", None)
    train(stages, "--max-steps", 1)
    assert Path("run/config.json").read_text() == "calibrated since"
    assert "Leave out --decoder-share" in train(stages, "--decoder-share", 1, code=1).err
    assert "is a run in stages" in gir("train", "--data", corpus, "-o", "run", code=1).err
    assert "not a run in stages" in train(stages, output="run/stages/1", code=1).err


def test_a_presets_stages_share_the_limit_and_equal_a_files(train, gir, corpus, monkeypatch):
    first = {"phase": "tokens", "learning_rate": 3e-3, "warmup_steps": 0}
    last = {"phase": "voice", "voice_size": 16, "warmup_steps": 0}
    train([first | {"max_steps": 2}, last | {"max_steps": 4}], output="file")
    stages = [first | {"max_core_minutes": 10}, last | {"max_core_minutes": 20}]
    monkeypatch.setitem(PRESETS, "two stages", {"learning_rate": 1e-3, "stages": stages})
    monkeypatch.setattr("gir_hf.training.stages.presets_for", lambda _: ["two stages"])
    command = ["train", "--data", corpus, "-o", "run", "--calibration-clips", 0]
    stop_at_step(monkeypatch, 1)
    assert "Presets: two stages" in gir(*command, *QUICK, "--max-steps", 6, code=1).err
    monkeypatch.delitem(PRESETS, "two stages")  # the run has its own plan now, and the flags that it began with
    gir(*command, "--validation-batches", 1)
    torch.testing.assert_close(weights("run"), weights("file"), atol=0, rtol=0)
    assert "finished already" in gir(*command, "--max-steps", 6).err
    assert "Resuming run/stages/2 from step 4" in gir(*command, "--max-steps", 7).err
    assert [record(f"run/stages/{number}")["step"] for number in (1, 2)] == [2, 5]
