"""Every rating here is synthetic: made by a seeded generator, and never a person's."""

import csv
import io
import json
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
from gir_hf.listening.analysis import analyze
from gir_hf.listening.ratings import Rating, parse_ratings, read_ratings
from gir_hf.listening.server import make_server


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
    result = analyze(ratings)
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

    assert analyze(synthetic() + missing(3) + missing(4))["dropped"] == ["synthetic-4"]
    assert analyze(synthetic() + missing(4), screening=False)["listeners"] == 7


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
    rows = [["synthetic", 30, *rating[:3], score(rating.score), 'a, b; "c"\nd'] for rating in ratings]
    csv.writer(text, delimiter=separator).writerows([map(header, columns), *rows])
    return text.getvalue()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_ratings_read_the_same_after_a_spreadsheet(encoding):
    ratings = synthetic(2, 2)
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

    call("/")
    base = "/listeners/" + call("/listeners", {"name": "=synthetic()"})["listener"]
    sounds = [call(f"{base}/1/{slot}.wav") for slot in range(6)]
    assert (len(set(sounds)), len(set(map(len, sounds)))) == (6, 1)
    call(f"{base}/1", {"scores": [10, None, None, None, None]})
    assert call(base)["trials"][1]["scores"] == [10, None, None, None, None]
    call(f"{base}/1", {"scores": [10, 20, 30, 40, 50], "done": True, "comment": "@synthetic"})
    for path, body, status in [
        (f"{base}/2", {"scores": [None] * 5, "done": True}, 400),
        ("/test.json", None, 404),
        (f"{base}/9/0.wav", None, 404),
    ]:
        with pytest.raises(urllib.error.HTTPError, match=str(status)):
            call(path, body)
    files = {(trial["id"], name): file for trial in record["trials"] for name, file in trial["conditions"].items()}
    assert not any(word.encode() in data for key, file in files.items() for word in (key[1], file) for data in sent)
    for rating in read_ratings(Path("test")):  # each score belongs to the very sound that its slider played
        assert Path("test/audio", files[rating.trial, rating.condition]).read_bytes() == sounds[int(rating.score) // 10]
    assert all(
        text in Path("test/ratings.csv").read_text(encoding="utf-8") for text in (",'=synthetic(),", ",'@synthetic,")
    )
    others = ["/listeners/" + call("/listeners", {"name": "synthetic"})["listener"] for _ in range(12)]
    assert len({call(f"{other}/0/1.wav") for other in others}) > 1
