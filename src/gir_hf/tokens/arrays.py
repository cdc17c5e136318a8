"""Token files as people save them: .npy, .npz, .pt, .safetensors and JSON."""

import io
import json
import math
import pickle
import warnings
import zipfile
from typing import Any

import numpy as np
import safetensors.numpy
from numpy.typing import ArrayLike

from gir_hf.core.codes import as_integers
from gir_hf.core.errors import GIRError, option
from gir_hf.core.files import decode_text, parse_json
from gir_hf.tokens import dac_file
from gir_hf.tokens.record import MAX_BYTES, NOTE, Ambiguous, Origin, Tokens, check_size

TRAILER = b"\ngir_hf "  # an .npy has no place for a note, but readers ignore what follows the array
USUAL_KEYS = ("codes", "audio_codes", "tokens", "audio_tokens", "fine_prompt")  # the last is in Bark's presets
MAX_SAFETENSORS_HEADER = 1 << 16


def _tokens(values: ArrayLike, note: object, name: object) -> Tokens:
    try:
        codes = as_integers(values)
    except GIRError as error:
        raise GIRError(f"{name}: {error}") from None
    if note is None:
        return Tokens(codes, axes=None)
    return Tokens(codes, Origin.from_note(note, name), axes="ckt" if codes.ndim == 3 else None)


def _codes_and_note(content: Any, key: str | None, name: object) -> tuple[Any, Any]:
    """Of a file with entries, the one that was asked for, else one with a usual name, else the only one."""
    if not isinstance(content, dict):
        return content, None
    entries = [entry for entry in content if isinstance(entry, str) and entry != NOTE]
    if key:
        matches = [entry for entry in entries if entry == key]
    else:
        usual = [entry for wanted in USUAL_KEYS for entry in entries if entry.strip().lower() == wanted]
        matches = usual[:1] or entries
    if len(matches) != 1:
        raise Ambiguous(f"{name} holds the entries {entries!s:.300}.", f"Name that of the codes with {option('key')}.")
    return content[matches[0]], content.get(NOTE)


def _parse_npy(data: bytes, name: object) -> tuple[np.ndarray | None, bytes]:
    """The array, or `None` for a pickled one, and the bytes after it."""
    stream = io.BytesIO(data)
    if np.lib.format.read_magic(stream)[0] == 1:
        shape, column_major, dtype = np.lib.format.read_array_header_1_0(stream)
    else:
        shape, column_major, dtype = np.lib.format.read_array_header_2_0(stream)
    start = stream.tell()
    if dtype.hasobject:
        return None, data[start:]
    check_size(shape, name)
    flat = np.frombuffer(data, dtype, math.prod(shape), start)
    return flat.reshape(shape, order="F" if column_major else "C"), data[start + flat.nbytes :]


def _read_npy(data: bytes, key: str | None, name: object) -> Tokens:
    array, rest = _parse_npy(data, name)
    if array is None:
        return dac_file.unpack(rest, name)
    if TRAILER in rest and not rest.startswith(TRAILER):
        raise GIRError(f"{name} is damaged: its header does not match its size. Get it again.")
    note = rest.removeprefix(TRAILER).decode() if rest.startswith(TRAILER) else None
    return _tokens(array, note, name)


def _open_zip(data: bytes, name: object) -> zipfile.ZipFile:
    archive = zipfile.ZipFile(io.BytesIO(data))
    if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
        raise GIRError(
            f"{name} unpacks to more than {MAX_BYTES >> 20} MB, the limit. Save the codes alone, or split them."
        )
    return archive


def _read_npz(data: bytes, key: str | None, name: object) -> Tokens:
    archive = _open_zip(data, name)
    members = {member.removesuffix(".npy"): member for member in archive.namelist()}
    codes_member, note_member = _codes_and_note(members, key, name)
    array, _ = _parse_npy(archive.read(codes_member), name)
    if array is None:
        raise GIRError(f"{name} holds pickled objects, which are never opened. Save a plain integer array.")
    note = str(_parse_npy(archive.read(note_member), name)[0]) if note_member else None
    return _tokens(array, note, name)


def _read_pt(data: bytes, key: str | None, name: object) -> Tokens:
    import torch

    if data.startswith(b"PK"):
        _open_zip(data, name)
    try:
        content = torch.load(io.BytesIO(data), map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        raise GIRError(
            f"{name} is damaged, or holds more than tensors, and nothing in it was run. "
            "Save the codes alone: torch.save(codes, path)."
        ) from None
    content, note = _codes_and_note(content, key, name)
    tensors = list(content) if isinstance(content, list | tuple) else [content]
    if not tensors or not all(isinstance(tensor, torch.Tensor) for tensor in tensors):
        raise GIRError(f"{name} holds no tensor of codes. Save one: torch.save(codes, path).")
    check_size((len(tensors), *tensors[0].shape), name)
    return _tokens(content if isinstance(content, torch.Tensor) else torch.stack(tensors), note, name)


def _read_safetensors(data: bytes, key: str | None, name: object) -> Tokens:
    header_size = int.from_bytes(data[:8], "little")
    if header_size > MAX_SAFETENSORS_HEADER:
        raise GIRError(
            f"{name} declares a header of {header_size} bytes, past the limit of "
            f"{MAX_SAFETENSORS_HEADER}. Is it a token file?"
        )
    array, _ = _codes_and_note(safetensors.numpy.load(data), key, name)
    check_size(array.shape, name)
    metadata = json.loads(data[8 : 8 + header_size]).get("__metadata__") or {}
    return _tokens(array, metadata.get(NOTE), name)


def _has_truth_values(values: object) -> bool:
    return type(values) is bool or (type(values) is list and any(map(_has_truth_values, values)))


def _read_json(data: bytes, key: str | None, name: object) -> Tokens:
    text = decode_text(data)
    content, note = _codes_and_note(parse_json(text, name), key, name)
    mentions_truth = "true" in text or "false" in text  # spares the slow walk
    if not isinstance(content, list) or (mentions_truth and _has_truth_values(content)):
        raise GIRError(f"{name} must hold nested lists of integers, alone or under the key 'codes'.")
    return _tokens(content, note, name)


READERS = {
    ".npy": _read_npy,
    ".dac": _read_npy,
    ".npz": _read_npz,
    ".pt": _read_pt,
    ".pth": _read_pt,
    ".safetensors": _read_safetensors,
    ".json": _read_json,
}


def unpack(data: bytes, suffix: str, key: str | None, name: object) -> Tokens:
    """Read a file's bytes. `key` names the entry with the codes, and errors call the file `name`."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return READERS[suffix](data, key, name)
    except GIRError:
        raise
    except Exception:  # each library has errors of its own for a broken file
        raise GIRError(f"{name} is cut off or damaged, or is not a {suffix} file. Save or copy it again.") from None


def pack(tokens: Tokens, suffix: str, size: int) -> bytes:
    """Give a file's bytes. `size` is the number of codes in a codebook."""
    codes = np.ascontiguousarray(tokens.codes, dtype=np.int16 if size <= 1 << 15 else np.int32)
    note = tokens.origin.as_note()
    text = json.dumps(note)
    buffer = io.BytesIO()
    if suffix == ".npy":
        np.save(buffer, codes)
        buffer.write(TRAILER + text.encode())
    elif suffix == ".npz":
        np.savez(buffer, codes=codes, gir_hf=np.array(text))
    elif suffix == ".safetensors":
        buffer.write(safetensors.numpy.save({"codes": codes}, metadata={NOTE: text}))
    elif suffix == ".json":
        buffer.write(json.dumps({NOTE: note, "codes": codes.tolist()}).encode() + b"\n")
    else:
        import torch

        torch.save({"codes": torch.from_numpy(codes).long(), NOTE: text}, buffer)
    return buffer.getvalue()
