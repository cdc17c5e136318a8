"""The one exception that stands for a user's mistake, and helps for wording its message."""

import difflib
import logging
import re
import shlex
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from importlib.util import find_spec

# The packages that show whether an extra is installed.
EXTRAS = {
    "train": ("accelerate", "datasets", "pystoi", "swift_f0"),
    "eval": ("datasets", "matplotlib", "pesq", "pystoi"),
    "export": ("onnx", "onnxruntime", "onnxscript"),
    "demo": ("gradio", "matplotlib"),
}
# The command line's flag for each keyword whose name it does not share.
FLAGS = {"num_codebooks": "--codebooks"}

# What a terminal would obey or fail on: control codes but tab and newline, turns of direction, and stray bytes.
UNPRINTABLE = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")

_labels: ContextVar[dict[str, str] | None] = ContextVar("option_labels", default=None)
ONCE = {"once": True}  # as a warning's `extra`: a command that reads its sources again does not repeat it
warn_once = cache(logging.getLogger(__name__).warning)  # for what every call of a server would say again


class GIRError(ValueError):
    """Bad input. The message names the cause and the remedy.

    The command line prints it without a traceback.

    Example:

    ```python
    >>> import gir_hf
    >>> try:
    ...     gir_hf.load_model("no-such-model")
    ... except gir_hf.GIRError as error:
    ...     message = str(error)
    ```
    """

    def __str__(self) -> str:
        return printable(super().__str__())


def printable(text: object) -> str:
    """Spell out the escape codes in text, so that a name in it cannot drive the terminal."""
    return UNPRINTABLE.sub(lambda found: ascii(found[0])[1:-1], str(text))


def quoted(name: object) -> str:
    """A name as one word of a command that the user can paste into a shell."""
    text = str(name)
    if text.startswith("-"):  # it would be read as a flag
        text = f"./{text}"
    if not UNPRINTABLE.search(text):
        return shlex.quote(text)
    data = text.encode(errors="surrogateescape")
    return "$'" + "".join(chr(byte) if bytes([byte]).isalnum() else f"\\x{byte:02x}" for byte in data) + "'"


def _flag(keyword: str) -> str:
    return "--" + keyword.replace("_", "-")


def option(keyword: str, value: str = "") -> str:
    """Name an option as the user knows it, perhaps with a value: `device="cpu"` in Python, else `--device cpu`."""
    labels = _labels.get()
    if labels is None:
        return f'{keyword}="{value}"' if value else f"{keyword}="
    label = labels.get(keyword, _flag(keyword))
    return f"{label} {value}" if value else label


def has_flag(keyword: str) -> bool:
    """Whether the running command has this option, so that a remedy may name it."""
    return keyword in (_labels.get() or {})


@contextmanager
def naming_flags(labels: dict[str, str] = FLAGS, offered: Iterable[str] = ()) -> Iterator[None]:
    """Make `option` give flags. `labels` maps keywords to other names, such as a page's controls.

    `offered` are the keywords of the running command's options.
    """
    previous = _labels.set({keyword: _flag(keyword) for keyword in offered} | labels)
    try:
        yield
    finally:
        _labels.reset(previous)


def check_keywords(given: Iterable[str], known: Collection[str], function: str) -> None:
    """Refuse a mistyped keyword as what it is, before it can pass for a damaged file or a failed download."""
    for keyword in given:
        if keyword not in known:
            nearest = difflib.get_close_matches(keyword, known, n=1, cutoff=0)[0]
            raise GIRError(f"{function} has no keyword '{keyword}'. The nearest known one is '{nearest}'.")


def require(extra: str, purpose: str) -> None:
    """Refuse, with the install command, unless the packages of `extra` are present."""
    missing = [name for name in EXTRAS[extra] if find_spec(name) is None]
    if missing:
        raise GIRError(
            f"{purpose} needs the '{extra}' extra ({', '.join(missing)} not installed). "
            f"In a checkout of gir_hf, run: pip install '.[{extra}]'"
        )


def how_to_train(codec: str) -> str:
    """The remedy for codes that no model at hand fits."""
    return (
        f"Name a model with {option('model')}, or train one:\n"
        f"  gir tokenize AUDIO -o CORPUS --codec {quoted(codec)}\n"
        "  gir train --data CORPUS --output RUN"
    )


def first_line(error: BaseException) -> str:
    """A dependency's complaint, short enough to quote in ours."""
    lines = str(error).strip().splitlines() or [type(error).__name__]
    return lines[0][:200]
