"""What the speed benchmark times: the paper's loop, our paths, the codec, Vocos, and a large product."""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import torch
from torch import Tensor, nn
from transformers import DacConfig, DacModel, MimiConfig, MimiModel

from gir_hf.codecs.base import Codec
from gir_hf.core.locations import BUNDLED
from gir_hf.inference.request import Request
from gir_hf.inference.resynthesizer import Resynthesizer
from gir_hf.models.auto import GIRConfig, GIRForCodecResynthesis, load_model
from gir_hf.models.base import ResynthesisModel
from gir_hf.models.kernels import frozen_linear

PAPER = "paper"
PAPERS_WINDOW = 128
VOCOS_FRAME_RATE = 75
MATRIX_SIZE = 4096

Work = Callable[[float], Callable[[], object]]  # seconds of audio -> something to time

# Time does not depend on the weights, so these are built at their published size, not downloaded.
RANDOM_CODECS: dict[str | None, Callable[[], nn.Module]] = {
    "descript/dac_44khz": lambda: DacModel(DacConfig(sampling_rate=44_100)),
    "kyutai/mimi": lambda: MimiModel(MimiConfig()),
}


class System(NamedTuple):
    """Something to time, and the FLOP that its encoder's linear layers need for a second of audio."""

    work: Work
    flop: float = 0.0  # without the overlap of windows


def papers_loop(model: ResynthesisModel, first: Tensor) -> Tensor:
    """The stock backbone in fp32, one window at a time with no overlap, on the newest prefix only."""
    windows = []
    for codes in first.split(PAPERS_WINDOW, dim=2):
        mask = torch.ones_like(codes[:, 0], dtype=torch.bool)
        completion = model.complete_windows(codes, mask, num_codebooks=model.codebooks.count, decoding="nearest")
        windows.append(torch.cat([codes, completion.codes], dim=1))
    return torch.cat(windows, dim=2)


def _vocos(device: torch.device) -> Work:
    """The published EnCodec model's size, with random weights."""
    from vocos.heads import ISTFTHead
    from vocos.models import VocosBackbone

    backbone = VocosBackbone(128, 384, 1152, 8, adanorm_num_embeddings=4).to(device).eval()
    head = ISTFTHead(384, 1280, 320, padding="same").to(device)
    bandwidth = torch.tensor([0], device=device)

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


def prepare(name: str, system: str, device: torch.device) -> System:
    """One system of `speed --systems`, for the model of this name, from one codebook."""
    if system == "vocos":
        return System(_vocos(device))
    gir = _open(name, device)
    model = gir.model

    def on_codes(function: Callable[[Tensor], object]) -> Work:
        def work(seconds: float) -> Callable[[], object]:
            shape = (1, 1, round(seconds * gir.codec.frame_rate))
            return partial(function, torch.randint(model.codebooks.size, shape, device=device))

        return work

    if system == "codec":
        return System(on_codes(gir.codec.decode))
    if system == "whole":
        return System(on_codes(gir.decode))
    if system == "prompted":  # the first call fits the prompt, and the timed ones reuse that
        voice = gir.prepare_prompt(BUNDLED / "samples" / "speech.flac")
        return System(on_codes(partial(gir.decode, prompt=voice)))
    if system == "default":
        return System(on_codes(gir.prepare(1, Request()).complete))
    linears = [module for module in model.deberta.modules() if isinstance(module, nn.Linear)]
    num_weights = sum(linear.weight.numel() for linear in linears)
    flop = 2 * num_weights * gir.codec.frame_rate * (model.codebooks.count - 1)
    if system == "baseline":
        return System(on_codes(partial(papers_loop, model)), flop)
    return System(on_codes(partial(model.complete, precision=system)), flop)


def matrix_products(precision: str, device: torch.device) -> list[Callable[[], object]]:
    """One square product of MATRIX_SIZE, by our kernel and by torch's own."""
    linear = nn.Linear(MATRIX_SIZE, MATRIX_SIZE, device=device)
    dtype = torch.bfloat16 if precision == "bf16" else torch.float32
    kernels = [frozen_linear(linear, precision)]
    if precision != "int8":
        kernels.append(linear.to(dtype))
    square = torch.randn(MATRIX_SIZE, MATRIX_SIZE, device=device, dtype=dtype)
    return [partial(kernel, square) for kernel in kernels]
