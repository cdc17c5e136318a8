"""Send one input through the codec, and decode what arrives with and without the model."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Literal, Self

import numpy as np
from pydantic import BaseModel, Field, ValidationError

from gir_hf.audio import AudioReader, loudness
from gir_hf.core.codes import MISSING, check_keep, frame_depths
from gir_hf.core.errors import GIRError
from gir_hf.evaluation.verdict import counted
from gir_hf.inference.encoding import Depths, encode_file, fit_tokens
from gir_hf.inference.files.inputs import warn_of_misfit
from gir_hf.inference.files.job import Job
from gir_hf.inference.given import least_depth
from gir_hf.inference.request import Request
from gir_hf.inference.resynthesizer import Resynthesizer
from gir_hf.tokens.files import SUFFIXES, read_tokens
from gir_hf.tokens.record import Tokens

MAX_SECONDS = 30
AUTO = "auto"

ORIGINAL = "original"
FULL = "full"  # the decode of all the codebooks that there are
PLAIN = "plain"  # the decode of what arrived
RESTORED = "restored"


class Order(BaseModel, frozen=True):
    """What to restore, and how. The options mean what those of `gir encode` and `gir restore` do."""

    source: Path
    model: str | None = Field(None, title="Model")
    keep: int = Field(1, ge=1, title="Codebooks to keep")
    voice: float = Field(0, ge=0, le=MAX_SECONDS, title="Seconds of voice to carry")
    lost: float = Field(0, ge=0, le=90, title="Frames to lose (%)")
    prompt: Path | None = Field(None, title="Voice prompt")
    num_codebooks: int | None = Field(None, ge=1, title="Codebooks to end with")
    decoding: Literal["soft", "nearest", "sample"] | None = Field(None, title="Decoding")
    layout: str | None = Field(None, title="Generator")
    axes: str | None = Field(None, title="Axes")
    key: str | None = Field(None, title="Entry")
    item: int | None = Field(None, ge=0, title="Item")

    @classmethod
    def of(cls, **values: object) -> Self:
        """Check a visitor's values. One that is empty or `AUTO` is left to its default."""
        try:
            return cls.model_validate({name: value for name, value in values.items() if value not in (None, "", AUTO)})
        except ValidationError as error:
            fault = error.errors()[0]
            raise GIRError(f"Correct “{CONTROLS[str(fault['loc'][0])]}”. {fault['msg']}.") from None

    @property
    def files(self) -> list[Path]:
        """The source, and the prompt if there is one."""
        return [self.source, self.prompt] if self.prompt else [self.source]

    @property
    def is_token_file(self) -> bool:
        """Whether the source holds codes. Anything else is read as audio."""
        return self.source.suffix.lower() in SUFFIXES


CONTROLS = {name: field.title or name for name, field in Order.model_fields.items()}  # the page's word for each


class Comparison:
    """The versions of one input. Of its `whole` codes the first are `sent`, and `job` restores what arrives."""

    def __init__(self, order: Order, gir: Resynthesizer) -> None:
        self.order = order
        self.gir = gir
        self.sounds: dict[str, np.ndarray] = {}  # (channels, samples), at `rate`: the source's, where it is known
        depths = Depths(gir.codec, order.keep, order.voice)
        self.whole = self._read_tokens() if order.is_token_file else self._encode(max(depths.most, gir.num_codebooks))
        self.sounds[FULL], self.rate = self._decode_plainly(self.whole)

        self.sent = self._message(depths)
        arrived = _lose_frames(self.sent, order.lost)
        if np.array_equal(arrived.codes, self.whole.codes):
            del self.sounds[FULL]
        self.reference = next((name for name in (ORIGINAL, FULL) if name in self.sounds), None)
        self.job = Job(gir, arrived, Request(order.num_codebooks, order.decoding, seed=0, prompt=order.prompt))
        self.sounds[PLAIN], _ = self._decode_plainly(arrived)
        self.sounds[RESTORED], _ = _decode(self.job)

    def _read_tokens(self) -> Tokens:
        order = self.order
        found = read_tokens(order.source, key=order.key)
        tokens = fit_tokens(found, self.gir.codec, order.source, layout=order.layout, axes=order.axes, item=order.item)
        channels, _, frames = tokens.codes.shape
        _check_length(order, (frames - 2) / self.gir.codec.frame_rate, channels)  # an encoder pads by up to two frames
        if found.origin.fingerprint is None:
            warn_of_misfit(self.gir, tokens.codes, order.source)
        return tokens

    def _encode(self, count: int) -> Tokens:
        reader = AudioReader(self.order.source)
        _check_length(self.order, reader.length(limit=2 * MAX_SECONDS * reader.rate) / reader.rate, reader.channels)
        self.sounds[ORIGINAL] = reader.read()
        return encode_file(reader, self.gir.codec, Depths(self.gir.codec, count))

    def _decode_plainly(self, tokens: Tokens) -> tuple[np.ndarray, int]:
        return _decode(Job(self.gir, tokens, Request(num_codebooks=least_depth(tokens.codes))))

    def _message(self, depths: Depths) -> Tokens:
        """The codes to send. A file that carries its voice is a message already."""
        codes = self.whole.codes
        if least_depth(codes) < frame_depths(codes).max():
            return self.whole
        check_keep(depths.keep, codes.shape[1], self.order.source)
        depths.most = min(depths.most, codes.shape[1])
        meter = loudness.Meter(self.rate, [self.sounds.get(ORIGINAL, self.sounds[FULL])])
        sent = replace(self.whole, codes=depths.cut(codes, meter))
        depths.report()
        return sent

    def label(self, sound: str) -> str:
        """A sound's name on the page."""
        return f"All {self.whole.codes.shape[1]} codebooks" if sound == FULL else sound.capitalize()

    def kilobits(self, sound: str) -> float:
        """The bitrate of the codes that a decoded sound is made from, in kbit/s."""
        codec = self.gir.codec
        codes_per_frame = frame_depths((self.whole if sound == FULL else self.sent).codes).sum(axis=0).mean()
        return float(codes_per_frame) * math.ceil(math.log2(codec.codebooks.size)) * codec.frame_rate / 1000

    def why_unchanged(self) -> str:
        """Finish the sentence "No change: ...", for a restored sound that is the plain one."""
        num_given = self.job.restoration.num_given
        kept = counted(num_given, "codebook")
        if num_given >= self.gir.num_codebooks:
            return f"with {kept} kept, this model has none left to predict"
        if self.order.num_codebooks == num_given:
            return f"the settings ask for no more than the {kept} kept"
        return f"from {kept} this model predicts nothing by default"

    def notes(self) -> list[str]:
        """Say in sentences what was kept, lost and predicted."""
        restoration = self.job.restoration
        num_given = restoration.num_given
        depths = frame_depths(self.sent.codes)[0]
        arrived = frame_depths(self.job.tokens.codes)[0]
        notes = [f"Plain is {counted(num_given, 'codebook')} decoded with no model."]
        if restoration.refines:
            notes.append("Restored adds the model's estimate of all the others.")
        elif (num_predicted := restoration.num_codebooks - num_given) > 0:
            notes.append(f"Restored adds {num_predicted} more, predicted with “{restoration.decoding}” decoding.")
        if self.order.prompt and restoration.uses_prompt:
            notes.append(f"Its voice follows the prompt {self.order.prompt.name}.")
        elif self.order.prompt:
            notes.append(f"The voice prompt was not used, since it adds nothing to {counted(num_given, 'codebook')}.")
        if seconds := (depths > num_given).sum() / self.gir.codec.frame_rate:
            notes.append(f"To carry the voice, {seconds:.1f} s keep {depths.max()} codebooks.")
        if num_lost := (arrived == 0).sum():
            notes.append(f"{num_lost} of {len(arrived)} frames were lost. In Plain, each repeats the one before.")
        if self.order.is_token_file and FULL in self.sounds:
            notes.append(f"The file's {self.whole.codes.shape[1]} codebooks stand in for the original.")
        elif self.order.is_token_file:
            notes.append("All that the file holds was used, so there is no original to compare with.")
        return notes


def _decode(job: Job) -> tuple[np.ndarray, int]:
    blocks, rate = job.sound()
    return np.concatenate(list(blocks), axis=1), rate


def _lose_frames(tokens: Tokens, percent: float) -> Tokens:
    """Lose that share of the frames at random, and the same ones each time."""
    codes = tokens.codes.copy()
    num_frames = codes.shape[2]
    codes[:, :, np.random.default_rng(0).permutation(num_frames)[: int(num_frames * percent / 100)]] = MISSING
    return replace(tokens, codes=codes)


def _check_length(order: Order, seconds: float, channels: int) -> None:
    limit = MAX_SECONDS / max(1, channels / 2)
    if seconds <= limit:
        return
    # Rounded so that the two never read the same.
    lasts = f"more than {2 * MAX_SECONDS}" if seconds > 2 * MAX_SECONDS else math.ceil(seconds * 10) / 10
    takes = f"{math.floor(limit * 10) / 10:g} s" + (f" of {channels} channels" if channels > 2 else "")
    raise GIRError(
        f"{order.source.name} lasts {lasts} s, and the demo takes at most {takes}. "
        "Cut it, or use the command gir restore, which takes any length."
    )
