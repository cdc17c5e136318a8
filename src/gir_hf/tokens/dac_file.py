"""descript-audio-codec's .dac file: an .npy header, then a pickle of the codes and their metadata."""

import io
import json

import numpy as np

from gir_hf.audio.waveforms import check_channels
from gir_hf.core.codes import as_integers
from gir_hf.core.errors import GIRError
from gir_hf.core.schemas import PositiveCount, Schema, check_stored
from gir_hf.tokens import inert_pickle
from gir_hf.tokens.record import NOTE, Chunks, Origin, Tokens


class Metadata(Schema):
    """The numbers that DAC stores. The rate and the length are those of the source."""

    input_db: float
    original_length: int
    sample_rate: int
    chunk_length: PositiveCount
    channels: int
    padding: bool | int


def unpack(pickled: bytes, name: object) -> Tokens:
    """Read what follows the .npy header. Errors call the file `name`."""
    try:
        content = inert_pickle.load_dictionary(pickled, name)
        codes = inert_pickle.as_array(content["codes"], name)
        numbers = {
            key: inert_pickle.as_array(content["metadata"][key], name).ravel()[0].item()
            for key in Metadata.model_fields
        }
    except GIRError:
        raise
    except (ValueError, TypeError, LookupError, AttributeError, OverflowError, MemoryError):
        raise GIRError(
            f"{name} is cut off or damaged, or is a pickle that is not a .dac file. Get it again.",
        ) from None
    metadata = check_stored(numbers, Metadata, name)
    check_channels(metadata.channels, name)
    if codes.ndim != 3:
        raise GIRError(f"{name} is damaged: it has codes of shape {codes.shape}. Get it again.")
    if len(codes) != metadata.channels:
        raise GIRError(
            f"{name} holds {len(codes)} rows for {metadata.channels} channels. Compress one recording at a time.",
        )
    note = content.get(NOTE)
    origin = Origin(
        fingerprint=Origin.from_note(note, name).fingerprint if isinstance(note, str) else None,
        sampling_rate=metadata.sample_rate,
        length=metadata.original_length,
        loudness=metadata.input_db,
    )
    chunks = Chunks(metadata.chunk_length, bool(metadata.padding), metadata.channels)
    return Tokens(as_integers(codes), origin.checked(name), chunks=chunks)


def pack(tokens: Tokens) -> bytes:
    """Give the file's bytes. The origin must state a rate, a length and a loudness."""
    origin = tokens.origin
    chunks = tokens.chunks or Chunks(tokens.codes.shape[2], padded=True, channels=len(tokens.codes))
    content = {
        "codes": np.ascontiguousarray(tokens.codes, dtype=np.uint16),
        "metadata": {
            "input_db": np.array([origin.loudness], dtype=np.float32),
            "original_length": origin.length,
            "sample_rate": origin.sampling_rate,
            "chunk_length": chunks.frames,
            "channels": chunks.channels,
            "padding": chunks.padded,
            "dac_version": "1.0.0",
        },
        NOTE: json.dumps(origin.as_note()),  # not in the metadata, where DAC refuses any extra key
    }
    buffer = io.BytesIO()
    np.save(buffer, np.array(content, dtype=object))
    return buffer.getvalue()
