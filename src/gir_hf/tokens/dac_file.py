"""descript-audio-codec's .dac file: an .npy header, then a pickle of the codes and their metadata."""

import io
import json

import numpy as np

from gir_hf.audio import check_channels
from gir_hf.core.codes import as_integers
from gir_hf.core.errors import GIRError
from gir_hf.core.files import parse_json
from gir_hf.tokens import inert_pickle
from gir_hf.tokens.record import Chunks, Origin, Tokens

NUMBERS = ("input_db", "original_length", "sample_rate", "chunk_length", "channels", "padding")


def unpack(pickled: bytes, name: object) -> Tokens:
    """`pickled` is what follows the .npy header."""
    try:
        content = inert_pickle.load(pickled, name).state[4][0]
        codes = inert_pickle.as_array(content["codes"], name)
        found = {key: inert_pickle.as_array(content["metadata"][key], name).ravel() for key in NUMBERS}
        level, length, rate, frames, channels, padded = (found[key][0].item() for key in NUMBERS)
        note = content.get("gir_hf")
    except GIRError:
        raise
    except (ValueError, TypeError, LookupError, AttributeError, OverflowError, MemoryError):
        raise GIRError(f"{name} is cut off or damaged, or is a pickle that is not a .dac file. Get it again.") from None
    if codes.ndim != 3 or type(frames) is not int or frames < 1 or type(channels) is not int:
        raise GIRError(f"{name} is damaged: it has codes of shape {codes.shape} in chunks of {frames}. Get it again.")
    check_channels(channels, name)
    if len(codes) != channels:
        raise GIRError(f"{name} holds {len(codes)} rows for {channels} channels. Compress one recording at a time.")
    ours = Origin.from_note(parse_json(note, name), name) if isinstance(note, str) else Origin()
    origin = Origin(ours.fingerprint, rate, length, level).check(name)
    return Tokens(as_integers(codes), origin, chunks=Chunks(frames, bool(padded), channels))


def pack(tokens: Tokens) -> bytes:
    origin = tokens.origin
    chunks = tokens.chunks or Chunks(tokens.codes.shape[2], True, len(tokens.codes))
    level = np.array([origin.loudness], dtype=np.float32)
    values = (level, origin.length, origin.sampling_rate, chunks.frames, chunks.channels, chunks.padded)
    content = {
        "codes": np.ascontiguousarray(tokens.codes, dtype=np.uint16),
        "metadata": dict(zip(NUMBERS, values, strict=True)) | {"dac_version": "1.0.0"},
        "gir_hf": json.dumps(origin.as_note()),  # beside the metadata: its loader refuses any extra key in there
    }
    buffer = io.BytesIO()
    np.save(buffer, np.array(content, dtype=object))
    return buffer.getvalue()
