"""gir train."""

import argparse
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

from pydantic.fields import FieldInfo

from gir_hf.cli.options import Commands, add_command, add_hub, hub_options
from gir_hf.core.errors import require
from gir_hf.training.settings import Settings, check_values, overlay
from gir_hf.training.settings_file import read_settings, stage_values


def _parts(annotation: object) -> Iterator[object]:
    """A type, and every type that it is made of."""
    yield annotation
    for argument in get_args(annotation):
        yield from _parts(argument)


def _flag_keywords(field: FieldInfo) -> dict[str, Any]:
    """How argparse reads and shows one setting."""
    parts = list(_parts(field.annotation))
    keywords: dict[str, Any] = {"help": field.description}
    if bool in parts:
        return keywords | {"action": argparse.BooleanOptionalAction}
    if not field.is_required() and field.default:
        keywords["help"] += f" (default: {field.default})"
    if get_origin(field.annotation) is tuple:
        keywords |= {"nargs": "+", "action": "extend"}
    if choices := [get_args(part) for part in parts if get_origin(part) is Literal]:
        return keywords | {"choices": choices[0]}
    kind, metavar = next(pair for pair in ((int, "N"), (float, "X"), (str, "NAME")) if pair[0] in parts)
    return keywords | {"type": kind, "metavar": metavar}


def add_settings(parser: argparse.ArgumentParser, leave_out: Collection[str] = ()) -> None:
    """Give `parser` a flag for each of the trainer's settings, --settings for a file of them, and --dry-run."""
    dry = "take a few real steps, print the time, memory and disk that the whole job needs, and write nothing"
    parser.add_argument("--dry-run", action="store_true", help=dry)
    parser.add_argument("--settings", type=Path, metavar="FILE", help="YAML with settings or stages; flags win")
    group = parser.add_argument_group("settings", "Those with no default here take it from --size and --recipe.")
    for name, field in Settings.model_fields.items():
        if name not in leave_out:
            group.add_argument(f"--{name.replace('_', '-')}", **_flag_keywords(field))


def chosen_settings(options: argparse.Namespace) -> dict[str, Any] | list[dict[str, Any]]:
    """The settings that the file and the flags give, or each stage's, checked before anything heavy is loaded."""
    flags = {name: value for name in Settings.model_fields if (value := getattr(options, name, None)) is not None}
    in_file = read_settings(options.settings) if options.settings else {}
    if stages := in_file.pop("stages", None):
        return stage_values(in_file, stages, flags)
    return check_values(overlay(in_file, flags))


def _rehearse(options: argparse.Namespace, chosen: dict[str, Any] | list[dict[str, Any]]) -> int:
    from gir_hf.core.costs import Forecast
    from gir_hf.training.dry_run import rehearse
    from gir_hf.training.trainer import processes_for

    processes = processes_for(chosen)
    forecast = Forecast(processes.device)
    rehearse(chosen, options.output, forecast, allow_changes=options.allow_changes, hub=hub_options(options))
    processes.print(forecast)
    return 0


def _train(options: argparse.Namespace) -> int:
    require("train", "Training")
    chosen = chosen_settings(options)
    if options.dry_run:
        return _rehearse(options, chosen)
    from gir_hf.training.trainer import train

    finished = train(chosen, options.output, allow_changes=options.allow_changes, hub=hub_options(options))
    return 0 if finished else 1


def add_commands(commands: Commands) -> None:
    """Add `gir train`."""
    more = (
        "The same command resumes a stopped run, and a higher limit trains a finished one further. "
        "Presets fit the default recipe to the limit and the codec, and what you choose wins over them."
    )
    parser = add_command(commands, "train", _train, "train a model", more)
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="RUN", help="the run's folder")
    parser.add_argument("--allow-changes", action="store_true", help="resume although data or settings differ")
    add_settings(parser)
    add_hub(parser)
