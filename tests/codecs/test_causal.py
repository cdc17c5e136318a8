"""Mimi's short steps, alone and together, against transformers' own decoder."""

import copy

import pytest
import tiny
import torch
from tiny_codecs import HAS_INT8, error, own_sound

from gir_hf import Codec
from gir_hf.core.windows import run_whole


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


@pytest.mark.skipif(not HAS_INT8, reason="int8 needs an x86 processor")
def test_int8_changes_the_decoder_a_little_and_the_encoder_not_at_all(tmp_path):
    tiny.mimi().save_pretrained(tmp_path)
    exact = Codec.from_pretrained(tmp_path)
    rounded = Codec.from_pretrained(tmp_path, dtype="int8")
    waveform = 0.3 * torch.randn(1, 10 * exact.hop, generator=torch.Generator().manual_seed(0))
    codes = exact.encode(waveform)
    assert torch.equal(rounded.encode(waveform), codes)
    assert 0 < error(rounded.decode(codes), exact.decode(codes)) < 0.05


@torch.no_grad()
@pytest.mark.parametrize(("dtype", "most"), [("bf16", 0.05), ("int8", 0.01)])
def test_a_rounded_stream_sounds_as_it_does_alone(dtype, most, monkeypatch):
    monkeypatch.setattr("gir_hf.codecs.base.has_fast_bf16", lambda device: True)
    exact = Codec.wrap(tiny.mimi())
    codec = exact.decoding_in(dtype)
    codes = tiny.codes(batch=10, count=2, frames=2, size=2048)  # together, they are more than a few rows
    latents = codec.codebooks.latent(codes).split(1)
    together = torch.cat(codec.push_together([codec.decoder(step=1) for _ in latents], latents)[0], dim=1)
    noise = error(together, exact.decode(codes[:1]))
    assert 1e-5 < noise < most
    assert error(together, run_whole(codec.decoder(step=1), latents[:1])) < noise / 3


@pytest.mark.parametrize("is_fast", [False, True])
def test_bf16_reaches_the_decoder_only_by_name_and_where_it_is_fast(is_fast, monkeypatch):
    monkeypatch.setattr("gir_hf.codecs.base.has_fast_bf16", lambda device: is_fast)
    codec = Codec.wrap(tiny.dac())
    assert codec.decoding_in("bf16").decoder_dtype == (torch.bfloat16 if is_fast else torch.float32)
    assert all(codec.decoding_in(dtype) is codec for dtype in ("auto", "fp32", "int8"))
    assert codec.decoder_dtype == torch.float32
