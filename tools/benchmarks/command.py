"""The benchmarks' command line."""

import argparse
from collections.abc import Callable
from pathlib import Path
from pkgutil import resolve_name

from gir_hf.core.locations import bundled
from gir_hf.models.recipes import SIZES
from tools.benchmarks import tokenizing

SYSTEMS = ["baseline", "fp32", "bf16", "int8", "default", "whole", "prompted", "codec", "vocos"]


def _build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description="Measure speed and memory. Each prints a Markdown table.")
    commands = parser.add_subparsers(required=True, metavar="BENCHMARK")

    def benchmark(name: str, summary: str, *, device: bool = True) -> Callable[..., object]:
        """Add the benchmark that `run` of the module `name` does. Returns its `add_argument`."""
        command = commands.add_parser(name, help=summary, description=summary)
        if device:
            command.add_argument("--device", default="auto")
        command.set_defaults(module=name)
        return command.add_argument

    add = benchmark("speed", "our paths beside the paper's loop, the codec, Vocos and the hardware's limit")
    add("--models", nargs="+", default=[*bundled("models"), "paper"], help="paper has random weights")
    add("--systems", nargs="+", choices=SYSTEMS, default=SYSTEMS)
    add("--seconds", nargs="+", type=float, default=[1.5, 10.0, 100.0], help="clip lengths, shortest first")
    add("--repeats", type=int, default=5, help="turns for each system")
    add("--patience", type=float, default=200, help="seconds after which a system takes no more turns")

    add = benchmark("versions", "this checkout beside another, in processor time", device=False)
    add("other", type=Path, help="the root of another checkout")
    add("--models", nargs="+", default=list(bundled("models")), help="names or folders")
    add("--tasks", nargs="+", choices=["encode", "decode", "stream"], default=["encode", "decode", "stream"])
    add("--seconds", type=float, default=10.0)
    add("--repeats", type=int, default=5)

    add = benchmark("stream", "where the processor time of a live stream goes", device=False)
    add("--model", default="mimi")
    add("--seconds", type=float, default=10.0)
    add("--repeats", type=int, default=5)

    add = benchmark("csm", "CSM at its real size with random weights, stock and attached")
    add("--keep", nargs="+", type=int, default=[4, 8, 16])
    add("--frames", type=int, default=25)
    add("--repeats", type=int, default=3)

    add = benchmark("codebooks", "what fewer codebooks cost in sound, plain and restored")
    add("speech", type=Path, help="a folder of held-out speech, with several recordings of each speaker")
    add("--model", default="mimi")
    add("--keep", nargs="+", type=int, default=[16, 8, 4])
    add("--clips", type=int, default=30)
    add("--judges", nargs="+", default=["all"])

    add = benchmark("start", "from a new process to the first second of sound", device=False)
    add("--model", default="pocket")
    add("--onnx", type=Path, help="the same model from `gir export --keep 1 --decoder`")
    add("--repeats", type=int, default=5)

    add = benchmark("length", "time and peak memory of restoring a short and a long file")
    add("--model", default="pocket")
    add("--minutes", nargs="+", type=float, default=[1.0, 10.0])

    add = benchmark("quality", "what each look-ahead, precision and window margin costs in sound")
    add("audio", nargs="+", type=Path, help="folders of held-out audio")
    add("--model", default="pocket")
    add("--clips", type=int, default=20, help="from each folder")
    add("--look-ahead", nargs="*", type=float, default=[110, 160, 240, 320, 640], metavar="MS")
    add("--dtypes", nargs="*", default=["bf16", "int8"])
    add("--margins", nargs="*", type=int, default=[0, 1, 2, 4, 16], metavar="FRAMES")

    summary = "how fast `gir tokenize` gets through short clips, with a profile"
    command = commands.add_parser("tokenizing", help=summary, description=summary)
    command.set_defaults(module="tokenizing")
    command.add_argument("--device", default="auto")
    tokenizing.add_arguments(command)

    add = benchmark("step", "optimiser steps on one fixed batch, with a profile")
    add("--size", choices=SIZES, default="paper")
    add("--batch-size", type=int, default=1)
    add("--steps", type=int, default=8)

    add = benchmark("corpus", "start-up, step time and memory against the size of the corpus")
    add("--hours", nargs="+", type=float, default=[100.0, 1000.0])
    add("--steps", type=int, default=40)
    return parser


def main() -> None:
    """Run the benchmark that the command line names."""
    options = _build_parser().parse_args()
    resolve_name(f"tools.benchmarks.{options.module}:run")(options)
