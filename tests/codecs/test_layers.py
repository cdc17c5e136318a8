"""Our layers, and their gradients, against the modules of torch and transformers."""

import copy
import random

import pytest
import tiny
import tiny_codecs
import torch
from tiny_codecs import error
from torch import nn
from torch.nn import functional as F

from gir_hf import Codec
from gir_hf.codecs import dac_layers, layers, mimi
from gir_hf.codecs.spectra import SpectralConvolution
from gir_hf.core import devices, products


def with_gradient(function, signal):
    signal = signal.clone().requires_grad_()
    output = function(signal)
    direction = torch.randn(output.shape, generator=torch.Generator().manual_seed(0))
    return output, torch.autograd.grad(output, signal, direction)[0]


def assert_same(ours, theirs, signal):
    """With and without gradients, which take different kernels."""
    expected = with_gradient(theirs, signal)
    with torch.inference_mode():  # first, so that what it caches must serve gradients too
        assert error(ours(signal), expected[0]) < 1e-5
    assert max(map(error, with_gradient(ours, signal), expected)) < 2e-5


def channels_first(layer):
    return lambda signal: layer(signal.mT, [{}]).mT


@pytest.mark.parametrize("seed", range(12))
def test_convolutions_of_any_shape_equal_torchs(seed, monkeypatch):
    monkeypatch.setattr(layers, "LARGE_MATRIX", seed % 2 * 10**6)
    torch.manual_seed(seed)
    pick = random.Random(seed).randint
    inputs, outputs, taps, stride, dilation = pick(1, 5), pick(1, 5), pick(1, 7), pick(1, 5), pick(1, 9)
    signal = torch.randn(pick(1, 3), inputs, pick(60, 400))
    options = {"padding": pick(0, 30), "dilation": dilation, "bias": seed % 3 > 0}

    strided = nn.Conv1d(inputs, outputs, taps, stride, **options).requires_grad_(False)
    assert_same(channels_first(layers.convolution(strided, torch.float32)), strided, signal)
    dilated = nn.Conv1d(inputs, outputs, taps, **options).requires_grad_(False)
    assert_same(channels_first(SpectralConvolution(dilated, 2 * pick(6, 12))), dilated, signal)
    transposed = nn.ConvTranspose1d(inputs, outputs, 2 * stride, stride, stride, bias=options["bias"])
    transposed.requires_grad_(False)
    assert_same(channels_first(layers.transposed_convolution(transposed, torch.float32)), transposed, signal)


@pytest.mark.parametrize("strides", [(2, 4, 8, 8), (2, 4, 5, 8), (3,)])
@pytest.mark.parametrize(("frames", "has_avx512"), [(1, False), (30, False), (30, True)])
def test_dac_by_spectra_and_in_pieces_equals_transformers(strides, frames, has_avx512, monkeypatch):
    monkeypatch.setattr(products, "_has_avx512", lambda: has_avx512)
    monkeypatch.setattr(dac_layers, "SPECTRAL_BLOCKS", {range(4, 8): 24, range(8, 99): 12})
    monkeypatch.setattr(dac_layers, "STEPS_PER_PIECE", 10 * strides[-1] ** 2 // 2)
    network = tiny.dac(strides).requires_grad_(False)
    for name, alpha in network.named_parameters():
        if name.endswith("alpha"):
            alpha.normal_(std=2)[:, 0] = 0
    fast = dac_layers.FastDac()
    latent = torch.randn(2, network.config.hidden_size, frames)
    assert_same(lambda z: fast.decode(network.decoder, z), lambda z: network.decoder(z)[:, 0], latent)
    waveform = 0.02 * torch.randn(2, frames * network.config.hop_length)
    assert_same(lambda w: fast.encode(network.encoder, w), lambda w: network.encoder(w[:, None]), waveform)


@pytest.mark.parametrize("has_avx512", [False, True])
@pytest.mark.parametrize("frames", [2, 9])  # two clips to a piece, and several pieces to a clip
def test_mimis_decoder_and_its_gradient_equal_transformers(frames, has_avx512, monkeypatch):
    monkeypatch.setattr(products, "_has_avx512", lambda: has_avx512)
    monkeypatch.setattr(mimi, "SAMPLES_PER_OUTER_PIECE", 4 * 1920)
    codec = Codec.wrap(tiny.mimi())
    latent = torch.randn(3, codec.codebooks.latent_size, frames)
    assert_same(codec.decode_latent, lambda z: codec.network.decoder(z).audio_values[:, 0], latent)


@pytest.mark.parametrize(("dtype", "most"), [(torch.float16, 1e-3), (torch.bfloat16, 0.05)])
def test_a_rounded_dac_never_rounds_its_spectra(dtype, most, monkeypatch):
    monkeypatch.setattr(dac_layers, "SPECTRAL_BLOCKS", {range(99): 24})
    codec = Codec.wrap(tiny.dac())
    codec.decoder_dtype = dtype
    codes = tiny.codes(count=2, frames=3, size=1024)
    assert error(codec.decode(codes), tiny_codecs.own_sound(codec.network, codes)) < most


@torch.no_grad()
def test_dac_follows_new_weights_and_a_copy():
    codec = Codec.wrap(tiny.dac())
    codes = tiny.codes(count=2, frames=3, size=1024)
    before = codec.decode(codes)
    for weight in codec.network.decoder.parameters():
        weight.mul_(1.1)
    expected = tiny_codecs.own_sound(codec.network, codes)
    assert error(before, expected) > 0.01
    assert max(error(same.decode(codes), expected) for same in (codec, copy.deepcopy(codec))) < 1e-5


@pytest.mark.parametrize("build", [lambda: tiny.dac((2, 4, 5, 8)), tiny.encodec, tiny_codecs.xcodec, tiny.mimi])
def test_no_convolution_on_an_apple_gpu_is_too_long(build, monkeypatch):
    codec = Codec.wrap(build())
    waveform = 0.3 * torch.randn(1, 70_000, generator=torch.Generator().manual_seed(0))
    codes = codec.encode(waveform)
    latent = codec.codebooks.latent(codes)
    expected = with_gradient(codec.decode_latent, latent)

    def refusing(convolve):
        def run(signal, *arguments):
            output = convolve(signal, *arguments)
            assert max(*signal.shape, *output.shape) <= 65_536
            return output

        return run

    for name in ("conv1d", "conv_transpose1d", "conv2d"):
        monkeypatch.setattr(F, name, refusing(getattr(F, name)))
    for module in (layers, dac_layers):
        monkeypatch.setattr(module, "runs_on_cpu", lambda hidden: False)
    apple = torch.device("mps")
    monkeypatch.setattr(
        "gir_hf.codecs.base.fit_convolutions_to", lambda _, net: devices.fit_convolutions_to(apple, net)
    )
    moved = copy.deepcopy(codec.to("cpu"))
    assert (moved.encode(waveform) == codes).float().mean() > 0.99
    assert max(map(error, with_gradient(moved.decode_latent, latent), expected)) < 2e-5
