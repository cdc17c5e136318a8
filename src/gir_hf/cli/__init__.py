"""The `gir` command. Each subcommand imports its heavy parts when it runs, so --help loads no torch."""

import argparse
import atexit
import gc
import logging
import os
import sys
import traceback
from collections.abc import Sequence
from typing import NoReturn

from tqdm.auto import tqdm

from gir_hf.cli import demo, export, listen, measure, publish, restore, study, tokenize, train
from gir_hf.core.errors import GIRError, naming_flags, printable
from gir_hf.core.version import __version__


class _Messages(logging.Handler):
    """Writes above any progress bar."""

    def __init__(self) -> None:
        super().__init__()
        self._said: set[str] = set()  # of the messages that are said only once

    def emit(self, record: logging.LogRecord) -> None:
        """Write one message on standard error."""
        if getattr(record, "once", False):
            if record.getMessage() in self._said:
                return
            self._said.add(record.getMessage())
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        tqdm.write(prefix + printable(record.getMessage()), file=sys.stderr)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        super().error(printable(message))  # it repeats the arguments


def build_parser() -> argparse.ArgumentParser:
    """Make the parser of all the subcommands."""
    parser: argparse.ArgumentParser = _Parser(
        prog="gir",
        description="Restore the sound of a neural audio codec from its first codebooks.",
        epilog="Try: gir restore speech.wav -o restored.wav",
    )
    parser.add_argument("--version", action="version", version=f"gir_hf {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for group in (restore, tokenize, train, measure, study, listen, export, publish, demo):
        group.add_commands(commands)
    return parser


def _has_peers() -> bool:
    """Whether this process has joined others."""
    distributed = sys.modules.get("torch.distributed")
    return distributed is not None and distributed.is_available() and distributed.is_initialized()


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. Exit codes: 0 done, 1 failed or stopped early, 2 wrong usage."""
    options = build_parser().parse_args(arguments)
    if arguments is None:  # importing torch makes a million objects, which the collector would walk again and again
        gc.set_threshold(200_000)
        atexit.register(gc.freeze)
    logger = logging.getLogger("gir_hf")
    logger.handlers = [_Messages()]
    logger.propagate = False
    logger.setLevel(logging.INFO if os.environ.get("RANK", "0") == "0" else logging.WARNING)
    try:
        with naming_flags(offered=vars(options)):
            return int(options.run(options) or 0)
    except BrokenPipeError:  # the reader left, as `head` does
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except GIRError as error:
        print(f"error: {error}", file=sys.stderr)
    except OSError as error:
        print(f"error: {printable(error)}. Check the path, its permissions and the free space.", file=sys.stderr)
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
    except Exception:
        if not _has_peers():
            raise
        traceback.print_exc()
    if _has_peers():
        # An orderly exit would wait for them, while they wait for this one. Their launcher ends them once it is gone.
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(1)
    return 1
