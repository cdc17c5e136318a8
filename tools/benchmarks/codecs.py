"""Mimi and DAC beside transformers' own modules: how fast, and how close."""

import argparse
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import soundfile
import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch.utils.flop_counter import FlopCounterMode
from transformers import DacConfig, DacModel
from transformers.initialization import no_init_weights

from gir_hf import Codec
from gir_hf.audio import resample
from gir_hf.core.devices import as_dtype
from gir_hf.core.products import Product
from tools.benchmarks.measuring import SPEECH, Work, in_turns, print_header, print_row, use_threads

COUNTED_FRAMES = 9  # they also prepare the weights, so they are more than a stream's short step
MATRIX_SIZE = 1024


@torch.no_grad()
def random_dac() -> DacModel:
    """DAC at 44.1 kHz. Its random weights keep a signal's size from layer to layer, so that errors show."""
    torch.manual_seed(0)
    with no_init_weights():
        network = DacModel(DacConfig(sampling_rate=44_100)).eval()
    for name, module in network.named_modules():
        if isinstance(module, nn.Conv1d | nn.ConvTranspose1d):
            taps = 2 if module.transposed else module.kernel_size[0]
            gain = 0.3 if name.endswith(("conv2", "out_proj")) else 1  # these add to a sum, or end a stack
            module.weight.normal_(std=gain / math.sqrt(module.in_channels * taps))
            module.get_parameter("bias").normal_(std=0.01)
        elif isinstance(module, nn.Embedding):
            module.weight.normal_(std=0.3)
    return network


def _matrix_rate() -> float:
    """Operations a second in a large fp32 product, by the faster of torch's usual kernel and our choice."""
    matrix = torch.randn(MATRIX_SIZE, MATRIX_SIZE)
    kernels = [partial(F.linear, matrix, matrix), partial(Product(matrix, None, torch.float32), matrix)]
    return 2 * MATRIX_SIZE**3 / min(in_turns(dict(enumerate(kernels)), 5).values())


def _operations(work: Work) -> int:
    with FlopCounterMode(display=False) as counter:
        work()
    return counter.get_total_flops()


def _noise(sound: Tensor, stock: Any) -> str:
    expected = stock.audio_values.flatten(1)
    return f"{20 * (expected.norm() / (sound - expected).norm()).log10():.0f} dB"


def _other_codes(codec: Codec, codes: Tensor, stock: Any) -> str:
    """How many frames differ, and for DAC how near the tie was at which each first does."""
    differs = codes[0] != stock.audio_codes[0]
    frames = differs.any(0).nonzero()[:, 0]
    text = f"{len(frames)} of {codes.shape[2]} frames differ"
    if not len(frames) or codec.family != "dac":
        return text
    books = differs[:, frames].int().argmax(0)
    queries = stock.projected_latents[0].unflatten(0, (codes.shape[1], -1))[books, :, frames]
    ours, theirs = (codec.codebooks.vectors[books, chosen[0, books, frames]] for chosen in (codes, stock.audio_codes))
    gaps = F.cosine_similarity(queries, theirs) - F.cosine_similarity(queries, ours)
    return f"{text}, by at most {gaps.abs().max():.0e} in cosine"


def _compare(
    label: list[object],
    systems: dict[str, Callable[[Tensor], Any]],
    given: Tensor,
    frames: int,
    closeness: Callable[[Tensor, Any], str],
    repeats: int,
) -> None:
    """The first system is transformers'."""
    start = given[..., : COUNTED_FRAMES * given.shape[-1] // frames]
    stock, *ours = systems
    least_time = _operations(partial(systems[stock], start)) / COUNTED_FRAMES * frames / _matrix_rate()
    for name in ours:
        systems[name](start)  # prepares the weights
    results = {}

    def turn(name: str) -> None:
        results[name] = systems[name](given)

    took = in_turns({name: partial(turn, name) for name in systems}, repeats)
    for name, time in took.items():
        close = "" if name == stock else closeness(results[name], results[stock])
        print_row([*label, name, time, took[stock] / time, f"{least_time / time:.0%}", close])


@torch.no_grad()
def codecs(options: argparse.Namespace) -> None:
    """The share of the matrix rate counts transformers' products, so a route that needs fewer can pass 100%."""
    print(f"{use_threads(options.threads)} Large matrices multiply at {_matrix_rate() / 1e9:.0f} GFLOP/s.\n")
    print_header("Codec", "Sound (s)", "Task", "System", "Time (s)", "Times as fast", "Of the matrix rate", "Closeness")
    for name in options.codecs:
        codec = Codec.wrap(random_dac()) if name == "dac" else Codec.from_pretrained(name)
        for seconds in options.seconds:
            _time_codec(name, codec, seconds, options)


def _time_codec(name: str, codec: Codec, seconds: float, options: argparse.Namespace) -> None:
    network, count = codec.network, codec.default_codebooks
    frames = max(COUNTED_FRAMES, round(seconds * codec.frame_rate))
    recording, rate = soundfile.read(SPEECH, dtype="float32")
    speech = resample(recording[None], rate, codec.sampling_rate)
    waveform = torch.from_numpy(np.resize(speech, (1, frames * codec.hop)))
    codes = codec.encode(waveform[:, : speech.shape[1]])
    if "encode" in options.tasks:
        depth = {"n_quantizers" if codec.family == "dac" else "num_quantizers": count}
        encoders = {"transformers": lambda sound: network.encode(sound[:, None], **depth), "ours": codec.encode}
        _compare([name, seconds, "encode"], encoders, waveform, frames, partial(_other_codes, codec), options.repeats)
    if "decode" in options.tasks:
        decoders: dict[str, Callable[[Tensor], Any]] = {"transformers": lambda given: network.decode(audio_codes=given)}
        for dtype in options.dtypes:
            rounded = Codec.wrap(network)
            rounded.decoder_dtype = as_dtype(dtype)  # also where that is slow, to show its noise
            if dtype != "int8" or codec.has_int8_decoder:
                decoders[f"ours, {dtype}"] = rounded.decode
        repeated = codes[..., torch.arange(frames) % codes.shape[2]]
        _compare([name, seconds, "decode"], decoders, repeated, frames, _noise, options.repeats)
