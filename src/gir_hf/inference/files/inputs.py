"""Read an input of `gir restore`, and find the model that fits it.

What needs torch is imported where it is used, so that a bad file is refused before torch loads.
"""

import hashlib
import json
import logging
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from gir_hf.audio import AudioReader
from gir_hf.core.codes import MISSING
from gir_hf.core.errors import GIRError, how_to_train, option
from gir_hf.core.files import read_json
from gir_hf.core.locations import HubOptions, bundled
from gir_hf.core.provenance import digest, file_checksum
from gir_hf.inference.request import Request
from gir_hf.tokens.files import SUFFIXES, read_tokens
from gir_hf.tokens.record import USUAL_DAC, Tokens

if TYPE_CHECKING:
    from gir_hf.inference.files.job import Job
    from gir_hf.inference.resynthesizer import Resynthesizer

log = logging.getLogger(__name__)

AUDIO_MODEL = "pocket"
CHECKPOINT = ("config.json", "model.safetensors")
WHEREABOUTS = ("_name_or_path", "codec", "codec_revision", "transformers_version")  # of a config; they shape no sound
FRAMES_JUDGED = 512
FEWEST_JUDGED = 30  # different frames
CHANCE = 3  # standard errors


class LoadingOptions(HubOptions, total=False):
    """The keywords of `Resynthesizer.from_pretrained`."""

    codec: str | None
    device: str
    dtype: str


@dataclass
class Loader:
    """Turns one input after another into a `Job`, by the options of `gir restore`."""

    model: str | None = None  # `None` lets each input choose a bundled one
    loading: LoadingOptions = field(default_factory=LoadingOptions)
    request: Request = field(default_factory=Request)
    suffix: str = ".wav"  # of the outputs
    keep: int | None = None  # codebooks to start from; by default one of audio, and all of a token file
    layout: str | None = None  # the generator whose raw output a token file or a pipe holds
    axes: str | None = None  # the order of a token file's axes
    key: str | None = None  # the entry with the codes, in a token file that has several
    item: int | None = None  # one item of a batch
    loaded: dict[str, "Resynthesizer"] = field(default_factory=dict, init=False)

    def model_for(self, tokens: Tokens | None = None, name: object = None) -> "Resynthesizer":
        """The user's model, else the bundled one for these tokens, or for audio. Each is loaded once."""
        model = self.model or (AUDIO_MODEL if tokens is None else bundled_for(tokens, name))
        if model not in self.loaded:
            from gir_hf.inference.resynthesizer import Resynthesizer

            self.loaded[model] = Resynthesizer.from_pretrained(model, **self.loading)
        return self.loaded[model]

    def recipe(self) -> dict[str, object]:
        """All that shapes an output but its input, under the names of the flags."""
        request = self.request
        prompt = request.prompt and file_checksum(Path(str(request.prompt)))
        asked = {"codebooks": request.num_codebooks, "decoding": request.decoding, "seed": request.seed}
        reading = {"keep": self.keep, "layout": self.layout, "axes": self.axes, "key": self.key, "item": self.item}
        if self.model:
            return {**_describe(self.model_for()), "prompt": prompt, **asked, **reading}
        files = (folder / name for folder in bundled("models").values() for name in CHECKPOINT)
        loading = {"model": digest(list(map(file_checksum, files))), "codec": self.loading.get("codec")}
        return {**loading, "dtype": self.loading.get("dtype", "auto"), "prompt": prompt, **asked, **reading}

    def own_files(self) -> list[object]:
        """What is read beside the inputs: the prompt, and a model or a codec on this disk."""
        places = [Path(name) for name in (self.model, self.loading.get("codec")) if name]
        files = [place / folder / name for place in places for folder in ("", "codec") for name in CHECKPOINT]
        return [self.request.prompt, *places, *files]

    def load(self, source: Path, name: object = None) -> "Job":
        """Read a token file, or encode an audio file. Errors call it `name`."""
        name = name or source
        if source.suffix.lower() in SUFFIXES:
            return self.from_tokens(read_tokens(source, key=self.key, name=name), name)
        reader = AudioReader(source, name)
        gir = self.model_for()
        from gir_hf.inference.encoding import Depths, encode_file
        from gir_hf.inference.files.job import Job

        depths = Depths(gir.codec, self.keep or 1)
        gir.plan(self.request).check(depths.keep)  # so that a bad request is refused before the long work
        tokens = encode_file(
            reader, gir.codec, depths, normalize=gir.model.config.normalized_audio, as_dac=self.suffix == ".dac"
        )
        return Job(gir, tokens, self.request, was_audio=True)

    def from_tokens(self, found: Tokens, name: object, *, may_warn: bool = True) -> "Job":
        """Take tokens as they were found. If they name no codec, they are held against the model."""
        gir = self.model_for(found, name)
        from gir_hf.inference.encoding import fit_tokens
        from gir_hf.inference.files.job import Job

        tokens = fit_tokens(found, gir.codec, name, keep=self.keep, layout=self.layout, axes=self.axes, item=self.item)
        job = Job(gir, tokens, self.request)
        if may_warn and found.origin.fingerprint is None:
            warn_of_misfit(gir, tokens.codes, name)
        return job


def _describe(gir: "Resynthesizer") -> dict[str, object]:
    """A model, wherever it lies: its weights and its codec's, its configuration, its defaults and its arithmetic."""
    import torch

    def checksum(network: torch.nn.Module) -> str:
        total = hashlib.sha256()
        for _, tensor in sorted(network.state_dict().items()):
            total.update(tensor.cpu().contiguous().flatten().view(torch.uint8).numpy().data)
        return total.hexdigest()[:16]

    config = json.loads(gir.model.config.to_json_string())
    defaults = config.pop("waveform_defaults", None)
    settings = {key: value for key, value in config.items() if key not in WHEREABOUTS}
    return {
        "model": digest([checksum(gir.model), settings]),
        "codec": checksum(gir.codec.network),
        "waveform_defaults": digest(defaults),
        "dtype": gir.dtype,
    }


def bundled_for(tokens: Tokens, name: object) -> str:
    """Name the bundled model for the codec that made `tokens`."""
    fingerprint = tokens.origin.fingerprint
    is_dac_file = tokens.chunks is not None
    if fingerprint is None and is_dac_file:
        raise GIRError(f"{name} holds DAC's codes, and no bundled model fits DAC. {how_to_train(USUAL_DAC)}")
    if fingerprint is None:
        raise GIRError(
            f"{name} does not say which codec made it, and another codec's model would play noise. "
            f"Name the model with {option('model')} (bundled: {', '.join(bundled('models'))})."
        )
    for model, folder in bundled("models").items():
        if read_json(folder / "config.json")["codec_fingerprint"] == fingerprint:
            return model
    remedy = how_to_train(USUAL_DAC if is_dac_file else "CODEC")
    raise GIRError(f"No bundled model fits the codebooks {fingerprint} of {name}. {remedy}")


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


def warn_of_misfit(gir: "Resynthesizer", codes: np.ndarray, name: object) -> bool:
    """Warn, and return True, if the first seconds of (channels, codebooks, frames) codes are in no order but chance's.

    The second codebook should be near what the model predicts. Where there is none, a frame should be like the next.
    """
    codes = codes[0, :2]
    codes = codes[:, (codes != MISSING).all(axis=0)][:, :FRAMES_JUDGED]
    pairs = codes if len(codes) == 2 else np.stack([codes[0, :-1], codes[0, 1:]])
    _, fresh = np.unique(pairs, axis=1, return_index=True)  # silence repeats itself, whatever the codec
    fresh = fresh[pairs[0, fresh] != pairs[1, fresh]]
    if len(fresh) < FEWEST_JUDGED:
        return False
    if len(codes) == 2:
        pairs = np.stack(
            [gir.model.generate(codes[None, :1], num_codebooks=2, decoding="nearest")[0, 1].cpu().numpy(), codes[1]]
        )
    vectors = gir.codec.codebooks.table(len(codes) - 1).cpu().numpy()
    is_misfit = _likeness(vectors, pairs[:, fresh]) < CHANCE
    if is_misfit:
        log.warning(
            "The codes of %s fit the model for %s no better than chance, so the result may be noise. "
            "They may be another codec's (see %s), a generator's raw or interleaved output (%s), or transposed (%s).",
            *(name, gir.codec.name, option("model"), option("layout"), option("axes")),
        )
    return is_misfit
