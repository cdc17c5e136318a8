"""The demo below its page. test_demo_page.py drives the page, and test_space.py the downloads."""

import io
import re
from pathlib import Path

import numpy as np
import pyloudnorm
import pytest
import soundfile
import soxr
import torch

from gir_hf import GIRError
from gir_hf.demo.comparison import FULL, ORIGINAL, PLAIN, RESTORED, Order
from gir_hf.demo.examples import Examples
from gir_hf.demo.offline import write_demo
from gir_hf.demo.service import Service
from gir_hf.demo.shelf import Shelf
from gir_hf.demo.verdict import word_scores
from gir_hf.metrics import Panel, lsd, si_sdr

ROOT = Path(__file__).parents[2]
RELEASED = ROOT / "tests" / "released"
CLIP = RELEASED / "speech.flac"


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    examples = Examples.write(tmp_path_factory.mktemp("examples"))
    service = Service(["pocket"], Shelf({"device": "cpu"}, {}), examples, Panel(["lsd"]))
    service.start()
    return service


def heard(result, sound):
    return soundfile.read(io.BytesIO(result.sounds[sound]))


def codes_of(result, name="restored.npy"):
    return torch.from_numpy(np.load(io.BytesIO(result.token_files[name])).astype(np.int64))


def refusal(service, source, **options):
    with pytest.raises(GIRError) as caught:
        service.restore(Order(Path(source).absolute(), **options))
    message = str(caught.value)
    assert not re.search(r"--[a-z]|\w=|/\w+/", message), "a flag, a keyword or a path"
    return message


def test_the_sounds_have_the_sources_rate_one_loudness_and_telling_names(service, speech, tmp_path):
    stereo = soxr.resample(speech[20_000:36_000], 16_000, 44_100)[:, None] * [1, 0.5]
    soundfile.write(tmp_path / "my talk.wav", stereo, 44_100)
    result = service.restore(Order(tmp_path / "my talk.wav"))
    sounds = [heard(result, sound) for sound in (ORIGINAL, FULL, PLAIN, RESTORED)]
    assert {(sound.shape, rate) for sound, rate in sounds} == {((44_100, 2), 44_100)}
    assert np.ptp([pyloudnorm.Meter(rate).integrated_loudness(sound) for sound, rate in sounds]) < 0.1
    assert result.sound_name(PLAIN) == "my talk-plain.wav"
    assert result.kilobits[PLAIN] == pytest.approx(2 * 10 * 16_000 / 192 / 1000)


@pytest.mark.parametrize(("decoding", "count"), [("nearest", 3), ("sample", None)])
def test_picked_rows_download_as_exactly_what_was_heard(service, pocket, decoding, count):
    result = service.restore(Order(CLIP, decoding=decoding, num_codebooks=count))
    assert si_sdr(pocket.codec.decode(codes_of(result))[0].numpy(), heard(result, RESTORED)[0]) > 50


@pytest.mark.parametrize("prompted", [False, True])
def test_a_soft_sound_downloads_quantised_again(service, pocket, prompted):
    prompt = service.examples.voice if prompted else None
    result = service.restore(Order(CLIP, decoding="soft", num_codebooks=2, prompt=prompt))
    codes = codes_of(result)
    assert codes.shape[1] == 9
    papers_rule = pocket.model.generate(codes[:, :1])
    restored = pocket.decode(codes[:, :1], decoding="soft", num_codebooks=2, prompt=prompt)[0].numpy()
    assert si_sdr(restored, heard(result, RESTORED)[0]) > 50
    ours, papers = (lsd(pocket.codec.decode(x)[0].numpy(), restored) for x in (codes, papers_rule))
    assert ours < papers
    assert any("example-voice.flac" in note for note in result.notes) == prompted


def test_a_token_file_says_what_was_set_aside(service):
    three = RELEASED / "tokens" / "speech.gir"
    result = service.restore(Order(three))
    assert result.model == "pocket"
    assert "holds 3 codebooks: 1 kept, and 2 set aside" in result.notes[0]
    assert result.labels[FULL] == "All 3 codebooks"
    assert all(cell for row in result.table().rows for cell in row)
    assert result.verdict.metrics == ["lsd"]

    result = service.restore(Order(three, keep=3, decoding="soft", num_codebooks=4))
    assert "no original to compare with" in result.notes[0]
    assert result.verdict.sentence == "No verdict: there is nothing to score it against, so judge by ear."
    assert "Lower “Codebooks to keep”" in refusal(service, three, keep=4)


def test_doing_nothing_is_said_in_a_whole_sentence(service, tmp_path):
    result = service.restore(Order(CLIP, keep=9))
    assert result.verdict.sentence == "No change: with 9 codebooks kept, this model has none left to predict."
    result = service.restore(Order(CLIP, keep=8, num_codebooks=8))
    assert result.verdict.sentence == "No change: the settings ask for no more than the 8 codebooks kept."
    assert codes_of(result).shape[1] == 8
    soundfile.write(tmp_path / "silence.wav", np.zeros(4000), 8000)
    assert service.restore(Order(tmp_path / "silence.wav")).verdict.sentence == "No verdict: the input is silent."


def test_a_refusal_names_a_control_and_no_path(service, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    codes = np.ones((2, 1, 40), int)
    np.save("bare.npy", codes[0])
    np.save("batch.npy", codes)
    np.savez("two.npz", first=codes, second=codes)
    for name in ("empty.wav", "empty.npy"):
        Path(name).touch()
        assert refusal(service, name).startswith(f"{name} is empty")
    assert "“Model”" in refusal(service, "bare.npy")
    assert "“Axes”" in refusal(service, "batch.npy", model="pocket")
    assert "“Item”" in refusal(service, "batch.npy", model="pocket", axes="bkt", item=2)
    assert "“Entry”" in refusal(service, "two.npz", model="pocket")
    assert "“Codebooks to end with”" in refusal(service, CLIP, num_codebooks=20)
    assert "“Codebooks to keep”" in refusal(service, CLIP, keep=10)
    assert "too short" in refusal(service, CLIP, prompt=CLIP)


@pytest.mark.parametrize(
    ("seconds", "channels", "message"),
    [
        (30.4, 1, "lasts 30.4 s, and the demo takes at most 30 s."),
        (30.001, 2, "lasts 30.1 s"),
        (100, 1, "lasts more than 60 s"),
        (11, 6, "at most 10 s of 6 channels"),
    ],
)
def test_a_long_input_is_told_its_length(service, tmp_path, seconds, channels, message):
    soundfile.write(tmp_path / "long.wav", np.zeros((round(seconds * 1000), channels)), 1000)
    assert message in refusal(service, tmp_path / "long.wav")


def test_a_cut_file_is_not_a_silent_success(service, speech, tmp_path):
    soundfile.write(tmp_path / "cut.wav", speech[:32_000], 16_000)
    (tmp_path / "cut.wav").write_bytes((tmp_path / "cut.wav").read_bytes()[:20_000])
    (warning,) = service.restore(Order(tmp_path / "cut.wav")).warnings
    assert warning.startswith("cut.wav")


@pytest.mark.parametrize(
    ("changes", "start", "end"),
    [
        ({"distill_mos": 1, "zimtohrli": 1, "lsd": 5}, "Better", "is cleaner and closer to the original."),
        ({"zimtohrli": -1, "speaker_similarity": 0.01}, "Worse", "is further from the original."),
        ({"distill_mos": 1, "speaker_similarity": -0.1}, "Mixed", "is cleaner, but less like the speaker."),
        ({"distill_mos": 0.05, "lsd": -5}, "About the same", "no worse than the plain one."),
        ({"lsd": -1, "si_sdr": -1}, "Better: by its spectrum alone", "closer to the original."),
        ({"lsd": 1}, "Worse: by its spectrum alone", "further from the original."),
    ],
)
def test_the_verdict_follows_the_judges(changes, start, end):
    sentence = word_scores({PLAIN: dict.fromkeys(changes, 0.0), RESTORED: changes}, "the original").sentence
    assert sentence.startswith(start)
    assert sentence.endswith(end)


def test_make_demo_writes_its_files(tmp_path):
    assert "restored.wav" in write_demo(tmp_path)
    assert len({soundfile.info(tmp_path / f"{name}.wav").frames for name in ("full", "plain", "restored")}) == 1
    assert (tmp_path / "spectrograms.png").read_bytes().startswith(b"\x89PNG")


def test_the_space_pins_what_the_demo_needs_at_the_tested_versions():
    def names(lines):
        return {re.match(r"[\w-]+", line)[0].lower() for line in lines}

    pins = (ROOT / "spaces_demo" / "requirements.txt").read_text().splitlines()[1:]
    assert set(pins) <= set((ROOT / "constraints.txt").read_text().splitlines())
    setup = (ROOT / "setup.py").read_text()
    for listed in (r"install_requires=\[(.*?)\]", r'"demo": \[(.*?)\]'):
        assert names(re.findall(r'"(.+?)"', re.search(listed, setup, re.DOTALL)[1])) <= names(pins)
