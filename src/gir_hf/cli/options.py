"""Options that several commands share."""

import argparse
from collections.abc import Callable
from dataclasses import fields
from functools import partial
from typing import TYPE_CHECKING, TypeAlias, TypeVar

from gir_hf.core.locations import HubOptions
from gir_hf.inference.files.inputs import LoadingOptions

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

Commands: TypeAlias = "argparse._SubParsersAction[argparse.ArgumentParser]"  # what `add_subparsers` gives
Dataclass = TypeVar("Dataclass", bound="DataclassInstance")

DECODINGS = ("nearest", "soft", "sample")
DTYPES = ("auto", "fp32", "bf16", "int8")


def _whole_number(text: str, least: int) -> int:
    if not text.isdecimal() or not least <= int(text) < 1 << 64:  # torch takes no larger seed
        raise argparse.ArgumentTypeError(f"must be a whole number of at least {least} and below 2**64, not '{text}'")
    return int(text)


positive = partial(_whole_number, least=1)
count = seed = partial(_whole_number, least=0)


def amount(text: str) -> float:
    """Parse a finite number of at least 0."""
    if not 0 <= float(text) < float("inf"):
        raise argparse.ArgumentTypeError(f"must be a number of at least 0, not '{text}'")
    return float(text)


def add_command(
    commands: Commands, name: str, run: Callable[[argparse.Namespace], int | None], summary: str, more: str = ""
) -> argparse.ArgumentParser:
    """Add a subcommand. `summary` shows in the list of commands, and `more` in its own help too."""
    description = f"{summary[0].upper()}{summary[1:]}. {more}"
    parser = commands.add_parser(name, help=summary, description=description, allow_abbrev=False)
    parser.set_defaults(run=run, usage_error=parser.error)
    return parser


def add_hardware(parser: argparse.ArgumentParser, *, dtype: bool = True) -> None:
    """Add --device, and --dtype for a command that runs a model."""
    add = parser.add_argument_group("hardware").add_argument
    add("--device", default="auto", help="cpu, cuda, cuda:1, mps, ... (default: a GPU if there is one)")
    if dtype:
        add("--dtype", default="auto", choices=DTYPES, help="the model's precision (default: auto)")


def add_hub(parser: argparse.ArgumentParser) -> None:
    """Add the options that `hub_options` reads."""
    add = parser.add_argument_group("Hub", "The token comes from `hf auth login` or HF_TOKEN.").add_argument
    add("--revision", help="branch, tag or commit of the model or data set")
    add("--cache-dir", metavar="DIR", help="where downloads are kept")
    add("--local-files-only", action="store_true", help="use only what is downloaded already")


def hub_options(options: argparse.Namespace) -> HubOptions:
    """Give the keywords of a download."""
    return {"revision": options.revision, "cache_dir": options.cache_dir, "local_files_only": options.local_files_only}


def loading_options(options: argparse.Namespace) -> LoadingOptions:
    """Give the keywords of `Resynthesizer.from_pretrained`."""
    return {
        "codec": options.codec,
        "device": options.device,
        "dtype": getattr(options, "dtype", "auto"),
        **hub_options(options),
    }


def pick(options: argparse.Namespace, kind: type[Dataclass]) -> Dataclass:
    """Fill a dataclass from the options of the same names."""
    names = [field.name for field in fields(kind) if hasattr(options, field.name)]
    return kind(**{name: getattr(options, name) for name in names})
