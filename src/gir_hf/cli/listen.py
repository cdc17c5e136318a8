"""gir listen prepare, serve, analyze."""

import argparse
from pathlib import Path

from gir_hf.cli.options import (
    Commands,
    add_command,
    add_hardware,
    add_hub,
    amount,
    count,
    loading_options,
    pick,
    positive,
    seed,
)
from gir_hf.core.errors import printable, quoted, require


def _prepare(options: argparse.Namespace) -> None:
    require("eval", "Preparing a listening test")
    from gir_hf.listening.preparing import Design, prepare
    from gir_hf.listening.records import PRACTICE

    trials = prepare(options.models, options.audio, options.output, pick(options, Design), **loading_options(options))
    count = sum(trial.id != PRACTICE for trial in trials)
    print(printable(f"{count} trial{'s' * (count != 1)} of: {', '.join(trials[0].conditions)}."))
    print(f"Next: gir listen serve {quoted(options.output)}")


def _serve(options: argparse.Namespace) -> None:
    from gir_hf.listening.server import make_server

    with make_server(options.test, options.host, options.port) as server:
        print(f"Serving on http://{options.host}:{server.server_port}/ until Ctrl-C.", flush=True)
        try:
            server.serve_forever()
        except KeyboardInterrupt:
            print(f"Stopped. Next: gir listen analyze {quoted(options.test)}")


def _analyze(options: argparse.Namespace) -> None:
    from gir_hf.listening.analysis import analyze, describe, write_results
    from gir_hf.listening.ratings import read_study

    if options.output:
        require("eval", "The plot")
    analysis = analyze(read_study(options.ratings), against=options.against, screening=options.screening)
    if options.output:
        write_results(analysis, options.output, overwrite=options.overwrite)
    print(describe(analysis))


def add_commands(commands: Commands) -> None:
    """Add `gir listen` and its three steps."""
    parser = commands.add_parser("listen", help="run a blind listening test", description="Run a blind listening test.")
    steps = parser.add_subparsers(title="steps", metavar="STEP", required=True)
    _add_prepare(steps)
    _add_serve(steps)
    _add_analyze(steps)


def _add_switch(parser: argparse.ArgumentParser, flag: str, text: str) -> None:
    parser.add_argument(flag, action=argparse.BooleanOptionalAction, default=True, help=f"{text} (default: yes)")


def _add_prepare(steps: Commands) -> None:
    parser = add_command(steps, "prepare", _prepare, "render the trials", "The plain decode is always a condition.")
    add = parser.add_argument
    add("models", nargs="+", metavar="MODEL", help="a checkpoint, or MODEL@DECODING@K, as in pocket@nearest@9")
    add("--audio", type=Path, required=True, metavar="FOLDER", help="the originals to draw clips from")
    add("-o", "--output", type=Path, required=True, metavar="TEST", help="the folder to make")
    add("--clips", type=positive, default=9, metavar="N", help="trials (default: 9)")
    add("--seconds", type=amount, default=10.0, help="the longest clip (default: 10)")
    add("--keep", type=positive, default=1, metavar="N", help="codebooks given (default: 1)")
    add("--seed", type=seed, default=42, help="seed of the clips (default: 42)")
    _add_switch(parser, "--hidden-reference", "add the original as a condition")
    _add_switch(parser, "--anchors", "add the original low-passed at 3.5 and 7 kHz")
    _add_switch(parser, "--practice", "begin with a round that is not counted")
    add("--codec", metavar="NAME", help="where the models' codec is, if it has moved")
    add_hardware(parser)
    add_hub(parser)


def _add_serve(steps: Commands) -> None:
    parser = add_command(steps, "serve", _serve, "serve the rating page", "Each answer is saved at once.")
    add = parser.add_argument
    add("test", type=Path, metavar="TEST", help="the folder that prepare made")
    add("--port", type=count, default=8000, help="default: 8000")
    add("--host", default="127.0.0.1", help="the address to listen on (default: this machine only)")


def _add_analyze(steps: Commands) -> None:
    parser = add_command(steps, "analyze", _analyze, "screen the listeners and compare the conditions")
    add = parser.add_argument
    add("ratings", type=Path, metavar="RATINGS", help="a test's folder, its ratings.csv, or webMUSHRA's mushra.csv")
    add("-o", "--output", type=Path, metavar="FOLDER", help="write the table and a plot here")
    add("--against", metavar="CONDITION", help="what the others are paired with (default: the best system)")
    _add_switch(parser, "--screening", "drop listeners who miss the hidden reference")
    add("--overwrite", action="store_true", help="replace earlier results")
