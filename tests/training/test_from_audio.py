"""Training on audio as it is, and stopping at the best weights: what learning a voice is made of."""

from pathlib import Path

import numpy as np
import pytest
import soundfile
import tiny
import torch
from training_runs import QUICK, quick_training, record, stop_at_step, two_processes, weights

from gir_hf import load_model
from gir_hf.data.corpus import CodeRows, Corpus
from gir_hf.data.format import as_table
from gir_hf.data.opening import open_corpus
from gir_hf.training import starting
from gir_hf.training.loop import Loop
from gir_hf.training.recordings import hold_out

BRIEFLY = [*QUICK, "--max-steps", 2, "--calibration-clips", 0]


@pytest.fixture
def talk(gir, speech):
    soundfile.write("talk.wav", np.resize(speech, 24 * 16_000), 16_000)
    return "talk.wav"


def test_one_recording_teaches_a_voice_whose_card_asks_for_consent(gir, talk, pocket, monkeypatch):
    model = tiny.with_refiner(pocket.codec.codebooks.first(3), tiny.codes(count=3, size=1024))
    model.config.codec = "pocket"
    model.save_pretrained("first")
    command = ["train", "--init", "first", "--data", talk, "-o", "voice", *BRIEFLY]
    stop_at_step(monkeypatch, 1)
    assert "19 s to learn from, and 5 s held out" in gir(*command, code=1).err
    printed = gir(*command).err
    assert "Resuming voice from step 1" in printed
    assert "Tokenising" not in printed
    (corpus,) = Path("voice/tokenised").iterdir()
    stored = open_corpus(str(corpus)).clips("train").read(0)
    np.testing.assert_array_equal(stored, pocket.codec.encode(soundfile.read(talk, dtype="float32")[0])[0])
    assert record("voice")["history"][-1]["validation_loss"] is not None
    assert "only with that person's consent" in Path("voice/README.md").read_text()
    assert "that person's consent" in gir("publish", "voice", "me/voice", "--show-card").out

    gir("train", "--init", "first", "--data", corpus, "-o", "other", *BRIEFLY)
    assert "that person's consent" not in Path("other/README.md").read_text()


def test_a_model_treats_loudness_as_most_of_its_corpora_did(gir, corpus, audio_folder, talk):
    gir("tokenize", audio_folder / "speaker0", "-o", "loud", "--normalize", "--codebooks", 3)

    def train(output, *arguments):
        warns = "--normalize" in gir("train", "-o", output, *BRIEFLY, "--max-steps", 1, *arguments).err
        return load_model(output).config.normalized_audio, warns

    assert train("plain", "--data", corpus) == (False, False)
    assert train("mixed", "--data", corpus, "loud:2") == (True, True)
    assert train("changed", "--data", corpus, "--init", "mixed") == (False, True)
    assert train("kept", "--data", talk, "--init", "mixed") == (True, False)
    assert open_corpus(str(next(Path("kept/tokenised").iterdir()))).record["options"]["normalize"]


def test_too_little_sound_or_no_codec_is_refused_before_any_work(gir, talk, speech, monkeypatch):
    assert "Name one with --codec" in gir("train", "--data", talk, "-o", "run", code=1).err
    monkeypatch.setattr(starting, "load_model", None)
    Path("few").mkdir()
    soundfile.write("few/a.wav", np.concatenate([speech[16_000:64_000], np.zeros(60 * 16_000)]), 16_000)
    Path("few/b.wav").write_text("not audio")
    printed = gir("train", "--init", "mimi", "--data", "few", "-o", "run", code=1).err
    assert "too little to learn from: 3 s of sound in few" in printed
    assert "b.wav" in printed
    assert not Path("run").exists()


@pytest.mark.parametrize("lengths", [[250], [100, 100, 51], [7] * 40, [5000, 30, 9000], [100_000]])
def test_every_frame_is_on_exactly_one_side(lengths):
    frames = np.split(np.arange(sum(lengths)), np.cumsum(lengths)[:-1])
    table = as_table({"id": str(number), "codes": np.divmod(row, 1000)} for number, row in enumerate(frames))
    corpus = hold_out(Corpus("x", None, {"frame_rate": 12.5}, {"train": CodeRows(table, 2)}), seed=0)
    train, held = (
        np.concatenate([[1000, 1] @ rows.read(index).astype(int) for index in range(len(rows))])
        for rows in (corpus.clips("train"), corpus.clips("validation"))
    )
    assert sorted([*train, *held]) == list(range(sum(lengths)))
    assert 0 <= np.clip(sum(lengths) / 10, 62.5, 7500) - len(held) < 25


@pytest.mark.parametrize(("losses", "best", "last"), [([5, 4, 3, 3.5, 3.2, 1], 4, 8), ([1, 2, 2, 0], 0, 4)])
def test_patience_ends_with_the_best_weights_however_the_run_is_broken(losses, best, last, gir, corpus, monkeypatch):
    train = quick_training(gir, corpus, usual_steps=20)
    digests = {}

    def validate(loop):
        digests[loop.state.step] = loop.model.digest()
        return -1.0 if loop.state.step % 2 else float(losses[loop.state.step // 2])  # an odd step's must not count

    monkeypatch.setattr(Loop, "validate", validate)
    patient = ["--patience", 2, "--keep-last", 1]
    assert f"Finished after {last} steps. The loss on held-out audio had" in train("unbroken", *patient).err
    assert load_model("unbroken").digest() == digests[best] != digests[last]
    for step in (1, 3, last):
        stop_at_step(monkeypatch, step)
        train("run", *patient, code=1)
    assert "save_steps was 2" in train("run", "--save-steps", 3, code=1).err
    train("run")
    torch.testing.assert_close(weights("run"), weights("unbroken"), atol=0, rtol=0)
    assert train("run", steps=99).err.endswith("is finished already.\n")


@pytest.mark.slow
def test_two_processes_tokenise_and_stop_as_one_does(gir, talk):
    options = ["--data", talk, "--codec", "pocket", "--codebooks", 2, *BRIEFLY, "--patience", 1, "--save-steps", 1]
    gir("train", *options, "-o", "one")
    two_processes("train.py", *options, "-o", "two")
    one, two = ([entry["validation_loss"] for entry in record(run)["history"]] for run in ("one", "two"))
    assert two == pytest.approx(one, abs=1e-3)
    assert record("two")["best_step"] == record("one")["best_step"]


def test_a_file_that_is_passed_over_is_named_once(gir, talk):
    Path("in").mkdir()
    Path(talk).rename("in/talk.wav")
    Path("in/notes.pdf").touch()
    assert gir("train", "--codec", "pocket", "--data", "in", "-o", "run", *BRIEFLY).err.count("notes.pdf") == 1
