"""gir study."""

import argparse
from pathlib import Path

from gir_hf.cli.measure import add_report, add_sets, show_report
from gir_hf.cli.options import Commands, add_command, add_hub, hub_options
from gir_hf.cli.train import add_settings, chosen_settings
from gir_hf.core.errors import GIRError, require
from gir_hf.models.recipes import RECIPES
from gir_hf.training.settings import PHASES, SHARES, Settings

# Every recipe trains alike, from nothing and on tokens alone.
REFUSED = ("init", "push_to", "patience", *SHARES)
UNUSED = ("recipe", "calibration_clips", "judge_speech", "private", "push_minutes", "push_deletes", "one_voice")
SCORING = ("speech", "clips", "seconds", "judges", "embedder", "examples", "progression")


def _study(options: argparse.Namespace) -> int:
    require("train", "The study")
    require("eval", "The study")
    values = chosen_settings(options)
    if isinstance(values, list):
        raise GIRError("A study trains every recipe on tokens alone. Give it a settings file without `stages`.")
    if refused := [name for name in REFUSED if values.get(name)]:
        raise GIRError(f"A study trains every recipe alike from scratch: leave out {' and '.join(refused)}.")
    from gir_hf.evaluation.contest import Protocol
    from gir_hf.training.study import Study

    protocol = Protocol(data=options.test, **{name: getattr(options, name) for name in SCORING})
    recipes = list(dict.fromkeys(options.recipes))
    study = Study(recipes, values, protocol if options.scoring else None, options.output, hub_options(options))
    if options.dry_run:
        study.processes.print(study.rehearse())
        return 0
    finished, report = study.run()
    if report is not None:
        show_report(report, options.output / "report")
    return 0 if finished else 1


def add_commands(commands: Commands) -> None:
    """Add `gir study`."""
    summary = "train every recipe on the same batches, and score them"
    parser = add_command(commands, "study", _study, summary, "The same command resumes a stopped study.")
    parser.add_argument(
        "-o", "--output", type=Path, required=True, metavar="STUDY", help="gets runs/, scores/ and report/"
    )
    recipes = f"default: all of {', '.join(RECIPES)}"
    parser.add_argument("--recipes", nargs="+", choices=RECIPES, default=list(RECIPES), metavar="NAME", help=recipes)
    sets = "corpora (their validation splits) or folders of audio to score on (default: --data)"
    add_sets(parser, "--test", sets, 500, 10.0)
    add_report(parser)
    later = "only train, which needs no codec and no network; the same command without this flag scores"
    parser.add_argument("--no-scoring", dest="scoring", action="store_false", help=later)
    of_phases = [name for name in Settings.model_fields if name.startswith(PHASES)]
    add_settings(parser, leave_out=[*REFUSED, *UNUSED, *of_phases])
    add_hub(parser)
