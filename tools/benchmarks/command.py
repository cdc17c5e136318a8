"""The benchmarks' command line."""

import argparse
from collections.abc import Callable
from pathlib import Path
from pkgutil import resolve_name

from gir_hf.core.locations import bundled
from gir_hf.metrics.registry import JUDGES

INTERFACES = ["encode", "decode", "stream", "generate", "folder", "tokenize", "train", "start"]


def _build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description="Measure speed, and what shortcuts cost. Each prints a table.")
    commands = parser.add_subparsers(required=True, metavar="BENCHMARK")

    def benchmark(module: str, name: str, summary: str, **defaults: object) -> Callable[..., object]:
        """Add a benchmark of `module`, whose function is `name` by default. Returns its `add_argument`."""
        command = commands.add_parser(name, help=summary, description=summary)
        command.set_defaults(module=module, **{"function": name} | defaults)
        if module in ("quality", "tokens"):
            command.add_argument("speech", type=Path, help="held-out speech, with several recordings of each speaker")
            command.add_argument("--model", default="mimi")
            command.add_argument("--clips", type=int, default=30)
            command.add_argument("--judges", nargs="+", choices=JUDGES, default=JUDGES)
        elif module != "depths":
            command.add_argument("--repeats", type=int, default=5, help="turns for each system")
        if module in ("codecs", "versions"):
            command.add_argument("--threads", type=int, default=1, help="0 is all")
        return command.add_argument

    add = benchmark("codecs", "codecs", "Mimi and DAC beside transformers, with how close their results are")
    add("--codecs", nargs="+", choices=["mimi", "dac"], default=["mimi", "dac"], help="dac has random weights")
    add("--tasks", nargs="+", choices=["encode", "decode"], default=["encode", "decode"])
    add("--seconds", nargs="+", type=float, default=[5.0])
    add("--dtypes", nargs="+", choices=["fp32", "bf16", "fp16", "int8"], default=["fp32"], help="of the decoder")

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

    alone = benchmark("versions", "interfaces", "each interface that users call", function="versions", other=None)
    beside = benchmark("versions", "versions", "the same, beside another checkout")
    beside("other", type=Path, help="the root of another checkout")
    for add in (alone, beside):
        add("--models", nargs="+", default=list(bundled("models")), help="names or folders, or dac for a random one")
        add("--tasks", nargs="+", choices=INTERFACES, default=INTERFACES)
        add("--seconds", nargs="+", type=float, default=[1.0, 60.0])

    add = benchmark("jobs", "jobs", "many small files and rows, beside another checkout")
    add("other", type=Path, help="the root of another checkout")
    add("--count", type=int, default=10_000, help="of files, and of rows")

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

    add = benchmark("tokens", "generate", "how generate's tokens sound, beside decode and the plain decode")
    add("--keep", nargs="+", type=int, default=[1, 2, 3, 4, 5, 6, 7])
    add("--device", default="auto")

    add = benchmark("depths", "mixed", "a stream of mixed depths, beside an even one")
    add("--model", default="mimi")
    add("--seconds", type=float, default=60.0)
    add("--look-ahead", type=float, metavar="MS")

    for dtype in ("int8", "bf16"):
        add = benchmark("quality", dtype, f"what {dtype} costs in sound", function="rounding", dtype=dtype)
        add("--keep", type=int, default=8)
    return parser


def main() -> None:
    """Run the benchmark that the command line names."""
    options = _build_parser().parse_args()
    resolve_name(f"tools.benchmarks.{options.module}:{options.function}")(options)
