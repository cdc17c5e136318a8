"""gir tokenize, gir train."""

import argparse
import logging
from pathlib import Path
from typing import Any

from gir_hf.cli.options import add_command, add_hardware, add_hub, count, hub_options, pick, positive
from gir_hf.core.errors import require
from gir_hf.core.locations import for_other_repository
from gir_hf.training.settings import LIMITS, OPTIONS, Settings, read_settings, resolve

log = logging.getLogger(__name__)


def _tokenize(options: Any) -> None:
    require("train", "Tokenising")
    from gir_hf.codecs.base import Codec
    from gir_hf.tokenizing.job import Options, tokenize

    hub = hub_options(options)
    codec = Codec.from_pretrained(options.codec, **for_other_repository(hub, options.codec_revision))
    record = tokenize(options.audio, options.output, codec, pick(options, Options), device=options.device, hub=hub)
    if record is not None:
        for entry in record["skipped"]:
            log.warning("skipped: %s", entry["reason"])
        for split, size in record["splits"].items():
            print(f"{split}: {size['rows']} rows, {size['frames'] / record['frame_rate'] / 60:.1f} minutes")
        print(f"{len(record['skipped'])} skipped. Next: gir train --data {options.output} --output RUN")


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
    parser = add_command(
        commands, "tokenize", _tokenize, "turn audio into a corpus of codes", "The same command resumes a stopped run."
    )
    add = parser.add_argument
    add("audio", nargs="+", metavar="AUDIO", help="folders, tar files, or data sets by folder or Hub id")
    add("-o", "--output", type=Path, required=True, metavar="CORPUS", help="the folder to make")
    add("--codec", default="pocket", help="pocket (default), a Hub id, a folder or a weights.pth")
    add("--codec-revision", metavar="REVISION", help="branch, tag or commit of the codec")
    add("--codebooks", type=positive, metavar="D", help="how many to store (default: all of DAC's, 8 of the others')")
    add("--validation", type=float, default=0.1, metavar="SHARE", help="the share held out (default: 0.1)")
    add("--seed", type=count, default=42, help="seed of the split (default: 42)")
    add(
        "--split-by",
        default="file",
        metavar="WHAT",
        help="what stays on one side: file (default), folder, prefix (the name up to its first - or _), "
        "or a data set's column, such as speaker_id",
    )
    add("--normalize", action="store_true", help="bring each file to -16 LUFS first, as DAC does")
    add("--augment", type=count, default=0, metavar="N", help="add N training copies at other speeds and levels")
    add("--column", default="audio", help="a data set's audio column (default: audio)")
    add("--subset", help="a data set's configuration")
    add("--split", default="train", help="a data set's split (default: train)")
    add_hardware(parser, dtype=False)
    add_hub(parser)

    parser = add_command(commands, "train", _train, "train a model", "The same command resumes a stopped run.")
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="RUN", help="the run's folder")
    parser.add_argument("--allow-changes", action="store_true", help="resume although data or settings differ")
    add_settings(parser)
    add_hub(parser)
