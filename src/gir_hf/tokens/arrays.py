"""Token files as people save them: .npy, .npz, .pt, .safetensors and JSON."""

import io
import json
import math
import warnings
import zipfile
from collections.abc import Collection
from typing import Any

import numpy as np
import safetensors.numpy

from gir_hf.core.codes import as_integers
from gir_hf.core.errors import GIRError
from gir_hf.core.files import decode_text, parse_json
from gir_hf.tokens import dac_file
from gir_hf.tokens.record import MAX_BYTES, MAX_HEADER, Origin, Tokens, check_size

NOTE = "gir_hf"  # the key of what we record beside the codes
TRAILER = b"\ngir_hf "  # an .npy has no place for it, but readers ignore what follows the array
USUAL_KEYS = ("codes", "audio_codes", "tokens", "audio_tokens")
MAX_JSON_BYTES = 1 << 26


def _tokens(values: Any, note: Any, name: object) -> Tokens:
    try:
        codes = as_integers(values)
    except GIRError as error:
        raise GIRError(f"{name}: {error}") from None
    if note is None:
        return Tokens(codes, arranged=False)
    origin = Origin.from_note(parse_json(note, name) if isinstance(note, str) else note, name)
    return Tokens(codes, origin, arranged=codes.ndim == 3)


def _choose(keys: Collection[Any], key: str | None, name: object) -> str:
    names = [found for found in keys if isinstance(found, str) and found != NOTE]
    usual = [found for wanted in USUAL_KEYS for found in names if found.strip().lower() == wanted]
    matches = [found for found in names if found == key] if key else usual[:1] or names
    if len(matches) != 1:
        raise GIRError(f"{name} holds the entries {names!s:.300}. Name the one with the codes with --key.")
    return matches[0]


def _npy(data: bytes, name: object) -> tuple[np.ndarray | None, bytes]:
    """The array, or None for a pickled one, and the bytes after it."""
    stream = io.BytesIO(data)
    major = np.lib.format.read_magic(stream)[0]
    read = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    shape, column_major, dtype = read(stream)
    if dtype.hasobject:
        return None, data[stream.tell() :]
    check_size(shape, name)
    array = np.frombuffer(data, dtype, math.prod(shape), stream.tell())
    return array.reshape(shape, order="F" if column_major else "C"), data[stream.tell() + array.nbytes :]


def read_npy(data: bytes, key: str | None, name: object) -> Tokens:
    array, rest = _npy(data, name)
    if array is None:
        return dac_file.unpack(rest, name)
    return _tokens(array, rest[len(TRAILER) :].decode() if rest.startswith(TRAILER) else None, name)


def _archive(data: bytes, name: object) -> zipfile.ZipFile:
    archive = zipfile.ZipFile(io.BytesIO(data))
    if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
        raise GIRError(
            f"{name} unpacks to more than {MAX_BYTES >> 20} MB, the limit. Save the codes alone, or split them."
        )
    return archive


def read_npz(data: bytes, key: str | None, name: object) -> Tokens:
    archive = _archive(data, name)
    members = {member.removesuffix(".npy"): member for member in archive.namelist()}
    array = _npy(archive.read(members[_choose(members, key, name)]), name)[0]
    if array is None:
        raise GIRError(f"{name} holds pickled objects, which are never opened. Save a plain integer array.")
    return _tokens(array, str(_npy(archive.read(members[NOTE]), name)[0]) if NOTE in members else None, name)


def read_pt(data: bytes, key: str | None, name: object) -> Tokens:
    import pickle

    import torch

    if data.startswith(b"PK"):
        _archive(data, name)
    try:
        content = torch.load(io.BytesIO(data), map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        raise GIRError(
            f"{name} is damaged, or holds more than tensors, and nothing in it was run. "
            "Save the codes alone: torch.save(codes, path)."
        ) from None
    note = content.get(NOTE) if isinstance(content, dict) else None
    content = content[_choose(content, key, name)] if isinstance(content, dict) else content
    tensors = content if isinstance(content, list | tuple) else [content]
    if not tensors or not all(isinstance(tensor, torch.Tensor) for tensor in tensors):
        raise GIRError(f"{name} holds no tensor of codes. Save one: torch.save(codes, path).")
    check_size((len(tensors), *tensors[0].shape), name)
    return _tokens(content if isinstance(content, torch.Tensor) else torch.stack(list(tensors)), note, name)


def read_safetensors(data: bytes, key: str | None, name: object) -> Tokens:
    size = int.from_bytes(data[:8], "little")
    if size > MAX_HEADER:
        raise GIRError(f"{name} declares a header of {size} bytes, past the limit of {MAX_HEADER}. Is it a token file?")
    note = (parse_json(data[8 : 8 + size].decode(), name).get("__metadata__") or {}).get(NOTE)
    arrays = safetensors.numpy.load(data)
    array = arrays[_choose(arrays, key, name)]
    check_size(array.shape, name)
    return _tokens(array, note, name)


def _has_truth_values(values: Any) -> bool:
    return type(values) is bool or (type(values) is list and any(map(_has_truth_values, values)))


def read_json(data: bytes, key: str | None, name: object) -> Tokens:
    if len(data) > MAX_JSON_BYTES:
        raise GIRError(f"{name} is larger than {MAX_JSON_BYTES >> 20} MB, the limit for JSON. Save it as .npy.")
    text = decode_text(data)
    content = parse_json(text, name)
    note = content.get(NOTE) if isinstance(content, dict) else None
    values = content[_choose(content, key, name)] if isinstance(content, dict) else content
    if not isinstance(values, list) or (("true" in text or "false" in text) and _has_truth_values(values)):
        raise GIRError(f"{name} must hold nested lists of integers, alone or under the key 'codes'.")
    return _tokens(values, note, name)


READERS = {
    ".npy": read_npy,
    ".dac": read_npy,
    ".npz": read_npz,
    ".pt": read_pt,
    ".pth": read_pt,
    ".safetensors": read_safetensors,
    ".json": read_json,
}


def read(data: bytes, suffix: str, key: str | None, name: object) -> Tokens:
    try:
        with warnings.catch_warnings(action="ignore"):
            return READERS[suffix](data, key, name)
    except GIRError:
        raise
    except Exception:  # each library has errors of its own for a broken file
        raise GIRError(f"{name} is cut off or damaged, or is not a {suffix} file. Save or copy it again.") from None


def write(tokens: Tokens, suffix: str, size: int) -> bytes:
    codes = np.ascontiguousarray(tokens.codes, dtype=np.int16 if size <= 1 << 15 else np.int32)
    note, buffer = json.dumps(tokens.origin.as_note()), io.BytesIO()
    if suffix == ".npy":
        np.save(buffer, codes)
        buffer.write(TRAILER + note.encode())
    elif suffix == ".npz":
        np.savez(buffer, codes=codes, gir_hf=np.array(note))
    elif suffix == ".safetensors":
        buffer.write(safetensors.numpy.save({"codes": codes}, metadata={NOTE: note}))
    elif suffix == ".json":
        buffer.write(json.dumps({NOTE: tokens.origin.as_note(), "codes": codes.tolist()}).encode() + b"\n")
    else:
        import torch

        torch.save({"codes": torch.from_numpy(codes).long(), NOTE: note}, buffer)
    return buffer.getvalue()
