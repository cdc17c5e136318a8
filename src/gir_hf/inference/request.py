"""The options of one call, and how the checkpoint's own choices fill in the rest. This module loads no torch."""

import logging
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from gir_hf.inference.prompts import PromptLike
    from gir_hf.models.base import ResynthesisModel
    from gir_hf.models.configuration import WaveformDefault

log = logging.getLogger(__name__)
warn_once = cache(log.warning)


@dataclass(frozen=True)
class Request:
    """How to restore. What is left as `None` follows the checkpoint's own choice."""

    num_codebooks: int | None = None  # the given and the predicted together
    decoding: str | None = None  # nearest, soft or sample
    seed: int | None = None  # for sample
    prompt: "PromptLike | None" = None  # the same speaker, as audio or codes
    entry: "WaveformDefault | None" = None  # in place of the checkpoint's own choice, for calibration to try


def _uncalibrated_choice(model: "ResynthesisModel", num_given: int) -> "WaveformDefault":
    """The paper's recipes keep the paper's rule. Ours takes the smallest step, which can do the least harm."""
    if getattr(model.config, "objective", None) == "codebook":
        decoding, num_codebooks, words = "soft", num_given + 1, "predicts one codebook softly"
    else:
        decoding, num_codebooks, words = "nearest", model.codebooks.count, "follows the paper's rule"
    warn_once(
        f"This checkpoint has no calibrated defaults, so it {words}, which may sound worse than the plain decode. "
        "Run `gir calibrate` on it."
    )
    return {"decoding": decoding, "num_codebooks": num_codebooks}


def choose(model: "ResynthesisModel", num_given: int, request: Request) -> "WaveformDefault":
    """What the request says, and the checkpoint's choice for the rest.

    Under the checkpoint's own decoding, a total is only a limit: more than it chose would sound worse.
    """
    most = model.codebooks.count
    stored = request.entry or (model.config.waveform_defaults or {}).get(str(num_given))
    may_guess = request.num_codebooks is None or (model.refines and request.num_codebooks > num_given)
    if stored is None and num_given < most and request.decoding is None and may_guess:
        stored = _uncalibrated_choice(model, num_given)
    stored = stored or {"decoding": "nearest", "num_codebooks": max(most, num_given)}
    decoding = request.decoding or stored["decoding"]
    total = request.num_codebooks
    if total is None:  # the stored total was chosen for the stored decoding
        total = stored["num_codebooks"] if decoding == stored["decoding"] else max(most, num_given)
    if total == num_given > most:  # more are given than the model knows, and they pass through
        model.check_request(most, most, decoding)
    else:
        model.check_request(num_given, total, decoding)
    if request.decoding is None:
        total = min(total, stored["num_codebooks"])
    return {**stored, "decoding": decoding, "num_codebooks": total}
