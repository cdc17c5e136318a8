"""gir evaluate, gir calibrate."""

from pathlib import Path
from typing import Any

from gir_hf.cli.options import (
    DECODINGS,
    add_command,
    add_hardware,
    add_hub,
    amount,
    count,
    hub_options,
    loading_options,
    pick,
    positive,
)
from gir_hf.core.errors import require
from gir_hf.core.files import check_folder, read_json, write_json


def show_report(report: dict[str, Any], folder: Path) -> None:
    from gir_hf.evaluation.tables import terminal_report

    print(
        f"{terminal_report(report)}\nThe report is {folder / 'report.html'}, with report.json and clips.csv beside it."
    )


def _evaluate(options: Any) -> None:
    if not options.data and not options.speech:
        options.usage_error("give --data or --speech: a corpus or a folder of audio")
    require("eval", "Evaluating")
    from gir_hf.evaluation.run import Protocol, evaluate

    check_folder(options.output, overwrite=options.overwrite)
    loading, hub = loading_options(options), hub_options(options)
    show_report(
        evaluate(options.models, pick(options, Protocol), options.output, loading=loading, hub=hub), options.output
    )


def _calibrate(options: Any) -> None:
    if not options.data and not options.speech:
        options.usage_error("give --data or --speech: validation audio or a corpus, never the test set")
    require("train", "Calibrating")
    from gir_hf.evaluation.calibration import calibrate
    from gir_hf.evaluation.clips import open_sets
    from gir_hf.inference.resynthesizer import Resynthesizer

    gir = Resynthesizer.from_pretrained(options.checkpoint, **loading_options(options))
    drawing = {"clips": options.clips, "seconds": options.seconds, "seed": 42, "hub": hub_options(options)}
    defaults = calibrate(gir, open_sets(options.data, options.speech, gir.codec, gir.num_codebooks, **drawing))
    path = options.checkpoint / "config.json"
    write_json(path, read_json(path) | {"waveform_defaults": defaults})


def add_sets(parser: Any, flag: str, text: str, clips: int, seconds: float) -> None:
    many = {"nargs": "+", "action": "extend", "default": [], "metavar": "SET"}
    parser.add_argument(flag, help=text, **many)
    parser.add_argument("--speech", help="more such sets, which hold speech and get its metrics too", **many)
    parser.add_argument("--clips", type=positive, default=clips, metavar="N", help=f"from each set (default: {clips})")
    parser.add_argument("--seconds", type=amount, default=seconds, help=f"the longest clip (default: {seconds:g})")


def add_report(parser: Any) -> None:
    text = "FAD's: a Whisper id or folder (default: %(default)s), vggish:FILE, or none"
    parser.add_argument("--embedder", default="openai/whisper-tiny", metavar="NAME", help=text)
    parser.add_argument("--examples", type=count, default=2, metavar="N", help="to play, from each set (default: 2)")


def add_commands(commands: Any) -> None:
    sets = "corpora (their validation splits) or folders of audio"
    parser = add_command(commands, "evaluate", _evaluate, "score checkpoints beside the plain decode")
    add = parser.add_argument
    add("models", nargs="+", metavar="MODEL", help="a checkpoint, or MODEL@DECODING@K, as in pocket@nearest@9")
    add("-o", "--output", type=Path, required=True, metavar="REPORT", help="the folder to make")
    add_sets(parser, "--data", sets, 500, 10.0)
    add("--keep", type=positive, nargs="+", default=[1], metavar="N", help="numbers of given codebooks (default: 1)")
    add("--codebooks", type=positive, metavar="K", help="codebooks to end with (default: each model's choice)")
    add("--decoding", choices=DECODINGS, help="default: each model's choice; nearest is the paper's rule")
    add(
        "--table-data",
        nargs="+",
        default=[],
        metavar="CORPUS",
        help="fit the table baseline on these (default: --data)",
    )
    add("--token-noise", type=amount, default=0.0, metavar="SHARE", help="swap given tokens for near neighbours")
    add("--seed", type=count, default=42, help="seed of the clips (default: 42)")
    add_report(parser)
    add("--codec", metavar="NAME", help="where the models' codec is, if it has moved")
    add("--overwrite", action="store_true", help="replace the report if there is one")
    add_hardware(parser)
    add_hub(parser)

    summary = "choose a checkpoint's waveform defaults again"
    parser = add_command(commands, "calibrate", _calibrate, summary, "It rewrites them in the folder's config.json.")
    parser.add_argument("checkpoint", type=Path, metavar="FOLDER", help="a finished run or a checkpoint")
    add_sets(parser, "--data", sets, 32, 5.0)
    parser.add_argument("--codec", metavar="NAME", help="where the model's codec is, if it has moved")
    add_hardware(parser)
    add_hub(parser)
