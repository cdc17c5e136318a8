import csv
import json
import re
from pathlib import Path

import numpy as np
import pytest
import soundfile
import tiny
import torch

from gir_hf import Resynthesizer
from gir_hf.core.codebooks import Neighbours
from gir_hf.data.opening import open_corpus
from gir_hf.evaluation.calibration import calibrate
from gir_hf.evaluation.clips import EvaluationSet, choose
from gir_hf.evaluation.page import progression_plot
from gir_hf.evaluation.systems import MeanTable
from gir_hf.metrics import lsd


def report(folder):
    found = json.loads(Path(folder, "report.json").read_text())
    for result in found["results"]:
        assert result.pop("seconds_per_second") > 0
    return found


def test_a_report_is_right_repeatable_and_keeps_names_as_text(gir, audio_folder, small_whisper, speech, pocket):
    Path("odd/<b>x<").mkdir(parents=True)
    for name in ("<b>x</b>.wav", "=1+1.wav"):
        soundfile.write(f"odd/{name}", speech[20_000:36_000], 16_000)
    Path("odd/broken.wav").write_text("no")
    arguments = ["evaluate", "pocket", "pocket@sample@3", "--speech", audio_folder, "--data", "odd", "--clips", 3]
    printed = gir(*arguments, "--embedder", small_whisper, "-o", "a").out
    gir(*arguments, "--embedder", small_whisper, "-o", "b")
    found = report("a")
    assert found == report("b")
    assert Path("a/clips.csv").read_bytes() == Path("b/clips.csv").read_bytes()
    assert [(s["name"], s["clips"]) for s in found["sets"]] == [(audio_folder.name, 3), ("odd", 2), ("pooled", 5)]

    with Path("a/clips.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert {row["clip"] for row in rows if row["set"] == "odd"} == {"<b>x</b>.wav", "'=1+1.wav"}
    plain, restored = (np.array([float(row["lsd"]) for row in rows if row["system"] == s]) for s in ("plain", "pocket"))
    codes = pocket.encode(soundfile.read(audio_folder / rows[0]["clip"])[0], sampling_rate=16_000)
    assert restored[0] == pytest.approx(lsd(pocket.decode(codes[:, :1])[0], pocket.decode(codes)[0]), abs=1e-3)
    pooled = next(r for r in found["results"] if (r["set"], r["system"]) == ("pooled", "pocket"))
    sampled = np.array([float(row["lsd"]) for row in rows if row["system"] == "pocket@sample@3"])
    for summary, values in [
        (pooled["scores"]["lsd"], restored),
        (pooled["minus_plain"]["lsd"], restored - plain),
        (found["results"][-1]["minus_first"]["lsd"], sampled - restored),
    ]:
        assert [summary["mean"], summary["interval"]] == pytest.approx(
            [values.mean(), 1.96 * values.std(ddof=1) / 5**0.5], abs=1e-3
        )
    curve = pooled["progression"]["lsd"]
    assert [curve["1"]["mean"], curve[str(pooled["num_codebooks"])]["mean"]] == pytest.approx(
        [plain.mean(), restored.mean()], abs=1e-3
    )
    assert list(pooled["accuracy"]) == list("23456789")

    page = Path("a/report.html").read_text()
    assert "<b>x</b>" not in page
    assert "&lt;b&gt;x&lt;/b&gt;.wav" in page
    assert all(link.startswith(("data:", "#")) for link in re.findall(r'(?:src|href)="(.{5})', page))
    for text in (page, printed, json.dumps(found)):
        assert all(words in text for words in ("too few", "whisper (last encoder layer", "broken.wav"))
    assert "--overwrite" in gir(*arguments, "-o", "a", code=1).err


def test_a_model_scored_at_two_depths_gets_one_curve(gir, audio_folder):
    models = ["pocket@soft@2", "pocket@soft@3", "pocket@nearest@2"]
    gir("evaluate", *models, "--data", audio_folder, "--clips", 1, "--seconds", 0.5, "--embedder", "none", "-o", "a")
    legend = progression_plot(report("a"), audio_folder.name).legends[0]
    drawn = [text.get_text().strip() for text in legend.get_texts()]
    assert drawn == ["pocket@soft@2, soft", "pocket@nearest@2, nearest", "plain decode"]


def test_mismatched_codecs_are_refused_before_any_work(gir, corpus, dac_model):
    for models in ([dac_model], ["pocket", dac_model]):
        assert "Wrong codec" in gir("evaluate", *models, "--data", corpus, "-o", "report", code=1).err
    assert not Path("report").exists()


def test_clips_are_seeded_distinct_and_within_their_recordings():
    lengths = np.array([5, 100, 31, 0, 10])
    everything = choose(lengths, 10, 500, seed=1)
    assert [sum(stop - start for i, start, stop in everything if i == index) for index in range(5)] == lengths.tolist()
    assert max(stop - start for _, start, stop in everything) == 10
    assert len(set(choose(lengths, 10, 6, seed=1)) & set(everything)) == 6
    assert choose(lengths, 10, 6, seed=1) != choose(lengths, 10, 6, seed=2)


def test_the_table_is_the_smoothed_mean_of_what_is_missing(corpus):
    opened = open_corpus(str(corpus))
    rows, books = opened.clips("train"), opened.codebooks
    codes = torch.tensor(np.concatenate([rows.read(i) for i in range(len(rows))], axis=1))[None].long()
    missing, code = books.latent(codes[:, 1:], start=1)[0], codes[0, 0].mode().values
    same = codes[0, 0] == code
    expected = (missing[:, same].sum(1) + missing.mean(1)) / (same.sum() + 1)
    given = code.view(1, 1, 1)
    torch.testing.assert_close(
        (MeanTable([opened], books).latent(given) - books.latent(given))[0, :, 0], expected, atol=1e-4, rtol=0
    )


def test_token_noise_swaps_its_share_for_near_neighbours():
    books, codes = tiny.codebooks(size=64), tiny.codes(20, frames=100, size=64)
    noisy = Neighbours(books).swap(codes, 0.1, torch.Generator().manual_seed(0))
    assert (noisy != codes).float().mean() == pytest.approx(0.1, abs=0.015)
    for old, new in zip(codes[:, 2].flatten(), noisy[:, 2].flatten(), strict=True):
        cosines = books.vectors[2] @ books.vectors[2, old]
        assert (cosines > cosines[new]).sum() <= 8


def test_calibration_keeps_what_helps_and_predicts_nothing_otherwise(pocket, audio_folder):
    sets = [EvaluationSet.from_folder(audio_folder, pocket.codec, 9, clips=6, seconds=1)]
    untrained = Resynthesizer(tiny.lively("gir", pocket.codec.codebooks.first(3)), pocket.codec)
    assert [choice["num_codebooks"] for choice in calibrate(untrained, sets).values()] == [1, 2]
    first = calibrate(pocket, sets)["1"]
    assert first["decoding"] == "soft"
    assert first["num_codebooks"] > 1


def test_a_study_trains_every_recipe_reports_and_resumes(gir, corpus):
    arguments = ["study", "--data", corpus, "-o", "study", "--size", "tiny", "--max-steps", 2, "--crop-frames", 16]
    arguments += ["--validation-batches", 1, "--embedder", "none", "--clips", 1, "--seconds", 0.3, "--examples", 0]
    gir(*arguments, "--recipes", "gir", "llama-ce")
    printed = gir(*arguments)
    assert printed.err.count("finished already") == 2
    assert re.search(r"gir-plus +muon +[\d.]+M +2 ", printed.out)
    assert all(
        title in Path("study/report/report.html").read_text() for title in ("Core-minutes", "differences to gir")
    )
    found = report("study/report")
    assert [result["system"] for result in found["results"]][:3] == ["plain", "table", "gir"]
    assert [(r["decoding"], r["num_codebooks"]) for r in found["results"][2:]] == [("nearest", 3)] * 8
    assert [spent["step"] for spent in found["training"].values()] == [2] * 8
