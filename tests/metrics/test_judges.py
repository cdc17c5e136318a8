import math
import sys

import numpy as np
import pytest
import soundfile
import torch
from torchmetrics.functional.text import word_error_rate

from gir_hf import GIRError
from gir_hf.audio import resample
from gir_hf.core.locations import BUNDLED
from gir_hf.metrics import Panel, lsd, panel, signals
from gir_hf.metrics.words import error_rate

RATE = 16_000


def noisy(sound, level):
    return (sound + level * np.random.default_rng(0).standard_normal(len(sound))).astype(np.float32)


def against(judge, sound):
    loaded = Panel([judge])
    assert not loaded.missing
    return loaded.against(sound, sampling_rate=RATE)


@pytest.mark.parametrize("length", [9_001, 122_700, 124_000])
def test_distill_mos_equals_the_packages_own_call(speech, length):
    sound = np.resize(speech[RATE:], length)
    reference = against("distill_mos", sound)
    with torch.no_grad():
        stock = reference.scorers["distill_mos"].network(torch.tensor(sound)[None]).item()
    assert reference.score(sound)["distill_mos"] == pytest.approx(stock, abs=1e-4)
    assert "torchaudio" not in sys.modules or hasattr(sys.modules["torchaudio"], "load")


@pytest.mark.parametrize("judge", ["distill_mos", "zimtohrli", "speaker_similarity"])
def test_a_judge_prefers_the_clean_sound_and_takes_a_few_samples(speech, judge):
    sound = speech[RATE : 3 * RATE]
    reference = against(judge, sound)
    assert reference.score(sound)[judge] > reference.score(noisy(sound, 0.1))[judge] + 0.1
    assert math.isfinite(against(judge, sound[:50]).score(sound[:50])[judge])


def test_other_words_in_one_voice_are_closer_than_the_same_words_in_another(speech):
    first, second = np.array_split(speech, 2)
    reference = against("speaker_similarity", first)
    higher = resample(first[None], RATE, RATE // 1.6)[0]
    same, other = (reference.score(sound)["speaker_similarity"] for sound in (second, higher))
    assert same > other + 0.1


def test_word_errors_equal_torchmetrics():
    rng = np.random.default_rng(0)
    for _ in range(50):
        heard, said = (list(rng.choice(list("abc"), rng.integers(low, 9))) for low in (0, 1))
        heard, said = " ".join(heard), " ".join(said)
        assert error_rate(heard, said, "en") == pytest.approx(word_error_rate(heard, said))


@pytest.mark.parametrize(
    ("language", "said", "heard", "rate"),
    [
        ("hi", "दिन मिल काम", "दान मेल कीमा", 1),  # only the vowel signs differ
        ("hi", "दिन मिल काम।", "दिन मेल काम", 1 / 3),
        ("fr", "Un e\u0301té, là", "un été la", 1 / 3),
        ("ar", "كَتَبَ الوَلَدُ", "كتب الولد", 0),
        ("zh", "今天天气很好。", "今天 天汽很好", 1 / 6),
        ("ja", "これはペンです", "これはパンです", 1 / 7),
        ("th", "กินข้าว", "กันข้าว", 1 / 5),
        ("en", "He is 21.", "HE IS TWENTY ONE", 0),
        ("en", "He is twenty-one.", "he is 21", 0),
        ("en", "He is 21.", "he is twenty two", 1 / 4),
        ("en", "The 21st of May, 1984 [laughs]", "the twenty first of may nineteen eighty four", 0),
        ("en", "1,105 men", "one thousand one hundred and five men", 0),
        ("en", "in 1984", "in 1984", 0),
        ("de", "einundzwanzig Tage", "21 Tage", 0),
        ("fr", "vingt et une filles", "21 filles", 0),
        ("zh", "二十一天", "21天", 0),
        ("haw", "21 lā", "22 lā", 1 / 2),
    ],
)
def test_word_errors_in_any_script_and_with_numbers(language, said, heard, rate):
    assert error_rate(heard, said, language) == pytest.approx(rate)


def test_no_word_was_said():
    assert math.isnan(error_rate("a", "...", "en"))


@pytest.mark.downloads
@pytest.mark.parametrize("language", ["en", pytest.param(None, marks=pytest.mark.slow)])
def test_word_errors_count_against_the_true_text_or_else_the_references_transcript(speech, language):
    loaded = Panel(["wer"], language=language)
    if loaded.missing:
        pytest.skip(loaded.missing["wer"])
    damaged = speech.copy()
    damaged[2 * RATE : 3 * RATE] = 0
    reference = loaded.against(speech, sampling_rate=RATE)
    assert 0 < reference.score(damaged)["wer"] < 1
    judge = reference.scorers["wer"]
    words = reference.sound.once(judge.hear, language or reference.sound.once(judge._detect_language)).split()
    text = " ".join(["Zebra,", *words[1:]]).title()
    assert loaded.against(speech, sampling_rate=RATE, text=text).score(speech)["wer"] == pytest.approx(
        1 / len(words), rel=0.15
    )


def test_speech_is_told_from_music_and_noise_at_any_level(speech):
    music, rate = soundfile.read(BUNDLED / "samples" / "music.flac", always_2d=True)
    assert signals.sounds_like_speech(speech, RATE)
    assert signals.sounds_like_speech(noisy(speech, 0.005) / 100, RATE)
    assert not signals.sounds_like_speech(music.mean(axis=1), rate)
    assert not signals.sounds_like_speech(noisy(0 * speech, 0.1), RATE)


def test_a_sound_is_scored_once_and_silence_is_undefined(speech, monkeypatch):
    calls = []
    monkeypatch.setattr(signals, "lsd", lambda *pair, band: calls.append(band) or lsd(*pair))
    scoring = Panel(["lsd", "stoi"])
    reference = scoring.against(speech, sampling_rate=RATE, speech=False, band=0.5)
    longer = np.concatenate([speech / 2, speech[:100]])
    assert reference.score(speech / 2) == reference.score(longer) == {"lsd": pytest.approx(lsd(speech / 2, speech))}
    assert calls == [0.5]
    assert math.isnan(scoring.against(speech * 1e-5, sampling_rate=RATE).score(speech)["lsd"])
    with pytest.raises(GIRError, match="NaN"):
        reference.score(speech * np.nan)


def test_a_missing_judge_is_named_with_its_install_command(monkeypatch):
    monkeypatch.setattr(panel, "find_spec", lambda name: None)
    monkeypatch.setattr(panel, "_load", panel._load.__wrapped__)
    found = Panel(["distill_mos", "zimtohrli", "speaker_similarity", "lsd"])
    assert found.names == ["lsd"]
    assert [reason.split("Run: ")[1][:11] for reason in found.missing.values()] == ["pip install"] * 3
    with pytest.raises(GIRError, match="Choose from distill_mos"):
        Panel(["mos"])
