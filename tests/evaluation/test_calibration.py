import json
import logging
from functools import cache
from itertools import product
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import tiny

from gir_hf import Resynthesizer
from gir_hf.evaluation import calibration
from gir_hf.evaluation.calibration import calibrate
from gir_hf.evaluation.clips import EvaluationSet
from gir_hf.evaluation.scoring import Hearing
from gir_hf.evaluation.systems import System

JUDGES = ["distill_mos", "zimtohrli"]


@pytest.fixture
def untrained(pocket):
    return Resynthesizer(tiny.lively("gir-plus", pocket.codec.codebooks.first(4)), pocket.codec)


def entry(count, decoding="soft", **more):
    return {"decoding": decoding, "num_codebooks": count, **more}


def speech_set(folder, gir, count=16, seconds=0.25):
    clips = EvaluationSet(folder, gir.codec, gir.num_codebooks, clips=count, seconds=seconds)
    clips.speech = True
    return clips


@pytest.fixture
def staged(monkeypatch, untrained, audio_folder):
    """Script the judges: `staged.leads(usage)` is a sound's lead over plain by each. `staged.made` lists the sounds."""
    stage = SimpleNamespace(leads=lambda usage: {}, made=[])

    def restore(self, given):
        stage.made.append(self.usage)
        return np.array([len(stage.made)])

    def score(self, sound, metrics):
        leads = stage.leads(stage.made[sound[0] - 1]) if sound[0] else {}
        return {name: leads.get(name, 0) for name in metrics}

    clips = speech_set(audio_folder, untrained)
    monkeypatch.setattr(clips, "read", cache(lambda read=clips.read: list(read())))

    def run(stored=None, judges=JUDGES, **options):
        untrained.model.config.waveform_defaults = stored
        found = calibrate(untrained, [clips], judges=judges, **{"keep": [1]} | options)
        assert untrained.model.config.waveform_defaults == stored
        return found

    monkeypatch.setattr(System, "restore", restore)
    monkeypatch.setattr(calibration, "play_plain", lambda codec, given: np.array([0]))
    monkeypatch.setattr(Hearing, "score", score)
    stage.run = run
    return stage


def by_count(leads, tokens=False):
    """From {codebooks: (Distill-MOS, Zimtohrli)}."""
    field = "token_codebooks" if tokens else "num_codebooks"
    return lambda usage: dict(zip(JUDGES, leads.get(usage.entry.get(field), (0, 0)), strict=True))


def counts(found):
    return {given: chosen["num_codebooks"] for given, chosen in found.defaults.items()}


@pytest.mark.parametrize(
    ("leads", "count", "finding"),
    [
        ({2: (0.4, -0.03)}, 2, "mixed"),  # one judge's small objection does not switch it off, but is told
        ({}, 2, "unclear"),  # not shown to help is not shown not to help
        ({2: (-0.2, 0.02)}, 1, "off"),
        ({2: (0.1, 0), 3: (0.3, 0), 4: (2.0, -0.1)}, 3, "better"),  # to take over, it must please every judge
        ({2: (-0.2, -0.1), 3: (0.1, 0)}, 3, "better"),
    ],
)
def test_a_new_model_restores_unless_the_judges_together_object(staged, leads, count, finding):
    staged.leads = by_count(leads)
    found = staged.run()
    assert (counts(found), found.findings) == ({"1": count}, {1: finding})


def test_the_words_the_numbers_and_the_default_agree(staged):
    """Steady and noisy judges, in every mixture: a steady loss must not hide behind another judge's noise."""
    rng = np.random.default_rng(0)
    seen = set()
    for means, noise, stored in product(product([-0.1, 0, 0.2], repeat=2), [(0, 0), (0, 1), (1, 0)], [1, 2]):
        staged.leads = lambda _: dict(zip(JUDGES, rng.normal(means, noise), strict=True))  # noqa: B023
        found = staged.run({"1": entry(stored)}, most_predicted=1)
        (finding,), (reason,) = found.findings.values(), found.reasons[1]
        gains, losses = (
            any(word in reason for word in words) for words in (["cleaner", "closer"], ["rougher", "further"])
        )
        assert (counts(found) == {"1": 1}) == (finding == "off")
        assert finding == "off" or (finding == "mixed") == losses
        assert finding != "unclear" or not gains
        assert finding == "off" or gains or not losses
        seen.add(finding)
    assert seen == {"better", "mixed", "unclear", "off"}


def test_a_default_that_is_off_comes_back_as_a_new_model_would_stay_on(staged):
    staged.leads = by_count({2: (0.4, -0.03)})
    assert counts(staged.run({"1": entry(1)})) == {"1": 2}


def test_a_stored_default_stands_until_it_is_beaten_and_lsd_votes_beside_a_lone_judge(staged):
    assert counts(staged.run({"1": entry(4)})) == {"1": 4}
    assert counts(staged.run({"1": entry(1)})) == {"1": 1}
    staged.leads = lambda usage: {"zimtohrli": -0.02, "lsd": -0.6}
    assert counts(staged.run({"1": entry(4)}, judges=["zimtohrli"])) == {"1": 4}


@pytest.mark.parametrize(
    ("stored", "leads", "count"),
    [({}, {}, 1), ({}, {3: (0.1, 0), 9: (0.9, -0.01)}, 3), ({"token_codebooks": 9}, {9: (0.9, -0.01)}, 1)],
)
def test_token_output_is_worse_than_plain_for_no_judge(staged, stored, leads, count):
    staged.leads = lambda usage: by_count(leads, tokens=True)(usage) if usage.tokens else {"distill_mos": 1}
    assert staged.run({"1": entry(2, **stored)}).defaults["1"] == entry(2, token_codebooks=count)


def test_a_refiners_gain_is_chosen_and_its_copy_weight_is_left_alone(staged, pocket, audio_folder):
    refined = Resynthesizer(tiny.with_refiner(pocket.codec.codebooks, tiny.codes(1, 9, 200)), pocket.codec)
    refined.model.config.waveform_defaults = {"1": entry(2, gains={"copy_weight": 0.55})}
    staged.leads = lambda usage: {"distill_mos": 1 - abs(usage.entry["gains"].get("gain", 1) - 1.3)}
    found = calibrate(refined, [speech_set(audio_folder, refined)], judges=JUDGES, keep=[1])
    assert found.defaults["1"]["gains"] == {"gain": 1.3, "copy_weight": 0.55}
    assert not any(usage.prompt_seconds for usage in staged.made)


@pytest.mark.parametrize(("lead", "finding"), [(1, "better"), (0, "unclear"), (-1, "worse")])
def test_the_papers_model_keeps_the_papers_rule_whatever_the_judges_say(staged, pocket, audio_folder, lead, finding):
    paper = Resynthesizer(tiny.lively("gir", pocket.codec.codebooks.first(4)), pocket.codec)
    staged.leads = lambda usage: dict.fromkeys(JUDGES, 2 if usage.entry["decoding"] == "soft" else lead)
    found = calibrate(paper, [speech_set(audio_folder, paper)], judges=JUDGES, keep=[1])
    assert (found.defaults, found.findings) == ({"1": entry(4, "nearest", token_codebooks=4)}, {1: finding})
    asked = calibrate(paper, [speech_set(audio_folder, paper)], judges=JUDGES, keep=[1], most_predicted=1)
    assert asked.defaults["1"]["decoding"] == "soft"


def test_what_time_did_not_reach_stays_and_is_not_claimed(staged):
    staged.leads = lambda usage: {"distill_mos": -1}
    stored = {"1": entry(2), "2": entry(3)}
    found = staged.run(stored, keep=None, most_predicted=1, out_of_time=lambda: len(staged.made) >= 11)
    assert (counts(found), found.untested) == ({"1": 1, "2": 3}, [2, 3])
    assert found.summary == (
        "From 1 codebook, restoring did not win the judges' vote against the plain decode, "
        "so by default it predicts nothing. "
        "From 2 and 3 codebooks, there was no time for a test, so the defaults were left as they were."
    )


def test_with_no_judge_lsd_decides_and_it_says_so(pocket, audio_folder, caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("gir_hf"), "propagate", True)
    sets = [speech_set(audio_folder, pocket, 6, seconds=1)]
    assert calibrate(pocket, sets, judges=["none"], keep=[1], most_predicted=1).findings == {1: "better"}
    assert "so LSD decides" in caplog.text


def test_the_command_refuses_too_few_clips_and_changes_only_the_counts_asked(gir, untrained, audio_folder, staged):
    staged.leads = lambda usage: {"zimtohrli": -1}
    stored = {str(given): entry(4) for given in (1, 2, 3)}
    untrained.model.config.waveform_defaults = stored
    untrained.save_pretrained("model")
    before = Path("model/config.json").read_text()
    command = ["calibrate", "model", "--data", audio_folder, "--judges", "zimtohrli", "--keep", 3]
    assert "too few to decide" in gir(*command, "--clips", 1, code=1).err
    assert Path("model/config.json").read_text() == before
    assert "judged against the original by Zimtohrli and LSD" in gir(*command, "--clips", 4).err
    stored["3"] = entry(3, token_codebooks=3)
    assert json.loads(Path("model/config.json").read_text()) == json.loads(before) | {"waveform_defaults": stored}
