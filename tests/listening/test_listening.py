"""Every rating here is synthetic: made by a seeded generator, and never a person's."""

import csv
import io
import json
import shutil
import threading
import urllib.error
import urllib.request
from pathlib import Path

import numpy as np
import pyloudnorm
import pytest
import soundfile
from scipy import stats

from gir_hf import GIRError
from gir_hf.core.files import locked
from gir_hf.listening.analysis import analyze, plot
from gir_hf.listening.ratings import Rating, Study, parse_ratings, read_study
from gir_hf.listening.records import ListeningTest
from gir_hf.listening.server import STATIC_FILES, make_server
from gir_hf.listening.sessions import SaveRequest, Sessions, StaleAnswerError, StartRequest


def synthetic(listeners=6, trials=8):
    rng, centres = np.random.default_rng(0), {"reference": 97, "gir": 55, "plain": 45, "anchor35": 20}
    return [
        Rating(f"synthetic-é{i}", f"t{t}", name, float(centre + rng.integers(-3, 4) * (1 if centre > 90 else 4)))
        for i in range(listeners)
        for t in range(trials)
        for name, centre in centres.items()
    ]


def test_statistics_agree_with_scipy():
    ratings = synthetic()
    result = analyze(Study.from_ratings(ratings))
    ours, plain = (np.array([r.score for r in ratings if r.condition == name]) for name in ("gir", "plain"))
    entry = next(entry for entry in result["conditions"] if entry["name"] == "plain")
    assert result["against"] == "gir"
    for summary, test in [
        (entry["score"], stats.ttest_1samp(plain, 0)),
        (entry["difference"], stats.ttest_rel(plain, ours)),
    ]:
        bounds = summary["mean"] - summary["interval"], summary["mean"] + summary["interval"]
        assert bounds == pytest.approx(tuple(test.confidence_interval()))
    assert entry["wilcoxon_p"] == pytest.approx(stats.wilcoxon(plain, ours).pvalue)
    assert (entry["wins"], entry["losses"]) == ((plain > ours).sum(), (plain < ours).sum())


def test_screening_drops_more_than_fifteen_percent_of_misses():
    def missing(count):
        return [Rating(f"synthetic-{count}", f"t{t}", "reference", 89 if t < count else 90) for t in range(20)]

    assert analyze(Study.from_ratings(synthetic() + missing(3) + missing(4)))["dropped"] == ["synthetic-4"]
    assert analyze(Study.from_ratings(synthetic() + missing(4)), screening=False)["listeners"] == 7


def as_csv(ratings, separator=",", header=str.lower, score="{:g}".format):
    text = io.StringIO()
    columns = [
        "session_test_id",
        "age",
        "session_uuid",
        "trial_id",
        "rating_stimulus",
        "rating_score",
        "rating_comment",
    ]
    rows = [["synthetic", 30, *rating[:3], score(rating.score), 'a, b; "c"\né'] for rating in ratings]
    csv.writer(text, delimiter=separator).writerows([map(header, columns), *rows])
    return text.getvalue()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_ratings_read_the_same_after_a_spreadsheet(encoding):
    ratings = synthetic(2, 2)
    if encoding == "cp1252":  # a code page's letters may stand only in cells that are not used
        ratings = [rating._replace(listener=rating.listener.replace("é", "")) for rating in ratings]
    for text in [
        as_csv(ratings),
        as_csv(ratings, ";", score=lambda value: f"{value:.1f}".replace(".", ",")),
        as_csv(ratings, "\t", str.upper),
        as_csv(ratings, header=lambda name: name.replace("_", " ").title()),
        "Synthetic ratings,,,\r\n\r\n" + as_csv(ratings).replace('"\r\n', '"\r\n,,,,,,\r\n\r\n'),
        as_csv(ratings, score="{:.2E}".format).replace("t1,plain", "t1,Plain."),
        "sep=;\r\n" + as_csv(ratings, ";"),
    ]:
        assert parse_ratings(text.encode(encoding), "x") == ratings


def test_bad_ratings_name_their_line():
    first = synthetic(1, 1)[0]
    for ratings, message in [
        ([first._replace(score=101)], "line 3: the score '101'"),
        ([first, first], "already"),
        ([], "no ratings"),
    ]:
        with pytest.raises(GIRError, match=message):
            parse_ratings(as_csv(ratings).encode(), "x")
    with pytest.raises(GIRError, match="Save it as UTF-8"):
        parse_ratings(as_csv([first]).encode().replace("é0".encode(), b"\x810"), "x")


def test_analyze_prints_the_table_and_writes_the_plot(gir):
    ratings = [r._replace(condition="=$gir$") if r.condition == "gir" else r for r in synthetic()]
    Path("mushra.csv").write_text(as_csv(ratings), encoding="utf-8")
    assert "Wilcoxon" in gir("listen", "analyze", "mushra.csv", "-o", "out", "--against", "PLAIN").out
    assert Path("out/scores.png").read_bytes().startswith(b"\x89PNG")
    assert "\n'=$gir$," in Path("out/scores.csv").read_text(encoding="utf-8")


def test_prepare_matches_levels_and_its_additions_switch_off(gir, audio_folder):
    arguments = ["listen", "prepare", "pocket", "pocket@nearest@9", "--audio", audio_folder, "--clips", 2]
    gir(*arguments, "-o", "full")
    gir(*arguments, "-o", "bare", "--no-anchors", "--no-hidden-reference", "--no-practice")
    full, bare = (json.loads(Path(name, "test.json").read_text())["trials"] for name in ("full", "bare"))
    assert [list(trial["conditions"]) for trial in bare] == [["plain", "pocket", "pocket@nearest@9"]] * 2
    assert [trial["id"] for trial in full] == ["practice", "trial-1", "trial-2"]
    sounds = {name: soundfile.read(Path("full/audio", file))[0] for name, file in full[1]["conditions"].items()}
    assert np.ptp([pyloudnorm.Meter(16_000).integrated_loudness(sound) for sound in sounds.values()]) < 0.1
    highs = {
        name: np.square(np.abs(np.fft.rfft(sound * np.hanning(len(sound)))))[3800:].sum()
        for name, sound in sounds.items()
    }
    assert highs["anchor35"] < highs["reference"] / 1000
    assert "may hold ratings" in gir(*arguments, "-o", "full", code=1).err


def answer(scores, **fields):
    """What the page sends."""
    usual = {"done": False, "comment": "", "milliseconds": 5, "revision": "a", "replaces": ["", "a"]}
    return {"scores": scores} | usual | fields


def test_the_server_is_blind_saves_at_once_and_survives_a_restart(gir, audio_folder):
    gir("listen", "prepare", "pocket", "--audio", audio_folder, "--clips", 2, "-o", "test")
    record, sent = json.loads(Path("test/test.json").read_text()), []

    def call(path, body=None):
        """A new server for each call: nothing may live in its memory alone."""
        with make_server(Path("test"), "127.0.0.1", 0) as server:
            threading.Thread(target=server.handle_request).start()
            data = body and json.dumps(body).encode()
            request = urllib.request.Request(
                f"http://127.0.0.1:{server.server_port}{path}", data, {"Content-Type": "application/json"}
            )
            with urllib.request.urlopen(request) as reply:
                sent.append(str(reply.headers).encode() + (content := reply.read()))
        return json.loads(content) if content[:1] == b"{" else content

    for path in STATIC_FILES:
        call(path)
    base = "/listeners/" + call("/listeners", {"name": "=synthetic()", "key": "k"})["listener"]
    sounds = [call(f"{base}/1/{slot}.wav") for slot in range(6)]
    assert (len(set(sounds)), len(set(map(len, sounds)))) == (6, 1)
    call(f"{base}/1", answer([10, None, None, None, None]))
    assert call(base)["trials"][1]["scores"] == [10, None, None, None, None]
    call(f"{base}/1", answer([10, 20, 30, 40, 50], done=True, comment="@synthetic"))
    for path, body, status in [
        (f"{base}/2", answer([None] * 5, done=True), 400),
        (f"{base}/1", answer([1] * 5), 409),  # a finished round is not opened again
        (f"{base}/2", {"scores": [1] * 5}, 400),
        (f"/listeners/L{'0' * 24}/1", answer([1] * 3), 404),  # of another test, with other conditions
        ("/test.json", None, 404),
        (f"{base}/9/0.wav", None, 404),
    ]:
        with pytest.raises(urllib.error.HTTPError, match=str(status)):
            call(path, body)
    files = {(trial["id"], name): file for trial in record["trials"] for name, file in trial["conditions"].items()}
    assert not any(word.encode() in data for key, file in files.items() for word in (key[1], file) for data in sent)
    for rating in read_study(Path("test")).ratings:  # each score belongs to the very sound that its slider played
        assert Path("test/audio", files[rating.trial, rating.condition]).read_bytes() == sounds[int(rating.score) // 10]
    assert all(
        text in Path("test/ratings.csv").read_text(encoding="utf-8") for text in (",'=synthetic(),", ",'@synthetic,")
    )
    others = ["/listeners/" + call("/listeners", {"name": "", "key": key})["listener"] for key in "abcdefghijlm"]
    assert len({call(f"{other}/0/1.wav") for other in others}) > 1


def test_prepare_names_bad_files_and_never_picks_silence_or_a_scrap(gir, speech):
    Path("audio").mkdir()
    hiss = 1e-4 * np.random.default_rng(0).standard_normal(16_000)
    click = np.eye(1, 16_000, 4000)[0]
    scrap = 1000 * hiss[:1600]
    for index, quiet in enumerate([np.zeros(16_000), hiss, click, np.full(16_000, 0.1), scrap] * 2):
        soundfile.write(f"audio/quiet-{index}.wav", quiet, 16_000)
    Path("audio/broken.wav").write_text("not audio")
    arguments = ["listen", "prepare", "pocket", "--audio", "audio", "--no-practice", "--no-anchors"]
    assert "only silence" in gir(*arguments, "-o", "none", code=1).err
    assert not Path("none").exists()

    for index in (1, 2):
        soundfile.write(f"audio/speech-{index}.wav", speech[20_000 * index :][:16_000], 16_000)
    assert "broken.wav" in gir(*arguments, "--clips", 2, "-o", "two").err
    assert [trial.clip for trial in ListeningTest(Path("two")).record.trials] == ["speech-1.wav", "speech-2.wav"]
    assert "only 2 of the 3 clips" in gir(*arguments, "--clips", 3, "-o", "three").err


@pytest.mark.parametrize(
    ("mistake", "message", "remedy"),
    [
        (["pocket@1"], "pocket@1 predicts nothing", ["pocket@nearest@8"]),
        (["pocket@nearest@3", "pocket@3@nearest"], "restores just as pocket@nearest@3", ["pocket@nearest@3"]),
        (["pocket@nearest@8@from2"], "give that number to --keep", ["pocket@nearest@8", "--keep", 2]),
    ],
)
def test_prepare_refuses_conditions_that_are_not_what_they_say(gir, audio_folder, mistake, message, remedy):
    arguments = ["--audio", audio_folder, "--clips", 1, "--no-practice", "-o", "my test"]
    assert message in gir("listen", "prepare", *mistake, *arguments, code=1).err
    assert "serve 'my test'" in gir("listen", "prepare", *remedy, *arguments).out


def test_an_anchor_that_would_cut_nothing_is_left_out(gir, speech):
    Path("audio").mkdir()
    soundfile.write("audio/telephone.wav", speech[20_000:36_000:2], 8000)
    assert "reference, anchor35." in gir("listen", "prepare", "pocket", "--audio", "audio", "-o", "test").out


def test_one_listeners_error_bars_stay_in_the_frame():
    scores = {"low": (0, 30), "high": (70, 100), "narrow": (50, 51)}
    ratings = [Rating("synthetic", f"t{t}", name, pair[t]) for name, pair in scores.items() for t in (0, 1)]
    (panel,) = plot(analyze(Study.from_ratings(ratings))["conditions"]).axes
    ends = np.array(panel.collections[0].get_segments())[:, :, 0]
    np.testing.assert_allclose(ends, [[0, 100], stats.ttest_1samp([50, 51], 0).confidence_interval(), [0, 100]])
    assert panel.get_xlim()[0] < ends.min() < ends.max() < panel.get_xlim()[1]


def test_long_names_leave_room_for_the_plot_and_stay_apart():
    names = ["plain", "W" * 100, *(f"runs/{'a-long-name/' * 200}{end}" for end in ("one", "two"))]
    ratings = [Rating("synthetic", "t", name, 10.0 * index) for index, name in enumerate(names)]
    picture = plot(analyze(Study.from_ratings(ratings))["conditions"])
    picture.draw_without_rendering()
    (panel,) = picture.axes
    assert panel.get_position().width > 1 / 3
    labels = panel.get_yticklabels()
    assert len({label.get_text() for label in labels}) == 4
    boxes = [label.get_window_extent() for label in labels]
    assert all(box.x0 >= 0 and box.count_overlaps(boxes) == 1 for box in boxes)


def test_a_clip_that_was_practised_on_is_never_rated(gir, audio_folder):
    arguments = ["listen", "prepare", "pocket", "--audio", audio_folder / "speaker0", "--no-anchors"]
    printed = gir(*arguments, "--clips", 5, "-o", "all")
    assert printed.out.startswith("5 trials")
    assert "no practice round" in printed.err
    assert "--clips 4" in printed.err
    assert "practice" not in ListeningTest(Path("all")).trials
    assert gir(*arguments, "--clips", 4, "-o", "fewer").out.startswith("4 trials")
    trials = ListeningTest(Path("fewer")).trials
    assert "practice" in trials
    assert len({trial.clip for trial in trials.values()}) == 5


@pytest.fixture
def begun(gir):
    """A test of two trials and three conditions. Two synthetic listeners have finished, and a third has not."""
    return Path(shutil.copytree(Path(__file__).parents[1] / "released" / "listening", "test"))


def finish(sessions, name, score, trials=(0, 1)):
    listener = sessions.start(StartRequest(name=name, key="k"))["listener"]
    for trial in trials:
        sessions.save(listener, trial, SaveRequest(**answer([score] * 3, done=True)))
    return listener


@pytest.mark.parametrize("path", ["test", "test/ratings.csv"])
def test_analyze_reads_the_answers_when_ratings_csv_is_stale(gir, begun, path):
    assert gir("listen", "analyze", path).err == ""
    stale = (begun / "ratings.csv").read_bytes()
    finish(Sessions(ListeningTest(begun)), "synthetic 4", 95)
    (begun / "ratings.csv").write_bytes(stale)
    printed = gir("listen", "analyze", path)
    assert printed.out.startswith("3 listeners")
    assert "out of date" in printed.err
    (begun / "ratings.csv").rename(begun / "edited.csv")
    assert gir("listen", "analyze", begun / "edited.csv").out.startswith("2 listeners")
    assert gir("listen", "analyze", begun).out.startswith("3 listeners")


def test_analyze_names_who_was_dropped_and_who_did_not_finish(gir, begun):
    sessions = Sessions(ListeningTest(begun))
    careless = finish(sessions, "synthetic \x1b[2Jcareless", 10)
    halfway = finish(sessions, "synthetic halfway", 95, trials=[0])
    shutil.copy(begun / "ratings.csv", "copy.csv")
    for path in ("copy.csv", begun):
        _, dropped, unfinished = gir("listen", "analyze", path).out.split("\n\n")
        assert f"'synthetic \\x1b[2Jcareless' ({careless})" in dropped
        assert f"'synthetic halfway' ({halfway}): 1 of 2" in unfinished
    assert "'synthetic 3'" in unfinished  # who finished no trial, and so is in no CSV file
    assert "synthetic 1" not in dropped + unfinished


def test_a_save_replaces_only_what_its_sender_has_seen(begun):
    sessions = Sessions(ListeningTest(begun))
    listener = sessions.start(StartRequest(name="", key="once"))["listener"]
    assert sessions.start(StartRequest(name="", key="once"))["listener"] == listener

    def save(score, revision, replaces):
        sessions.save(listener, 0, SaveRequest(**answer([score, None, None], revision=revision, replaces=replaces)))

    save(1, "a", [""])
    save(2, "b", ["", "a"])  # the reply to the first was lost
    for revision, replaces in [("a", ["", "a"]), ("other-tab", ["", "other-tab"])]:
        with pytest.raises(StaleAnswerError):
            save(3, revision, replaces)
    assert sessions.view(listener)["trials"][0]["scores"] == [2, None, None]


def test_a_second_job_on_a_folder_is_refused(gir, begun):
    with make_server(begun, "127.0.0.1", 0):
        assert "Another job" in gir("listen", "serve", begun, "--port", 0, code=1).err
        gir("listen", "analyze", begun)  # it only reads
    with locked(Path("results")):
        assert "Another job" in gir("listen", "analyze", begun, "-o", "results", code=1).err


def first_answer(record):
    return next(iter(record["answers"].values()))


@pytest.mark.parametrize(
    ("pattern", "damage", "message"),
    [
        ("test.json", lambda test: test.pop("secret"), "'secret' is missing"),
        ("test.json", lambda test: test.update(trials=[]), "'trials'"),
        ("test.json", lambda test: test["trials"][0].update(id="trial-2"), "same id"),
        ("test.json", lambda test: test["trials"][0].update(reference="../test.json"), "trials.0.reference"),
        ("test.json", lambda test: test["trials"][0]["conditions"].pop("plain"), "does not fit"),
        ("answers/L3*", lambda record: record.pop("name"), "'name' is missing"),
        ("answers/L3*", lambda record: first_answer(record)["scores"].update(plain=101), "101"),
        ("answers/L3*", lambda record: first_answer(record)["scores"].update(plain=None), "lacks a score"),
        ("answers/L3*", lambda record: record.update(format_version=2), "format version 2"),
    ],
)
def test_damage_is_named_by_serve_and_by_analyze(gir, begun, pattern, damage, message):
    path = next(begun.glob(pattern))
    record = json.loads(path.read_text())
    damage(record)
    path.write_text(json.dumps(record))
    assert message in gir("listen", "analyze", begun, code=1).err
    with pytest.raises(GIRError, match=message), make_server(begun, "127.0.0.1", 0):
        pass


@pytest.mark.parametrize("bytes_kept", [0, 20, -1])
def test_a_cut_sound_stops_the_server_from_starting(begun, bytes_kept):
    sound = next(begun.glob("audio/*"))
    sound.write_bytes(sound.read_bytes()[:bytes_kept])
    with pytest.raises(GIRError, match=sound.name), make_server(begun, "127.0.0.1", 0):
        pass
