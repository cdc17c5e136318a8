"""Each kernel for a frozen product, against torch's usual one."""

import pytest
import torch
from tiny_codecs import HAS_INT8, error
from torch.nn import functional as F

from gir_hf.core import products
from gir_hf.core.products import FEW_ROWS, Product

MOST_ERROR = {torch.float32: 1e-6, torch.float16: 1e-3, torch.bfloat16: 0.01, torch.int8: 0.03}


def errors(dtype, rows, gelu=False):
    """Of a quiet stream and of a loud one beside it."""
    torch.manual_seed(0)
    weight, bias = torch.randn(512, 512), torch.randn(512)
    hidden = torch.randn(2, rows, 512) * torch.tensor([1, 100])[:, None, None]
    expected = F.linear(hidden, weight, bias)
    return list(map(error, Product(weight, bias, dtype, gelu=gelu)(hidden), F.gelu(expected) if gelu else expected))


@pytest.mark.parametrize("dtype", MOST_ERROR)
@pytest.mark.parametrize("rows", [1, FEW_ROWS + 1])
@pytest.mark.parametrize("has_avx512", [False, True])
def test_every_kernel_gives_the_usual_product(dtype, rows, has_avx512, monkeypatch):
    monkeypatch.setattr(products, "_has_avx512", lambda: has_avx512)
    assert max(errors(dtype, rows) + errors(dtype, rows, gelu=True)) < MOST_ERROR[dtype]


@pytest.mark.skipif(not HAS_INT8, reason="these kernels need an x86 processor")
@pytest.mark.parametrize("kernel", [products._one_dnn, products._half_weights, products._int8])
def test_this_torch_has_the_kernels_whose_absence_would_go_unnoticed(kernel):
    product = Product(torch.ones(8, 8), None, torch.float32)
    assert product._if_it_works(kernel) is not product.usual


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.int8])
@pytest.mark.parametrize("rows", [1, FEW_ROWS + 1])
def test_a_torch_without_the_private_kernels_is_exact(dtype, rows, monkeypatch):
    monkeypatch.setattr(products, "_has_avx512", lambda: True)
    for namespace in ("mkldnn", "onednn", "quantized"):
        monkeypatch.setattr(torch.ops, namespace, object())
    assert max(errors(dtype, rows)) == 0


def test_gradients_and_autocast_take_the_usual_product():
    weight = torch.randn(512, 512)
    linear = Product(weight, None, torch.float32)
    hidden = torch.randn(2, 512, requires_grad=True)
    (gradient,) = torch.autograd.grad(linear(hidden).sum(), hidden)
    torch.testing.assert_close(gradient[0], weight.sum(0), atol=1e-3, rtol=0)
    with torch.autocast("cpu", torch.bfloat16):
        assert torch.equal(linear(hidden.detach()), F.linear(hidden, weight))
