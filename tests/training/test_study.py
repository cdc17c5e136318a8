"""A study that can finish: it trains with no codec, and its scoring predicts once, is shared, and resumes."""

import csv
import json
import shutil
import weakref
from pathlib import Path
from unittest.mock import Mock

import pytest
from training_runs import QUICK, SCRIPTS, two_processes

from gir_hf import Codec, GIRError, Resynthesizer
from gir_hf.cli import main
from gir_hf.data.opening import open_corpus
from gir_hf.evaluation import run
from gir_hf.evaluation.clips import EvaluationSet
from gir_hf.evaluation.contest import Contest
from gir_hf.evaluation.tally import Tally
from gir_hf.metrics import lsd
from gir_hf.models.treatment import Treatment
from gir_hf.training import study

RECIPES = ["--recipes", "gir", "one-step-mse", "llama-ce"]
SCORING = ["--clips", 4, "--seconds", 0.2, "--judges", "none", "--examples", 1]


@pytest.fixture(scope="module")
def trained(audio_folder, tmp_path_factory):
    """A study of four codebooks, from the documented settings, trained where no codec opens."""
    folder = tmp_path_factory.mktemp("study")
    assert main(["tokenize", str(audio_folder), "-o", str(folder / "corpus"), "--codebooks", "4"]) == 0
    command = ["study", "--settings", SCRIPTS / "configs/mimi-study.yaml", "--data", folder / "corpus", *RECIPES]
    command += [*QUICK, "--codebooks", 4, "--max-steps", 2]
    with pytest.MonkeyPatch.context() as monkeypatch:
        monkeypatch.setattr(Codec, "from_pretrained", None)
        assert main([str(word) for word in [*command, "-o", folder / "study", "--no-scoring"]]) == 0
    for checkpoints in folder.glob("study/runs/*/checkpoints"):  # another machine needs only the models
        shutil.rmtree(checkpoints)
    return folder, [*command, *SCORING]


@pytest.fixture
def score(gir, trained):
    folder, command = trained

    def score(output, embedder="none", code=0):
        if not Path(output).exists():
            shutil.copytree(folder / "study", output)
        return gir(*command, "--embedder", embedder, "-o", output, code=code)

    return score


def figures(value, path=""):
    """Every value of a report by its path, but for the timings."""
    if not isinstance(value, dict | list):
        return {} if path.endswith("seconds_per_second") else {path: value}
    items = value.items() if isinstance(value, dict) else enumerate(value)
    return {name: leaf for key, item in items for name, leaf in figures(item, f"{path}/{key}").items()}


def report(folder):
    return json.loads(Path(folder, "report/report.json").read_text())


def test_each_model_predicts_once_a_clip_and_is_alone_in_memory(score, trained, monkeypatch):
    restore = Treatment.restore
    models = weakref.WeakSet()
    calls = []

    def counted(treatment, *arguments, **keywords):
        model = treatment.model
        models.add(model)
        calls.append((model.config.model_type, len(models)))
        return restore(treatment, *arguments, **keywords)

    with monkeypatch.context() as patched:
        patched.setattr(Treatment, "restore", counted)
        score("study")
    assert calls.count(("gir_llama_ce", 1)) == calls.count(("gir_one_step", 1)) == 4
    assert calls.count(("gir", 1)) == 8  # it is also scored at the paper's best count

    with Path("study/report/clips.csv").open(encoding="utf-8-sig") as file:
        assert len(list(csv.DictReader(file))) == 4 * 6
    for result in report("study")["results"][2:]:
        gir = Resynthesizer.from_pretrained(f"study/runs/{result['system'].split('@')[0]}")
        clips = list(EvaluationSet(open_corpus(str(trained[0] / "corpus")), gir.codec, 4, clips=4, seconds=0.2).read())
        for count, found in result["progression"]["lsd"].items():
            sounds = [gir.decode(clip.codes, keep=1, num_codebooks=int(count), decoding="nearest") for clip in clips]
            expected = sum(lsd(sound[0], clip.full) for sound, clip in zip(sounds, clips, strict=True)) / 4
            assert found["mean"] == pytest.approx(expected, abs=1e-3)
        assert result["scores"]["lsd"] == pytest.approx(
            result["progression"]["lsd"][str(result["num_codebooks"])], abs=1e-3
        )


@pytest.mark.slow
def test_scoring_that_was_stopped_or_damaged_resumes_to_the_same_report(score, monkeypatch):
    monkeypatch.setattr("gir_hf.evaluation.contest.load_embedder", lambda *_, **__: Loudness())
    monkeypatch.setattr(run, "CLIPS_PER_ROUND", 1)
    monkeypatch.setattr(study, "SAVE_SECONDS", 0)
    score("unbroken", "loudness")
    scored = []

    def stops_at_the_third(self, turns, tally, real=Contest.score):
        scored.append(turns[0].hearing.id.number)
        if len(scored) == 3:
            raise KeyboardInterrupt
        real(self, turns, tally)

    monkeypatch.setattr(Contest, "score", stops_at_the_third)
    score("study", "loudness", code=1)
    assert "Resuming the scoring after 2 clips" in score("study", "loudness").err
    newest = max(Path("study/scores").iterdir())
    newest.write_bytes(newest.read_bytes()[:-99])
    assert "is damaged" in score("study", "loudness").err
    score("study", "loudness")
    assert scored == [0, 1, 2, 2, 3, 2, 3]
    assert report("study")["results"][2]["fad"] > 0
    assert figures(report("study")) == pytest.approx(figures(report("unbroken")))
    assert Path("study/report/clips.csv").read_bytes() == Path("unbroken/report/clips.csv").read_bytes()
    assert Path("study/report/report.html").read_text().count("<audio") == 7


class Loudness:
    """A stand-in for FAD's network."""

    name = "loudness"

    def __call__(self, sound, rate):
        return abs(sound[: len(sound) // 2 * 2].reshape(-1, 2))


def test_a_dry_run_writes_nothing_and_a_missing_codec_is_named_before_training(gir, trained, monkeypatch):
    command = [*trained[1], "--embedder", "none", "-o", "new"]
    printed = gir(*command, "--dry-run", "--recipes", "gir").out
    assert all(part in printed for part in ("  gir  ", "  Scoring  ", "gir takes about 2 steps"))
    monkeypatch.setattr(Codec, "from_pretrained", Mock(side_effect=GIRError("There is no network.")))
    assert "add --no-scoring" in gir(*command, code=1).err
    assert not list(Path().iterdir())


@pytest.mark.slow
def test_two_processes_share_the_clips_and_give_the_report_of_one(score, trained):
    score("one")
    shutil.copytree(trained[0] / "study", "two")
    Path("gir.py").write_text("import gir_hf.__main__")
    two_processes(Path("gir.py").resolve(), *trained[1], "--embedder", "none", "-o", "two")
    assert [len(Tally.load(path).clips) for path in Path("two/scores").iterdir()] == [2, 2]
    assert figures(report("two")) == pytest.approx(figures(report("one")))
