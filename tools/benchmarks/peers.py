"""Playing Mimi's codes on one CPU thread: ours beside transformers, `moshi` and `rustymimi`, and a server's streams."""

import argparse
import os
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from safetensors.torch import save_file
from torch import Tensor

from gir_hf.core.devices import has_fast_bf16
from gir_hf.inference.resynthesizer import Resynthesizer
from tools.benchmarks.measuring import CPU, SPEECH, Work, in_turns, print_header, print_row, use_threads

DTYPES = ("fp32", "bf16", "int8") if has_fast_bf16(CPU) else ("fp32", "int8")
FRAMES_A_TURN = 6  # whole steps, at the default look-ahead
MOSHI_NAMES = {"in_projs.0.weight": "in_proj_weight", "out_projs.0": "out_proj"}  # as rustymimi knows them
# For the profile: words in the names of torch's operators.
PARTS = {
    "Large matrices": ("_linear_pointwise", "linear_dynamic"),
    "Small ones": ("addmm", "convolution"),
    "Attention": ("attention",),
}


def _open(model: str) -> dict[str, Resynthesizer]:
    print(f"{use_threads(1)}\n")
    exact = Resynthesizer.from_pretrained(model, device="cpu", dtype="fp32")
    return {dtype: Resynthesizer(exact.model, exact.codec, device="cpu", dtype=dtype) for dtype in DTYPES}


def _random_codes(gir: Resynthesizer, keep: int, frames: int) -> Tensor:
    return torch.randint(gir.codec.codebooks.size, (1, keep, frames), generator=torch.Generator().manual_seed(0))


def _kyutais(keep: int) -> tuple[Any, Any]:
    """`moshi`'s Mimi and `rustymimi`'s. Time does not depend on the weights, so theirs are random."""
    os.environ.update(NO_TORCH_COMPILE="1", RAYON_NUM_THREADS="1")
    import rustymimi
    from moshi.models.loaders import get_mimi

    moshi = get_mimi(None, num_codebooks=keep)
    weights = {name: tensor.contiguous() for name, tensor in moshi.state_dict().items()}
    for old, new in MOSHI_NAMES.items():
        weights = {name.replace(old, new): tensor for name, tensor in weights.items()}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "mimi.safetensors")
        save_file(weights, path)
        return moshi, rustymimi.Tokenizer(str(path), num_codebooks=keep)


def _frame_by_frame(push: Callable[[Tensor], object], codes: Tensor) -> Work:
    return lambda: [push(frame) for frame in codes.split(1, dim=2)]


def _compare(task: str, systems: dict[str, Work], frames: int, repeats: int) -> None:
    """The first system is the one to beat."""
    in_turns(systems, 1)  # warms up
    took = in_turns(systems, repeats)
    for name, time in took.items():
        print_row([task, name, 1000 * time / frames, next(iter(took.values())) / time])


@torch.no_grad()
def peers(options: argparse.Namespace) -> None:
    """A whole clip, and then streams, which grow older with each turn."""
    ours = _open("mimi")
    codec = ours["fp32"].codec
    moshi, rusty = _kyutais(options.keep)
    clip = _random_codes(ours["fp32"], options.keep, round(options.seconds * codec.frame_rate))
    print_header("Task", "Decoder", "ms a frame", "Times as fast")
    whole = {"transformers": codec.network.decode, "moshi": moshi.decode}
    whole |= {f"ours, {dtype}": gir.decode for dtype, gir in ours.items()}
    systems: dict[str, Work] = {name: partial(decode, clip) for name, decode in whole.items()}
    _compare(f"{options.seconds:g} s, whole", systems, clip.shape[2], options.repeats)

    live = {"rustymimi": lambda frame: rusty.decode_step(frame.numpy().astype(np.uint32)), "moshi": moshi.decode}
    live |= {f"ours, {dtype}": gir.stream().push for dtype, gir in ours.items()}
    systems = {name: _frame_by_frame(push, clip[..., :FRAMES_A_TURN]) for name, push in live.items()}
    with moshi.streaming(1):
        _compare("a frame at a time", systems, FRAMES_A_TURN, 3 * options.repeats)


@torch.no_grad()
def streams(options: argparse.Namespace) -> None:
    """Streams of different ages, each with a voice of its own, stepped one by one and together."""
    ours = _open(options.model)
    sample = ours["fp32"].prepare_prompt(SPEECH).codes
    voices = [ours["fp32"].prepare_prompt(sample.roll(index, dims=2)) for index in range(options.streams)]
    print_header("Streams", "Stepped", "ms a frame", "Times as fast")

    def compare(gir: Resynthesizer, keep: int) -> None:
        opened = [gir.stream(prompt=voice) for voice in voices]
        for index, stream in enumerate(opened):
            stream.push(_random_codes(gir, keep, 1 + index * FRAMES_A_TURN))
        codes = _random_codes(gir, keep, FRAMES_A_TURN)
        systems = {
            "one by one": _frame_by_frame(lambda frame: [stream.push(frame) for stream in opened], codes),
            "together": _frame_by_frame(lambda frame: gir.push_streams(dict.fromkeys(opened, frame)), codes),
        }
        task = f"{len(opened)}, from {keep} codebooks, {gir.dtype}"
        _compare(task, systems, len(opened) * FRAMES_A_TURN, options.repeats)

    for keep in options.keep:
        for gir in ours.values():
            compare(gir, keep)


def _shares(times: dict[str, float]) -> list[float]:
    parts = [sum(time for key, time in times.items() if any(word in key for word in words)) for words in PARTS.values()]
    shares = [part / sum(times.values()) for part in parts]
    return [*shares, 1 - sum(shares)]


@torch.no_grad()
def profile(options: argparse.Namespace) -> None:
    """Where the time of one frame in the codec's decoder goes, alone and among other streams."""
    rows = []
    for dtype, gir in _open("mimi").items():
        codec = gir.codec
        latent = codec.codebooks.latent(_random_codes(gir, 1, 1))
        for count in (1, options.streams):
            decoders = [codec.decoder(step=1) for _ in range(count)]
            step = partial(codec.push_together, decoders, [latent] * count)
            in_turns({"warming up": step}, 3)
            took = in_turns({"step": step}, options.repeats)["step"]
            with torch.profiler.profile() as profiler:
                in_turns({"step": step}, options.repeats)
            shares = _shares({event.key: event.self_cpu_time_total for event in profiler.key_averages()})
            rows.append([dtype, count, 1000 * took / count, *(f"{share:.0%}" for share in shares)])
    print_header("Precision", "Streams", "ms a frame", *PARTS, "The rest")
    for row in rows:
        print_row(row)
