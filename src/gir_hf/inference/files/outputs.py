"""Write the many outputs of a job: keep those that are current, and restore short inputs in batches."""

import os
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from gir_hf import audio
from gir_hf.core.errors import GIRError, option
from gir_hf.core.provenance import Record, checksum_if_readable

if TYPE_CHECKING:
    from gir_hf.inference.files.job import Job

FILES_PER_BATCH = 16
GIVEN_UP = "?"  # the input of a file that is to be replaced, so that a stopped job need not ask again

Task = tuple["Job", Path, str]  # with its output, and the digest of its input


@dataclass
class Outcome:
    """What became of many inputs."""

    restored: Counter[str] = field(default_factory=Counter)  # by what was done
    kept: int = 0  # outputs that were there already
    failures: dict[Path, str] = field(default_factory=dict)  # by the output that was not made

    def __add__(self, other: "Outcome") -> "Outcome":
        return Outcome(self.restored + other.restored, self.kept + other.kept, self.failures | other.failures)


def claim(record: Record, outputs: Iterable[Path], *, overwrite: bool) -> None:
    """Only `overwrite` lets a job replace another recipe's results, or a file that no job is known to have made."""
    remedy = f"Choose a new folder, or pass {option('overwrite')} to replace its results."
    if not overwrite:
        record.check_recipe(remedy)
    for output in outputs:
        if os.path.lexists(output) and not record.is_ours(output):
            if not overwrite:
                raise GIRError(f"{output} exists, and nothing records what made it, or it has changed since. {remedy}")
            record.note(output, checksum_if_readable(output) or "", GIVEN_UP)


class Outputs:
    """Takes input after input. A bad one is noted, and the rest go on."""

    def __init__(self, record: Record, *, overwrite: bool) -> None:
        self._record = record
        self._overwrite = overwrite
        self._outcome = Outcome()
        self._batches: dict[object, list[Task]] = defaultdict(list)

    def add(self, name: object, load: Callable[[], "Job"], output: Path, source: str = "") -> None:
        """Write now, or later with other short inputs. `source` is the input's digest, unless the recipe covers it."""
        if not self._overwrite and self._record.is_current(output, source):
            self._outcome.kept += 1
            return
        try:
            job = load()
        except (GIRError, OSError) as error:
            self._outcome.failures[output] = str(error) if str(name) in str(error) else f"{name}: {error}"
            return
        if not job.can_share_batch or output.suffix not in audio.WRITABLE:
            self._write([(job, output, source)])
            return
        self._batches[job.gir].append((job, output, source))
        if len(self._batches[job.gir]) == FILES_PER_BATCH:
            self._write(self._batches.pop(job.gir))

    def finish(self) -> Outcome:
        """Write what still waits for its batch."""
        for batch in self._batches.values():
            self._write(batch)
        return self._outcome

    def _write(self, batch: list[Task]) -> None:
        jobs = [job for job, _, _ in batch]
        if len(jobs) > 1:
            jobs[0].decode_together(jobs)
        for job, output, source in batch:
            try:
                with self._record.making(source):
                    self._outcome.restored[job.write(output)] += 1
            except (GIRError, OSError) as error:
                self._outcome.failures[output] = str(error)
