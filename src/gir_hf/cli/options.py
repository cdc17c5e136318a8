"""Options that several commands share."""

import argparse
from collections.abc import Callable
from typing import Any

from gir_hf.core.locations import HubOptions

DECODINGS = ("nearest", "soft", "sample")


def positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a whole number of at least 1, not '{text}'")
    return int(text)


def count(text: str) -> int:
    return 0 if text == "0" else positive(text)


def amount(text: str) -> float:
    if not 0 <= float(text) < float("inf"):
        raise argparse.ArgumentTypeError(f"must be a number of at least 0, not '{text}'")
    return float(text)


def add_command(commands: Any, name: str, run: Callable[[Any], int | None], summary: str, more: str = "") -> Any:
    description = f"{summary[0].upper()}{summary[1:]}. {more}"
    parser = commands.add_parser(name, help=summary, description=description, allow_abbrev=False)
    parser.set_defaults(run=run, usage_error=parser.error)
    return parser


def add_hardware(parser: Any, *, dtype: bool = True) -> None:
    group = parser.add_argument_group("hardware")
    group.add_argument("--device", default="auto", help="cpu, cuda, cuda:1, ... (default: a GPU if there is one)")
    if dtype:
        choices = ("auto", "fp32", "bf16", "int8")
        group.add_argument("--dtype", default="auto", choices=choices, help="the model's precision (default: auto)")


def add_hub(parser: Any) -> None:
    group = parser.add_argument_group("Hub", "The token comes from `hf auth login` or HF_TOKEN.")
    group.add_argument("--revision", help="branch, tag or commit of the model or data set")
    group.add_argument("--cache-dir", metavar="DIR", help="where downloads are kept")
    group.add_argument("--local-files-only", action="store_true", help="use only what is downloaded already")


def hub_options(options: Any) -> HubOptions:
    return {"revision": options.revision, "cache_dir": options.cache_dir, "local_files_only": options.local_files_only}


def loading_options(options: Any) -> dict[str, Any]:
    """The keywords of `Resynthesizer.from_pretrained`."""
    return {"codec": options.codec, "device": options.device, "dtype": options.dtype, **hub_options(options)}


def pick(options: Any, kind: Any) -> Any:
    """A dataclass filled from the options of the same names."""
    return kind(**{name: getattr(options, name) for name in kind.__dataclass_fields__ if hasattr(options, name)})
