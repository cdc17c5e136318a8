"""The pitch network, and the voices that are learned into it."""

from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import soundfile
import tiny
import torch
import yaml
from training_runs import QUICK, SCRIPTS, record, stop_at_step, weights

from gir_hf import Resynthesizer, load_model
from gir_hf.cli import main
from gir_hf.core.codes import MISSING
from gir_hf.data.corpus import Mix
from gir_hf.data.opening import open_corpus
from gir_hf.evaluation.verdict import Verdict
from gir_hf.models.refiner import Example
from gir_hf.models.refining import Draft
from gir_hf.training import presets, sound_check
from gir_hf.training.loop import Loop
from gir_hf.training.phases.base import BatchRequest
from gir_hf.training.phases.pitch import PitchPhase, voice_sample
from gir_hf.training.recordings import hold_out

BRIEFLY = [*QUICK, "--calibration-clips", 0]


@pytest.fixture(scope="module")
def folder(tmp_path_factory, pocket, speech):
    """A model with a refiner, a recording, and the voice that the one has learned from the other."""
    folder = tmp_path_factory.mktemp("voice")
    codes = pocket.codec.encode(speech)
    model = tiny.with_refiner(pocket.codec.codebooks, codes)
    model.config.codec = "pocket"
    model.save_pretrained(folder / "start")
    soundfile.write(folder / "talk.wav", np.resize(speech, 24 * 16_000), 16_000)
    assert main([str(word) for word in learning(folder, folder / "voice")]) == 0
    return folder


def learning(folder, output):
    steps = ["--max-steps", 6, "--save-steps", 3, "--patience", 0]
    return ["train", "--init", folder / "start", "--data", folder / "talk.wav", "-o", output, *BRIEFLY, *steps]


def opened(path):
    return Resynthesizer.from_pretrained(path, device="cpu")


def corpus_of(run):
    return hold_out(open_corpus(str(next((run / "tokenised").iterdir()))), seed=42)


def close(actual, expected):
    torch.testing.assert_close(torch.as_tensor(actual), expected, atol=1e-4 * expected.abs().max(), rtol=0)


@pytest.fixture
def codes():
    codes = tiny.codes(1, 3, 60, size=1024)
    codes[..., 20:22] = MISSING
    return codes


def test_a_new_pitch_network_changes_no_sound(folder, codes):
    gir = opened(folder / "start")
    before = gir.decode(codes[:, :1])
    gir.model.voice.add_pitch()
    close(gir.decode(codes[:, :1]), before)


def test_a_voice_changes_one_codebook_and_prompts_the_deeper_frames(folder, codes):
    start, voice = opened(folder / "start"), opened(folder / "voice")
    own = voice_sample(corpus_of(folder / "voice"))
    other = tiny.codes(1, 9, 120, size=1024, seed=3)
    assert not torch.allclose(voice.decode(codes[:, :1]), start.decode(codes[:, :1]), atol=1e-3)
    close(voice.decode(codes[:, :2]), start.decode(codes[:, :2], prompt=own))
    close(voice.decode(codes), start.decode(codes))  # all the codebooks, with lost frames
    for keep in (1, 2):
        close(voice.decode(codes[:, :keep], prompt=other), start.decode(codes[:, :keep], prompt=other))


@pytest.mark.parametrize("keep", [1, 2])
def test_a_voice_is_the_same_alone_batched_saved_and_however_a_stream_is_cut(folder, codes, keep, tmp_path):
    voice = opened(folder / "voice")
    given = codes[:, :keep]
    whole = voice.decode(given)
    close(voice.decode([given[0], given[0, :, :17]])[0], whole[0])
    voice.save_pretrained(tmp_path)
    close(opened(tmp_path).decode(given), whole)

    def streamed(size):
        stream = voice.stream()
        return torch.cat([*map(stream.push, given.split(size, dim=2)), stream.flush()], dim=1)

    close(streamed(7), streamed(60))


@pytest.mark.slow
@pytest.mark.parametrize("keep", [1, 2])
def test_an_export_speaks_in_the_learned_voice(gir, folder, keep):
    gir("export", folder / "voice", "-o", "voice.onnx", "--keep", keep, "--decoder")
    given = tiny.codes(1, keep, 45, size=1024)
    session = onnxruntime.InferenceSession("voice.onnx")
    (only_input,) = session.get_inputs()
    expected = opened(folder / "voice").decode(given)
    sound = torch.from_numpy(session.run(None, {only_input.name: given.numpy()})[-1])
    torch.testing.assert_close(sound, expected, atol=1e-3 * expected.abs().max(), rtol=0)


def test_a_stopped_run_learns_the_same_voice(gir, folder, monkeypatch):
    stop_at_step(monkeypatch, 2)
    assert "--no-one-voice" in gir(*learning(folder, "again"), code=1).err
    gir(*learning(folder, "again"))
    torch.testing.assert_close(weights("again"), weights(folder / "voice"), atol=0, rtol=0)


def test_each_crop_gets_the_labels_of_its_own_frames(folder):
    corpus = corpus_of(folder / "voice")
    whole = open_corpus(str(next((folder / "voice" / "tokenised").iterdir()))).clips("train")
    stored = zip(whole.read(0).T.tolist(), whole.read(0, column="pitch").T.tolist(), strict=True)
    pairs = {(*codes, *labels) for codes, labels in stored}
    phase = PitchPhase(load_model(folder / "voice"), None, Mix([corpus], [1], 16, 0), None, None)
    for split in ("train", "validation"):
        batch = phase.draw(BatchRequest(split, 0, range(6), None))
        drawn = torch.cat([batch.crops.codes.mT, 32 * batch.labels.flatten(2)], dim=2).long().flatten(0, 1)
        assert set(map(tuple, drawn.tolist())) <= pairs


def test_the_true_pitch_is_used_where_it_is_known_and_the_predicted_elsewhere(folder):
    refiner = load_model(folder / "voice").voice
    torch.manual_seed(0)
    latent = torch.randn(2, 9, refiner.config.latent_size)
    mask = torch.ones(2, 9, dtype=torch.bool)
    labels = torch.randn(2, 9, 4, 3)
    labels[1] = torch.nan
    own, told = (refiner.pitch(latent, mask, mask.long(), given).error for given in (None, labels))
    assert not torch.allclose(own[0], told[0])
    torch.testing.assert_close(own[1], told[1])
    refiner.pitch_loss(Example(Draft(latent, 0 * latent, mask, 1, ~mask), latent), labels, lambda x: x).backward()
    assert all(weight.grad.isfinite().all() for weight in refiner.pitch.parameters())


def test_codes_alone_fine_tune_a_model_that_has_a_pitch_network(gir, folder, corpus):
    command = ["train", "--init", folder / "voice", "--data", corpus, "-o", "run", *BRIEFLY, "--max-steps", 4]
    assert "voice, which stays in it" in gir(*command, "--no-one-voice", code=1).err
    assert "voice, which this run keeps" in gir(*command).err
    assert [entry["phase"] for entry in record("run")["history"]] == ["voice", "pitch"]
    before, after = weights(folder / "voice"), weights("run")
    changed = {name for name in before if not torch.equal(before[name], after[name])}
    assert {"voice.mean.weight", "voice.pitch.correct.weight"} <= changed
    assert not any(name.startswith("voice.pitch.trunk") or not name.startswith("voice.") for name in changed)


@pytest.mark.parametrize(("speakers", "is_one_voice"), [("aa", True), ("ab", False)])
def test_audio_that_names_several_speakers_is_not_one_voice(gir, folder, speech, speakers, is_one_voice):
    Path("talks").mkdir()
    for number in range(2):
        soundfile.write(f"talks/{number}.wav", np.resize(speech, 12 * 16_000), 16_000)
    Path("talks/metadata.csv").write_text("file_name,speaker\n0.wav,{}\n1.wav,{}\n".format(*speakers))
    gir("train", "--init", folder / "start", "--data", "talks", "-o", "run", *BRIEFLY, "--max-steps", 1)
    assert bool(load_model("run").config.own_prompt_frames) == is_one_voice


def test_a_pitch_network_needs_a_finished_refiner(gir, folder, corpus):
    options = ["--data", corpus, *BRIEFLY, "--max-steps", 2]
    assert "Train one with --voice-share 1" in gir("train", *options, "-o", "a", "--pitch-share", 1, code=1).err
    both = ["--init", folder / "start", "--voice-share", 0.5, "--pitch-share", 0.5]
    assert "stage of its own" in gir("train", *options, *both, "-o", "b", code=1).err


def test_the_amount_of_speech_ends_a_run_whatever_its_time_allows(gir, folder, monkeypatch):
    monkeypatch.setattr(presets, "VOICE_STEPS", 8)
    command = ["train", "--init", folder / "start", "--data", folder / "talk.wav", "-o", "run", *BRIEFLY]
    gir(*command, "--max-core-minutes", 60)
    assert record("run")["history"][-1]["step"] == record("run")["settings"]["enough_steps"] < 8
    assert gir(*command, "--max-core-minutes", 99).err.endswith("a new run with a higher --enough-steps.\n")
    gir(*command, "--enough-steps", 9, "-o", "longer")
    assert record("longer")["history"][-1]["step"] == 9


@pytest.mark.parametrize(
    ("losses", "kind", "says_so"), [([2, 1], "worse", True), ([1, 2], "same", True), ([2, 1], "better", False)]
)
def test_a_run_says_when_a_prompt_serves_better(gir, folder, losses, kind, says_so, monkeypatch):
    monkeypatch.setattr(Loop, "validate", lambda loop: float(losses[loop.state.step]))
    monkeypatch.setattr(sound_check, "QUICK_JUDGES", [])
    monkeypatch.setattr(sound_check, "word_verdict", lambda *_: Verdict(kind, kind, {}))
    options = ["--max-steps", 1, "--patience", 1, "--calibration-clips", 1]
    printed = gir(*learning(folder, "run"), *options).err
    has_learned = losses[1] < losses[0]
    assert (f"against its start with a prompt, it is {kind}" in printed) == has_learned
    card = Path("run/README.md").read_text()
    assert ("has learned one person's voice" in card) == has_learned != ("voice, and failed" in card)
    assert "codes that anyone can play" in card
    assert ("A prompt serves this voice better" in printed) == says_so == ("--prompt RECORDING" in printed)


def test_mimis_codes_get_the_recipe_of_the_bundled_model(gir, audio_folder, corpus, monkeypatch):
    preset = presets.PRESETS["speech in Mimi's codes"]
    recipe = yaml.safe_load((SCRIPTS / "configs" / "refined.yaml").read_text())
    for ours, theirs in zip(preset["stages"], recipe["stages"], strict=True):
        merged = {name: value for name, value in (preset | ours).items() if name != "stages"}
        assert merged.items() <= (recipe | theirs).items()

    monkeypatch.setattr(presets.Situation, "is_mimi", True)
    gir("tokenize", audio_folder, "-o", "labelled", "--pitch", "--codebooks", 4)
    for name, data, layers in [("with", "labelled", 5), ("without", corpus, 0)]:
        gir("train", "--data", data, "-o", name, *BRIEFLY, "--max-steps", 3, "--voice-size", 16)
        config = load_model(name).config
        assert (config.voice_size, config.pitch_layers, config.own_prompt_frames) == (16, layers, 0)
        assert "that person's consent" not in Path(name, "README.md").read_text()
