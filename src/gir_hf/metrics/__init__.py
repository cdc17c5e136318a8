"""Scores of an estimate against a reference, on mono NumPy arrays.

The formulas are plain functions. `Panel` gives them and the judges, which stand in for listeners.
A score that is undefined for its input, such as SI-SDR against silence, is NaN.
"""

from pathlib import Path

from gir_hf.core.errors import GIRError
from gir_hf.metrics.frechet import fad
from gir_hf.metrics.panel import Panel
from gir_hf.metrics.signals import lsd, pesq, si_sdr, stoi

__all__ = ["Panel", "fad", "lsd", "module_path", "pesq", "si_sdr", "stoi"]


def module_path(name: str) -> str:
    """The path to give Hugging Face's `evaluate.load` for "lsd", "si_sdr" or "fad"."""
    if name not in ("lsd", "si_sdr", "fad"):
        raise GIRError(f"There is no metric module {name!r}. Choose lsd, si_sdr or fad.")
    return str(Path(__file__).with_name("modules") / f"{name}.py")
