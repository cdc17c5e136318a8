"""The one exception that stands for a user's mistake, and the check for optional packages."""

from importlib.util import find_spec

EXTRAS = {
    "train": ("accelerate", "datasets", "pystoi"),
    "eval": ("datasets", "matplotlib", "pesq", "pystoi"),
    "export": ("onnx", "onnxruntime", "onnxscript"),
    "demo": ("gradio", "matplotlib"),
}


class GIRError(ValueError):
    """Bad input. The message names the cause and the remedy; the command line prints it without a traceback."""


def require(extra: str, purpose: str) -> None:
    """Refuse, with the install command, unless the packages of `extra` are present."""
    if missing := [name for name in EXTRAS[extra] if find_spec(name) is None]:
        raise GIRError(
            f"{purpose} needs the '{extra}' extra ({', '.join(missing)} not installed). "
            f"In a checkout of gir_hf, run: pip install '.[{extra}]'"
        )


def first_line(error: BaseException) -> str:
    """A dependency's complaint, short enough to quote in ours."""
    return (str(error).strip().splitlines() or [type(error).__name__])[0][:200]
