"""What a contest has measured. Tallies of different clips add up, so processes share the work, and a job resumes."""

import json
import logging
import zipfile
from collections import defaultdict
from collections.abc import Hashable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gir_hf.core.errors import first_line
from gir_hf.core.files import atomic, remove
from gir_hf.evaluation.page import Example
from gir_hf.evaluation.scoring import ClipId, Scores
from gir_hf.metrics.frechet import Moments

log = logging.getLogger(__name__)


class ScoredClip(NamedTuple):
    """What is kept of a clip beside its scores."""

    name: str
    checksum: int  # by which a resumed job knows it again
    has_text: bool
    without_prompt: dict[str, str]  # the systems that left it out, each with the reason
    example: Example | None = None


def _as_key(stored: Any) -> Hashable:
    return tuple(stored) if isinstance(stored, list) else stored


class Tally:
    """The scores of some clips, and the moments of their embeddings."""

    def __init__(self) -> None:
        self.clips: dict[ClipId, ScoredClip] = {}
        self.scores = Scores()
        self.vectors: dict[tuple[str, str, int], Moments] = defaultdict(Moments)  # by set, sound and fold

    def add(self, other: "Tally") -> None:
        """Take in a tally of other clips."""
        self.clips |= other.clips
        self.scores.update(other.scores)
        for key, moments in other.vectors.items():
            self.vectors[key] += moments

    def save(self, path: Path) -> None:
        """Write it as arrays, one of which is JSON."""
        content = {
            "clips": list(self.clips.items()),
            "rows": [(key, list(rows.items())) for key, rows in self.scores.rows.items()],
            "seconds": [(key, list(rows.items())) for key, rows in self.scores.seconds.items()],
            "vectors": [(key, moments.count) for key, moments in self.vectors.items()],
        }
        arrays = [array for moments in self.vectors.values() for array in (moments.total, moments.products)]
        with atomic(path) as scratch:
            np.savez(scratch, *arrays, content=np.frombuffer(json.dumps(content, default=float).encode(), np.uint8))

    @classmethod
    def load(cls, path: Path) -> "Tally":
        """Read what `save` wrote."""
        tally = cls()
        with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
            content = json.loads(arrays["content"].tobytes())
            for number, (key, count) in enumerate(content["vectors"]):
                total, products = (arrays[f"arr_{2 * number + part}"] for part in (0, 1))
                tally.vectors[tuple(key)] = Moments(count, total, products)
        for clip, fields in content["clips"]:
            scored = ScoredClip(*fields)
            tally.clips[ClipId(*clip)] = scored._replace(example=scored.example and Example(*scored.example))
        for name in ("rows", "seconds"):
            for key, rows in content[name]:
                getattr(tally.scores, name)[_as_key(key)] = {ClipId(*clip): row for clip, row in rows}
        return tally


class Store:
    """A folder with a file for each process of each attempt at one `job`, which is a digest."""

    def __init__(self, folder: Path, job: str) -> None:
        self.folder = folder
        self.job = job

    def _files(self) -> list[Path]:
        return sorted(self.folder.glob(f"{self.job}-*.npz"))

    def new_file(self, process: int) -> Path:
        """Where this process is to save. All must ask before any saves."""
        attempt = max((int(path.stem.split("-")[1]) for path in self._files()), default=0) + 1
        return self.folder / f"{self.job}-{attempt:04d}-{process}.npz"

    def total(self) -> Tally:
        """All that was saved. A damaged file is deleted, so that its clips are scored again."""
        total = Tally()
        for path in self._files():
            try:
                total.add(Tally.load(path))
            except (OSError, EOFError, ValueError, LookupError, TypeError, zipfile.BadZipFile) as error:
                log.warning("%s is damaged (%s), so its clips are scored again.", path, first_line(error))
                remove(path)
        return total
