"""Predicting all the codebooks from one: the paper's method written plainly, beside ours in each precision."""

import argparse
from functools import partial

import torch
from torch import Tensor

from gir_hf.core.devices import has_fast_bf16, pick_device, processor_name
from gir_hf.models.auto import GIRConfig, GIRForCodecResynthesis, load_model
from gir_hf.models.base import ResynthesisModel
from tools.benchmarks.measuring import Work, in_turns, print_header, print_row

PAPERS_WINDOW = 128


def papers_loop(model: ResynthesisModel, first: Tensor) -> Tensor:
    """The stock backbone in fp32, one window at a time with no overlap, on the newest prefix only."""
    windows = []
    for codes in first.split(PAPERS_WINDOW, dim=2):
        mask = torch.ones_like(codes[:, 0], dtype=torch.bool)
        completion = model.complete_windows(codes, mask, num_codebooks=model.codebooks.count, decoding="nearest")
        windows.append(torch.cat([codes, completion.codes], dim=1))
    return torch.cat(windows, dim=2)


@torch.no_grad()
def speed(options: argparse.Namespace) -> None:
    """The codec's decoder is left out. Time does not depend on the weights, so the paper's size has random ones."""
    device = pick_device(options.device)
    model = GIRForCodecResynthesis(GIRConfig()) if options.model == "paper" else load_model(options.model)
    model.to(device).eval()
    codes = torch.randint(model.codebooks.size, (1, 1, options.frames), device=device)
    can_run = {"fp32": True, "bf16": has_fast_bf16(device), "int8": device.type == "cpu"}
    systems: dict[str, Work] = {"the paper's loop": partial(papers_loop, model, codes)}
    for precision in filter(can_run.get, can_run):
        model.complete(codes[..., :2], precision=precision)  # prepares the weights
        systems[precision] = partial(model.complete, codes, precision=precision)
    took = in_turns(systems, options.repeats, device)
    print(f"{processor_name(device)}, {torch.get_num_threads()} threads, {options.frames} frames.\n")
    print_header("System", "Time (s)", "Times as fast")
    for name, time in took.items():
        print_row([name, time, took["the paper's loop"] / time])
