"""The demo below its page. test_demo_page.py drives the page, and test_space.py the downloads."""

import io
import json
import math
import os
import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pyloudnorm
import pytest
import soundfile
import soxr
from huggingface_hub import SpaceCard

from gir_hf import GIRError
from gir_hf.core.locations import BUNDLED
from gir_hf.demo.comparison import FULL, ORIGINAL, PLAIN, RESTORED
from gir_hf.demo.order import Order
from gir_hf.demo.result import CODES, MESSAGE
from gir_hf.demo.service import MUSIC, PROMPTED_SPEECH, SPEECH, Service, write_demo
from gir_hf.metrics import Panel, si_sdr
from gir_hf.tokens.files import write_tokens
from gir_hf.tokens.record import Origin, Tokens

ROOT = Path(__file__).parents[2]
RELEASED = ROOT / "tests" / "released"
CLIP = RELEASED / "speech.flac"


@pytest.fixture(scope="module")
def service():
    service = Service(["pocket"], Panel(["lsd"]), device="cpu")
    service.start()
    return service


def restore(service, source, **options):
    return service.restore(Order.of(source=Path(source).absolute(), **options))


def heard(result, sound):
    return soundfile.read(io.BytesIO(result.files[sound][1]))


def download(result, role):
    name, data = result.files[role]
    Path(name).write_bytes(data)
    return Path(name)


def refusal(service, source, **options):
    with pytest.raises(GIRError) as caught:
        restore(service, source, **options)
    message = str(caught.value)
    assert not re.search(r"--[a-z]|\w=|/\w+/", message), "a flag, a keyword or a path"
    return message


def test_the_sounds_have_the_sources_rate_one_loudness_and_telling_names(service, speech, tmp_path):
    stereo = soxr.resample(speech[20_000:36_000], 16_000, 44_100)[:, None] * [1, 0.5]
    soundfile.write(tmp_path / "my talk.wav", stereo, 44_100)
    result = restore(service, tmp_path / "my talk.wav", keep=2)
    sounds = [heard(result, sound) for sound in (ORIGINAL, FULL, PLAIN, RESTORED)]
    assert {(sound.shape, rate) for sound, rate in sounds} == {((44_100, 2), 44_100)}
    assert np.ptp([pyloudnorm.Meter(rate).integrated_loudness(sound) for sound, rate in sounds]) < 0.1
    names = [
        re.sub("^my talk-pocket-keep2-[0-9a-f]{6}-", "", result.files[role][0]) for role in (PLAIN, MESSAGE, CODES)
    ]
    assert names == ["plain.wav", "message.gir", "restored.npy"]
    assert result.comparison.kilobits(PLAIN) == pytest.approx(2 * 2 * 10 * 16_000 / 192 / 1000)


@pytest.mark.parametrize(("decoding", "count"), [("nearest", 3), ("sample", None)])
def test_picked_rows_download_as_exactly_what_was_heard(service, pocket, decoding, count):
    result = restore(service, CLIP, decoding=decoding, num_codebooks=count)
    codes = np.load(io.BytesIO(result.files[CODES][1]))
    assert si_sdr(pocket.codec.decode(codes)[0].numpy(), heard(result, RESTORED)[0]) > 50


@pytest.mark.parametrize("voice", [0, 1])
def test_the_message_is_that_of_gir_encode_and_restores_to_what_was_heard(service, gir, voice):
    result = service.example(SPEECH, voice=voice)
    message = download(result, MESSAGE)
    gir("encode", service.speech, "-o", "own.gir", "--keep", 1, *(["--voice", voice] if voice else []))
    assert message.read_bytes() == Path("own.gir").read_bytes()
    assert f"The message takes {message.stat().st_size:,} bytes." in result.notes
    assert ("1 codebook, and 8 in the 1.0 s that carry the voice" in result.notes[0]) == bool(voice)
    gir("restore", message, "-o", "own.wav")
    assert si_sdr(soundfile.read("own.wav")[0], heard(result, RESTORED)[0]) > 40
    assert si_sdr(heard(restore(service, message), RESTORED)[0], heard(result, RESTORED)[0]) > 40


def test_lost_frames_repeat_the_last_in_plain_and_are_concealed_in_restored(service, pocket):
    result = restore(service, CLIP, keep=2, lost=20)
    codes = result.comparison.sent.codes
    is_lost = result.comparison.job.tokens.codes[0, 0] < 0
    assert (is_lost.sum(), len(is_lost), is_lost[0]) == (10, 50, False)
    assert any(note.startswith("10 of 50 frames were lost") for note in result.notes)
    repeated = codes[:, :, np.maximum.accumulate(np.arange(50) * ~is_lost)]
    assert si_sdr(pocket.codec.decode(repeated)[0].numpy(), heard(result, PLAIN)[0]) > 50
    assert si_sdr(pocket.decode(codes, keep=2 * ~is_lost[None])[0].numpy(), heard(result, RESTORED)[0]) > 50


def test_only_its_own_example_gets_the_examples_voice(service):
    assert "Its voice follows the prompt example-voice.flac." in service.example(PROMPTED_SPEECH).notes
    assert not any("prompt" in note for note in service.example(SPEECH).notes)
    carried = service.example(PROMPTED_SPEECH, voice=1)
    assert carried.comparison.order.prompt is None
    assert carried.warnings == ["The example's voice prompt was not used: “Seconds of voice to carry” takes its place."]
    music = service.example(MUSIC, prompt=service.speech)
    assert music.files == service.example(MUSIC).files
    assert music.warnings == ["“Voice prompt” was not used: this example is music."]
    assert "Its voice follows the prompt speech.flac." in service.example(PROMPTED_SPEECH, prompt=service.speech).notes


def test_a_token_file_says_what_stands_in_for_the_original(service):
    three = RELEASED / "tokens" / "speech.gir"
    result = restore(service, three)
    assert result.model == "pocket"
    assert "The file's 3 codebooks stand in for the original." in result.notes
    assert result.table.title == "Scores against “3 codebooks”"
    assert result.metrics == ["lsd"]

    result = restore(service, three, keep=3, decoding="soft", num_codebooks=4)
    assert any("nothing better to compare with" in note for note in result.notes)
    assert result.verdict == "No verdict: a token file holds no original to compare with, so judge by ear."
    assert "“Codebooks to keep” is 4, more than the 3 that speech.gir has" in refusal(service, three, keep=4)


def test_another_codecs_file_names_the_control_and_auto_finds_its_model(gir, dac_model):
    service = Service([str(dac_model)], Panel(["lsd"]), device="cpu")
    for name in ("pocket", str(dac_model)):
        service.load(name).wait()
    gir("encode", CLIP, "-o", "other.gir", "--model", dac_model)
    message = refusal(service, "other.gir", model="pocket")
    assert message == "other.gir holds the codes of another codec than pocket's. Set “Model” to dac."
    assert restore(service, "other.gir", model="auto").model == "dac"
    assert restore(service, RELEASED / "tokens" / "speech.gir").model == "pocket"
    assert refusal(service, CLIP, model="pocket", prompt=Path("other.gir").absolute()) == (
        "The prompt other.gir holds the codes of another codec than pocket's. "
        "Under “Voice prompt”, give the speaker's audio instead, which suits any model."
    )


@pytest.mark.parametrize("model", ["auto", "pocket", "mimi"])
def test_a_file_that_no_ready_model_fits_is_sent_to_no_other_model(model, tmp_path):
    service = Service([], Panel([]), cache_dir=tmp_path, local_files_only=True)
    for name in service.names:
        service.load(name).wait()
    mimi = json.loads((BUNDLED / "models" / "mimi" / "config.json").read_text())["codec_fingerprint"]
    for fingerprint, cause in ((mimi, "mimi is not available"), ("0" * 16, "no model here fits")):
        tokens = Tokens(np.ones((1, 1, 20), int), Origin(fingerprint))
        write_tokens(tmp_path / "sent.gir", tokens, size=2048, frame_rate=12.5)
        message = refusal(service, tmp_path / "sent.gir", model=model)
        assert cause in message
        assert "ive the audio" in message
        assert "“Model”" not in message
    service.loadings["mimi"].wait()
    assert "set “Model” to pocket" in refusal(service, CLIP, model="mimi")


def test_a_message_is_never_its_own_reference(service, gir):
    for voice in (0, 1):
        gir("encode", service.speech, "-o", "sent.gir", "--keep", 1, "--voice", voice, "--overwrite")
        result = restore(service, "sent.gir", lost=15)
        assert result.heard == [PLAIN, RESTORED]
        assert FULL not in result.files
        assert result.kind == "unknown"


def test_a_setting_that_is_not_used_says_why(service, gir):
    gir("encode", service.voice, "-o", "voiced.gir", "--keep", 2, "--voice", 1)
    gir("encode", service.voice, "-o", "bare.gir", "--keep", 1)
    for source, settings, expected in [
        ("voiced.gir", {"keep": 2}, []),
        ("voiced.gir", {"keep": 4, "voice": 2}, ["keep” .*its voice already.* 2 codebooks", "carry” .*voice already"]),
        ("bare.gir", {"voice": 2}, ["carry” .*bare.gir holds no more than the 1 codebook kept"]),
        (CLIP, {"keep": 8, "voice": 2}, ["carry” .*the 8 codebooks kept hold the voice"]),
        (CLIP, {"keep": 9, "prompt": service.voice}, ["prompt” .*adds nothing to the 9"]),
        ("bare.gir", {"prompt": Path("bare.gir").absolute()}, ["prompt” .*adds nothing to the 1"]),
        (CLIP, {"keep": 7, "num_codebooks": 9}, ["end with” .*choose a “Decoding”"]),
        (CLIP, {"axes": "kt", "item": 0}, ["Axes” .*is audio", "Item” .*is audio"]),
    ]:
        warnings = restore(service, source, **settings).warnings
        assert len(warnings) == len(expected), warnings
        assert all(map(re.search, expected, warnings)), warnings


def test_different_results_download_under_different_names(service):
    others = [{"lost": 15}, {"lost": 30}, {"prompt": service.voice}, {"decoding": "nearest"}, {"num_codebooks": 1}]
    names = [name for settings in [{}, *others] for name, _ in restore(service, CLIP, **settings).files.values()]
    assert len(set(names)) == len(names)


def test_music_goes_to_the_model_for_speech_only_on_request_and_with_a_word(pocket, tmp_path):
    service = Service([], Panel([]))
    service.loadings = dict.fromkeys(service.names, SimpleNamespace(model=pocket, failure=None))
    music, rate = soundfile.read(BUNDLED / "samples" / "music.flac")
    soundfile.write(tmp_path / "song.wav", music[: 3 * rate], rate)
    for model, used, remedy in (("auto", "pocket", "“Model” to mimi"), ("mimi", "mimi", "“Model” to pocket")):
        result = restore(service, tmp_path / "song.wav", model=model)
        (warning,) = result.warnings
        assert result.model == used
        assert warning.startswith("song.wav does not sound like speech")
        assert remedy in warning
    result = restore(service, service.voice)
    assert (result.model, result.warnings) == ("mimi", [])
    assert "mimi knows only speech" in result.notes[-1]


def test_doing_nothing_is_said_in_a_whole_sentence(service, tmp_path):
    verdict = restore(service, CLIP, keep=9).verdict
    assert verdict == "No change: with 9 codebooks kept, this model has none left to predict."
    verdict = restore(service, CLIP, keep=8, num_codebooks=8).verdict
    assert verdict == "No change: the settings ask for no more than the 8 codebooks kept."
    soundfile.write(tmp_path / "silence.wav", np.zeros(4000), 8000)
    assert restore(service, tmp_path / "silence.wav").verdict == "No verdict: the input is silent."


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
    assert "“Codebooks to keep”" in refusal(service, CLIP, keep=1.5)
    assert "“Frames to lose (%)”" in refusal(service, CLIP, lost=100)
    assert "“Item”" in refusal(service, CLIP, item="first")
    assert "Choose from pocket, mimi" in refusal(service, CLIP, model=str(RELEASED / "checkpoint"))
    assert refusal(service, "swept.wav").startswith("swept.wav has expired")
    assert refusal(service, CLIP, prompt=tmp_path / "voice.wav").startswith("voice.wav has expired")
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
    (warning,) = restore(service, tmp_path / "cut.wav").warnings
    assert warning.startswith("cut.wav")


def test_music_is_not_judged_as_speech(service, monkeypatch, tmp_path):
    monkeypatch.setattr(service, "panel", Panel(["lsd", "stoi"]))
    music, rate = soundfile.read(BUNDLED / "samples" / "music.flac")
    soundfile.write(tmp_path / "mine.wav", music[: 3 * rate], rate)
    assert list(restore(service, tmp_path / "mine.wav").scores[PLAIN]) == ["lsd"]
    assert list(restore(service, service.voice).scores[PLAIN]) == ["lsd", "stoi"]


def test_make_demo_plays_pocket_where_mimi_cannot_be_had(tmp_path, monkeypatch):
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path / "empty"))
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
    printed = write_demo(tmp_path)
    assert printed.startswith("Speech, restored by pocket.")
    assert len({soundfile.info(path).frames for path in printed.splitlines()[-3:]}) == 1
    assert next(tmp_path.glob("*.png")).read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
@pytest.mark.downloads
@pytest.mark.skipif(not os.environ.get("GIR_TEST_DOWNLOADS"), reason="GIR_TEST_DOWNLOADS=1 downloads kyutai/mimi")
def test_make_demo_plays_mimi_and_a_strangers_voice_is_not_the_speakers(tmp_path):
    assert write_demo(tmp_path).startswith("Speech, restored by mimi.\nBetter")
    service = Service([])
    service.start(patience=math.inf)
    voice, rate = soundfile.read(service.voice)
    soundfile.write(tmp_path / "stranger.wav", voice, rate * 3 // 5)  # slowed down, a woman's voice is a man's
    result = service.example(SPEECH, prompt=tmp_path / "stranger.wav")
    assert result.kind != "better"
    assert "its voice is not the speaker's" in result.verdict
    assert service.example(PROMPTED_SPEECH, voice=2).kind == "better"  # the page says "Try 2"


def test_the_space_pins_what_the_demo_needs_at_the_tested_versions():
    def names(lines):
        return {re.match(r"[\w-]+", line)[0].lower() for line in lines}

    pins = re.findall(r"^\w.*", (ROOT / "spaces_demo" / "requirements.txt").read_text(), re.MULTILINE)
    assert set(pins) - set((ROOT / "constraints.txt").read_text().splitlines()) == {"torch==2.11.0"}
    assert f"gradio=={SpaceCard.load(ROOT / 'spaces_demo' / 'README.md').data.sdk_version}" in pins
    setup = (ROOT / "setup.py").read_text()
    for listed in (r"install_requires=\[(.*?)\]", r'"demo": \[(.*?)\]'):
        assert names(re.findall(r'"(.+?)"', re.search(listed, setup, re.DOTALL)[1])) - names(pins) <= {"pydantic"}
