"""Where results go, and the checks that keep them from replacing an input."""

import os
from collections import Counter
from collections.abc import Iterable
from pathlib import Path

from gir_hf import audio
from gir_hf.core.errors import GIRError
from gir_hf.core.files import RECEIPTS, check_output
from gir_hf.tokens import files as token_files

OUTPUTS = (*audio.WRITABLE, *token_files.SUFFIXES)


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
            raise GIRError(
                f"{output} is among the inputs, and an output never replaces one. Write somewhere else.",
            )


def check_target(
    path: Path,
    suffixes: tuple[str, ...],
    *,
    overwrite: bool,
    inputs: Iterable[object] = (),
) -> None:
    """Refuse an output file that cannot or may not be written."""
    check_inputs_survive([path], inputs)
    check_output(path, overwrite=overwrite)
    if path.suffix.lower() not in suffixes:
        raise GIRError(
            f"{path} has no suffix that can be written. End it in one of: {' '.join(suffixes)}",
        )


def mirror(inputs: list[Path], source: Path, target: Path, suffix: str) -> dict[Path, Path]:
    """Name each input's output. Where a.flac and a.mp3 would collide, they become a.flac.wav and a.mp3.wav."""
    outputs = {path: target / path.relative_to(source).with_suffix(suffix) for path in inputs}
    while True:
        uses = Counter(str(output).lower() for output in outputs.values())
        longer = {
            path: output.with_name(path.name + suffix)
            for path, output in outputs.items()
            if uses[str(output).lower()] > 1
        }
        if longer.items() <= outputs.items():  # what still collides differs only in letter case
            return outputs
        outputs |= longer


class Receipts:
    """Tells our results from a user's originals, in an output folder that lies among the inputs.

    A hidden file there has a line for each result: its size, its time of writing and its name.
    """

    def __init__(self, folder: Path) -> None:
        self.path = folder / RECEIPTS
        self._lines = set(self.path.read_bytes().splitlines()) if self.path.is_file() else set()

    @staticmethod
    def _line(file: Path) -> bytes:
        status = file.lstat()
        return f"{status.st_size} {status.st_mtime_ns} {file.name!a}".encode()

    def __contains__(self, file: Path) -> bool:
        return self._line(file) in self._lines

    def add(self, file: Path) -> None:
        """Note a result that has just been written."""
        with self.path.open("ab") as receipts:
            receipts.write(b"\n" + self._line(file))
