"""Restoring from one codebook: the paper's loop, our paths, the codec, Vocos, and the matrix-multiply limit."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from transformers import DacConfig, DacModel

from gir_hf.auto import GIRConfig, GIRForCodecResynthesis, load_model
from gir_hf.benchmarks.measuring import in_new_process, median_seconds, peak_megabytes, print_header, print_row
from gir_hf.codecs.base import Codec
from gir_hf.devices import has_fast_bf16, pick_device, pick_dtype, processor_name
from gir_hf.models.precision import frozen_linear
from gir_hf.resynthesizer import Resynthesizer

PAPER, DAC_FRAME_RATE, VOCOS_FRAME_RATE = "paper", 44_100 / 512, 75
SYSTEMS = ("baseline", "fp32", "bf16", "int8", "default", "whole", "codec", "vocos")
Work = Callable[[float], Callable[[], object]]  # seconds of audio -> something to time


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


def _prepare(name: str, system: str, device: torch.device) -> tuple[Work, float]:
    """The work, and the FLOP that its encoder's linear layers need for a second of audio, overlap not counted."""
    if system == "vocos":
        return _vocos(device), 0.0
    gir = None if name == PAPER else Resynthesizer.from_pretrained(name, device=device)
    rate, size = (gir.codec.frame_rate, gir.model.codebooks.size) if gir else (DAC_FRAME_RATE, 1024)

    def on_codes(function: Callable[[Tensor], object]) -> Work:
        return lambda seconds: partial(function, torch.randint(size, (1, 1, round(seconds * rate)), device=device))

    if system == "codec":
        codec = gir.codec if gir else Codec.wrap(DacModel(DacConfig(sampling_rate=44_100))).to(device)
        return on_codes(codec.decode), 0.0
    if gir and system == "whole":
        return on_codes(gir.decode), 0.0
    with device:
        model: Any = load_model(name).to(device) if gir else GIRForCodecResynthesis(GIRConfig()).eval()
    weights = sum(module.weight.numel() for module in model.deberta.modules() if isinstance(module, nn.Linear))
    flop = 2 * weights * rate * (model.codebooks.count - 1)
    if system == "baseline":
        return on_codes(partial(papers_loop, model)), flop
    if gir and system == "default":
        return on_codes(partial(gir.model.complete, **gir._options(gir._plan(1)))), 0.0
    model.set_precision(system)
    return on_codes(model.generate), flop


@torch.no_grad()
def _measure(name: str, system: str, options: Any) -> list[tuple[float, int, float, float] | None]:
    """For each length: seconds, runs, peak megabytes and GFLOP/s, or None where one run would outlast our patience."""
    torch.manual_seed(0)
    device, results = pick_device(options.device), list[tuple[float, int, float, float] | None]()
    work, flop = _prepare(name, system, device)
    median_seconds(work(0.25 if name == PAPER else 10), device, repeats=1, patience=1)
    pace = 0.0
    for seconds in options.seconds:
        if pace * seconds > 5 * options.patience:
            results.append(None)
            continue
        took, runs = median_seconds(work(seconds), device, repeats=options.repeats, patience=options.patience)
        pace = took / seconds
        results.append((took, runs, peak_megabytes(device), flop / pace / 1e9))
    return results


@torch.no_grad()
def matrix_rate(precision: str, device: torch.device) -> float:
    """GFLOP/s on a 4096 x 4096 x 4096 product: the better of torch's own kernel and ours."""
    linear, best = nn.Linear(4096, 4096, device=device), 0.0
    dtype = torch.bfloat16 if precision == "bf16" else torch.float32
    inputs, kernels = torch.randn(4096, 4096, device=device, dtype=dtype), [frozen_linear(linear, precision)]
    if precision != "int8":
        kernels.append(linear.to(dtype))
    for kernel in kernels:
        kernel(inputs)
        best = max(best, 2 * 4096**3 / median_seconds(partial(kernel, inputs), device, repeats=3, patience=5)[0] / 1e9)
    return best


def run(options: Any) -> None:
    began, device = time.perf_counter(), pick_device(options.device)
    lacking = ["bf16"] * (not has_fast_bf16(device)) + ["int8"] * (device.type != "cpu")
    systems = [system for system in SYSTEMS if system in options.systems and system not in lacking]
    limits: dict[str, float] = {
        system: matrix_rate(system, device) for system in ("fp32", "bf16", "int8") if system in systems
    }
    print(f"{processor_name(device)}, {torch.get_num_threads()} threads, torch {torch.__version__}")
    print("Matrix-multiply limit, GFLOP/s:", ", ".join(f"{name} {rate:.0f}" for name, rate in limits.items()))
    print(f"The default precision at the paper's size is {pick_dtype('auto', device, 1536)}.\n")
    print_header(
        "Model", "System", "Clip (s)", "Time (s)", "Runs", "x real time", "x baseline", "% of limit", "Peak MB"
    )
    jobs = [(name, system) for name in options.models for system in systems if system != "vocos"]
    jobs = [job for job in jobs if job not in ((PAPER, "default"), (PAPER, "whole"))]
    baseline: dict[tuple[str, float], float] = {}
    for name, system in jobs + [("Vocos", "vocos")] * ("vocos" in systems):
        for seconds, result in zip(options.seconds, in_new_process(_measure, name, system, options), strict=True):
            if result is None:
                print_row([name, system, seconds, "not run: raise --patience", *[""] * 5])
                continue
            took, runs, peak, rate = result
            if system == "baseline":
                baseline[name, seconds] = took
            gain = (
                baseline[name, seconds] / took
                if (name, seconds) in baseline and system not in ("whole", "codec")
                else ""
            )
            limit = limits.get("fp32" if system == "baseline" else system)
            print_row(
                [name, system, seconds, took, runs, seconds / took, gain, 100 * rate / limit if limit else "", peak]
            )
    print(f"\nThat took {time.perf_counter() - began:.0f} s.")
