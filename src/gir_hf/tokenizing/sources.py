"""Cut folders, tar files and data sets into parts."""

import shutil
import tarfile
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import BinaryIO, cast

from gir_hf.audio import SUFFIXES, AudioReader, scan_folder
from gir_hf.audio.folders import Listing
from gir_hf.core.errors import GIRError, first_line
from gir_hf.core.locations import HubOptions, find_local
from gir_hf.tokenizing.data_sets import data_set_parts
from gir_hf.tokenizing.options import Options
from gir_hf.tokenizing.parts import GROUPINGS, RECORDINGS_PER_SHARD, Content, Part, Recording

TAR_SUFFIXES = (".tar", ".tgz", ".tar.gz", ".tar.xz", ".tar.bz2")
MAX_MEMBER_IN_MEMORY = 1 << 25  # bytes; a larger member of a tar file waits on disk


def _printable(name: str) -> str:
    return name.encode(errors="backslashreplace").decode()


def _is_tar(path: Path) -> bool:
    return path.name.lower().endswith(TAR_SUFFIXES)


def _loose_files(names: dict[Path, str]) -> Iterator[Recording]:
    for path, name in names.items():
        yield Recording(name, partial(AudioReader, path, name))


def _open_member(archive: tarfile.TarFile, member: tarfile.TarInfo) -> AudioReader:
    copy = tempfile.SpooledTemporaryFile(MAX_MEMBER_IN_MEMORY)  # noqa: SIM115  (lives as long as its reader)
    name = _printable(member.name)
    try:
        shutil.copyfileobj(cast(BinaryIO, archive.extractfile(member)), copy)
    except (tarfile.TarError, EOFError) as error:
        raise GIRError(f"{name} is cut off inside its tar file ({first_line(error)}).") from None
    return AudioReader(cast(BinaryIO, copy), name)


def _refuse(message: str) -> AudioReader:
    raise GIRError(message)


def _tar_members(path: Path, name: str) -> Iterator[Recording]:
    listing = Listing()
    try:
        with tarfile.open(path, "r|*") as archive:  # read in order, and never unpacked to a path
            for member in archive:
                if member.isfile() and member.name.lower().endswith(SUFFIXES):
                    yield Recording(
                        _printable(f"{name}/{member.name}"),
                        partial(_open_member, archive, member),
                    )
                elif not member.isdir():
                    listing.passed_over[f"not an audio file, in {name}"].append(Path(member.name))
    except (tarfile.TarError, EOFError, FileNotFoundError, PermissionError) as error:
        yield Recording(name, partial(_refuse, f"{name} is a damaged tar file ({first_line(error)})."))
    listing.report()


def _file_parts(names: dict[Path, str]) -> list[Part]:
    """Each tar file is a part, and so is each run of loose files. `names` gives their ids."""

    def identity(path: Path) -> list[object]:
        return [names[path], path.stat().st_size if path.exists() else None]

    tars = [path for path in names if _is_tar(path)]
    loose = [path for path in names if not _is_tar(path)]
    parts = [Part(identity(tar), Content([tar]), partial(_tar_members, tar, names[tar])) for tar in tars]
    for start in range(0, len(loose), RECORDINGS_PER_SHARD):
        paths = loose[start : start + RECORDINGS_PER_SHARD]
        recordings = partial(_loose_files, {path: names[path] for path in paths})
        parts.append(Part([identity(path) for path in paths], Content(paths), recordings))
    return parts


def _audio_files(folder: Path, output: Path) -> list[Path]:
    listing = scan_folder(folder, [*SUFFIXES, ".tar", ".tgz", ".gz", ".xz", ".bz2"], without=output)
    found = []
    for path in listing.files:
        if path.suffix.lower() in SUFFIXES or _is_tar(path):
            found.append(path)
        else:
            listing.passed_over["compressed, and not a tar file"].append(path)
    listing.report()
    if not found:
        raise GIRError(f"{folder} holds no audio and no tar files. Check the path.")
    return found


def _is_data_set(folder: Path, options: Options) -> bool:
    """Loose files and tar files are read as a data set only when its columns are needed."""
    return options.split_by not in GROUPINGS or any(folder.rglob("*.parquet"))


def find_parts(sources: list[str], output: Path, options: Options, hub: HubOptions) -> list[Part]:
    """Cut the sources into parts, in an order that depends on nothing else."""
    parts = []
    for number, source in enumerate(sources):
        root = find_local(source, "audio")
        if root is None:
            parts += data_set_parts(source, None, options, hub)
        elif root.is_dir() and _is_data_set(root, options):
            listing = scan_folder(root, without=output)
            others = [path for paths in listing.passed_over.values() for path in paths]
            parts += data_set_parts(source, sorted(listing.files + others), options, hub)
        else:
            prefix = f"{number}-{root.name}/" if len(sources) > 1 else ""
            top = root if root.is_dir() else root.parent
            paths = _audio_files(root, output) if root.is_dir() else [root]
            parts += _file_parts(
                {path: _printable(prefix + path.relative_to(top).as_posix()) for path in paths},
            )
    return parts
