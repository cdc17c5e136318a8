"""gir study."""

import os
from pathlib import Path
from typing import Any

from gir_hf.cli.measure import add_report, add_sets, show_report
from gir_hf.cli.options import (
    add_command,
    add_hub,
    hub_options,
)
from gir_hf.cli.train import add_settings, chosen_settings
from gir_hf.core.errors import GIRError, require
from gir_hf.models.recipes import RECIPES
from gir_hf.training.phases import PHASES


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
        show_report(
            study.report_on(recipes, values["data"], protocol, options.output, loading, hub), options.output / "report"
        )
    return 0


def add_commands(commands: Any) -> None:
    summary = "train every recipe on one budget, and score them"
    sets = "corpora (their validation splits) or folders of audio"
    parser = add_command(commands, "study", _study, summary, "The same command resumes a stopped study.")
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="STUDY", help="gets runs/ and report/")
    text = f"default: all of {', '.join(RECIPES)}"
    parser.add_argument("--recipes", nargs="+", choices=RECIPES, default=list(RECIPES), metavar="NAME", help=text)
    add_sets(parser, "--test", f"{sets} to score on (default: --data)", 500, 10.0)
    add_report(parser)
    fine_tuning = ("init", *(name for group in PHASES.values() for name in group.model_fields))
    add_settings(parser, ("recipe", *fine_tuning, "calibration_clips", "push_to", "private"))
    add_hub(parser)
