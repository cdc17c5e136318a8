"""gir demo."""

from typing import Any

from gir_hf.cli.options import add_command, add_hardware, add_hub, count, hub_options
from gir_hf.core.errors import require


def _demo(options: Any) -> None:
    require("demo", "The demo")
    from gir_hf.demo.app import launch

    loading = {"device": options.device, "dtype": options.dtype, **hub_options(options)}
    launch(options.model, host=options.host, port=options.port, loading=loading)


def add_commands(commands: Any) -> None:
    parser = add_command(commands, "demo", _demo, "hear the difference in a browser")
    add = parser.add_argument
    add("--model", nargs="+", default=[], metavar="NAME", help="models to offer beside the bundled ones")
    add("--port", type=count, default=7860, help="default: 7860")
    add("--host", default="127.0.0.1", help="the address to listen on (default: this machine only)")
    add_hardware(parser)
    add_hub(parser)
