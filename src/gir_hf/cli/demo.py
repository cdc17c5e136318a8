"""gir demo."""

import argparse

from gir_hf.cli.options import Commands, add_command, add_hardware, add_hub, count, hub_options
from gir_hf.core.errors import require


def _demo(options: argparse.Namespace) -> None:
    require("demo", "The demo")
    from gir_hf.demo.app import launch

    hub = hub_options(options)
    launch(options.model, host=options.host, port=options.port, device=options.device, dtype=options.dtype, **hub)


def add_commands(commands: Commands) -> None:
    """Add `gir demo`."""
    more = "It opens on mimi, whose codec is a download of 385 MB, and uses pocket until that is there."
    parser = add_command(commands, "demo", _demo, "hear the difference in a browser", more)
    add = parser.add_argument
    add("--model", nargs="+", default=[], metavar="NAME", help="models to offer too; it opens on the first")
    add("--port", type=count, default=7860, help="default: 7860")
    add("--host", default="127.0.0.1", help="the address to listen on (default: this machine only)")
    add_hardware(parser)
    add_hub(parser)
