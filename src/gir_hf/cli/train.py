"""gir train."""

import argparse
import logging
from pathlib import Path
from typing import Any

from gir_hf.cli.options import add_command, add_hub, hub_options
from gir_hf.core.errors import require
from gir_hf.training.settings import LIMITS, OPTIONS, Settings, read_settings, resolve

log = logging.getLogger(__name__)


def add_settings(parser: Any, leave_out: tuple[str, ...] = ()) -> None:
    parser.add_argument("--settings", type=Path, metavar="FILE", help="YAML with any of the settings; flags win")
    group = parser.add_argument_group("settings", "Those with no default here take it from --size.")
    for name, rules in OPTIONS.items():
        if name in leave_out:
            continue
        default, kind = getattr(Settings, name), rules["kind"]
        keywords = {"help": rules["help"] + (f" (default: {default})" if default and kind is not bool else "")}
        if kind is bool:
            keywords["action"] = argparse.BooleanOptionalAction
        elif "choices" in rules:
            keywords["choices"] = rules["choices"]
        else:
            keywords |= {"metavar": {int: "N", float: "X"}.get(kind, "NAME"), "type": str if kind is tuple else kind}
        if kind is tuple:
            keywords |= {"nargs": "+", "action": "extend"}
        group.add_argument(f"--{name.replace('_', '-')}", **keywords)


def chosen_settings(options: Any) -> dict[str, Any]:
    flags = {name: getattr(options, name) for name in OPTIONS if getattr(options, name, None) is not None}
    from_file = read_settings(options.settings) if options.settings else {}
    if any(name in flags for name in LIMITS):
        from_file = {name: value for name, value in from_file.items() if name not in LIMITS}
    return from_file | flags


def _train(options: Any) -> int:
    require("train", "Training")
    settings = resolve(chosen_settings(options))
    from gir_hf.training.trainer import train

    return 0 if train(settings, options.output, allow_changes=options.allow_changes, hub=hub_options(options)) else 1


def add_commands(commands: Any) -> None:
    parser = add_command(commands, "train", _train, "train a model", "The same command resumes a stopped run.")
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="RUN", help="the run's folder")
    parser.add_argument("--allow-changes", action="store_true", help="resume although data or settings differ")
    add_settings(parser)
    add_hub(parser)
