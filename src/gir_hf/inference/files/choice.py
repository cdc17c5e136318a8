"""Which model restores an input, and whether it may."""

import shlex
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from gir_hf.core.errors import GIRError
from gir_hf.core.files import read_json
from gir_hf.core.locations import bundled
from gir_hf.tokens.record import Tokens

if TYPE_CHECKING:
    from gir_hf.inference.resynthesizer import Resynthesizer

AUDIO_MODEL = "pocket"


def _how_to_train(codec: str) -> str:
    return (
        f"Name a model with --model, or train one:\n  gir tokenize AUDIO -o CORPUS --codec {shlex.quote(codec)}\n"
        "  gir train --data CORPUS --output RUN"
    )


def bundled_for(tokens: Tokens, name: object) -> str:
    fingerprint = tokens.origin.fingerprint
    if fingerprint is None and tokens.chunks is not None:
        raise GIRError(
            f"{name} holds DAC's codes, and no bundled model fits DAC. {_how_to_train('descript/dac_44khz')}"
        )
    if fingerprint is None:
        raise GIRError(
            f"{name} does not say which codec made it, and another codec's model would play noise. "
            f"Name the model with --model (bundled: {', '.join(bundled('models'))})."
        )
    for model, folder in bundled("models").items():
        if read_json(folder / "config.json")["codec_fingerprint"] == fingerprint:
            return model
    codec = "descript/dac_44khz" if tokens.chunks else "CODEC"
    raise GIRError(f"No bundled model fits the codebooks {fingerprint} of {name}. {_how_to_train(codec)}")


@dataclass
class Models:
    """Loads each model once, when an input first needs it."""

    name: str | None
    options: dict[str, Any] = field(default_factory=dict)
    loaded: dict[str, "Resynthesizer"] = field(default_factory=dict)

    def get(self, name: str | None = None) -> "Resynthesizer":
        from gir_hf.inference.resynthesizer import Resynthesizer

        name = name or self.name or AUDIO_MODEL
        if name not in self.loaded:
            self.loaded[name] = Resynthesizer.from_pretrained(name, **self.options)
        return self.loaded[name]

    def for_tokens(self, tokens: Tokens, source: object) -> "Resynthesizer":
        name = self.name or bundled_for(tokens, source)
        gir = self.get(name)
        if tokens.origin.fingerprint is not None:
            from gir_hf.core.codebooks import check_same_codec

            model = f"the model {name} (for {gir.codec.name})"
            check_same_codec((source, tokens.origin.fingerprint), (model, gir.model.codebooks.fingerprint))
        elif tokens.chunks is not None and gir.codec.network.config.model_type != "dac":
            raise GIRError(
                f"Wrong codec: {source} holds DAC's codes, and the model {name} is for {gir.codec.name}, which would "
                f"play them as noise. {_how_to_train('descript/dac_44khz')}"
            )
        return gir
