"""Check paths, write files atomically, keep two jobs out of one folder, and read text as people save it."""

import hashlib
import json
import os
import re
import shutil
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from gir_hf.core.errors import GIRError, option

PathLike = str | os.PathLike[str]
JSONObject = dict[str, Any]  # parsed, and not yet checked against a schema

MAX_JSON_DEPTH = 32
PARTIAL = ".partial-"  # how the name of an unfinished file begins
FOLDER_LOCK = ".gir.lock"  # lies in a folder while a job writes there
RECORDS = ".gir-"  # how the names of the files begin that say what made a folder's outputs
# Seconds to wait for another writer of the same file. Small files are done by then.
WRITER_PATIENCE = 5.0

_listener: ContextVar[Callable[[Path, Path], None] | None] = ContextVar("listener", default=None)


def check_input(path: PathLike) -> Path:
    """Refuse a path that is not a file with something in it."""
    path = Path(path)
    if not path.is_file():
        state = "not a file" if path.exists() else "missing"
        raise GIRError(f"{path} is {state}. Check the path.")
    if path.stat().st_size == 0:
        raise GIRError(f"{path} is empty (0 bytes). Copy or create it again.")
    return path


def check_output(path: PathLike, *, overwrite: bool) -> Path:
    """Refuse to write a file over a folder, or over a file unless `overwrite` is set."""
    path = Path(path)
    if path.is_dir():
        raise GIRError(f"{path} is a folder. Give the name of a file to write.")
    if path.exists() and not overwrite:
        raise GIRError(f"{path} exists already. Choose another name, or pass {option('overwrite')} to replace it.")
    return path


def _identity(file: object) -> tuple[int, int] | None:
    """The same for every name, link and descriptor of one file."""
    if not isinstance(file, str | os.PathLike | int):
        return None
    try:
        status = os.stat(file)  # noqa: PTH116  (it takes descriptors too)
    except OSError:
        return None
    return status.st_dev, status.st_ino


def check_inputs_survive(outputs: Iterable[Path], inputs: Iterable[object]) -> None:
    """Refuse outputs that are also inputs. Those may be paths or descriptors; all else is ignored."""
    protected = set(map(_identity, inputs)) - {None}
    for output in outputs:
        if _identity(output) in protected:
            raise GIRError(f"{output} is among the inputs, and an output never replaces one. Write somewhere else.")


def check_target(path: Path, suffixes: tuple[str, ...], *, overwrite: bool, inputs: Iterable[object] = ()) -> None:
    """Refuse an output file that cannot or may not be written."""
    check_inputs_survive([path], inputs)
    check_output(path, overwrite=overwrite)
    if path.suffix.lower() not in suffixes:
        raise GIRError(f"{path} has no suffix that can be written. End it in one of: {' '.join(suffixes)}")


def contents(folder: Path) -> list[Path]:
    """List `folder`, sorted, without its lock and its unfinished files."""
    return sorted(path for path in folder.iterdir() if not path.name.startswith((PARTIAL, FOLDER_LOCK)))


def is_vacant(folder: Path) -> bool:
    """Whether `folder` is absent, or holds only a lock and what killed writes left behind."""
    return not folder.exists() or (folder.is_dir() and not contents(folder))


def check_folder(folder: Path, *, overwrite: bool) -> None:
    """Refuse a folder that holds something, unless `overwrite` is set."""
    if not is_vacant(folder) and not (overwrite and folder.is_dir()):
        raise GIRError(
            f"{folder} exists already. Choose a new folder, or pass {option('overwrite')} to replace its results."
        )


def remove(path: Path) -> None:
    """Delete a file, a link or a whole folder, if it is there."""
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


@contextmanager
def holding(lock_file: Path, *, patience: float = 0) -> Iterator[None]:
    """Hold a lock whose file is gone afterwards. The system frees it if the process is killed.

    Raises `filelock.Timeout` if another holder keeps it for `patience` seconds.
    """
    with FileLock(lock_file, timeout=patience):
        try:
            yield
        finally:
            with suppress(OSError):  # Windows cannot delete an open file
                lock_file.unlink()


def _scratch_lock(scratch: Path) -> Path:
    tag = scratch.name.removeprefix(PARTIAL).split(".")[0]
    return scratch.with_name(f"{PARTIAL}{tag}.writing")


def _sync(path: Path) -> None:
    if os.name == "posix":
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _publish(scratch: Path, path: Path) -> None:
    for written in [*scratch.rglob("*"), scratch]:
        if written.suffix == ".safetensors":  # that library makes its files unreadable to others
            written.chmod(written.parent.stat().st_mode & 0o666)
        _sync(written)
    if listener := _listener.get():
        listener(scratch, path)
    if scratch.is_dir() and path.is_dir():  # Windows renames nothing onto a folder, not even an empty one
        _sweep(path)
        path.rmdir()
    scratch.replace(path)
    _sync(path.parent)


@contextmanager
def announcing(listener: Callable[[Path, Path], None]) -> Iterator[None]:
    """Call `listener(scratch, path)` for each `atomic` write in the block, when it is whole and not yet renamed."""
    previous = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(previous)


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a scratch name beside `path`. What is made there becomes `path` only on success.

    It may be a file or a folder. The name depends on `path` alone, so writing `path` again clears
    what a killed attempt left. Two writers of one path take turns, or the second is refused.
    """
    if not path.name:
        raise GIRError(f"The folder {path} cannot be written as a whole. Name a new file or folder in it.")
    path.parent.mkdir(parents=True, exist_ok=True)
    tag = hashlib.sha256(os.fsencode(path.name)).hexdigest()[:16]
    scratch = path.with_name(f"{PARTIAL}{tag}{path.suffix}")
    try:
        with holding(_scratch_lock(scratch), patience=WRITER_PATIENCE):
            remove(scratch)
            try:
                yield scratch
                _publish(scratch, path)
            finally:
                remove(scratch)
    except Timeout:
        raise GIRError(f"Another job is writing {path}. Wait for it, or choose another name.") from None


def _sweep(folder: Path) -> None:
    """Delete what killed writes left in `folder`. Writes that are still going on are spared."""
    for path in list(folder.glob(f"{PARTIAL}*")):
        lock_file = _scratch_lock(path)
        with suppress(Timeout), holding(lock_file):
            if path != lock_file:
                remove(path)


@contextmanager
def locked(folder: Path, *, main_process: bool = True) -> Iterator[None]:
    """Make `folder` this job's own, and clear what killed jobs left in it, at any depth.

    A second job is refused at once, even in the same process. The folder is made if it is absent,
    and removed again if the job leaves it empty. Look at what it holds only inside the block.
    Of processes that were launched together, the main one holds the lock, and the others wait for it.
    """
    if not main_process:
        yield
        return
    if folder.exists() and not folder.is_dir():
        raise GIRError(f"{folder} is a file, and the output is a folder. Choose another name.")
    new_folders = [path for path in (folder, *folder.parents) if not path.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        stack.callback(_remove_if_empty, new_folders)
        try:
            stack.enter_context(holding(folder / FOLDER_LOCK))
        except Timeout:
            raise GIRError(
                f"Another job is writing to {folder}. Wait for it to end, or choose another folder."
            ) from None
        for place, _, _ in os.walk(folder):
            _sweep(Path(place))
        yield


def _remove_if_empty(folders: list[Path]) -> None:
    with suppress(OSError):
        for folder in folders:
            folder.rmdir()


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic(path) as scratch:
        scratch.write_text(text, encoding="utf-8", errors="backslashreplace", newline="")


def write_json(path: Path, value: object) -> None:
    """Write JSON atomically. NaN and infinity, which JSON lacks, raise `ValueError`."""
    write_text(path, json.dumps(value, indent=2, allow_nan=False) + "\n")


def send(pieces: Iterable[bytes]) -> None:
    """Write each piece on standard output as soon as it is ready."""
    for piece in pieces:
        sys.stdout.buffer.write(piece)
        sys.stdout.buffer.flush()


def decode_text(data: bytes) -> str:
    """Decode UTF-8, UTF-16 or UTF-32. A byte that is none of them becomes U+FFFD, which `check_legible` refuses."""
    return data.decode(json.detect_encoding(data), errors="replace")


def check_legible(text: str, name: object) -> str:
    """Refuse text in which `decode_text` met a letter of a code page, since the file does not say which page."""
    if line := re.search("^.*\ufffd.*", text, re.MULTILINE):
        raise GIRError(
            f"{name} is not UTF-8, so a letter in {line[0].strip()!r:.60} cannot be read. "
            "Save it as UTF-8, which a spreadsheet calls CSV UTF-8."
        )
    return text


def parse_json(text: str, name: object) -> object:
    """Parse JSON that nests no deeper than `MAX_JSON_DEPTH`. Errors call the text `name`."""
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
    """Refuse a format version that is not a whole number from 1 to `newest`."""
    if type(found) is not int or not 1 <= found <= newest:
        raise GIRError(
            f"{name} has format version {found!r:.40}, and this gir_hf reads up to version {newest}. "
            "Upgrade gir_hf, or check that it is the right file."
        )


def read_json(path: Path) -> JSONObject:
    """Read a file that holds a JSON object. For our own files, `schemas.read_stored` checks more."""
    text = decode_text(check_input(path).read_bytes())
    value = parse_json(check_legible(text, path), path)
    if not isinstance(value, dict):
        raise GIRError(f"{path} must hold a JSON object. Is it the right file?")
    return value
