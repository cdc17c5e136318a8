"""Where the time of a live stream goes, and how much of it the codec's decoder cannot avoid."""

import argparse
import statistics
import time
from collections.abc import Callable

import torch

from gir_hf.core.windows import run_whole
from gir_hf.inference.resynthesizer import Resynthesizer
from tools.benchmarks.measuring import print_header, print_row


def _processor_seconds(work: Callable[[], object]) -> float:
    began = time.process_time()
    work()
    return time.process_time() - began


@torch.no_grad()
def run(options: argparse.Namespace) -> None:
    """From one codebook, at the default look-ahead, frame by frame."""
    gir = Resynthesizer.from_pretrained(options.model, device="cpu")
    codec = gir.codec
    step = gir.stream().grid.step
    num_steps = round(options.seconds * codec.frame_rate / step)
    codes = torch.randint(codec.codebooks.size, (1, 1, num_steps * step))
    latent = codec.codebooks.latent(codes)

    def stream_all() -> None:
        stream = gir.stream()
        for frame in codes.split(1, dim=2):
            stream.push(frame)
        stream.flush()

    def read_weights() -> None:
        for _ in range(num_steps):
            for weight in codec.network.decoder.parameters():
                weight.sum()

    parts: dict[str, Callable[[], object]] = {
        "the whole stream": stream_all,
        "its decoder": lambda: run_whole(codec.decoder(step=step), latent.split(step, dim=2)),
        "the decoder on the clip in one piece": lambda: codec.decode(codes),
        "reading the decoder's weights at each step": read_weights,
    }
    rounds = [[_processor_seconds(work) for work in parts.values()] for _ in range(1 + options.repeats)]
    print(f"{num_steps} steps of {step} frames, {torch.get_num_threads()} threads.\n")
    print_header("Part", "ms a step")
    for name, times in zip(parts, zip(*rounds[1:], strict=True), strict=True):  # the first warms up
        print_row([name, 1000 * statistics.median(times) / num_steps])
