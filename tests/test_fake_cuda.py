"""The way from audio to a published model, on a stand-in for CUDA. test_gpu.py has the tests for a real one."""

from pathlib import Path

import numpy as np
import pytest
import soundfile
import tiny
import torch
from fake_cuda import fake_cuda
from training_runs import quick_training, record, stop_at_step, weights

from gir_hf import Codec, Resynthesizer, load_model
from gir_hf.core.devices import true_fp32
from gir_hf.hub.destination import Destination
from gir_hf.models.recipes import RECIPES

CUDA = ["--device", "cuda"]


@pytest.fixture
def cuda():
    with fake_cuda() as mode:
        yield mode
    assert mode.faults == []
    assert mode.calls_on_gpu


@pytest.fixture
def train(gir, corpus):
    return quick_training(gir, corpus, usual_steps=2)


def test_the_stand_in_refuses_what_cuda_refuses(cuda):
    here, there = torch.ones(3), torch.ones(3).to("cuda")
    assert ((there[torch.tensor([0])] * here[0]).device.type, there.cpu().device.type) == ("cuda", "cpu")
    for mistake in (
        lambda: here + there,
        lambda: here[there.long()],
        lambda: there[1:].numpy(),
        lambda: torch.multinomial(there, 1, generator=torch.Generator()),
    ):
        with pytest.raises(RuntimeError):
            mistake()
    assert len(cuda.faults) == 4
    cuda.faults.clear()


def test_tokenising_gives_the_cpus_corpus(gir, audio_folder):
    arguments = ["tokenize", audio_folder / "speaker0", "--codebooks", 2, "--augment", 1]
    gir(*arguments, "-o", "cpu", "--device", "cpu")
    with fake_cuda() as cuda:
        gir(*arguments, "-o", "gpu", *CUDA)
    assert cuda.calls_on_gpu
    assert Path("gpu/corpus.json").read_text() == Path("cpu/corpus.json").read_text()


@pytest.mark.parametrize("recipe", RECIPES)
def test_every_recipe_trains_and_restores(recipe, train, cuda):
    train("run", "--recipe", recipe, *CUDA, steps=1)
    assert record("run")["hardware"] == "a stand-in"
    assert Resynthesizer.from_pretrained("run", device="cuda").decode([[[1, 2, 3]]]).numpy().shape == (1, 576)


@pytest.mark.slow
def test_every_phase_resumes_pushes_and_is_fine_tuned_with_no_network(train, cuda, monkeypatch):
    pushed = []
    monkeypatch.setattr(Destination, "create", lambda *_: None)
    monkeypatch.setattr(Destination, "upload", lambda self, folder: pushed.append(stored_weights(folder)))
    options = ["--decoder-share", 0.3, "--voice-share", 0.3, "--push-to", "me/model", *CUDA]
    assert "on the GPU" in train("unbroken", *options, "--dry-run", steps=6).out
    assert "on the GPU" in train("unbroken", *options, "--log-steps", 3, steps=6).err
    stop_at_step(monkeypatch, 3)
    train("run", *options, steps=6, code=1)
    train("run", *options, steps=6)
    torch.testing.assert_close(weights("run"), weights("unbroken"), atol=0, rtol=0)
    assert pushed[-1] == stored_weights("run")
    assert "not be judged" not in train("tuned", "--init", "run", "--calibration-clips", 2, *CUDA).err


def stored_weights(folder):
    return Path(folder, "model.safetensors").read_bytes()


@pytest.mark.slow
def test_calibrating_and_restoring(gir, audio_folder, cuda):
    codec = Codec.from_pretrained("pocket")
    Resynthesizer(tiny.lively("gir-plus", codec.codebooks.first(2)), codec).save_pretrained("model")
    gir("calibrate", "model", "--data", audio_folder, "--clips", 4, "--seconds", 0.5, *CUDA)
    assert load_model("model").config.waveform_defaults is not None
    clip = audio_folder / "speaker0" / "4.wav"
    gir("restore", clip, "-o", "cpu.wav", "--device", "cpu")
    gir("restore", clip, "-o", "gpu.wav", *CUDA)
    np.testing.assert_allclose(soundfile.read("gpu.wav")[0], soundfile.read("cpu.wav")[0], atol=1e-3)
    gir("restore", clip, "-o", "sampled.npy", "--decoding", "sample", "--seed", 1, *CUDA)


@pytest.mark.parametrize("network", [tiny.dac, tiny.mimi, tiny.encodec])
def test_each_codec_encodes_decodes_and_streams_with_a_prompt(network, speech, cuda):
    codec = Codec.wrap(network())
    gir = Resynthesizer(tiny.lively("gir-plus", codec.codebooks.first(3)), codec, device="cuda")
    codes = gir.encode(speech[16_000:24_000], sampling_rate=16_000)
    options = {"num_codebooks": 2, "decoding": "soft", "prompt": (speech[16_000:40_000], 16_000)}
    stream = gir.stream(**options)
    streamed = torch.cat([stream.push(codes[:, :1]), stream.flush()], dim=1)
    assert streamed.numpy().shape == gir.decode(codes, keep=1, **options).numpy().shape


def test_exact_arithmetic_changes_no_flag_that_other_threads_read(cuda):
    def flags():
        return torch.backends.cudnn.allow_tf32, torch.backends.cuda.matmul.fp32_precision

    before = flags()
    with torch.autocast("cuda", torch.bfloat16), true_fp32(torch.device("cuda")):
        assert flags() == before
        assert (torch.ones(2, 2, device="cuda") @ torch.ones(2, 2, device="cuda")).dtype == torch.float32
