"""The last words of a run: whether the model helps, and what to run next."""

import shlex
from pathlib import Path

from gir_hf.evaluation.verdict import listed
from gir_hf.models.configuration import ResynthesisConfig
from gir_hf.training.settings import LIMITS, Settings

LONGER = 3  # times the limit, for a model that does not help yet


def _helped_counts(config: ResynthesisConfig) -> list[str]:
    defaults = config.waveform_defaults or {}
    return [num_given for num_given, choice in defaults.items() if choice["num_codebooks"] > int(num_given)]


def verdict(config: ResynthesisConfig) -> str:
    """What the model's waveform defaults say of it."""
    if config.waveform_defaults is None:
        return "The model's sound was not judged, so it has no waveform defaults."
    if counts := _helped_counts(config):
        noun = "codebook" if counts == ["1"] else "codebooks"
        return f"The model beats the plain decode from {listed(counts)} given {noun}, on validation clips."
    return "The model does not clearly beat the plain decode yet, so by default it predicts nothing."


def next_command(config: ResynthesisConfig, settings: Settings, folder: Path) -> str:
    """The step that follows from the verdict."""
    run = shlex.quote(str(folder))
    if config.waveform_defaults is None:
        return f"gir calibrate {run} --data VALIDATION_AUDIO"
    if _helped_counts(config):
        return f"gir restore IN -o OUT --model {run}"
    limits = {name: limit for name in LIMITS if (limit := getattr(settings, name))}
    flags = (f"--{name.replace('_', '-')} {LONGER * limit:.10g}" for name, limit in limits.items())
    return f"the same command with {' '.join(flags)}"
