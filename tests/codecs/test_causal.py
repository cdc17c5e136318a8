"""Mimi's short steps, alone and together, against transformers' own decoder."""

import copy

import pytest
import tiny
import torch
from tiny_codecs import own_sound
from torch.nn import functional as F

from gir_hf import Codec
from gir_hf.codecs.products import HAS_FBGEMM, MOST_ROWS, FrozenLinear
from gir_hf.core.windows import run_whole


def error(actual, expected):
    return ((actual - expected).norm() / expected.norm()).item()


@pytest.mark.parametrize(("dtype", "most"), [(torch.float32, 1e-6), (torch.float16, 1e-3), (torch.int8, 0.03)])
@pytest.mark.parametrize("rows", [1, MOST_ROWS + 1])
def test_a_quiet_stream_beside_a_loud_one_gets_the_usual_product(dtype, most, rows):
    torch.manual_seed(0)
    weight, bias = torch.randn(512, 512), torch.randn(512)
    hidden = torch.randn(2, rows, 512) * torch.tensor([1, 1000])[:, None, None]
    outputs = FrozenLinear(weight, bias, dtype)(hidden)
    assert max(map(error, outputs, F.linear(hidden, weight, bias))) < most


def test_gradients_and_autocast_take_the_usual_product():
    weight = torch.randn(512, 512)
    linear = FrozenLinear(weight, None, torch.float32)
    hidden = torch.randn(2, 512, requires_grad=True)
    torch.testing.assert_close(
        torch.autograd.grad(linear(hidden).sum(), hidden)[0][0], weight.sum(0), atol=1e-3, rtol=0
    )
    with torch.autocast("cpu", torch.bfloat16):
        assert torch.equal(linear(hidden.detach()), F.linear(hidden, weight))


@torch.no_grad()
def test_short_steps_follow_new_weights_and_a_copy():
    codec = Codec.wrap(tiny.mimi())
    codes = tiny.codes(count=2, frames=50, size=2048)  # long enough to use up the spare room
    latent = codec.codebooks.latent(codes)
    before = run_whole(codec.decoder(step=2), [latent])
    for weight in codec.network.decoder.parameters():
        weight.mul_(1.1)
    expected = own_sound(codec.network, codes)
    assert error(before, expected) > 0.01
    for same in (codec, copy.deepcopy(codec)):
        assert error(run_whole(same.decoder(step=2), [latent]), expected) < 1e-5


@torch.no_grad()
def test_streams_of_different_ages_share_their_steps():
    codec = Codec.wrap(tiny.mimi())
    codes = tiny.codes(batch=3, count=2, frames=12, size=2048)
    latents = codec.codebooks.latent(codes).split(1)
    decoders = [codec.decoder(step=1) for _ in latents]
    ages = [0, 2, 9]  # within the attention's window, and beyond it
    firsts = [decoder.push(latent[..., :age]) for decoder, latent, age in zip(decoders, latents, ages, strict=True)]
    batch_sizes = []
    codec.network.decoder.upsample.register_forward_hook(lambda _, inputs, __: batch_sizes.append(len(inputs[0])))
    rests = codec.push_together(decoders, [latent[..., age:] for latent, age in zip(latents, ages, strict=True)])
    assert batch_sizes == [3] * 3 + [2] * 7 + [1] * 2
    for first, rest, expected in zip(firsts, rests, own_sound(codec.network, codes), strict=True):
        assert error(torch.cat(first + rest, dim=1)[0], expected) < 1e-5


@pytest.mark.skipif(not HAS_FBGEMM, reason="int8 needs an x86 processor")
def test_int8_changes_the_decoder_a_little_and_the_encoder_not_at_all(tmp_path):
    tiny.mimi().save_pretrained(tmp_path)
    exact = Codec.from_pretrained(tmp_path)
    rounded = Codec.from_pretrained(tmp_path, dtype="int8")
    waveform = 0.3 * torch.randn(1, 10 * exact.hop, generator=torch.Generator().manual_seed(0))
    codes = exact.encode(waveform)
    assert torch.equal(rounded.encode(waveform), codes)
    assert 0 < error(rounded.decode(codes), exact.decode(codes)) < 0.05
