"""Where audio comes from: folders, tar files and `datasets` data sets, each cut into parts that run apart."""

import io
import shutil
import tarfile
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any, BinaryIO, cast

from gir_hf.audio import SUFFIXES, AudioReader, find_files
from gir_hf.core.errors import GIRError, first_line
from gir_hf.core.locations import HubOptions, find_local

ITEMS_PER_SHARD = 64
TAR_SUFFIXES = (".tar", ".tgz", ".tar.gz", ".tar.xz", ".tar.bz2")


@dataclass
class Item:
    """One recording. `open` is called only if it is still to be done."""

    id: str
    open: Callable[[], AudioReader]
    columns: dict[str, Any]

    def group(self, split_by: str) -> str:
        """What must stay on one side of the split."""
        path = PurePosixPath(self.id)
        if split_by in self.columns:
            return str(self.columns[split_by])
        if split_by not in ("file", "folder", "prefix"):
            choices = ", ".join(["file", "folder", "prefix", *self.columns])
            raise GIRError(f"--split-by {split_by} is unknown for {self.id}. Choose from: {choices}.")
        return {"file": self.id, "folder": str(path.parent), "prefix": path.stem.split("-")[0].split("_")[0]}[split_by]


@dataclass
class Part:
    """A run of items in a fixed order. `identity` changes when the input does."""

    identity: Any
    items: Callable[[], Iterator[Item]]


def _printable(name: str) -> str:
    return name.encode(errors="backslashreplace").decode()


def _files(paths: list[Path], names: list[str]) -> Iterator[Item]:
    for path, name in zip(paths, names, strict=True):
        yield Item(name, partial(AudioReader, path, name), {})


def _spooled(archive: tarfile.TarFile, member: tarfile.TarInfo) -> AudioReader:
    spool = tempfile.SpooledTemporaryFile(max_size=1 << 25)  # noqa: SIM115  (lives as long as its reader)
    try:
        shutil.copyfileobj(cast(BinaryIO, archive.extractfile(member)), spool)
    except (tarfile.TarError, EOFError) as error:
        raise GIRError(f"{member.name} is cut off inside its tar file ({first_line(error)}).") from None
    return AudioReader(cast(BinaryIO, spool), member.name)


def _refuse(message: str) -> AudioReader:
    raise GIRError(message)


def _tar(path: Path, name: str) -> Iterator[Item]:
    try:
        with tarfile.open(path, "r|*") as archive:  # read in order, and never unpacked to a path
            for member in archive:
                if member.isfile() and member.name.lower().endswith(SUFFIXES):
                    yield Item(_printable(f"{name}/{member.name}"), partial(_spooled, archive, member), {})
    except (tarfile.TarError, EOFError) as error:
        yield Item(name, partial(_refuse, f"{name} is a damaged tar file ({first_line(error)})."), {})


def _cell(value: Any, name: str, hub: HubOptions) -> AudioReader:
    """An audio cell as `datasets` stores it: a path, {bytes, path}, or {array, sampling_rate}."""
    import numpy as np
    import soundfile
    from datasets import DownloadConfig
    from datasets.utils.file_utils import xopen

    cell = value if isinstance(value, dict) else {"bytes" if isinstance(value, bytes) else "path": value}
    if cell.get("array") is not None and cell.get("sampling_rate"):
        buffer = io.BytesIO()
        soundfile.write(buffer, np.atleast_2d(cell["array"]).T, cell["sampling_rate"], "FLOAT", format="WAV")
        return AudioReader(buffer, name)
    if cell.get("bytes"):
        return AudioReader(io.BytesIO(cell["bytes"]), name)
    if not isinstance(cell.get("path"), str):
        raise GIRError(f"{name} holds no audio.")
    if "://" not in cell["path"]:
        return AudioReader(Path(cell["path"]), name)
    with xopen(cell["path"], "rb", download_config=DownloadConfig(token=hub.get("token"))) as file:
        return AudioReader(io.BytesIO(file.read()), name)


def _rows(data: Any, index: int, column: str, name: str, hub: HubOptions) -> Iterator[Item]:
    for number, row in enumerate(data.shard(data.num_shards, index)):
        if column not in row:
            raise GIRError(f"{name} has no column '{column}'. Give --column one of: {', '.join(row)}.")
        label, value = f"{name}/{index}/{number}", row.pop(column)
        yield Item(label, partial(_cell, value, label, hub), row)


def _dataset(name: str, column: str, subset: str | None, split: str, hub: HubOptions) -> list[Part]:
    from gir_hf.data.opening import load_dataset

    splits = load_dataset(name, streaming=True, hub=hub, subset=subset)
    if split not in splits:
        raise GIRError(f"{name} has no split '{split}'. Give --split one of: {', '.join(splits)}.")
    data = splits[split].decode(False) if splits[split].features else splits[split]
    identity = [name, subset, split, column, hub.get("revision"), data.num_shards]
    return [Part(identity, partial(_rows, data, i, column, name, hub)) for i in range(data.num_shards)]


def find_parts(
    sources: list[str], *, column: str = "audio", subset: str | None = None, split: str = "train", hub: HubOptions
) -> list[Part]:
    parts = []
    for number, source in enumerate(sources):
        root = find_local(source, "audio")
        if root is None or (root.is_dir() and any(root.rglob("*.parquet"))):
            parts += _dataset(source, column, subset, split, hub)
            continue
        found = find_files(root, [*SUFFIXES, ".tar", ".tgz", ".gz", ".xz", ".bz2"]) if root.is_dir() else [root]
        prefix = f"{number}-{root.name}/" if len(sources) > 1 else ""
        names = {p: _printable(prefix + (p.relative_to(root).as_posix() if root.is_dir() else p.name)) for p in found}
        sizes = {path: [names[path], path.stat().st_size if path.exists() else None] for path in found}
        tars = [path for path in found if path.name.lower().endswith(TAR_SUFFIXES)]
        files = [path for path in found if path.suffix.lower() in SUFFIXES]
        if not tars and not files:
            raise GIRError(f"{source} holds no audio. It is searched for {', '.join(SUFFIXES)} and tar files.")
        parts += [Part(sizes[path], partial(_tar, path, names[path])) for path in tars]
        for start in range(0, len(files), ITEMS_PER_SHARD):
            some = files[start : start + ITEMS_PER_SHARD]
            parts.append(Part([sizes[path] for path in some], partial(_files, some, [names[path] for path in some])))
    return parts
