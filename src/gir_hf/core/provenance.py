"""Record what made each output of a job, so that a later job keeps it only if it would make the same.

The output folder holds the last job's recipe, and a log for each process. A line of a log says that a file of this name
and these bytes came from this recipe and this input. It is written before the file takes its name, and stays true
whatever happens later, so neither a kill nor the order of the lines matters.
"""

import hashlib
import json
import os
import re
from collections import defaultdict
from collections.abc import Mapping
from contextlib import AbstractContextManager, suppress
from pathlib import Path

from gir_hf.core.errors import GIRError
from gir_hf.core.files import RECORDS, announcing, write_json
from gir_hf.core.schemas import Stored, read_stored

Recipe = Mapping[str, object]  # all that shapes an output but its own input, as JSON values under the user's words
RECIPE_FILE = f"{RECORDS}made.json"


def digest(value: object) -> str:
    """Give sixteen hex digits that stand for a JSON value."""
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:16]


def file_checksum(path: Path) -> str:
    """Give sixteen hex digits that change when the file's bytes do."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]


def checksum_if_readable(path: Path) -> str | None:
    """As `file_checksum`, with `None` for what is missing, forbidden or no file."""
    try:
        return file_checksum(path) if path.is_file() else None
    except OSError:
        return None


def check_same_recipe(folder: Path, found: Recipe, wanted: Recipe, remedy: str) -> None:
    """Refuse a folder that was made in another way, and name the difference."""
    differences = []
    for key in {**wanted, **found}:
        if found.get(key) != wanted.get(key):
            old, new = ("not given" if recipe.get(key) is None else str(recipe[key]) for recipe in (found, wanted))
            is_digest = re.search("[0-9a-f]{16}", old + new)
            differences.append(f"{key} changed" if is_digest else f"{key} was {old}, and is now {new}")
    if differences:
        raise GIRError(f"{folder} was made in another way: {'; '.join(differences)}. {remedy}")


class StoredRecipe(Stored):
    """The recipe of the last job that wrote to a folder."""

    recipe: dict[str, object]


class Record:
    """What is known of the files in `folder`, for a job with this `recipe`. `process` picks the log to write."""

    def __init__(self, folder: Path, recipe: Recipe, process: int = 0) -> None:
        self.folder = folder
        self._recipe = dict(recipe)
        self._recipe_digest = digest(sorted(recipe.items()))
        self._log = folder / f"{RECORDS}made-{process}.log"
        self._is_recipe_stored = False
        self._place = os.path.realpath(folder)
        self._checksums: dict[str, str | None] = {}
        self._facts: dict[str, list[tuple[str, str, str]]] = defaultdict(list)
        for log in folder.glob(f"{RECORDS}made-*.log"):
            for line in log.read_bytes().splitlines():
                with suppress(ValueError, TypeError):  # a line that was cut off proves nothing
                    name, checksum, recipe_digest, source = map(str, json.loads(line))
                    self._facts[name].append((checksum, recipe_digest, source))

    def outputs(self) -> list[Path]:
        """The files that jobs wrote here, and that are still there."""
        return [self.folder / name for name in self._facts if os.path.lexists(self.folder / name)]

    def check_recipe(self, remedy: str) -> None:
        """Refuse a folder whose outputs the last job made with another recipe."""
        if (self.folder / RECIPE_FILE).exists() and self.outputs():
            found = read_stored(self.folder / RECIPE_FILE, StoredRecipe, remedy=remedy)
            check_same_recipe(self.folder, found.recipe, self._recipe, remedy)

    def _name(self, path: Path) -> str:
        top = self.folder.parts
        if path.parts[: len(top)] == top:
            return "/".join(path.parts[len(top) :])
        return Path(os.path.relpath(os.path.realpath(path.parent), self._place), path.name).as_posix()

    def _origins(self, path: Path) -> list[tuple[str, str]]:
        """The recipes and inputs that are known to give the bytes that are there now."""
        name = self._name(path)
        if name not in self._facts:
            return []
        if name not in self._checksums:
            self._checksums[name] = checksum_if_readable(path)
        return [(recipe, source) for checksum, recipe, source in self._facts[name] if checksum == self._checksums[name]]

    def is_ours(self, path: Path) -> bool:
        """Whether some job made this file, and nobody has changed it since."""
        return bool(self._origins(path))

    def is_current(self, path: Path, source: str = "") -> bool:
        """Whether this recipe made this file, from the input whose digest is `source`."""
        return (self._recipe_digest, source) in self._origins(path)

    def note(self, path: Path, checksum: str, source: str) -> None:
        """Record that this recipe gives `path` these bytes from `source`."""
        if not self._is_recipe_stored:
            self._is_recipe_stored = True
            with announcing(lambda *_: None):  # the recipe is no output
                write_json(self.folder / RECIPE_FILE, {"format_version": 1, "recipe": self._recipe})
        name = self._name(path)
        fact = (checksum, self._recipe_digest, source)
        with self._log.open("a", encoding="ascii") as log:
            log.write("\n" + json.dumps([name, *fact]))
        self._facts[name].append(fact)
        self._checksums.pop(name, None)

    def making(self, source: str = "") -> AbstractContextManager[None]:
        """Note each file that the block writes atomically as made from `source`."""
        return announcing(lambda scratch, path: self.note(path, file_checksum(scratch), source))
