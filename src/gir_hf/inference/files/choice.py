"""Which model restores an input, and whether the two fit."""

import logging
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from gir_hf.core.codes import MISSING
from gir_hf.core.errors import GIRError, option, quoted
from gir_hf.core.files import read_json
from gir_hf.core.locations import HubOptions, bundled
from gir_hf.tokens.record import Tokens

if TYPE_CHECKING:  # imported when needed, so that a bad file is refused before torch loads
    from gir_hf.codecs.base import Codec
    from gir_hf.inference.resynthesizer import Resynthesizer

log = logging.getLogger(__name__)

AUDIO_MODEL = "pocket"
USUAL_DAC = "descript/dac_44khz"
FRAMES_JUDGED = 512
FEWEST_JUDGED = 30  # different frames
CHANCE = 3  # standard errors


class LoadingOptions(HubOptions, total=False):
    """The keywords of `Resynthesizer.from_pretrained`."""

    codec: str | None
    device: str
    dtype: str


def _how_to_train(codec: str) -> str:
    return (
        f"Name a model with {option('model')}, or train one:\n"
        f"  gir tokenize AUDIO -o CORPUS --codec {quoted(codec)}\n"
        "  gir train --data CORPUS --output RUN"
    )


def unknown_codec(name: object) -> GIRError:
    """Make the error for codes that come with no fingerprint and no model."""
    return GIRError(
        f"{name} does not say which codec made it, and another codec's model would play noise. "
        f"Name the model with {option('model')} (bundled: {', '.join(bundled('models'))})."
    )


def bundled_for(tokens: Tokens, name: object) -> str:
    """Name the bundled model for the codec that made `tokens`."""
    fingerprint = tokens.origin.fingerprint
    is_dac_file = tokens.chunks is not None
    if fingerprint is None and is_dac_file:
        raise GIRError(f"{name} holds DAC's codes, and no bundled model fits DAC. {_how_to_train(USUAL_DAC)}")
    if fingerprint is None:
        raise unknown_codec(name)
    for model, folder in bundled("models").items():
        if read_json(folder / "config.json")["codec_fingerprint"] == fingerprint:
            return model
    remedy = _how_to_train(USUAL_DAC if is_dac_file else "CODEC")
    raise GIRError(f"No bundled model fits the codebooks {fingerprint} of {name}. {remedy}")


@dataclass
class Models:
    """Loads each model once, when an input first needs it."""

    name: str | None  # the user's choice; `None` lets each input choose a bundled model
    options: LoadingOptions = field(default_factory=LoadingOptions)
    loaded: dict[str, "Resynthesizer"] = field(default_factory=dict)

    def get(self, name: str | None = None) -> "Resynthesizer":
        """Give the model of this name, else the user's, else the one for audio."""
        from gir_hf.inference.resynthesizer import Resynthesizer

        name = name or self.name or AUDIO_MODEL
        if name not in self.loaded:
            self.loaded[name] = Resynthesizer.from_pretrained(name, **self.options)
        return self.loaded[name]

    def for_tokens(self, tokens: Tokens, source: object) -> "Resynthesizer":
        """Give the user's model, else the bundled one for these tokens. Errors call them `source`."""
        return self.get(self.name or bundled_for(tokens, source))


def check_codec(tokens: Tokens, codec: "Codec", name: object) -> None:
    """Refuse tokens that say that another codec made them."""
    from gir_hf.core.codebooks import check_same_codec

    if tokens.origin.fingerprint is not None:
        check_same_codec(
            (name, tokens.origin.fingerprint), (f"the model for {codec.name}", codec.codebooks.fingerprint)
        )
    elif tokens.chunks is not None and codec.family != "dac":
        raise GIRError(
            f"Wrong codec: {name} holds DAC's codes, and the model is for {codec.name}, "
            f"which would play them as noise. {_how_to_train(USUAL_DAC)}"
        )


def _likeness(vectors: np.ndarray, pairs: np.ndarray) -> float:
    """By how many standard errors the vectors of (2, count) pairs of codes are more alike than if paired at random.

    Squared cosines count too, since the frames of a steady tone differ in their phase.
    """
    centred = vectors[pairs] - vectors[pairs].mean(axis=1, keepdims=True)
    first, second = centred / np.linalg.norm(centred, axis=2, keepdims=True).clip(1e-9)
    cosines = first @ second.T
    differ = pairs[0, :, None] != pairs[1]
    scores = [(each.diagonal().mean() - each[differ].mean()) / each[differ].std() for each in (cosines, cosines**2)]
    return float(max(scores) * np.sqrt(len(cosines)))


def warn_of_misfit(gir: "Resynthesizer", codes: np.ndarray, name: object) -> None:
    """Warn if the first seconds of (channels, codebooks, frames) codes are no more in order than chance would have it.

    The second codebook should be near what the model predicts. Where there is none, a frame should be like the next.
    """
    codes = codes[0, :2]
    codes = codes[:, (codes != MISSING).all(axis=0)][:, :FRAMES_JUDGED]
    pairs = codes if len(codes) == 2 else np.stack([codes[0, :-1], codes[0, 1:]])
    _, fresh = np.unique(pairs, axis=1, return_index=True)  # silence repeats itself, whatever the codec
    fresh = fresh[pairs[0, fresh] != pairs[1, fresh]]
    if len(fresh) < FEWEST_JUDGED:
        return
    if len(codes) == 2:
        pairs = np.stack([gir.model.generate(codes[None, :1], num_codebooks=2)[0, 1].cpu().numpy(), codes[1]])
    vectors = gir.codec.codebooks.table(len(codes) - 1).cpu().numpy()
    if _likeness(vectors, pairs[:, fresh]) < CHANCE:
        log.warning(
            "The codes of %s fit the model for %s no better than chance, so the result may be noise. "
            "They may be another codec's (see %s), a generator's raw or interleaved output (%s), or transposed (%s).",
            *(name, gir.codec.name, option("model"), option("layout"), option("axes")),
        )
