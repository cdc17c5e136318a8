"""descript-audio-codec's .dac file: an .npy header, then a pickle of the codes and their metadata.

The pickle is read as data: nothing that it names is imported or called.
"""

import io
import json
import pickle
import pickletools
import re
from typing import Any

import numpy as np

from gir_hf.audio.waveforms import check_channels
from gir_hf.core.codes import MISSING, as_integers
from gir_hf.core.errors import GIRError
from gir_hf.core.schemas import PositiveCount, Schema, check_stored
from gir_hf.tokens.record import NOTE, Chunks, Origin, Tokens, check_size

NUMPY_NAMES = re.compile(r"numpy\.(_?core\.multiarray\.(_reconstruct|scalar)|ndarray|dtype)")
MAX_OPERATIONS = 2_000  # a .dac file takes about 150
MAX_REPEATS = 16  # of earlier tuples, each of which can double the work of hashing a key
NO_TUPLE = re.compile("UNICODE|BYTES|GLOBAL|REDUCE")


class Metadata(Schema):
    """The numbers that DAC stores. The rate and the length are those of the source."""

    input_db: float
    original_length: int
    sample_rate: int
    chunk_length: PositiveCount
    channels: int
    padding: bool | int


class _Call:
    """Stands in for each of NumPy's classes, and only notes what it is given."""

    def __init__(self, *arguments: Any) -> None:
        self.arguments = arguments
        self.state: Any = None

    def __setstate__(self, state: Any) -> None:
        self.state = state


def _load(pickled: bytes, name: object) -> Any:
    """The dictionary that `numpy.save` pickles, unless it could take much time or memory."""
    makers: dict[object, str] = {}  # the operation that made each value that is kept for later
    previous = ""
    num_repeats = 0
    for number, (operation, argument, _) in enumerate(pickletools.genops(pickled)):
        place = argument if operation.name.endswith("PUT") else len(makers)
        if operation.name.endswith(("PUT", "MEMOIZE")):
            makers[place] = previous
        elif operation.name == "DUP" or (operation.name.endswith("GET") and not NO_TUPLE.search(makers[argument])):
            num_repeats += 1
        if num_repeats > MAX_REPEATS or max(number, place or 0) > MAX_OPERATIONS:
            raise ValueError("too many operations")
        previous = operation.name

    class Unpickler(pickle.Unpickler):
        def find_class(self, module: str, member: str) -> type[_Call]:
            if not NUMPY_NAMES.fullmatch(f"{module}.{member}"):
                raise GIRError(
                    f"{name} holds a foreign class, {f'{module}.{member}'!r:.80}, and was refused. "
                    "Nothing in it was run. Save the codes as a plain integer array."
                )
            return _Call

    return Unpickler(io.BytesIO(pickled)).load().state[-1][0]


def _as_array(value: _Call | float, name: object) -> np.ndarray:
    """Build a pickled number, NumPy scalar or numeric array from its raw bytes."""
    if isinstance(value, int | float):
        return np.asarray(value)
    shape, dtype, column_major, raw = (
        value.state[1:] if value.state else ((), value.arguments[0], False, value.arguments[1])
    )
    check_size(shape, name)
    if not re.fullmatch("[iuf][1248]|b1", dtype.arguments[0]):
        raise ValueError("an array is not numeric")
    flat = np.frombuffer(raw, (">" if dtype.state[1] == ">" else "<") + dtype.arguments[0])
    return flat.reshape(shape, order="F" if column_major is True else "C")


def unpack(pickled: bytes, name: object) -> Tokens:
    """Read what follows the .npy header. Errors call the file `name`."""
    try:
        content = _load(pickled, name)
        codes = _as_array(content["codes"], name)
        numbers = {key: _as_array(content["metadata"][key], name).ravel()[0].item() for key in Metadata.model_fields}
    except GIRError:
        raise
    except (ValueError, TypeError, LookupError, AttributeError, OverflowError, pickle.UnpicklingError):
        raise GIRError(f"{name} is cut off or damaged, or is a pickle that is not a .dac file. Get it again.") from None
    metadata = check_stored(numbers, Metadata, name)
    check_channels(metadata.channels, name)
    if codes.ndim != 3:
        raise GIRError(f"{name} is damaged: it has codes of shape {codes.shape}. Get it again.")
    if len(codes) != metadata.channels:
        raise GIRError(
            f"{name} holds {len(codes)} rows for {metadata.channels} channels. Compress one recording at a time."
        )
    note = content.get(NOTE)
    origin = Origin(
        fingerprint=Origin.from_note(note, name).fingerprint if isinstance(note, str) else None,
        sampling_rate=metadata.sample_rate,
        length=metadata.original_length,
        loudness=metadata.input_db,
    )
    chunks = Chunks(metadata.chunk_length, bool(metadata.padding))
    return Tokens(as_integers(codes), origin.checked(name), chunks=chunks)


def pack(tokens: Tokens) -> bytes:
    """Give the file's bytes. The origin must state a rate, a length and a loudness."""
    if (tokens.codes == MISSING).any():
        raise GIRError("A .dac file cannot hold frames of different depths. Write .gir.")
    origin = tokens.origin
    chunks = tokens.chunks or Chunks(tokens.codes.shape[2], padded=True)
    content = {
        "codes": np.ascontiguousarray(tokens.codes, dtype=np.uint16),
        "metadata": {
            "input_db": np.array([origin.loudness], dtype=np.float32),
            "original_length": origin.length,
            "sample_rate": origin.sampling_rate,
            "chunk_length": chunks.frames,
            "channels": len(tokens.codes),
            "padding": chunks.padded,
            "dac_version": "1.0.0",
        },
        NOTE: json.dumps(origin.as_note()),  # not in the metadata, where DAC refuses any extra key
    }
    buffer = io.BytesIO()
    np.save(buffer, np.array(content, dtype=object))
    return buffer.getvalue()
