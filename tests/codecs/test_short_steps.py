"""Packed products against the usual ones."""

import copy

import pytest
import tiny
import torch
from torch import nn

from gir_hf import Codec
from gir_hf.codecs.short_steps import MOST_ROWS, PackedLinear, with_packed_linears
from gir_hf.core.windows import run_whole


@pytest.fixture
def layers():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(24, 40), nn.LayerNorm(40), nn.Linear(40, 7, bias=False))


@pytest.mark.parametrize("rows", [1, 6, MOST_ROWS, MOST_ROWS + 1])
@torch.no_grad()
def test_a_twin_computes_the_same_and_leaves_the_module_alone(layers, rows):
    twin = with_packed_linears(layers)
    hidden = torch.randn(1, 24, rows).mT
    torch.testing.assert_close(twin(hidden), layers(hidden))
    assert isinstance(twin[0], PackedLinear)
    assert (twin[0].packed is not None) == (rows <= MOST_ROWS and torch.backends.mkldnn.is_available())
    assert type(layers[0]) is nn.Linear
    assert twin[1].weight is layers[1].weight


def test_gradients_and_autocast_pass_through_a_twin(layers):
    twin = with_packed_linears(layers)
    hidden = torch.randn(2, 24, requires_grad=True)
    torch.testing.assert_close(*(torch.autograd.grad(module(hidden).sum(), hidden) for module in (twin, layers)))
    with torch.no_grad(), torch.autocast("cpu", torch.bfloat16):
        torch.testing.assert_close(twin(hidden.detach()), layers(hidden.detach()))


@torch.no_grad()
def test_mimis_short_steps_follow_new_weights_and_a_copy():
    codec = Codec.wrap(tiny.mimi())
    latent = codec.codebooks.latent(tiny.codes(count=2, size=codec.codebooks.size))
    before = run_whole(codec.decoder(step=2), [latent])
    for weight in codec.network.decoder.parameters():
        weight.mul_(1.1)
    after = run_whole(copy.deepcopy(codec).decoder(step=2), [latent])
    assert not torch.allclose(before, after)
    torch.testing.assert_close(run_whole(codec.decoder(step=2), [latent]), after)
    torch.testing.assert_close(after, codec.decode_latent(latent), atol=1e-4 * after.abs().max(), rtol=0)
