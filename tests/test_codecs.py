"""One contract for every adapter, on narrow random models with the real strides."""

import numpy as np
import pytest
import tiny
import torch
from transformers import EncodecConfig, EncodecModel

from gir_hf import Codebooks, Codec, GIRError, Resynthesizer
from gir_hf.core.windows import run_whole

NETWORKS = {
    "dac-44khz": tiny.dac,
    "dac-24khz": lambda: tiny.dac((2, 4, 5, 8), 24_000),
    "dac-16khz": lambda: tiny.dac((2, 4, 5, 8), 16_000),
    "mimi": tiny.mimi,
    "encodec": tiny.encodec,
    "encodec-noncausal": lambda: tiny.encodec(causal=False),
    "pocket": lambda: Codec.from_pretrained("pocket").network,
}


@pytest.fixture(scope="module", params=NETWORKS)
def codec(request):
    return Codec.wrap(NETWORKS[request.param]())


def noise(codec, frames=45):
    return 0.3 * torch.randn(2, frames * codec.hop, generator=torch.Generator().manual_seed(0))


def own_codes(codec, waveform):
    network, kind = codec.network, codec.network.config.model_type
    if kind == "gir_pocket_codec":
        return network.quantizer(network.analyse(waveform).mT)[1]
    if kind == "encodec":
        return network.encode(waveform[:, None], bandwidth=24.0).audio_codes[0]
    return network.encode(waveform[:, None]).audio_codes


def own_latent(codec, codes):
    quantizer, kind = codec.network.quantizer, codec.network.config.model_type
    if kind in ("dac", "gir_pocket_codec"):
        return quantizer.from_codes(codes)[0]
    return quantizer.decode(codes.transpose(0, 1) if kind == "encodec" else codes)


def test_our_nearest_is_the_quantisers_choice(codec):
    ours = codec.encode(noise(codec), num_codebooks=codec.codebooks.count)
    assert torch.equal(ours, own_codes(codec, noise(codec)))
    assert len(ours[:, :2].unique()) > 10


def test_our_latent_is_the_codecs_own(codec):
    codes = tiny.codes(count=codec.codebooks.count, size=codec.codebooks.size)
    for count in (1, 2, codec.codebooks.count):
        torch.testing.assert_close(codec.codebooks.latent(codes[:, :count]), own_latent(codec, codes[:, :count]))


def test_our_decode_is_the_codecs_own(codec):
    codes, kind = tiny.codes(count=4, size=codec.codebooks.size), codec.network.config.model_type
    if kind == "gir_pocket_codec":
        own = codec.network.synthesise(own_latent(codec, codes).mT)
    else:
        arguments = (
            {"audio_codes": codes[None], "audio_scales": [None]} if kind == "encodec" else {"audio_codes": codes}
        )
        own = codec.network.decode(**arguments).audio_values.flatten(1)
    torch.testing.assert_close(codec.decode(codes)[:, : own.shape[1]], own, atol=1e-5 * own.abs().max(), rtol=0)


@pytest.mark.parametrize("step", [7, 16])
def test_chunked_equals_whole(codec, step):
    waveform = noise(codec)
    codes = codec.encode_frames(waveform, 4)
    assert torch.equal(run_whole(codec.encoder(4, step=step), waveform.split(5000, dim=1)), codes)
    latent = codec.codebooks.latent(tiny.codes(frames=45, size=codec.codebooks.size))
    whole, chunked = codec.decode_latent(latent), run_whole(codec.decoder(step=step), latent.split(3, dim=2))
    torch.testing.assert_close(chunked, whole, atol=2e-5 * whole.abs().max(), rtol=0)


@pytest.mark.parametrize("step", [1, 3, 9])
def test_the_stated_delay_is_what_the_decoder_holds_back(codec, step):
    decoder, latent = codec.decoder(step=step), torch.zeros(1, codec.codebooks.latent_size, step)
    samples = sum(piece.shape[1] for _ in range(15) for piece in decoder.push(latent))
    assert 15 * step - samples // codec.hop == codec.delay(step)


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


def test_a_saved_codec_and_its_geometry_come_back(codec, tmp_path):
    codec.save_pretrained(tmp_path / "codec")
    loaded = Codec.from_pretrained(tmp_path / "codec")
    assert loaded.codebooks.fingerprint == codec.codebooks.fingerprint == codec.codebooks.first(2).fingerprint
    assert torch.equal(loaded.encode(noise(codec, 9)), codec.encode(noise(codec, 9)))
    codec.codebooks.first(3).save(tmp_path / "geometry")
    codes = tiny.codes(count=3)
    assert torch.equal(Codebooks.load(tmp_path / "geometry").latent(codes), codec.codebooks.latent(codes))


def test_a_sum_of_mimi_codebooks_is_taken_apart_in_the_decoders_space():
    books, codes = Codec.wrap(tiny.mimi()).codebooks, tiny.codes(count=1, size=2048)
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
    try:
        codec = Codec.from_pretrained(name)
    except GIRError:
        pytest.skip(f"{name} is not in the cache; with GIR_TEST_DOWNLOADS=1 it is downloaded")
    waveform = torch.from_numpy(speech[None, 20_000 : 20_000 + 30 * codec.hop])
    assert (codec.encode(waveform, num_codebooks=8) == own_codes(codec, waveform)[:, :8]).float().mean() > 0.99
