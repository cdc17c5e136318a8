"""The packed message from Python: what `gir encode` and `gir restore` do with a .gir file, on bytes."""

import numpy as np
import torch
from torch import Tensor

from gir_hf.audio import loudness, read_audio
from gir_hf.audio.waveforms import check_channels
from gir_hf.core.codes import check_codes
from gir_hf.core.errors import GIRError
from gir_hf.inference.encoding import Depths, encode_audio, encode_normalized, fit_tokens
from gir_hf.inference.files.job import Job
from gir_hf.inference.prompts import PromptLike
from gir_hf.inference.request import Request
from gir_hf.inference.resynthesizer import Resynthesizer
from gir_hf.tokens import packed
from gir_hf.tokens.record import Origin, Tokens


def encode_message(gir: Resynthesizer, audio: object, *, keep: int = 1, voice: float = 0) -> bytes:
    """Pack sound into the bytes of a .gir file.

    Args:
        gir ([`Resynthesizer`]): Its codec encodes.
        audio (path, `(waveform, rate)`, or a cell of a data set's audio column): The sound.
        keep (`int`, *optional*, defaults to 1): How many codebooks each frame keeps.
        voice (`float`, *optional*): This many seconds of speech, from its start, keep 8 codebooks.

    Example:

    ```python
    >>> from gir_hf import encode_message
    >>> message = encode_message(gir, "speech.wav", keep=1, voice=2)
    ```
    """
    found = read_audio(audio, "The audio")
    if found is None:
        raise GIRError("Give a file name or (waveform, rate). For codes, use write_message.")
    waveform, rate = found
    seconds = np.split(waveform, range(rate, waveform.shape[1], rate), axis=1)
    depths = Depths(gir.codec, keep, voice)
    if gir.model.config.normalized_audio:
        tokens = encode_normalized(gir.codec, seconds, loudness.Meter(rate, seconds), depths)
    else:
        tokens = encode_audio(gir.codec, seconds, rate, depths)
    return packed.pack(tokens, gir.codec.codebooks.size, gir.codec.frame_rate)


def decode_message(gir: Resynthesizer, message: bytes, *, prompt: PromptLike | None = None) -> tuple[Tensor, int]:
    """Restore a message. Blocks that damage has cost are concealed, and named in a logged warning.

    Args:
        gir ([`Resynthesizer`]): A model for the message's codec. Any other is refused.
        message (`bytes`): What `encode_message` gave, or a .gir file's content.
        prompt (*optional*): As in [`~Resynthesizer.decode`].

    Returns:
        `tuple`: The `(channels, samples)` sound at the source's length and loudness, and the source's rate.

    Example:

    ```python
    >>> from gir_hf import decode_message, encode_message
    >>> sound, rate = decode_message(gir, encode_message(gir, "speech.wav"))
    ```
    """
    tokens = fit_tokens(read_message(message), gir.codec, "the message")
    blocks, rate = Job(gir, tokens, Request(prompt=prompt)).sound()
    return torch.from_numpy(np.concatenate(list(blocks), axis=1)), rate


def read_message(message: bytes) -> Tokens:
    """Unpack a message, with no model.

    Args:
        message (`bytes`): A .gir file's content, of any version.

    Returns:
        An object with `codes` of shape `(channels, codebooks, frames)`, which `decode` and `write_message` take, and
        `origin`, with the codec's `fingerprint` and the source's `sampling_rate`, `length` and `loudness`.
        A code that was left out or lost is -32768.

    Example:

    ```python
    >>> from gir_hf import encode_message, read_message
    >>> read_message(encode_message(gir, "speech.wav")).origin.sampling_rate
    16000
    ```
    """
    return packed.unpack(message, "The message")


def write_message(gir: Resynthesizer, codes: object) -> bytes:
    """Pack codes into the bytes of a .gir file.

    Args:
        gir ([`Resynthesizer`]): A model for the codec that made them.
        codes (integers of shape `(channels, codebooks, frames)`): -32768 marks a code that is left out.
            In each frame, all the channels must have the same number of codes.

    Example:

    ```python
    >>> from gir_hf import write_message
    >>> message = write_message(gir, codes[:, :2])
    ```
    """
    codebooks = gir.codec.codebooks
    checked = check_codes(codes, size=codebooks.size, most=codebooks.count, allow_missing=True)
    check_channels(len(checked), "The message")
    return packed.pack(Tokens(checked, Origin(codebooks.fingerprint)), codebooks.size, gir.codec.frame_rate)
