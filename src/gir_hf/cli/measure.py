"""gir evaluate, gir calibrate, gir study."""

import os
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
from gir_hf.cli.train import add_settings, chosen_settings
from gir_hf.core.errors import GIRError, require
from gir_hf.core.files import check_folder, read_json, write_json
from gir_hf.models.recipes import RECIPES


def _show(report: dict[str, Any], folder: Path) -> None:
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
    _show(evaluate(options.models, pick(options, Protocol), options.output, loading=loading, hub=hub), options.output)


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


def _study(options: Any) -> int:
    require("train", "The study")
    require("eval", "The study")
    from dataclasses import replace

    from gir_hf.evaluation import run
    from gir_hf.metrics.embedders import load_embedder
    from gir_hf.training import study

    values, hub, recipes = chosen_settings(options), hub_options(options), list(dict.fromkeys(options.recipes))
    test = {name: getattr(options, name) for name in ("speech", "clips", "seconds", "embedder", "examples")}
    protocol = replace(run.Protocol(), data=options.test, **test)
    if values.get("push_to") or values.get("init") or values.get("decoder_share"):
        raise GIRError("A study trains every recipe alike from scratch: leave out push_to, init and decoder_share.")
    if options.embedder != "none":
        load_embedder(options.embedder, **hub | {"revision": None})  # fail now, not after days of training
    if not study.train_all(recipes, values, options.output, hub):
        return 1
    if os.environ.get("RANK", "0") == "0":
        loading = {"codec": values.get("codec"), "device": values.get("device", "auto"), **hub, "revision": None}
        _show(
            study.report_on(recipes, values["data"], protocol, options.output, loading, hub), options.output / "report"
        )
    return 0


def _add_sets(parser: Any, flag: str, text: str, clips: int, seconds: float) -> None:
    many = {"nargs": "+", "action": "extend", "default": [], "metavar": "SET"}
    parser.add_argument(flag, help=text, **many)
    parser.add_argument("--speech", help="more such sets, which hold speech and get its metrics too", **many)
    parser.add_argument("--clips", type=positive, default=clips, metavar="N", help=f"from each set (default: {clips})")
    parser.add_argument("--seconds", type=amount, default=seconds, help=f"the longest clip (default: {seconds:g})")


def _add_report(parser: Any) -> None:
    text = "FAD's: a Whisper id or folder (default: %(default)s), vggish:FILE, or none"
    parser.add_argument("--embedder", default="openai/whisper-tiny", metavar="NAME", help=text)
    parser.add_argument("--examples", type=count, default=2, metavar="N", help="to play, from each set (default: 2)")


def add_commands(commands: Any) -> None:
    sets = "corpora (their validation splits) or folders of audio"
    parser = add_command(commands, "evaluate", _evaluate, "score checkpoints beside the plain decode")
    add = parser.add_argument
    add("models", nargs="+", metavar="MODEL", help="a checkpoint, or MODEL@DECODING@K, as in pocket@nearest@9")
    add("-o", "--output", type=Path, required=True, metavar="REPORT", help="the folder to make")
    _add_sets(parser, "--data", sets, 500, 10.0)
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
    _add_report(parser)
    add("--codec", metavar="NAME", help="where the models' codec is, if it has moved")
    add("--overwrite", action="store_true", help="replace the report if there is one")
    add_hardware(parser)
    add_hub(parser)

    summary = "choose a checkpoint's waveform defaults again"
    parser = add_command(commands, "calibrate", _calibrate, summary, "It rewrites them in the folder's config.json.")
    parser.add_argument("checkpoint", type=Path, metavar="FOLDER", help="a finished run or a checkpoint")
    _add_sets(parser, "--data", sets, 32, 5.0)
    parser.add_argument("--codec", metavar="NAME", help="where the model's codec is, if it has moved")
    add_hardware(parser)
    add_hub(parser)

    summary = "train every recipe on one budget, and score them"
    parser = add_command(commands, "study", _study, summary, "The same command resumes a stopped study.")
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="STUDY", help="gets runs/ and report/")
    text = f"default: all of {', '.join(RECIPES)}"
    parser.add_argument("--recipes", nargs="+", choices=RECIPES, default=list(RECIPES), metavar="NAME", help=text)
    _add_sets(parser, "--test", f"{sets} to score on (default: --data)", 500, 10.0)
    _add_report(parser)
    fine_tuning = ("init", "decoder_share", "decoder_depth", "decoder_frames")
    add_settings(parser, ("recipe", *fine_tuning, "calibration_clips", "push_to", "private"))
    add_hub(parser)
