"""gir listen prepare, serve, analyze."""

import argparse
from pathlib import Path
from typing import Any

from gir_hf.cli.options import add_command, add_hardware, add_hub, amount, count, loading_options, pick, positive
from gir_hf.core.errors import require
from gir_hf.core.files import check_folder


def _prepare(options: Any) -> None:
    require("eval", "Preparing a listening test")
    from gir_hf.listening.preparing import Design, prepare

    trials = prepare(options.audio, options.models, options.output, pick(options, Design), loading_options(options))[
        "trials"
    ]
    print(f"{len(trials) - options.practice} trials of: {', '.join(trials[0]['conditions'])}.")
    print(f"Next: gir listen serve {options.output}")


def _serve(options: Any) -> None:
    from gir_hf.listening.server import make_server

    with make_server(options.test, options.host, options.port) as server:
        print(f"Serving on http://{options.host}:{server.server_port}/ until Ctrl-C.", flush=True)
        try:
            server.serve_forever()
        except KeyboardInterrupt:
            print(f"Stopped. Next: gir listen analyze {options.test}")


def _analyze(options: Any) -> None:
    from gir_hf.core.tables import as_text
    from gir_hf.listening import analysis
    from gir_hf.listening.ratings import read_ratings

    if options.output:
        require("eval", "The plot")
        check_folder(options.output, overwrite=options.overwrite)
    result = analysis.analyze(read_ratings(options.ratings), against=options.against, screening=options.screening)
    print(as_text(analysis.table(result)))
    if options.output:
        analysis.write_results(result, options.output)


def add_commands(commands: Any) -> None:
    summary = "run a blind listening test"
    steps = commands.add_parser("listen", help=summary, description="Run a blind listening test.")
    steps = steps.add_subparsers(title="steps", metavar="STEP", required=True)
    switch = {"action": argparse.BooleanOptionalAction, "default": True}

    parser = add_command(steps, "prepare", _prepare, "render the trials", "The plain decode is always a condition.")
    add = parser.add_argument
    add("models", nargs="+", metavar="MODEL", help="a checkpoint, or MODEL@DECODING@K, as in pocket@nearest@9")
    add("--audio", type=Path, required=True, metavar="FOLDER", help="the originals to draw clips from")
    add("-o", "--output", type=Path, required=True, metavar="TEST", help="the folder to make")
    add("--clips", type=positive, default=9, metavar="N", help="trials (default: 9)")
    add("--seconds", type=amount, default=10.0, help="the longest clip (default: 10)")
    add("--keep", type=positive, default=1, metavar="N", help="codebooks given (default: 1)")
    add("--seed", type=count, default=42, help="seed of the clips (default: 42)")
    add("--hidden-reference", help="add the original as a condition (default: yes)", **switch)
    add("--anchors", help="add the original low-passed at 3.5 and 7 kHz (default: yes)", **switch)
    add("--practice", help="begin with a round that is not counted (default: yes)", **switch)
    add("--codec", metavar="NAME", help="where the models' codec is, if it has moved")
    add_hardware(parser)
    add_hub(parser)

    add = add_command(steps, "serve", _serve, "serve the rating page", "Each answer is saved at once.").add_argument
    add("test", type=Path, metavar="TEST", help="the folder that prepare made")
    add("--port", type=count, default=8000, help="default: 8000")
    add("--host", default="127.0.0.1", help="the address to listen on (default: this machine only)")

    add = add_command(steps, "analyze", _analyze, "screen the listeners and compare the conditions").add_argument
    add("ratings", type=Path, metavar="RATINGS", help="a test's folder, its ratings.csv, or webMUSHRA's mushra.csv")
    add("-o", "--output", type=Path, metavar="FOLDER", help="write the table and a plot here")
    add("--against", metavar="CONDITION", help="what the others are paired with (default: the best system)")
    add("--screening", help="drop listeners who miss the hidden reference (default: yes)", **switch)
    add("--overwrite", action="store_true", help="replace earlier results")
