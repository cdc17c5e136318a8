"""The demo's verdict says no more than its scores show."""

from collections import defaultdict
from pathlib import Path

import numpy as np
import pytest
import soundfile

from gir_hf import encode_message
from gir_hf.demo.comparison import ORIGINAL, PLAIN, RESTORED, Comparison
from gir_hf.demo.judging import QUESTIONS, judge, word_scores
from gir_hf.demo.order import Order
from gir_hf.metrics import Panel, lsd

SIDES = {"better": 1, "seems-better": 1, "worse": -1, "seems-worse": -1}
WORSE = {"distill_mos": 1.5, "zimtohrli": 1.4, "speaker_similarity": 0.75, "lsd": 12}
BETTER = {"distill_mos": 3.0, "zimtohrli": 2.0, "speaker_similarity": 0.85, "lsd": 10}


@pytest.fixture
def clips(speech, tmp_path, monkeypatch):
    """Two stretches of one speaker."""
    monkeypatch.chdir(tmp_path)
    soundfile.write("voice.wav", speech[:32_000], 16_000)
    soundfile.write("talk.wav", speech[-56_000:-8000], 16_000)


def compare(gir, source, **settings):
    order = Order.of(source=source, **settings)
    return Comparison(order, order.read(), gir)


def judged(comparison, panel):
    return judge(comparison, {name: sound[0] for name, sound in comparison.sounds.items()}, comparison.rate, panel)


@pytest.mark.parametrize(("plain", "restored", "side"), [(WORSE, BETTER, "better"), (BETTER, WORSE, "worse")])
@pytest.mark.parametrize("missing", [(), *zip(QUESTIONS), tuple(QUESTIONS)])
def test_a_verdict_is_sure_only_with_every_judge_and_names_what_it_could_not_check(plain, restored, side, missing):
    scores = {PLAIN: {name: score for name, score in plain.items() if name not in missing}, RESTORED: restored}
    kind, words, _ = word_scores(scores, has_original=True, is_speech=True)
    assert kind == (f"seems-{side}" if missing else side)
    assert words.startswith(f"{kind.replace('-', ' ').capitalize()}: next to the plain decode")
    assert tuple(name for name, question in QUESTIONS.items() if question in words) == missing
    assert words.endswith("The words are not checked.")


def test_music_needs_no_judge_of_speech():
    scores = {PLAIN: {"zimtohrli": 2}, RESTORED: {"zimtohrli": 3}}
    kind, words, _ = word_scores(scores, has_original=True, is_speech=False)
    assert kind == "better"
    assert "checked" not in words


def test_a_token_files_own_decode_decides_nothing():
    scores = {PLAIN: BETTER | {"distill_mos": 1.5}, RESTORED: WORSE | {"distill_mos": 3.0}}
    kind, words, _ = word_scores(scores, has_original=False, is_speech=True)
    assert kind == "seems-better"
    assert "holds no original: how like the original it is, and whose voice it is." in words


def test_coming_closer_to_a_voice_that_is_still_anothers_is_no_gain():
    scores = {PLAIN: WORSE | {"speaker_similarity": 0.4}, RESTORED: BETTER | {"speaker_similarity": 0.6}}
    kind, words, _ = word_scores(scores, has_original=True, is_speech=True)
    assert kind == "mixed"
    assert "not the speaker's" in words
    assert "closer to the voice" not in words


def test_random_codes_get_no_verdict(pocket, tmp_path):
    np.save(tmp_path / "random.npy", np.random.default_rng(0).integers(1024, size=(3, 100)))
    kind, words, _ = judged(compare(pocket, tmp_path / "random.npy"), Panel(["lsd"]))
    assert kind == "unknown"
    assert "may be noise" in words


def test_the_seconds_that_carry_the_voice_are_not_judged(pocket, clips):
    comparison = compare(pocket, "talk.wav", voice=1)
    has_one_code = comparison.sent.codes[0, 1] < 0
    shallow = np.repeat(has_one_code, pocket.codec.hop)
    assert shallow.sum() == pytest.approx(2 * 16_000, abs=200)
    scores = judged(comparison, Panel(["lsd"])).scores
    original = comparison.sounds[ORIGINAL][0, shallow]
    for name in (PLAIN, RESTORED):
        assert scores[name]["lsd"] == pytest.approx(lsd(comparison.sounds[name][0, shallow], original), abs=0.02)

    soundfile.write("short.wav", soundfile.read("talk.wav")[0][:22_000], 16_000)
    assert "less than 1 s is left" in judged(compare(pocket, "short.wav", voice=1), Panel(["lsd"])).words


@pytest.mark.slow
@pytest.mark.parametrize("model", ["pocket", pytest.param("mimi", marks=pytest.mark.downloads)])
def test_one_restored_sound_never_gets_opposite_verdicts(request, model, clips):
    """From audio, from its message, and from files that hold a little more or everything; with any set of judges."""
    gir = request.getfixturevalue(model)
    panels = [Panel([*QUESTIONS, "lsd"]), Panel(["lsd"])]
    if panels[0].missing:
        pytest.skip(" ".join(panels[0].missing.values()))
    Path("all.gir").write_bytes(encode_message(gir, "talk.wav", keep=gir.num_codebooks))
    agreements = 0
    for keep, lost, prompt, voice in [
        (1, 0, None, 0),
        (1, 15, None, 0),
        (1, 15, None, 1),
        (2, 0, None, 1),
        (2, 30, "voice.wav", 0),
        (1, 0, "voice.wav", 1),
    ]:
        Path("sent.gir").write_bytes(encode_message(gir, "talk.wav", keep=keep, voice=voice))
        Path("more.gir").write_bytes(encode_message(gir, "talk.wav", keep=keep + 1))
        verdicts = defaultdict(dict)  # by restored sound, then by source
        for source in ("talk.wav", "sent.gir", "more.gir", "all.gir"):
            comparison = compare(gir, source, keep=keep, lost=lost, prompt=prompt, voice=voice)
            verdicts[comparison.sounds[RESTORED].tobytes()][source] = [judged(comparison, panel) for panel in panels]
        assert {"talk.wav", "sent.gir"} <= next(iter(verdicts.values())).keys()
        for by_source in verdicts.values():
            for alike in zip(*by_source.values(), strict=True):
                sides = [SIDES[verdict.kind] for verdict in alike if verdict.kind in SIDES]
                assert len(set(sides)) <= 1, [verdict.words for verdict in alike]
                agreements += len(sides) > 1
    assert agreements, "no two sources ever took a side"
