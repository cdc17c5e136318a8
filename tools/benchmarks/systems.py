"""What the speed benchmark times: the paper's loop, our paths, the codec, Vocos, and a large matrix product."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor, nn
from transformers import DacConfig, DacModel, MimiConfig, MimiModel

from gir_hf.codecs.base import Codec
from gir_hf.inference.resynthesizer import Resynthesizer
from gir_hf.models.auto import GIRConfig, GIRForCodecResynthesis, load_model
from gir_hf.models.precision import frozen_linear

PAPER, VOCOS_FRAME_RATE, MATRIX_SIZE = "paper", 75, 4096
Work = Callable[[float], Callable[[], object]]  # seconds of audio -> something to time
# Time does not depend on the weights, so these codecs are built at their published size and never downloaded.
RANDOM_CODECS: dict[str | None, Callable[[], nn.Module]] = {
    "descript/dac_44khz": lambda: DacModel(DacConfig(sampling_rate=44_100)),
    "kyutai/mimi": lambda: MimiModel(MimiConfig()),
}


def papers_loop(model: GIRForCodecResynthesis, first: Tensor) -> Tensor:
    """The stock backbone in fp32, one 128-frame window at a time with no overlap, on the newest prefix only."""
    windows = []
    for codes in first.split(128, dim=2):
        for index in range(1, model.codebooks.count):
            hidden = model.deberta(inputs_embeds=model.aggregator(model._embed(codes))[:, :, -1]).last_hidden_state
            codes = torch.cat([codes, model.objective.nearest(model.codebooks, index, model.head(hidden))[:, None]], 1)
        windows.append(codes)
    return torch.cat(windows, dim=2)


def _vocos(device: torch.device) -> Work:
    """The published EnCodec model's size, with random weights."""
    from vocos.heads import ISTFTHead
    from vocos.models import VocosBackbone

    backbone = VocosBackbone(128, 384, 1152, 8, adanorm_num_embeddings=4).to(device).eval()
    head, bandwidth = ISTFTHead(384, 1280, 320, padding="same").to(device), torch.tensor([0], device=device)

    def work(seconds: float) -> Callable[[], object]:
        features = torch.randn(1, 128, round(seconds * VOCOS_FRAME_RATE), device=device)
        return lambda: head(backbone(features, bandwidth_id=bandwidth))

    return work


@cache
def _open(name: str, device: torch.device) -> Resynthesizer:
    model = GIRForCodecResynthesis(GIRConfig()) if name == PAPER else load_model(name)
    if model.config.codec not in RANDOM_CODECS:
        return Resynthesizer.from_pretrained(name, device=device)
    codec = Codec.wrap(RANDOM_CODECS[model.config.codec]())
    codec.codebooks = model.codebooks
    return Resynthesizer(model, codec, device=device)


def prepare(name: str, system: str, device: torch.device) -> tuple[Work, float]:
    """The work, and the FLOP that its encoder's linear layers need for a second of audio, overlap not counted."""
    if system == "vocos":
        return _vocos(device), 0.0
    gir = _open(name, device)
    model: Any = gir.model
    rate, size = gir.codec.frame_rate, model.codebooks.size

    def on_codes(function: Callable[[Tensor], object]) -> Work:
        return lambda seconds: partial(function, torch.randint(size, (1, 1, round(seconds * rate)), device=device))

    if system in ("codec", "whole"):
        return on_codes(gir.codec.decode if system == "codec" else gir.decode), 0.0
    if system == "default":
        return on_codes(partial(model.complete, **gir._options(gir._plan(1)))), 0.0
    weights = sum(module.weight.numel() for module in model.deberta.modules() if isinstance(module, nn.Linear))
    flop = 2 * weights * rate * (model.codebooks.count - 1)
    if system == "baseline":
        return on_codes(partial(papers_loop, model)), flop
    model.set_precision(system)
    return on_codes(model.generate), flop


def matrix_products(precision: str, device: torch.device) -> list[Callable[[], object]]:
    """One square product of MATRIX_SIZE, by our kernel and by torch's own."""
    linear = nn.Linear(MATRIX_SIZE, MATRIX_SIZE, device=device)
    dtype = torch.bfloat16 if precision == "bf16" else torch.float32
    kernels = [frozen_linear(linear, precision)]
    if precision != "int8":
        kernels.append(linear.to(dtype))
    return [partial(kernel, torch.randn(MATRIX_SIZE, MATRIX_SIZE, device=device, dtype=dtype)) for kernel in kernels]
