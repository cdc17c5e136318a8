"""One contract for every adapter, on narrow random models with the real strides."""

from functools import partial

import numpy as np
import pytest
import scipy.signal
import soundfile
import tiny
import tiny_codecs
import torch
from tiny_codecs import own_codes, own_latent, own_sound, skip_without
from transformers import EncodecConfig, EncodecModel, MimiModel

from gir_hf import Codebooks, Codec, GIRError, Resynthesizer
from gir_hf.codecs.contract import check_adapter


def dilated_mimi():
    """Every setting of the convolutions that the published Mimi leaves at its default."""
    stock = tiny.mimi()
    stock.config.update({"num_residual_layers": 2, "use_conv_shortcut": True, "pad_mode": "replicate"})
    network = MimiModel(stock.config).eval()
    network.quantizer = stock.quantizer
    return network


def higgs():
    try:
        import torchaudio  # noqa: F401
    except (ImportError, OSError) as error:
        pytest.skip(f"run scripts/install_peers.py ({error})")
    return tiny_codecs.higgs()


NETWORKS = {
    "dac-44khz": tiny.dac,
    "dac-24khz": lambda: tiny.dac((2, 4, 5, 8), 24_000),
    "dac-16khz": lambda: tiny.dac((2, 4, 5, 8), 16_000),
    "mimi": tiny.mimi,
    "encodec": tiny.encodec,
    "encodec-noncausal": lambda: tiny.encodec(causal=False),
    "mimi-dilated": dilated_mimi,
    "xcodec": tiny_codecs.xcodec,
    "higgs": higgs,
    "pocket": lambda: Codec.from_pretrained("pocket").network,
}


@pytest.fixture(scope="module", params=NETWORKS)
def codec(request):
    return Codec.wrap(NETWORKS[request.param]())


def noise(codec, frames=45):
    return 0.3 * torch.randn(2, frames * codec.hop, generator=torch.Generator().manual_seed(0))


def check(codec):
    network = codec.network
    check_adapter(codec, own_encode=partial(own_codes, network), own_decode=partial(own_sound, network))


def test_the_adapter_keeps_the_contract(codec):
    check(codec)
    assert len(codec.encode(noise(codec), num_codebooks=2).unique()) > 10


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (lambda codec: setattr(codec, "context", (1, 1)), "widen `context`"),
        (lambda codec: codec.codebooks.out_bias[0].add_(0.1), "own codes"),
        (lambda codec: codec.codebooks.out_bias[-1].add_(0.1), "own sound"),
        (lambda codec: setattr(codec, "delay", lambda step: 0), "holds back"),
        (lambda codec: setattr(codec, "decode_latent", torch.no_grad()(codec.decode_latent)), "gradients"),
    ],
)
def test_the_contract_finds_a_faulty_adapter(fault, message):
    codec = Codec.from_pretrained("pocket")
    fault(codec)
    with pytest.raises(AssertionError, match=message):
        check(codec)


def test_our_latent_is_the_codecs_own(codec):
    codes = tiny.codes(count=codec.codebooks.count, size=codec.codebooks.size)
    for count in (1, 2, codec.codebooks.count):
        expected = own_latent(codec.network, codes[:, :count])
        torch.testing.assert_close(codec.codebooks.latent(codes[:, :count]), expected)


@pytest.mark.parametrize("name", ["xcodec", "higgs", "encodec", "dac-24khz"])
def test_requantising_follows_the_quantisers_own_rule(name):
    codec = Codec.wrap(NETWORKS[name]())
    latent = codec.codebooks.latent(codec.encode(noise(codec, 12)))
    latent += 0.3 * latent.std() * torch.randn(latent.shape, generator=torch.Generator().manual_seed(0))
    quantizer = codec.network.quantizer
    own = quantizer(latent)[1] if codec.family == "dac" else quantizer.encode(latent).transpose(0, 1)
    assert torch.equal(codec.requantize(latent, own[:, :1], 4), own[:, :4])
    other = (own[:, :2] + 1) % codec.codebooks.size
    assert torch.equal(codec.requantize(latent, other, 4)[:, :2], other)


def test_encode_takes_a_file_an_array_and_another_rate(speech, tmp_path):
    codec = Codec.from_pretrained("pocket")
    clip = speech[20_000:28_000]
    expected = codec.encode(torch.from_numpy(clip)[None], num_codebooks=9)
    soundfile.write(tmp_path / "voice.wav", clip, 16_000, "FLOAT")
    for form in (clip, clip[:, None], torch.from_numpy(clip).double(), tmp_path / "voice.wav"):
        assert torch.equal(codec.encode(form, num_codebooks=9), expected)
    doubled = codec.encode(scipy.signal.resample(clip, 16_000), sampling_rate=32_000)
    assert (doubled[:, 0] == expected[:, 0]).float().mean() > 0.5
    with pytest.raises(GIRError, match="Choose 1 to 9"):
        codec.encode(clip, num_codebooks=32)


def test_encode_checks_a_tensor_as_it_does_any_waveform(speech):
    codec = Codec.from_pretrained("pocket")
    stereo = torch.from_numpy(speech[20_000:24_000]).view(2, -1)
    assert torch.equal(codec.encode(stereo.T), codec.encode(stereo))
    for wrong in (stereo * 32768, stereo * torch.nan):
        with pytest.raises(GIRError):
            codec.encode(wrong)


@pytest.mark.downloads
def test_mimi_is_found_by_its_short_name():
    skip_without("kyutai/mimi")
    assert Codec.from_pretrained("mimi").name == "kyutai/mimi"


def test_encodecs_lstm_leaves_cudnn_only_for_gradients():
    codec = Codec.wrap(tiny.encodec())
    seen = []
    codec.network.decoder.layers[1].lstm.register_forward_pre_hook(lambda *_: seen.append(torch.backends.cudnn.enabled))
    for needs_gradients in (True, False):
        codec.decode_latent(torch.zeros(1, 8, 10, requires_grad=needs_gradients))
    assert seen == [False, True]


def test_output_is_as_long_as_input(codec):
    gir = Resynthesizer(tiny.model("gir-plus", codec.codebooks.first(3)), codec)
    for length in (1, codec.hop - 1, codec.hop + 1, 10_000, 53_760):
        output = gir.resynthesize(np.full(length, 0.1), sampling_rate=codec.sampling_rate)
        assert output.shape == (1, length)
        assert output.isfinite().all()


def test_the_codec_stays_frozen_under_a_training_parent(codec):
    parent = torch.nn.Sequential(codec, Resynthesizer(tiny.model("gir", codec.codebooks.first(2)), codec)).train()
    assert parent.training
    assert not any(module.training for module in codec.modules())
    assert not any(parameter.requires_grad for parameter in codec.parameters())


def test_saved_codebooks_come_back(codec, tmp_path):
    assert codec.codebooks.fingerprint == codec.codebooks.first(2).fingerprint
    codec.codebooks.first(3).save(tmp_path / "geometry")
    codes = tiny.codes(count=3)
    assert torch.equal(Codebooks.load(tmp_path / "geometry").latent(codes), codec.codebooks.latent(codes))


def test_a_sum_of_mimi_codebooks_is_taken_apart_in_the_decoders_space():
    books = Codec.wrap(tiny.mimi()).codebooks
    codes = tiny.codes(count=1, size=2048)
    assert torch.equal(books.quantize(books.latent(codes, start=2), start=2, stop=3), codes)


@pytest.mark.parametrize("name", ["mimi", "encodec", "dac-24khz"])
def test_tokenise_train_and_restore_with_any_codec(name, gir, audio_folder, tmp_path):
    NETWORKS[name]().save_pretrained(tmp_path / "codec")
    gir("tokenize", audio_folder / "speaker0", "-o", "corpus", "--codec", "./codec", "--codebooks", 3)
    schedule = ["--size", "tiny", "--max-steps", 2, "--batch-size", 2, "--crop-frames", 8, "--validation-batches", 1]
    gir("train", "--data", "corpus", "-o", "run", *schedule, "--decoder-share", 0.5, "--calibration-clips", 2)
    gir("encode", audio_folder / "speaker1" / "1.wav", "-o", "coarse.gir", "--codec", "./codec", "--keep", 1)
    assert "1 to 3 codebooks" in gir("restore", "coarse.gir", "-o", "out.wav", "--model", "run", "--codebooks", 3).err
    assert "gir tokenize" in gir("restore", "coarse.gir", "-o", "other.wav", code=1).err


def test_codecs_that_cannot_work_are_refused(tmp_path):
    with pytest.raises(GIRError, match="scale for each chunk"):
        Codec.wrap(EncodecModel(EncodecConfig(num_filters=2, hidden_size=8, normalize=True)))
    tiny.model().save_pretrained(tmp_path)
    with pytest.raises(GIRError, match="not a codec"):
        Codec.from_pretrained(tmp_path)
    first, second = Codec.wrap(tiny.dac()), Codec.wrap(tiny.dac(seed=1))
    with pytest.raises(GIRError, match=f"{first.codebooks.fingerprint}.*{second.codebooks.fingerprint}"):
        Resynthesizer(tiny.model("gir", first.codebooks), second)


@pytest.mark.downloads
@pytest.mark.parametrize("name", ["kyutai/mimi", "descript/dac_44khz", "facebook/encodec_24khz"])
def test_real_weights_agree_with_the_codecs_own_encoder(name, speech):
    skip_without(name)
    codec = Codec.from_pretrained(name)
    waveform = torch.from_numpy(speech[None, 20_000 : 20_000 + 20 * codec.hop])
    codes = own_codes(codec.network, waveform)[:, :8]
    assert (codec.encode(waveform, num_codebooks=8) == codes).float().mean() > 0.99
    sound = own_sound(codec.network, codes)
    torch.testing.assert_close(codec.decode(codes)[:, : sound.shape[1]], sound, atol=1e-4 * sound.abs().max(), rtol=0)
