"""One input as the original, the full decode, the plain decode and the restoration."""

import math
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch

from gir_hf.audio import AudioReader, resample
from gir_hf.core.errors import GIRError, option
from gir_hf.inference.files.choice import Models
from gir_hf.inference.files.job import FileOptions, Job
from gir_hf.inference.files.results import restored_tokens, save_tokens
from gir_hf.inference.request import Request
from gir_hf.inference.resynthesizer import Resynthesizer
from gir_hf.tokens.files import SUFFIXES
from gir_hf.tokens.record import Tokens

ORIGINAL = "original"
FULL = "full"  # the decode of all the codebooks that there are
PLAIN = "plain"  # the decode of the kept ones
RESTORED = "restored"


@dataclass(frozen=True)
class Order:
    """What to restore, and how. The options mean what those of `gir restore` do."""

    source: Path
    model: str | None = None
    keep: int = 1
    num_codebooks: int | None = None
    decoding: str | None = None
    prompt: Path | None = None
    speech: bool = True  # whether the judges of speech apply
    layout: str | None = None
    axes: str | None = None
    key: str | None = None
    item: int | None = None
    max_seconds: float = math.inf

    @property
    def is_token_file(self) -> bool:
        """Whether the source holds codes. Anything else is read as audio."""
        return self.source.suffix.lower() in SUFFIXES


@dataclass(frozen=True)
class Comparison:
    """The versions of one input."""

    order: Order
    job: Job  # the kept codebooks, and how they are restored
    num_held: int  # codebooks in the full decode
    sounds: dict[str, np.ndarray]  # (channels, samples)
    rate: int  # the source's, where it is known

    @property
    def changes_sound(self) -> bool:
        """Whether the restored sound is anything but the plain one."""
        restoration = self.job.restoration
        return restoration.num_codebooks > restoration.num_given or restoration.uses_prompt

    def why_unchanged(self) -> str:
        """Finish the sentence "No change: ..."."""
        kept = _codebooks(self.order.keep)
        if self.order.keep >= self.job.gir.num_codebooks:
            return f"with {kept} kept, this model has none left to predict"
        if self.order.num_codebooks is not None:
            return f"the settings ask for no more than the {kept} kept"
        return f"from {kept} this model does not beat the plain decode, so it predicts nothing"

    def label(self, sound: str) -> str:
        """A sound's name on the page."""
        return f"All {self.num_held} codebooks" if sound == FULL else sound.capitalize()

    def kilobits(self, sound: str) -> float:
        """The bitrate of the codes that a decoded sound is made from, in kbit/s."""
        codec = self.job.gir.codec
        num_sent = self.num_held if sound == FULL else self.order.keep
        bits_per_code = math.ceil(math.log2(codec.codebooks.size))
        return len(self.job.tokens.codes) * num_sent * bits_per_code * codec.frame_rate / 1000

    def mono(self) -> tuple[dict[str, np.ndarray], int]:
        """The sounds as (samples,), in the band that both the source and the codec have, and their rate."""
        rate = min(self.rate, self.job.gir.sampling_rate)
        mixed = {name: sound.mean(axis=0, keepdims=True) for name, sound in self.sounds.items()}
        return {name: resample(sound, self.rate, rate)[0] for name, sound in mixed.items()}, rate

    def notes(self) -> list[str]:
        """Say in sentences what was kept, left out and predicted."""
        restoration = self.job.restoration
        keep = self.order.keep
        notes = []
        if self.order.is_token_file and self.num_held > keep:
            notes.append(
                f"The file holds {self.num_held} codebooks: {keep} kept, "
                f"and {self.num_held - keep} set aside to compare with."
            )
        elif self.order.is_token_file:
            notes.append(f"The file holds only the {_codebooks(keep)} kept, so there is no original to compare with.")
        notes.append(f"Plain is {_codebooks(keep)} decoded with no model.")
        if restoration.refines:
            notes.append("Restored adds the model's estimate of all the other codebooks.")
        elif (num_predicted := restoration.num_codebooks - keep) > 0:
            notes.append(f"Restored adds {num_predicted} more, predicted with “{restoration.decoding}” decoding.")
        if restoration.uses_prompt:
            notes.append(f"Its voice follows the prompt {Path(self.order.prompt or '').name}.")
        elif self.order.prompt:
            notes.append("The voice prompt was not used: it holds no more codebooks than were kept.")
        return notes

    def token_files(self) -> dict[str, bytes]:
        """The kept codes and the restored ones as files, by name."""
        names = ("kept.gir", "restored.npy") if self.job.tokens.is_timeline else ("kept.dac", "restored.dac")
        with tempfile.TemporaryDirectory() as folder:
            for name, tokens in zip(names, (self.job.tokens, self._tokens_as_heard()), strict=True):
                save_tokens(Path(folder, name), tokens, self.job.gir.codec)
            return {name: Path(folder, name).read_bytes() for name in names}

    def _tokens_as_heard(self) -> Tokens:
        """Rows that the model picked are codes already. Anything else is quantised, with all the codec's codebooks."""
        gir = self.job.gir
        restoration = self.job.restoration
        kept = self.job.tokens
        if not self.changes_sound:
            return kept
        if restoration.decoding != "soft" and not restoration.uses_prompt:
            return restored_tokens(gir.prepare(restoration.num_given, restoration.request), kept)
        codes = torch.from_numpy(kept.codes).to(gir.codec.device)
        timelines = codes.split(kept.chunks.frames, dim=2) if kept.chunks else [codes]
        pieces = [gir.codec.requantize(restoration.latent(part), part, gir.codec.codebooks.count) for part in timelines]
        return replace(kept, codes=torch.cat(pieces, dim=2).cpu().numpy())


def compare(order: Order, models: Models) -> Comparison:
    """Read or encode the source, keep its first codebooks, and decode them with and without the model."""
    sounds = {}
    if order.is_token_file:
        whole = _read_tokens(order, models)
    else:
        whole, sounds[ORIGINAL] = _encode_audio(order, models)
    num_held = whole.tokens.codes.shape[1]
    kept = replace(whole.tokens, codes=whole.tokens.codes[:, : order.keep])
    request = Request(order.num_codebooks, order.decoding, seed=0, prompt=order.prompt)
    job = Job.of(whole.gir, kept, ".wav", request)

    sounds[RESTORED], rate = _render(job)
    sounds[PLAIN], _ = _render(_plain_job(whole.gir, kept))
    if num_held > order.keep:
        sounds[FULL], _ = _render(_plain_job(whole.gir, whole.tokens))
    return Comparison(order, job, num_held, sounds, rate)


def _codebooks(count: int) -> str:
    return f"{count} codebook{'s' * (count != 1)}"


def _check_keep(order: Order, most: int, holder: str) -> None:
    if order.keep < 1:
        raise GIRError(f"{option('keep')} must be at least 1.")
    if order.keep > most:
        raise GIRError(f"{holder} has {_codebooks(most)}, so {order.keep} cannot be kept. Lower {option('keep')}.")


def _check_length(order: Order, seconds: float, channels: int) -> None:
    limit = order.max_seconds / max(1, channels / 2)
    if seconds <= limit:
        return
    # Rounded so that the two never read the same.
    lasts = f"more than {2 * order.max_seconds:g}" if seconds > 2 * order.max_seconds else math.ceil(seconds * 10) / 10
    takes = f"{math.floor(limit * 10) / 10:g} s" + (f" of {channels} channels" if channels > 2 else "")
    raise GIRError(
        f"{order.source.name} lasts {lasts} s, and the demo takes at most {takes}. "
        "Cut it, or use the command gir restore, which takes any length."
    )


def _read_tokens(order: Order, models: Models) -> Job:
    options = FileOptions(layout=order.layout, axes=order.axes, key=order.key, item=order.item)
    whole = Job.load(order.source, ".wav", models, options, name=order.source.name)
    channels, num_held, frames = whole.tokens.codes.shape
    origin = whole.tokens.origin
    seconds = frames / whole.gir.codec.frame_rate
    if origin.length and origin.sampling_rate:  # the last frame's padding does not count
        seconds = max(seconds - 2 / whole.gir.codec.frame_rate, min(seconds, origin.length / origin.sampling_rate))
    _check_length(order, seconds, channels)
    _check_keep(order, num_held, order.source.name)
    return whole


def _encode_audio(order: Order, models: Models) -> tuple[Job, np.ndarray]:
    reader = AudioReader(order.source, order.source.name)
    _check_length(order, reader.length(limit=2 * order.max_seconds * reader.rate) / reader.rate, reader.channels)
    gir = models.get()
    _check_keep(order, gir.codec.codebooks.count, "This model's codec")
    options = FileOptions(keep=max(order.keep, gir.num_codebooks))
    return Job.load(order.source, ".wav", models, options, name=order.source.name), reader.read()


def _plain_job(gir: Resynthesizer, tokens: Tokens) -> Job:
    return Job.of(gir, tokens, ".wav", Request(num_codebooks=tokens.codes.shape[1]))


def _render(job: Job) -> tuple[np.ndarray, int]:
    blocks, rate = job.sound()
    return np.concatenate(list(blocks), axis=1), rate
