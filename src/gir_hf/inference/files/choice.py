"""Which model restores an input, and whether it may."""

import shlex
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from gir_hf.core.errors import GIRError, option
from gir_hf.core.files import read_json
from gir_hf.core.locations import HubOptions, bundled
from gir_hf.tokens.record import Tokens

if TYPE_CHECKING:  # imported when needed, so that a bad file is refused before torch loads
    from gir_hf.inference.resynthesizer import Resynthesizer

AUDIO_MODEL = "pocket"
USUAL_DAC = "descript/dac_44khz"


class LoadingOptions(HubOptions, total=False):
    """The keywords of `Resynthesizer.from_pretrained`."""

    codec: str | None
    device: str
    dtype: str


def _how_to_train(codec: str) -> str:
    return (
        f"Name a model with {option('model')}, or train one:\n"
        f"  gir tokenize AUDIO -o CORPUS --codec {shlex.quote(codec)}\n"
        "  gir train --data CORPUS --output RUN"
    )


def unknown_codec(name: object) -> GIRError:
    """Make the error for codes that come with no fingerprint and no model."""
    return GIRError(
        f"{name} does not say which codec made it, and another codec's model would play noise. "
        f"Name the model with {option('model')} (bundled: {', '.join(bundled('models'))}).",
    )


def bundled_for(tokens: Tokens, name: object) -> str:
    """Name the bundled model for the codec that made `tokens`."""
    fingerprint = tokens.origin.fingerprint
    is_dac_file = tokens.chunks is not None
    if fingerprint is None and is_dac_file:
        raise GIRError(
            f"{name} holds DAC's codes, and no bundled model fits DAC. {_how_to_train(USUAL_DAC)}",
        )
    if fingerprint is None:
        raise unknown_codec(name)
    for model, folder in bundled("models").items():
        if read_json(folder / "config.json")["codec_fingerprint"] == fingerprint:
            return model
    remedy = _how_to_train(USUAL_DAC if is_dac_file else "CODEC")
    raise GIRError(f"No bundled model fits the codebooks {fingerprint} of {name}. {remedy}")


@dataclass
class Models:
    """Loads each model once, when an input first needs it.

    Attributes:
        name: The model that the user named. `None` lets each input choose a bundled one.
        options: How to load.
        loaded: The models so far, by name.
    """

    name: str | None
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
        """Give the model for a token file, and refuse one for another codec. Errors call the file `source`."""
        name = self.name or bundled_for(tokens, source)
        gir = self.get(name)
        if tokens.origin.fingerprint is not None:
            from gir_hf.core.codebooks import check_same_codec

            check_same_codec(
                (source, tokens.origin.fingerprint),
                (f"the model {name} (for {gir.codec.name})", gir.model.codebooks.fingerprint),
            )
        elif tokens.chunks is not None and gir.codec.family != "dac":
            raise GIRError(
                f"Wrong codec: {source} holds DAC's codes, and the model {name} is for {gir.codec.name}, "
                f"which would play them as noise. {_how_to_train(USUAL_DAC)}",
            )
        return gir
