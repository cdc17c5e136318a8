import json
import logging
from pathlib import Path

import numpy as np
import pytest
import tiny

from gir_hf import Resynthesizer
from gir_hf.evaluation import rule
from gir_hf.evaluation.calibration import calibrate
from gir_hf.evaluation.clips import EvaluationSet
from gir_hf.evaluation.report import Summary
from gir_hf.evaluation.systems import Checkpoint
from gir_hf.metrics.judges.likeness import Zimtohrli
from gir_hf.metrics.judges.speaker import SpeakerSimilarity


@pytest.fixture
def untrained(pocket):
    return Resynthesizer(tiny.lively("gir-plus", pocket.codec.codebooks.first(4)), pocket.codec)


def clips_of(folder, gir, count, seconds=0.2):
    return EvaluationSet.from_folder(folder, gir.codec, gir.num_codebooks, clips=count, seconds=seconds)


@pytest.fixture
def staged(monkeypatch):
    """Script the judges: `gains[judge][decoding, count]` is a candidate's lead over plain. `made` lists the sounds."""
    gains = {"zimtohrli": {}, "speaker": {}}
    made = []
    rng = np.random.default_rng(0)

    def sound(self, clip, num_given, seed):
        made.append((self.usage.decoding, self.usage.num_codebooks))
        return np.full(len(clip.original), len(made), np.float32)

    def judge(name):
        return lambda self, estimate, reference: (
            gains[name].get(made[int(estimate.samples[0]) - 1], 0) + rng.normal(0, 0.01)
        )

    monkeypatch.setattr(Checkpoint, "sound", sound)
    monkeypatch.setattr(Zimtohrli, "score", judge("zimtohrli"))
    monkeypatch.setattr(SpeakerSimilarity, "score", judge("speaker"))
    monkeypatch.setattr(SpeakerSimilarity, "prepare", lambda self, reference: None)
    return gains, made


def test_a_candidate_that_one_judge_dislikes_is_dropped_early_and_the_next_best_wins(untrained, audio_folder, staged):
    gains, made = staged
    gains["zimtohrli"] |= {("soft", 2): 0.1, ("soft", 3): 0.4, ("soft", 4): 2.0}
    gains["speaker"] |= {("soft", 2): 0.02, ("soft", 3): 0.02, ("soft", 4): -0.1}
    clips = clips_of(audio_folder, untrained, 12)
    clips.speech = True
    judges = ["zimtohrli", "speaker_similarity"]
    assert calibrate(untrained, [clips], judges=judges, keep=[1]) == {"1": {"decoding": "soft", "num_codebooks": 3}}
    assert made.count(("soft", 4)) == made.count(("soft", 2)) == 6
    assert made.count(("soft", 3)) == made.count(("soft", 1)) > 6


def test_when_time_is_up_the_remaining_counts_predict_nothing(untrained, audio_folder, staged):
    gains, made = staged
    gains["zimtohrli"] |= {("soft", 2): 1, ("soft", 3): 2, ("soft", 4): 3}
    sets = [clips_of(audio_folder, untrained, 12)]
    chosen = calibrate(untrained, sets, most_predicted=1, out_of_time=lambda: len(made) >= 10)
    assert [choice["num_codebooks"] for choice in chosen.values()] == [2, 2, 3]
    assert len(made) == 10


def test_with_no_judge_lsd_and_si_sdr_decide_and_it_says_so(pocket, untrained, audio_folder, caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("gir_hf"), "propagate", True)
    sets = [clips_of(audio_folder, pocket, 6, seconds=1)]
    assert [choice["num_codebooks"] for choice in calibrate(untrained, sets, judges=["none"]).values()] == [1, 2, 3]
    assert "so LSD and SI-SDR decide" in caplog.text


def test_the_rule():
    def difference(mean, count=50):
        return Summary(mean=mean, interval=0.1, count=count)

    assert rule.helps({"zimtohrli": difference(-0.09), "wer": difference(-0.11)})
    assert not rule.helps({"zimtohrli": difference(-0.11), "wer": difference(-5)})
    assert not rule.helps({"zimtohrli": difference(0.09), "wer": difference(-0.09)})
    assert not rule.helps({"zimtohrli": difference(0.15, count=3)})  # Student's interval is 2.2 times as wide
    assert rule.deciding_metrics({"lsd": difference(9), "zimtohrli": difference(3)}) == ["zimtohrli"]
    assert rule.deciding_metrics({"lsd": difference(9), "si_sdr": difference(-20)}) == ["lsd"]


def test_the_command_refuses_too_few_clips_and_changes_only_the_counts_asked(gir, untrained, audio_folder):
    stored = {str(given): {"decoding": "soft", "num_codebooks": 4} for given in (1, 2, 3)}
    untrained.model.config.waveform_defaults = stored
    untrained.save_pretrained("model")
    before = Path("model/config.json").read_text()
    assert "too few to decide" in gir("calibrate", "model", "--data", audio_folder, "--clips", 1, code=1).err
    assert Path("model/config.json").read_text() == before
    printed = gir(
        "calibrate", "model", "--data", audio_folder, "--clips", 4, "--seconds", 0.5, "--keep", 3, "--most-predicted", 1
    ).err
    assert "judged against the original by Zimtohrli" in printed
    stored["3"]["num_codebooks"] = 3
    assert json.loads(Path("model/config.json").read_text()) == json.loads(before) | {"waveform_defaults": stored}
