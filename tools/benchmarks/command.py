"""The benchmarks' command line."""

import argparse
from collections.abc import Callable
from pathlib import Path
from pkgutil import resolve_name

from gir_hf.core.locations import bundled
from gir_hf.metrics.registry import JUDGES


def _build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description="Measure speed, and what shortcuts cost. Each prints a table.")
    commands = parser.add_subparsers(required=True, metavar="BENCHMARK")

    def benchmark(module: str, name: str, summary: str) -> Callable[..., object]:
        """Add the benchmark that the function `name` of `module` runs. Returns its `add_argument`."""
        command = commands.add_parser(name, help=summary, description=summary)
        command.set_defaults(function=f"tools.benchmarks.{module}:{name}")
        if module == "quality":
            command.add_argument("speech", type=Path, help="held-out speech, with several recordings of each speaker")
            command.add_argument("--model", default="mimi")
            command.add_argument("--clips", type=int, default=30)
            command.add_argument("--judges", nargs="+", choices=JUDGES, default=JUDGES)
        else:
            command.add_argument("--repeats", type=int, default=5, help="turns for each system")
        return command.add_argument

    add = benchmark("peers", "peers", "Mimi here, beside transformers, moshi and rustymimi")
    add("--keep", type=int, default=8)
    add("--seconds", type=float, default=10.0, help="of the whole clip")

    add = benchmark("peers", "streams", "several streams, one by one and together")
    add("--model", default="mimi")
    add("--keep", nargs="+", type=int, default=[8, 4])
    add("--streams", type=int, default=8)

    add = benchmark("peers", "profile", "where the time of one frame of Mimi's decoder goes")
    add("--streams", type=int, default=8)

    add = benchmark("speed", "speed", "the model in each precision, beside the paper's loop")
    add("--model", default="paper", help="paper is the paper's size, with random weights")
    add("--frames", type=int, default=128)
    add("--device", default="auto")

    add = benchmark("versions", "versions", "this checkout beside another, in processor time")
    add("other", type=Path, help="the root of another checkout")
    add("--models", nargs="+", default=list(bundled("models")), help="names or folders")
    add("--tasks", nargs="+", choices=["encode", "decode", "stream"], default=["encode", "decode", "stream"])
    add("--seconds", type=float, default=10.0)

    add = benchmark("csm", "csm", "CSM at its real size with random weights, stock and attached")
    add("--keep", nargs="+", type=int, default=[4, 8, 16])
    add("--frames", type=int, default=25)
    add("--device", default="auto")

    add = benchmark("quality", "codebooks", "what fewer codebooks cost in sound, plain and restored")
    add("--keep", nargs="+", type=int, default=[16, 8, 4])
    add("--device", default="auto")

    add = benchmark("quality", "delay", "what each look-ahead of a stream costs in sound")
    add("--keep", type=int, default=4)
    add("--look-ahead", nargs="+", type=float, default=[0, 80, 160, 320, 640], metavar="MS")
    add("--device", default="auto")

    add = benchmark("quality", "int8", "what int8 costs in sound")
    add("--keep", type=int, default=8)
    return parser


def main() -> None:
    """Run the benchmark that the command line names."""
    options = _build_parser().parse_args()
    resolve_name(options.function)(options)
