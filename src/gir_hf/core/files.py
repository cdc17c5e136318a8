"""Atomic writes, and reading text as people save it."""

import json
import os
import re
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from gir_hf.core.errors import GIRError

PathLike = str | os.PathLike[str]
MAX_JSON_DEPTH = 32
PARTIAL = ".partial-"


def check_input(path: PathLike) -> Path:
    path = Path(path)
    if not path.is_file():
        raise GIRError(f"{path} is {'not a file' if path.exists() else 'missing'}. Check the path.")
    if path.stat().st_size == 0:
        raise GIRError(f"{path} is empty (0 bytes). Copy or create it again.")
    return path


def check_output(path: PathLike, *, overwrite: bool) -> Path:
    path = Path(path)
    if path.is_dir():
        raise GIRError(f"{path} is a folder. Give the name of a file to write.")
    if path.exists() and not overwrite:
        raise GIRError(f"{path} exists already. Choose another name, or pass --overwrite to replace it.")
    return path


def is_vacant(folder: Path) -> bool:
    """Whether `folder` is absent, or holds only what a killed write left behind."""
    return not folder.exists() or (folder.is_dir() and all(p.name.startswith(PARTIAL) for p in folder.iterdir()))


def check_folder(folder: Path, *, overwrite: bool) -> None:
    if not is_vacant(folder) and not (overwrite and folder.is_dir()):
        raise GIRError(f"{folder} exists already. Choose a new folder, or pass --overwrite to replace its results.")


def _sync(path: Path) -> None:
    if os.name == "posix":
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a scratch name beside `path`. The file or folder made there becomes `path` only on success."""
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f"{PARTIAL}{secrets.token_hex(4)}{path.suffix}")
    try:
        yield scratch
        for written in [*scratch.rglob("*"), scratch]:
            if written.suffix == ".safetensors":  # that library makes its files unreadable to everyone else
                written.chmod(written.parent.stat().st_mode & 0o666)
            _sync(written)
        scratch.replace(path)
        _sync(path.parent)
    finally:
        remove(scratch)


def sweep(folder: Path) -> None:
    """Delete what killed writes left in `folder`."""
    for path in folder.glob(f"{PARTIAL}*"):
        remove(path)


def write_text(path: Path, text: str) -> None:
    with atomic(path) as scratch:
        scratch.write_text(text, encoding="utf-8", errors="backslashreplace", newline="")


def write_json(path: Path, value: Any) -> None:
    write_text(path, json.dumps(value, indent=2, allow_nan=False) + "\n")


def decode_text(data: bytes) -> str:
    """Text in UTF-8, UTF-16 or UTF-32, with or without a byte-order mark, or else in Windows-1252."""
    try:
        return data.decode(json.detect_encoding(data))
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")


def parse_json(text: str, name: object) -> Any:
    depth = 0
    for token in re.finditer(r'"[^"\\]*(?:\\.[^"\\]*)*"?|[][{}]', text):
        depth += (token[0] in "[{") - (token[0] in "]}")
        if depth > MAX_JSON_DEPTH:
            raise GIRError(f"{name} nests deeper than {MAX_JSON_DEPTH} levels, the limit. Is it the right file?")
    try:
        return json.loads(text)
    except ValueError as error:
        raise GIRError(f"{name} is not valid JSON: {error}. Correct it, or save it again.") from None


def check_version(found: object, newest: int, name: object) -> None:
    if type(found) is not int or not 1 <= found <= newest:
        raise GIRError(
            f"{name} has format version {found!r:.40}, and this gir_hf reads up to version {newest}. "
            "Upgrade gir_hf, or check that it is the right file."
        )


def read_json(path: Path) -> dict[str, Any]:
    value = parse_json(decode_text(check_input(path).read_bytes()), path)
    if not isinstance(value, dict):
        raise GIRError(f"{path} must hold a JSON object. Is it the right file?")
    return value


def read_record(path: Path, newest: int) -> dict[str, Any]:
    """One of our own versioned JSON files."""
    record = read_json(path)
    check_version(record.get("format_version"), newest, path)
    return record
