"""DAC's encoder and decoder in our layers, which a CPU runs faster than transformers' modules."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from gir_hf.codecs.layers import (
    Layer,
    Memory,
    chain,
    convolution,
    in_short_pieces,
    new_memories,
    residual,
    snake,
    transposed_convolution,
)
from gir_hf.codecs.spectra import SpectralConvolution
from gir_hf.core.caching import TensorCache
from gir_hf.core.devices import true_fp32
from gir_hf.core.products import runs_on_cpu

KERNEL_REACH = 3  # steps on each side of a kernel of 7
UNITS_REACH = KERNEL_REACH * (1 + 3 + 9)  # of a block's three dilated units
# The block of steps for a kernel's spectra, by its channels. They take 5 times its memory at 24, and 2.4 times at 12.
SPECTRAL_BLOCKS = {range(64, 512): 24, range(512, 1025): 12}
NUM_OUTER_BLOCKS = 2  # next to the waveform. They share their pieces, since what passes between them is the largest.
STEPS_PER_PIECE = 4096  # where the steps are shortest


def _reach(strides: Sequence[int]) -> float:
    """How far blocks of these strides see on each side, in their longest steps. The longest come first."""
    reach = 0.0
    steps_per_frame = 1
    for stride in strides:
        reach += (1 + UNITS_REACH / stride) / steps_per_frame
        steps_per_frame *= stride
    return reach + KERNEL_REACH / steps_per_frame


def decoder_context(upsampling_ratios: Sequence[int]) -> int:
    """How many frames DAC's decoder sees on each side."""
    return math.ceil(KERNEL_REACH + _reach(upsampling_ratios))


def _unit(module: Any, dtype: torch.dtype) -> Layer:
    block = next((size for widths, size in SPECTRAL_BLOCKS.items() if module.conv1.in_channels in widths), None)
    is_fp32 = dtype != torch.bfloat16  # as spectra must be, since rounded ones would be noisy
    dilated = SpectralConvolution(module.conv1, block) if block and is_fp32 else convolution(module.conv1, dtype)
    layers = chain(snake(module.snake1.alpha), dilated, snake(module.snake2.alpha), convolution(module.conv2, dtype))
    return residual(layers, chain())


def _units(block: Any, dtype: torch.dtype) -> Layer:
    return chain(*(_unit(unit, dtype) for unit in (block.res_unit1, block.res_unit2, block.res_unit3)))


def _upsampling(module: nn.ConvTranspose1d, dtype: torch.dtype) -> Layer:
    untrimmed = transposed_convolution(module, dtype)
    start = int(module.padding[0])
    stop = module.output_padding[0] - start

    def run(hidden: Tensor, memories: Sequence[Memory]) -> Tensor:
        output = untrimmed(F.pad(hidden, (0, 0, 1, 1)), memories)
        return output[:, start : output.shape[1] + stop]

    return run


def _in_pieces(blocks: Sequence[Layer], strides: Sequence[int], *, encodes: bool) -> list[Layer]:
    """Blocks that run in short pieces. They come, and go, in the decoder's order."""
    outer = max(0, len(blocks) - NUM_OUTER_BLOCKS)
    groups = [slice(index, index + 1) for index in range(outer)] + [slice(outer, len(blocks))]
    layers = []
    for group in groups:
        hop = math.prod(strides[group])
        layer = chain(*blocks[group][:: -1 if encodes else 1])
        takes, gives = (hop, 1) if encodes else (1, hop)
        margin = math.ceil(_reach(strides[group]))
        layers.append(in_short_pieces(layer, math.ceil(STEPS_PER_PIECE / hop), margin=margin, takes=takes, gives=gives))
    return layers


def _encoder(module: Any, dtype: torch.dtype) -> Layer:
    blocks = [chain(_units(b, dtype), snake(b.snake1.alpha), convolution(b.conv1, dtype)) for b in module.block]
    blocks[0] = chain(convolution(module.conv1, dtype), blocks[0])
    strides = [block.conv1.stride[0] for block in module.block]
    layers = _in_pieces(blocks[::-1], strides[::-1], encodes=True)[::-1]
    return chain(*layers, snake(module.snake1.alpha), convolution(module.conv2, dtype))


def _decoder(module: Any, dtype: torch.dtype) -> Layer:
    blocks = [chain(snake(b.snake1.alpha), _upsampling(b.conv_t1, dtype), _units(b, dtype)) for b in module.block]
    to_waveform = convolution(module.conv2, torch.float32)  # bf16 would leave the samples 8 bits
    blocks[-1] = chain(blocks[-1], snake(module.snake1.alpha), to_waveform, lambda hidden, _: module.tanh(hidden))
    strides = [block.conv_t1.stride[0] for block in module.block]
    return chain(convolution(module.conv1, dtype), *_in_pieces(blocks, strides, encodes=False))


class FastDac:
    """Runs DAC's modules by our layers on a CPU. A GPU and an exported graph keep their own convolutions."""

    def __init__(self) -> None:
        self._layers = TensorCache[Layer]()

    def _run(self, convert: Callable[[Any, torch.dtype], Layer], module: nn.Module, signal: Tensor) -> Tensor:
        """(batch, channels, steps) -> (batch, other channels, other steps), in the precision of the autocast."""
        if not runs_on_cpu(signal):
            return module(signal)
        dtype = torch.get_autocast_dtype("cpu") if torch.is_autocast_enabled("cpu") else torch.float32
        with true_fp32(signal.device):
            with torch.inference_mode(False):  # the layers are kept, and may later be used for gradients
                layers = self._layers.get((convert, dtype), module.parameters(), lambda: convert(module, dtype))
            return layers(signal.float().mT, new_memories(signal)).float().mT

    def encode(self, encoder: nn.Module, waveform: Tensor) -> Tensor:
        """(batch, samples) -> (batch, latent, frames)."""
        return self._run(_encoder, encoder, waveform[:, None])

    def decode(self, decoder: nn.Module, latent: Tensor) -> Tensor:
        """(batch, latent, frames) -> (batch, samples)."""
        return self._run(_decoder, decoder, latent)[:, 0]
