"""The benchmarks' command line."""

import argparse
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

from gir_hf.core.locations import bundled
from gir_hf.models.recipes import SIZES


def main() -> None:
    parser = argparse.ArgumentParser(description="Measure speed, memory and word errors. Each prints a Markdown table.")
    commands = parser.add_subparsers(required=True, metavar="BENCHMARK")

    def benchmark(name: str, function: str, summary: str) -> Any:
        command = commands.add_parser(name, help=summary, description=summary)
        command.add_argument("--device", default="auto")
        command.set_defaults(function=function)
        return command.add_argument

    add = benchmark(
        "speed", "speed:run", "our paths beside the paper's loop, the codec, Vocos and the hardware's limit"
    )
    add("--models", nargs="+", default=[*bundled("models"), "paper"], help="names or folders; paper has random weights")
    systems = ["baseline", "fp32", "bf16", "int8", "default", "whole", "codec", "vocos"]
    add("--systems", nargs="+", choices=systems, default=systems)
    add("--seconds", nargs="+", type=float, default=[1.5, 10.0, 100.0], help="clip lengths, shortest first")
    add("--repeats", type=int, default=5, help="turns for each system")
    add("--patience", type=float, default=200, help="seconds after which a system takes no more turns on a clip")
    add = benchmark("start", "start:run", "from a new process to the first restored sample")
    add("--model", default="pocket")
    add("--repeats", type=int, default=5)
    add = benchmark("length", "length:run", "time and peak memory of restoring a short and a long file")
    add("--model", default="pocket")
    add("--minutes", nargs="+", type=float, default=[1.0, 10.0])
    add = benchmark("quality", "quality:run", "what each look-ahead, precision and window margin costs in sound")
    add("audio", nargs="+", type=Path, help="folders of held-out audio")
    add("--model", default="pocket")
    add("--clips", type=int, default=20, help="from each folder")
    add("--look-ahead", nargs="*", type=float, default=[110, 160, 240, 320, 640], metavar="MS")
    add("--dtypes", nargs="*", default=["bf16", "int8"])
    add("--margins", nargs="*", type=int, default=[0, 1, 2, 4, 16], metavar="FRAMES")
    add = benchmark("words", "words:run", "Whisper's word error rate on the plain, the restored and the full decode")
    add("audio", type=Path, help="a folder of English test speech")
    add("--model", default="mimi")
    add("--whisper", default="openai/whisper-tiny")
    add("--keep", nargs="+", type=int, default=[1])
    add("--clips", type=int, default=50)
    add = benchmark("step", "training:run_step", "optimiser steps on one fixed batch, with a profile")
    add("--size", choices=SIZES, default="paper")
    add("--batch-size", type=int, default=1)
    add("--steps", type=int, default=8)
    add = benchmark("corpus", "training:run_corpus", "start-up, step time and memory against the size of the corpus")
    add("--hours", nargs="+", type=float, default=[100.0, 1000.0])
    add("--steps", type=int, default=40)
    options = parser.parse_args()
    resolve_name(f"tools.benchmarks.{options.function}")(options)
