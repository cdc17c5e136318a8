"""Against the real descript-audio-codec package, with narrow random weights."""

import os
import pickle

import numpy as np
import pytest
import soundfile
import tiny
import torch

from gir_hf import Codec, GIRError, Resynthesizer
from gir_hf.tokens.files import read_tokens

try:
    import dac
    from audiotools import AudioSignal
except (ImportError, OSError) as error:  # OSError: a CUDA torchaudio beside a CPU torch
    if os.environ.get("CI"):
        raise
    pytest.skip(f"run scripts/install_peers.py ({error})", allow_module_level=True)

pytestmark = pytest.mark.filterwarnings("ignore")


def original(strides=(2, 4, 8, 8), rate=44_100):
    torch.manual_seed(0)
    sizes = {"encoder_dim": 2, "decoder_dim": 32, "encoder_rates": list(strides), "decoder_rates": list(strides[::-1])}
    model = dac.DAC(**sizes, sample_rate=rate).eval().requires_grad_(False)
    for name, parameter in model.named_parameters():
        if name.endswith("weight_g"):
            parameter *= 1 + 0.5 * torch.rand_like(parameter)
    return model


def sound(channels, seconds, rate=44_100):
    return 0.05 * torch.randn(1, channels, int(seconds * rate), generator=torch.Generator().manual_seed(1))


def checkpoint(model, folder):
    codec = Codec.wrap(model)
    Resynthesizer(tiny.lively("gir", codec.codebooks), codec).save_pretrained(folder)
    return folder


@pytest.mark.parametrize(("strides", "rate"), [((2, 4, 8, 8), 44_100), ((2, 4, 5, 8), 24_000), ((2, 4, 5, 8), 16_000)])
def test_converted_weights_give_the_same_codes_and_audio(strides, rate, tmp_path):
    model = original(strides, rate)
    model.save(str(tmp_path / "weights.pth"), package=False)
    waveform = sound(1, 1)[..., : 30 * model.hop_length]
    latent, codes, *_ = model.encode(waveform)
    audio = model.decode(latent)[:, 0]
    for codec in (Codec.from_pretrained(tmp_path / "weights.pth"), Codec.wrap(model)):
        assert codec.sampling_rate == rate
        assert torch.equal(codec.encode(waveform[:, 0]), codes)
        torch.testing.assert_close(codec.decode(codes)[:, : audio.shape[1]], audio, atol=1e-5, rtol=0)


def test_a_weights_file_that_holds_code_is_refused(tmp_path):
    (tmp_path / "weights.pth").write_bytes(pickle.dumps({"state_dict": os.getcwd}))
    with pytest.raises(GIRError, match="never opened"):
        Codec.from_pretrained(tmp_path / "weights.pth")


@pytest.mark.slow
@pytest.mark.parametrize("channels", [1, 2])
@pytest.mark.parametrize("window", [None, 1.0])
def test_we_read_its_files_and_it_reads_ours(channels, window, gir, tmp_path):
    model = original()
    folder = checkpoint(model, tmp_path / "model")
    theirs = model.compress(AudioSignal(sound(channels, 1.7, 32_000), 32_000), win_duration=window)
    theirs.codes = theirs.codes[:, :2]
    theirs.save("coarse.dac")
    tokens = read_tokens(tmp_path / "coarse.dac")
    assert np.array_equal(tokens.codes, theirs.codes)
    assert (tokens.origin.sampling_rate, tokens.origin.length) == (32_000, 54_400)
    assert tokens.origin.loudness == pytest.approx(theirs.input_db.item())
    assert tokens.is_timeline == (window is None)

    gir("restore", "coarse.dac", "-o", "full.dac", "--model", folder)
    ours, restorer = dac.DACFile.load("full.dac"), Resynthesizer.from_pretrained(folder)
    alone = [
        restorer.model.generate(chunk, decoding="nearest") for chunk in theirs.codes.split(theirs.chunk_length, dim=2)
    ]
    assert torch.equal(ours.codes, torch.cat(alone, dim=2))
    assert model.decompress(ours).audio_data.shape == (1, channels, 54_400)

    assert "DAC" in gir("restore", "coarse.dac", "-o", "x.wav", "--model", "pocket", code=1).err
    assert "gir tokenize AUDIO -o CORPUS --codec descript" in gir("restore", "coarse.dac", "-o", "x.wav", code=1).err


@pytest.mark.slow
@pytest.mark.parametrize("window", [None, 1.0])
def test_we_play_its_files_as_it_does(window, gir, tmp_path):
    model = original()
    model.compress(AudioSignal(sound(1, 1.7), 44_100), win_duration=window).save("in.dac")
    gir("restore", "in.dac", "-o", "out.wav", "--model", checkpoint(model, tmp_path / "model"))
    theirs, ours = model.decompress("in.dac").audio_data[0, 0].numpy(), soundfile.read("out.wav")[0]
    assert ours.shape == theirs.shape
    gain = ours @ theirs / (theirs @ theirs)
    assert gain == pytest.approx(1, abs=0.02)
    assert np.abs(ours - gain * theirs).mean() < 0.01 * theirs.std()


@pytest.mark.parametrize("samples", [320 * 75, 320 * 75 - 3])
def test_it_plays_what_we_encode_even_where_its_decoder_falls_short(samples, gir):
    model = original((2, 4, 5, 8), 24_000)
    model.save("weights.pth", package=False)
    soundfile.write("in.wav", sound(2, 1)[0, :, :samples].T, 24_000, "FLOAT")
    gir("encode", "in.wav", "-o", "ours.dac", "--codec", "./weights.pth")
    ours, theirs = dac.DACFile.load("ours.dac"), model.compress(AudioSignal(sound(2, 1)[..., :samples], 24_000))
    assert ours.input_db.item() == pytest.approx(theirs.input_db.item(), abs=0.2)
    assert model.decompress(ours).audio_data.shape == (1, 2, samples)
