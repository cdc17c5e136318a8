import csv
import json
import re
from collections import defaultdict
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
import scipy.stats
import soundfile
import tiny
import torch
from zimtohrli import mos_from_signals

from gir_hf import Codec, Resynthesizer
from gir_hf.audio import resample
from gir_hf.core.codebooks import Neighbours
from gir_hf.core.files import locked
from gir_hf.core.statistics import Summary
from gir_hf.data.opening import open_corpus
from gir_hf.evaluation.clips import EvaluationSet, choose
from gir_hf.evaluation.page import progression_plot
from gir_hf.evaluation.recordings import speaker_of
from gir_hf.evaluation.report import Report, read_report
from gir_hf.evaluation.systems import MeanTable
from gir_hf.evaluation.tables import terminal_report
from gir_hf.evaluation.verdict import clip_differences, verdicts, word_verdict
from gir_hf.metrics import lsd, panel


def report(folder):
    found = json.loads(Path(folder, "report.json").read_text())
    for result in found["results"]:
        assert result.pop("seconds_per_second") > 0
    return found


@pytest.mark.slow
def test_a_report_is_right_repeatable_and_keeps_names_as_text(gir, audio_folder, small_whisper, speech, pocket):
    Path("odd/<b>x<").mkdir(parents=True)
    for name in ("<b>x</b>.wav", "=1+1.wav"):
        soundfile.write(f"odd/{name}", speech[20_000:36_000], 16_000)
    Path("odd/broken.wav").write_text("no")
    arguments = ["evaluate", "pocket", "pocket@sample@3", "--speech", audio_folder, "--data", "odd", "--clips", 3]
    arguments += ["--judges", "none"]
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
            [values.mean(), scipy.stats.t.ppf(0.975, 4) * scipy.stats.sem(values)], abs=1e-3
        )
    curve = pooled["progression"]["lsd"]
    assert [curve["1"]["mean"], curve[str(pooled["num_codebooks"])]["mean"]] == pytest.approx(
        [plain.mean(), restored.mean()], abs=1e-3
    )
    pooled_plain = next(r for r in found["results"] if (r["set"], r["system"]) == ("pooled", "plain"))
    assert pooled["fad_minus_plain"]["mean"] == pytest.approx(pooled["fad"] - pooled_plain["fad"])
    assert pooled["fad_minus_plain"]["interval"] > 0
    assert pooled["lsd_change"]["mean"] == pytest.approx(restored.mean() / plain.mean() - 1, abs=1e-4)
    level = 20 * np.log10(
        pocket.decode(codes[:, :1])[0, :16_000].numpy().std() / soundfile.read(audio_folder / rows[0]["clip"])[0].std()
    )
    assert float(rows[1]["level"]) == pytest.approx(level, abs=0.01)
    assert list(pooled["accuracy"]) == list("23456789")

    page = Path("a/report.html").read_text()
    assert "<b>x</b>" not in page
    assert "&lt;b&gt;x&lt;/b&gt;.wav" in page
    assert all(link.startswith(("data:", "#")) for link in re.findall(r'(?:src|href)="(.{5})', page))
    for text in (page, printed, json.dumps(found)):
        assert all(words in text for words in ("too few", "whisper (last encoder layer", "broken.wav"))
    assert all("No judge scored" in " ".join(text.split()) for text in (page, printed))
    assert "--overwrite" in gir(*arguments, "-o", "a", code=1).err


def test_a_model_scored_at_two_depths_gets_one_curve(gir, audio_folder):
    models = ["pocket@soft@2", "pocket@soft@3", "pocket@nearest@2"]
    options = ["--clips", 1, "--seconds", 0.5, "--embedder", "none", "--judges", "none"]
    gir("evaluate", *models, "--data", audio_folder, *options, "-o", "a")
    legend = progression_plot(read_report(Path("a")), audio_folder.name, "lsd").legends[0]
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


def test_the_table_is_the_smoothed_mean_of_what_is_missing(corpus, pocket):
    opened = open_corpus(str(corpus))
    rows, books = opened.clips("train"), opened.codebooks
    codes = torch.tensor(np.concatenate([rows.read(i) for i in range(len(rows))], axis=1))[None].long()
    missing, code = books.latent(codes[:, 1:], start=1)[0], codes[0, 0].mode().values
    same = codes[0, 0] == code
    expected = (missing[:, same].sum(1) + missing.mean(1)) / (same.sum() + 1)
    given = code.view(1, 1, 1)
    sound = pocket.codec.decode_latent(books.latent(given) + expected[None, :, None])[0]
    gir = Resynthesizer(tiny.lively("gir", books), pocket.codec)
    np.testing.assert_allclose(MeanTable([opened], gir).restore(given), sound.detach(), atol=1e-4)


def test_token_noise_swaps_its_share_for_near_neighbours():
    books, codes = tiny.codebooks(size=64), tiny.codes(20, frames=100, size=64)
    noisy = Neighbours(books).swap(codes, 0.1, torch.Generator().manual_seed(0))
    assert (noisy != codes).float().mean() == pytest.approx(0.1, abs=0.015)
    for old, new in zip(codes[:, 2].flatten(), noisy[:, 2].flatten(), strict=True):
        cosines = books.vectors[2] @ books.vectors[2, old]
        assert (cosines > cosines[new]).sum() <= 8


def clip_scores(folder, metric):
    """From clips.csv: {(given, system): {clip: score}}."""
    scores = defaultdict(dict)
    with Path(folder, "clips.csv").open(encoding="utf-8-sig") as file:
        for row in csv.DictReader(file):
            scores[int(row["given"]), row["system"]][row["clip"]] = float(row[metric])
    return scores


def test_prompts_tokens_a_baseline_and_the_gap_come_from_one_command(gir, pocket, speech):
    Path("voices").mkdir()
    starts = {"a-1": 8_000, "a-2": 36_000, "a-3": 64_000, "b-1": 88_000}
    sounds = {f"{name}.wav": speech[start : start + 24_000] for name, start in starts.items()}
    for name, sound in (sounds | {"c-1.wav": 1e-5 * speech[:16_000]}).items():
        soundfile.write(f"voices/{name}", sound, 16_000, "FLOAT")
    Path("voices/notes.txt").write_text("no sound")
    systems = ["pocket", "pocket@prompt1.5@from1", "pocket@from1@tokens", "--baseline", "pocket@soft@2"]
    options = ["--keep", 1, 7, "--judges", "zimtohrli", "--no-progression", "--embedder", "none", "--examples", 0]
    printed = gir("evaluate", *systems, "--data", "voices", *options, "-o", "a").out
    found = read_report(Path("a"))
    results = {(result.given, result.system): result for result in found.results}
    assert [system for given, system in results if given == 7] == ["plain", "baseline", "pocket"]
    assert (found.sets[0].clips, found.sets[0].silent_clips, found.sets[0].judged_against) == (4, 1, "original")
    for words in ("1 silent clip", "notes.txt", "no voice prompt for 1 clip", "Against the baseline, pocket"):
        assert words in " ".join(printed.split())

    def judge(name, sound):
        return mos_from_signals(
            *(resample(np.asarray(x)[None, :24_000], 16_000, 48_000)[0] for x in (sounds[name], sound))
        )

    codes = {name: pocket.encode(sound, sampling_rate=16_000) for name, sound in sounds.items()}
    scores = clip_scores("a", "zimtohrli")
    prompted = scores[1, "pocket@prompt1.5@from1"]
    assert list(prompted) == ["a-1.wav", "a-2.wav", "a-3.wav"]
    expected = judge("a-3.wav", pocket.decode(codes["a-3.wav"][:, :1], prompt=codes["a-1.wav"])[0])
    assert prompted["a-3.wav"] == pytest.approx(expected, abs=1e-3)
    gir("restore", "voices/b-1.wav", "--model", "pocket", "--keep", 1, "-o", "b.npy")
    expected = judge("b-1.wav", pocket.codec.decode(np.load("b.npy"))[0])
    assert scores[1, "pocket@from1@tokens"]["b-1.wav"] == pytest.approx(expected, abs=1e-3)

    plain, restored, old = (np.array(list(scores[1, name].values())) for name in ("plain", "pocket", "baseline"))
    full = np.array([judge(name, pocket.codec.decode(clip)[0]) for name, clip in codes.items()])
    share = results[1, "pocket"].gap_closed["zimtohrli"]
    assert share.mean == pytest.approx((restored - plain).mean() / (full - plain).mean(), abs=1e-3)
    assert results[1, "pocket"].minus_first["zimtohrli"].mean == pytest.approx((restored - old).mean(), abs=1e-4)
    assert results[1, "pocket@prompt1.5@from1"].minus_plain["zimtohrli"].count == 3
    assert results[1, "pocket@from1@tokens"].gain_kept["zimtohrli"].count == 4
    assert not results[1, "pocket"].accuracy


def test_lost_frames_are_scored_against_repeating_the_last(gir, pocket, speech):
    sound = speech[16_000:24_000]
    soundfile.write("a.wav", sound, 16_000, "FLOAT")
    options = ["--keep", 9, "--judges", "none", "--embedder", "none", "--examples", 0, "--seed", 1]
    assert "nothing to predict" in gir("evaluate", "pocket", "--data", "a.wav", *options, "-o", "a", code=1).err
    printed = gir("evaluate", "pocket", "--data", "a.wav", *options, "--frame-loss", 0.3, "-o", "a").out
    assert "30% of the frames were lost" in printed
    codes = pocket.encode(sound, sampling_rate=16_000)
    repeated = codes.clone()
    for frame, draw in enumerate(torch.rand(codes.shape[2], generator=torch.Generator().manual_seed(1))):
        if frame and draw < 0.3:
            repeated[:, :, frame] = repeated[:, :, frame - 1]
    expected = lsd(pocket.codec.decode(repeated)[0], pocket.codec.decode(codes)[0])
    assert clip_scores("a", "lsd")[9, "plain"]["a.wav"] == pytest.approx(expected, abs=1e-3)


def test_a_corpus_is_judged_against_its_full_decode_and_a_missing_judge_is_named(gir, corpus, monkeypatch):
    codec = Codec.from_pretrained("pocket")
    Resynthesizer(tiny.lively("gir", codec.codebooks.first(3)), codec).save_pretrained("model")
    monkeypatch.setattr(panel, "find_spec", lambda name: None if name == "resemblyzer" else find_spec(name))
    monkeypatch.setattr(panel, "_load", panel._load.__wrapped__)
    options = ["--judges", "zimtohrli", "speaker_similarity", "--clips", 2, "--embedder", "none", "--examples", 0]
    printed = gir("evaluate", "./model", "--speech", corpus, *options, "--no-progression", "-o", "a").out
    assert "judged against the full decode" in printed
    assert re.search("Speaker similarity is missing.*pip install --no-deps resemblyzer", printed)
    assert read_report(Path("a")).sets[0].full_decode["zimtohrli"].mean == pytest.approx(5, abs=0.01)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("pocket@promt3", "no option @promt3"),
        ("pocket@from2", "Add that to --keep"),
        ("pocket --language elvish", "--language takes a code"),
        ("pocket --judges mos", "--judges has no judge 'mos'"),
        ("pocket@prompt30 --judges none --no-progression", "less than 30 s in other recordings"),
    ],
)
def test_a_wrong_request_is_explained_and_leaves_no_folder(gir, audio_folder, arguments, message):
    options = ["--data", audio_folder, "--clips", 1, "--embedder", "none", "--examples", 0, "-o", "a"]
    assert message in gir("evaluate", *arguments.split(), *options, code=1).err
    assert not Path("a").exists()


def test_a_second_job_on_one_folder_is_refused(gir, audio_folder):
    with locked(Path("a")):
        assert "Another job" in gir("evaluate", "pocket", "--data", audio_folder, "-o", "a", code=1).err
        assert "Another job" in gir("calibrate", "a", "--data", audio_folder, code=1).err


def test_speakers_are_told_apart_by_prefix_and_by_folder():
    same = [
        ("19-198-0.flac", "19-227-4.flac"),
        ("19/198/19-198-0.flac", "19/227/19-227-4.flac"),
        ("a/1.wav", "a/2.wav"),
    ]
    assert all(speaker_of(first) == speaker_of(second) is not None for first, second in same)
    assert speaker_of("ann/take_1.wav") != speaker_of("bob/take_1.wav")
    assert speaker_of("p225_001.wav") != speaker_of("p226_001.wav")
    assert speaker_of("1.wav") is None


def test_a_shares_interval_agrees_with_the_bootstrap():
    rng = np.random.default_rng(0)
    gap = rng.normal(2, 0.7, 200)
    gain = 0.6 * gap + rng.normal(0, 0.3, 200)
    draws = rng.integers(200, size=(4000, 200))
    spread = (gain[draws].sum(1) / gap[draws].sum(1)).std()
    assert Summary.ratio(gain, gap).interval == pytest.approx(1.96 * spread, rel=0.05)


def test_an_interval_is_students_over_the_speakers_means():
    scores = np.random.default_rng(0).normal(size=(6, 1)) + np.random.default_rng(1).normal(0, 0.1, (6, 4))
    low, high = scipy.stats.ttest_1samp(scores.mean(axis=1), 0).confidence_interval()
    found = Summary.of(scores.ravel(), list(np.repeat(list("abcdef"), 4)))
    assert (found.mean, found.interval, found.count) == pytest.approx(((low + high) / 2, (high - low) / 2, 24))
    assert Summary.of([1, 2], ["a", "a"]).interval is None


@pytest.mark.parametrize(("mean", "count", "kind"), [(-0.43, 3, "worse"), (-0.37, 3, "same"), (0.39, 500, "better")])
def test_the_words_agree_with_the_interval_that_is_shown(mean, count, kind):
    assert word_verdict({"zimtohrli": Summary(mean=mean, interval=0.38, count=count)}).kind == kind


def test_one_clip_is_worded_by_margins_and_lsd_speaks_only_without_judges():
    plain = {"distill_mos": 2.0, "zimtohrli": 3.0, "speaker_similarity": 0.7, "lsd": 9.0, "si_sdr": -20.0}
    restored = {"distill_mos": 2.5, "zimtohrli": 3.01, "speaker_similarity": 0.6, "lsd": 8.0, "si_sdr": -30.0}
    verdict = word_verdict(clip_differences(restored, plain), "the original")
    assert verdict.kind == "mixed"
    assert verdict.reason == (
        "cleaner (Distill-MOS +0.50), but further from the voice of the original (Speaker similarity -0.100), "
        "and not clearly different in Zimtohrli"
    )
    assert word_verdict(clip_differences(restored, {"lsd": 9.0, "si_sdr": -20.0})).directions == {"lsd": 1}
    assert word_verdict(clip_differences({"lsd": np.nan}, plain)).kind == "unknown"


SAID = 'He said "no", twice.'
NAMES = [f"take_{number}" for number in range(5)]
TABLES = {
    "set/metadata.csv": "\ufeffFile_Name,speaker,text\r\n"
    + "".join(f'{name}.flac,s{name},"He said ""no"", twice."\r\n' for name in NAMES),
    "set/metadata.jsonl": "\n\n".join(
        json.dumps({"file_name": f"{name}.flac", "speaker_id": number, "sentence": SAID})
        for number, name in enumerate(NAMES)
    ),
    "validated.tsv": "client_id\tpath\tsentence\n" + "".join(f"s{name}\t{name}.flac\t{SAID}\n" for name in NAMES),
    "set/19-198.trans.txt": "".join(f"{name} {SAID}\n" for name in NAMES),
}


@pytest.mark.parametrize("table", TABLES)
def test_true_text_and_speakers_are_read_and_keep_a_recording_whole(tmp_path, pocket, speech, table):
    folder = tmp_path / ("clips" if table.endswith("tsv") else "set")
    folder.mkdir()
    for name in NAMES:
        soundfile.write(folder / f"{name}.flac", speech[16_000:20_000], 16_000)
    (tmp_path / table).write_bytes(TABLES[table].encode())
    found = EvaluationSet(folder, pocket.codec, 1, clips=9, seconds=0.1, text=True)
    assert [(clip.text, len(clip.original)) for clip in found.read()] == [(SAID, 4000)] * 5
    assert (found.grouped_by, found.skipped) == ("recording" if "trans" in table else "speaker", [])
    cut = EvaluationSet(folder, pocket.codec, 1, clips=2, seconds=0.1)
    assert [clip.text for clip in cut.read()] == [None, None]


@pytest.mark.parametrize("content", [b"a.flac|No header.", b"file_name,text\na.flac,caf\xe9"])
def test_metadata_that_cannot_be_used_is_named(tmp_path, pocket, speech, content):
    soundfile.write(tmp_path / "a.flac", speech[:4000], 16_000)
    (tmp_path / "metadata.csv").write_bytes(content)
    (warning,) = EvaluationSet(tmp_path, pocket.codec, 1, clips=1, seconds=1, text=True).warnings()
    assert "metadata.csv" in warning


def test_a_column_of_codes_is_scored_and_its_speech_is_noticed(gir, pocket, speech):
    codes = pocket.encode(speech[16_000:40_000], sampling_rate=16_000)
    Path("theirs").mkdir()
    for split in ("train", "validation"):
        Path(f"theirs/{split}.jsonl").write_text(json.dumps({"tokens": codes[0].tolist()}))
    options = ["--judges", "speaker_similarity", "--no-progression", "--embedder", "none", "--examples", 0]
    printed = gir("evaluate", "pocket", "--data", "theirs", "--column", "tokens", *options, "-o", "a").out
    assert "Speaker similarity" in printed
    assert "one clip is too few" in printed
    (found,) = clip_scores("a", "lsd")[1, "pocket"].values()
    assert found == pytest.approx(lsd(pocket.decode(codes[:, :1])[0], pocket.decode(codes)[0]), abs=1e-3)


def test_the_verdict_names_the_winner_and_one_worse_judge_disqualifies():
    found = read_report(Path(__file__).parents[1] / "released" / "report").model_copy(deep=True)
    plain = found.results[0]
    plain.scores |= {"zimtohrli": Summary.of([2, 3]), "wer": Summary.of([0, 1])}

    def rival(name, zimtohrli, wer):
        gains = {"zimtohrli": zimtohrli, "wer": wer}
        differences = {metric: Summary(mean=gain, interval=0.05, count=50) for metric, gain in gains.items()}
        return plain.model_copy(update={"system": name, "minus_plain": differences})

    found.results = [plain, rival("small", 0.1, 0), rival("garbled", 0.9, 0.06), rival("good", 0.3, -0.01)]
    (verdict,) = verdicts(found)
    assert verdict.headline.endswith("from 1 codebook, good wins.")
    assert "(Zimtohrli +0.30 ± 0.05), and not clearly different in Word error rate" in verdict.details[0]
    assert verdict.details[1].endswith(": small.")
    found.results = [plain, found.results[2]]
    assert re.search(
        r"no system clearly beats.*but harder to understand \(Word error rate \+0.060", str(verdicts(found)[0])
    )


def test_escape_codes_in_names_do_not_reach_the_terminal():
    text = (Path(__file__).parents[1] / "released" / "report" / "report.json").read_text()
    name = json.loads(text)["sets"][0]["name"]
    found = Report.model_validate(json.loads(text.replace(f'"{name}"', '"a\\u001b[2J"')))
    found.warnings.append("Skipped b\x1b[2J.wav")
    printed = terminal_report(found)
    assert "\x1b" not in printed
    assert all(words in printed for words in ("a\\x1b[2J: ", "On a\\x1b[2J", "b\\x1b[2J.wav"))


def test_a_study_trains_every_recipe_reports_and_resumes(gir, corpus):
    arguments = ["study", "--data", corpus, "-o", "study", "--size", "tiny", "--max-steps", 2, "--crop-frames", 16]
    arguments += ["--validation-batches", 1, "--embedder", "none", "--clips", 1, "--seconds", 0.3, "--examples", 0]
    arguments += ["--judges", "none"]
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


def test_a_model_that_learned_at_one_loudness_is_scored_at_it(gir, pocket, speech):
    model = tiny.lively("gir-plus", pocket.codec.codebooks.first(2))
    model.config.normalized_audio = True
    Resynthesizer(model, pocket.codec).save_pretrained("model")
    scores = []
    for name, gain in {"loud": 1, "quiet": 1 / 16}.items():
        soundfile.write(f"{name}.wav", gain * speech[20_000:36_000], 16_000, "FLOAT")
        quickly = ["--judges", "none", "--embedder", "none", "--examples", 0, "--no-progression"]
        gir("evaluate", "model", "--data", f"{name}.wav", "-o", name, *quickly)
        scores.append(report(name)["results"][1]["scores"]["lsd"]["mean"])
    assert scores[0] == pytest.approx(scores[1], abs=0.02)
