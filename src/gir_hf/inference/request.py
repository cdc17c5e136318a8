"""The options of one call. This module loads no torch."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from gir_hf.inference.prompts import PromptLike
    from gir_hf.models.configuration_gir import WaveformDefault


@dataclass(frozen=True)
class Request:
    """How to restore. What is left as `None` follows the checkpoint's own choice."""

    num_codebooks: int | None = None  # the given and the predicted together
    decoding: str | None = None  # nearest, soft or sample
    seed: int | None = None  # for sample
    prompt: "PromptLike | None" = None  # the same speaker, as audio or codes
    entry: "WaveformDefault | None" = None  # in place of the checkpoint's own choice, for calibration to try
