"""Read and check a voice prompt, in any of the forms that people hold one in."""

import hashlib
import math
import os
from collections import OrderedDict
from collections.abc import Hashable, Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import TypeAlias, Union

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from gir_hf.audio import read_audio, to_mono
from gir_hf.codecs.base import Codec
from gir_hf.core.caching import TensorCache
from gir_hf.core.codebooks import check_same_codec
from gir_hf.core.codes import CodesLike, as_integers, check_codes, frame_depths
from gir_hf.core.errors import GIRError
from gir_hf.core.files import PathLike, check_input
from gir_hf.core.windows import run
from gir_hf.inference.encoding import fit_tokens, normalized
from gir_hf.models.refining import Voice
from gir_hf.tokens import files as token_files
from gir_hf.tokens.record import Ambiguous

SHORTEST_SECONDS = 1.0
LONGEST_SECONDS = 60.0
LEAST_SOUND_SECONDS = 0.4
AUDIBLE = 10 ** (-60 / 20)  # the root mean square over which a frame holds sound
FAINTEST = 10 ** (-90 / 20)  # a quieter frame holds sound if it is over this, and stands out from the background
ABOVE_BACKGROUND = 10 ** (15 / 20)
QUIET_PEAK = 10 ** (-30 / 20)  # a codec loses much of a recording under this, so it is raised to RAISED_PEAK
RAISED_PEAK = 10 ** (-12 / 20)
REMEMBERED_PROMPTS = 8


class VoicePrompt:
    """A speaker's voice, checked and encoded. [`Resynthesizer.prepare_prompt`] makes one.

    What a restoration learns from it is kept with it, so each later call costs almost nothing more.
    """

    def __init__(self, codes: Tensor, fingerprint: str) -> None:
        self.codes = codes  # (1, codebooks, frames)
        self.fingerprint = fingerprint
        self.learned = TensorCache[Voice]()


PromptLike: TypeAlias = Union[  # noqa: UP007  (CodesLike holds a forward reference)
    VoicePrompt, PathLike, bytes, CodesLike, tuple[Tensor | ArrayLike, int], Mapping[str, object]
]


def _deepest_frames(codes: np.ndarray) -> np.ndarray:
    """Those of the (channels, codebooks, frames) that have the most codebooks. They carry a message's voice."""
    depths = frame_depths(codes).min(0)
    deepest = max(1, depths.max())
    return codes[:, :deepest, depths == deepest]


def _check_length(count: int, rate: float, name: object) -> None:
    """Of so many samples or frames. A second need not be a whole number of frames, so the last may be lacking."""
    if count < math.floor(SHORTEST_SECONDS * rate):
        raise GIRError(
            f"{name} lasts {100 * count // rate / 100:.2f} s, too short for a voice prompt. "
            f"Give at least {SHORTEST_SECONDS:.0f} s of the speaker, and better 3 s or more."
        )
    if count / rate > LONGEST_SECONDS + 1:
        raise GIRError(f"{name} is longer than {LONGEST_SECONDS:.0f} s, the limit for a voice prompt. Cut it.")


def _check_sound(pieces: Iterable[np.ndarray], rate: int, name: object) -> None:
    """Stop reading the mono pieces as soon as they have held enough sound."""
    block = rate // 50
    levels = np.zeros(0)
    for piece in pieces:
        levels = np.append(levels, piece[: len(piece) // block * block].reshape(-1, block).std(axis=1))
        background = np.percentile(levels, 10) if levels.size else 0
        threshold = np.clip(background * ABOVE_BACKGROUND, FAINTEST, AUDIBLE)
        if block * (levels > threshold).sum() >= LEAST_SOUND_SECONDS * rate:
            return
    raise GIRError(f"{name} is silent, or nearly so. Give a voice prompt in which the speaker talks.")


def _from_waveform(waveform: np.ndarray, rate: int, codec: Codec, name: object, normalize: bool) -> Tensor:
    _check_length(waveform.shape[1], rate, name)
    mono = to_mono(waveform)
    _check_sound(mono, rate, name)
    if normalize:
        mono = normalized(mono, rate)
    elif (peak := np.abs(mono).max()) < QUIET_PEAK:
        mono *= RAISED_PEAK / peak
    return codec.encode(mono, num_codebooks=codec.codebooks.count, sampling_rate=rate).cpu()


@torch.no_grad()
def _from_codes(values: object, codec: Codec, name: object) -> Tensor:
    try:
        given = check_codes(values, size=codec.codebooks.size, most=codec.codebooks.count, allow_missing=True)
    except GIRError as error:
        raise GIRError(f"{name}: {error}") from None
    if len(given) > 2:
        raise GIRError(f"{name} holds {len(given)} clips, and a prompt is one speaker's. Give one clip.")
    channels = _deepest_frames(given)
    if channels.shape[2] < given.shape[2]:
        name = f"{name}, of which only the deepest frames count (what `gir encode --voice` keeps),"
    _check_length(channels.shape[2], codec.frame_rate, name)
    codes = torch.from_numpy(np.concatenate(list(channels), axis=1)).long()[None]  # stereo: one side, then the other
    second = round(codec.frame_rate)
    latents = map(codec.codebooks.latent, codes.to(codec.device).split(second, dim=2))
    sound = (piece[0].cpu().numpy() for piece in run(codec.decoder(step=second), latents))
    _check_sound(sound, codec.sampling_rate, name)
    return codes


def _from_file(path: Path, codec: Codec, normalize: bool) -> Tensor:
    name = f"The prompt {path.name}"
    if path.suffix.lower() not in token_files.SUFFIXES:
        audio = read_audio(path, name, longest=LONGEST_SECONDS + 1)
        assert audio is not None
        return _from_waveform(*audio, codec, name, normalize)
    try:
        codes = fit_tokens(token_files.read_tokens(path, name=name), codec, name).codes
    except Ambiguous as error:
        raise GIRError(
            f"{error.args[0]} Save one clip's codes alone as (codebooks, frames), or give its audio."
        ) from None
    return _from_codes(codes, codec, name)


def _digest(array: np.ndarray) -> Hashable:
    return array.shape, hashlib.sha256(array.tobytes()).digest()


def read_prompt(
    prompt: PromptLike, codec: Codec, recent: OrderedDict[Hashable, VoicePrompt], *, normalize: bool
) -> VoicePrompt:
    """Any form of prompt as a `VoicePrompt`. `recent` remembers the last few by their content, the newest last."""
    fingerprint = codec.codebooks.fingerprint
    if isinstance(prompt, VoicePrompt):
        check_same_codec(("the prompt", prompt.fingerprint), ("the model", fingerprint))
        return prompt
    key: Hashable
    if isinstance(prompt, str | os.PathLike):
        path = check_input(prompt)
        status = path.stat()
        key = (path.resolve(), status.st_size, status.st_mtime_ns, status.st_ctime_ns)
        make_codes = partial(_from_file, path, codec, normalize)
    elif audio := read_audio(prompt, "The prompt", longest=LONGEST_SECONDS + 1):
        key = (_digest(audio[0]), audio[1])
        make_codes = partial(_from_waveform, *audio, codec, "The prompt", normalize)
    elif isinstance(prompt, Mapping):
        raise GIRError("A prompt that is a mapping needs 'array' and 'sampling_rate', or 'bytes' or 'path'.")
    else:
        try:
            codes = as_integers(prompt)
        except GIRError as error:
            raise GIRError(f"The prompt: {error} Give a waveform with its rate, as (waveform, rate).") from None
        key = _digest(codes)
        make_codes = partial(_from_codes, codes, codec, "The prompt")
    voice = recent.pop(key, None) or VoicePrompt(make_codes(), fingerprint)
    recent[key] = voice
    if len(recent) > REMEMBERED_PROMPTS:
        recent.popitem(last=False)
    return voice
