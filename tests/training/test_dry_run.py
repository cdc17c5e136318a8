"""What a dry run says, against a real run. Both go by a clock that only steps and validations move."""

import re
from pathlib import Path

import numpy as np
import pytest
import soundfile
from training_runs import QUICK, record

from gir_hf.training.loop import Loop
from gir_hf.training.presets import PRESETS

STEP_SECONDS = {"tokens": 1.0, "decoder": 5.0, "voice": 2.0}


@pytest.fixture(autouse=True)
def _slow_clock(monkeypatch):
    now = np.zeros(2)
    step, validate = Loop.step_in_phase, Loop.validate

    def timed_step(self):
        now[:] += STEP_SECONDS[self.phase]
        return step(self)

    def timed_validation(self, num_batches=None):
        now[:] += 0.25 * (num_batches or self.settings.validation_batches)
        return validate(self, num_batches)

    monkeypatch.setattr(Loop, "step_in_phase", timed_step)
    monkeypatch.setattr(Loop, "validate", timed_validation)
    for module in ("core.costs", "training.loop", "training.dry_run", "training.trainer"):
        monkeypatch.setattr(f"gir_hf.{module}.clocks", now.copy)
    monkeypatch.setattr("gir_hf.core.costs._since_launch", now.copy)


def files():
    return {path: path.stat().st_mtime_ns for path in Path().rglob("*")}


def told(printed, pattern):
    return float(re.search(pattern, printed)[1])


@pytest.mark.parametrize("limit", [["--max-steps", 10], ["--max-core-minutes", 0.4]])
def test_time_steps_and_disk_are_those_of_the_real_run(limit, gir, corpus):
    command = ["train", "--data", corpus, "-o", "run", *QUICK, *limit, "--decoder-share", 0.5]
    command += ["--save-steps", 4, "--validation-batches", 2, "--calibration-clips", 0, "--keep-last", 9]
    printed = gir(*command, "--dry-run").out
    assert not files()
    gir(*command)
    assert told(printed, r"Time: (\d+) s") == pytest.approx(record("run")["seconds"], abs=0.5)
    assert told(printed, r"about (\d+) steps") == record("run")["step"]
    on_disk = sum(path.stat().st_size for path in files())
    assert told(printed, r"Disk: ([\d.]+) MB") * 1e6 == pytest.approx(on_disk, rel=0.15)

    finished = files()
    rest = gir(*command, "--max-steps", 16, "--max-core-minutes", 9, "--dry-run").out
    assert told(rest, r"about (\d+) steps") == 16 - record("run")["step"]
    assert files() == finished


def test_audio_and_a_presets_stages_are_tried_with_nothing_on_disk(gir, speech, monkeypatch):
    soundfile.write("talk.wav", np.resize(speech, 24 * 16_000), 16_000)
    stages = [{"phase": "tokens", "max_steps": 1}, {"phase": "voice", "max_steps": 2, "voice_size": 16, "dropout": 0.1}]
    monkeypatch.setitem(PRESETS, "two stages", {"stages": stages})
    monkeypatch.setattr("gir_hf.training.stages.presets_for", lambda _: ["two stages"])
    command = ["train", "--data", "talk.wav", "--codec", "pocket", "--codebooks", 2, "-o", "run", *QUICK]
    printed = gir(*command, "--max-steps", 30, "--calibration-clips", 0, "--dry-run").out
    assert told(printed, r"Stage 2: Steps of the voice phase +(\d+) s") == 40
    assert "Tokenising" in printed
    assert list(files()) == [Path("talk.wav")]
