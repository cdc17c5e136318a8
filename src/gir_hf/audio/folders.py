"""Find the files of a folder, and account for those that are not used."""

import logging
import os
from collections import defaultdict, deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

from gir_hf.core.errors import ONCE
from gir_hf.core.files import FOLDER_LOCK, PARTIAL, RECORDS

log = logging.getLogger(__name__)

# What counts as audio in a folder or a tar file. A file that is named directly may have any suffix.
SUFFIXES = (
    *(".wav", ".flac", ".mp3", ".ogg", ".oga", ".opus", ".aif", ".aiff"),
    *(".m4a", ".m4b", ".m4r", ".aac", ".amr", ".awb", ".3ga", ".caf", ".weba", ".mka", ".wma"),
    *(".mp4", ".m4v", ".mov", ".3gp", ".3g2", ".webm", ".mkv", ".ogv", ".avi", ".wmv", ".asf", ".flv"),
    *(".mpg", ".mpeg", ".vob", ".ts", ".mts", ".m2ts", ".mxf", ".ac3", ".eac3", ".dts"),
    *(".wave", ".bwf", ".rf64", ".w64", ".aifc", ".au", ".snd", ".sph", ".nist", ".voc", ".ircam"),
    *(".mp1", ".mp2", ".mpga", ".spx", ".wv", ".ape", ".tta", ".tak", ".shn", ".mpc", ".dsf", ".dff"),
    *(".ra", ".rm", ".8svx", ".svx", ".sox", ".qoa"),
)
MAX_NAMES_SHOWN = 20


@dataclass
class Listing:
    """The wanted files of a folder in a fixed order, and everything else by why it was passed over."""

    files: list[Path] = field(default_factory=list)
    passed_over: dict[str, list[Path]] = field(default_factory=lambda: defaultdict(list))

    def summary(self) -> list[str]:
        """One line for each reason to pass something over, with a count and the first few names."""
        lines = []
        for reason, paths in sorted(self.passed_over.items()):
            names = ", ".join(str(path) for path in sorted(paths)[:MAX_NAMES_SHOWN])
            more = ", ..." * (len(paths) > MAX_NAMES_SHOWN)
            lines.append(f"passed over {len(paths)} ({reason}): {names}{more}")
        return lines

    def report(self, opening: str = "") -> None:
        """Log the summary, with these words before each line."""
        for line in self.summary():
            log.warning("%s%s", opening, line, extra=ONCE)


def real_path(path: Path) -> Path:
    """Resolve links. Unlike `Path.resolve`, this does not raise on a loop of them."""
    return Path(os.path.realpath(path))


def unread(name: str) -> str:
    """The reason to pass over a file whose suffix is not wanted."""
    return f"{Path(name).suffix.lower() or 'no suffix'} is not read"


def _is_folder(entry: os.DirEntry[str]) -> bool:
    try:
        return entry.is_dir()
    except OSError:  # a loop of links, or no access
        return False


def scan_folder(
    folder: Path, suffixes: Iterable[str] | None = SUFFIXES, *, without: Path | None = None, also: Path | None = None
) -> Listing:
    """Walk `folder` for files with these suffixes, in any letter case, or with `None` for all files.

    Links to folders are followed, and each real folder is read once. Hidden folders are passed over, and so are
    `without`, where a job's own results go, and those that hold other jobs' results, except for `also`.
    """
    wanted = None if suffixes is None else set(suffixes)
    listing = Listing()
    visited = set(real_path(folder).parents)  # a link that points above the top is a loop
    results = real_path(without) if without else None
    always_read = {real_path(folder), real_path(also or folder)}
    waiting = deque([folder])
    while waiting:
        current = waiting.popleft()
        place = real_path(current)
        if place == results and current != folder:
            continue
        if place in visited:
            listing.passed_over["link to a folder that is read already, or lies above"].append(current)
            continue
        visited.add(place)
        try:
            entries = sorted(os.scandir(current), key=lambda entry: entry.name)
        except OSError as error:
            listing.passed_over[f"folder: {error.strerror}"].append(current)
            continue
        if place not in always_read and any(entry.name.startswith(RECORDS) for entry in entries):
            listing.passed_over["another job's results, which are read only if their folder is named"].append(current)
            continue
        for entry in entries:
            if entry.name.startswith((PARTIAL, FOLDER_LOCK, RECORDS)):
                continue
            path = current / entry.name
            if not _is_folder(entry):
                if wanted is None or path.suffix.lower() in wanted:
                    listing.files.append(path)
                else:
                    listing.passed_over[unread(entry.name)].append(path)
            elif path.name.startswith("."):
                listing.passed_over["hidden folder"].append(path)
            elif path.is_symlink():
                waiting.append(path)  # last, so that a folder goes by its own name if it has one here
            else:
                waiting.appendleft(path)
    listing.files.sort(key=lambda path: path.parts)
    return listing
