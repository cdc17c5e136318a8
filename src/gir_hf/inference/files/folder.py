"""Restore a folder into a mirror of its tree, with short files in batches."""

from collections import Counter, defaultdict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from tqdm.auto import tqdm

from gir_hf import audio
from gir_hf.audio.folders import real_path
from gir_hf.core.errors import GIRError, option
from gir_hf.core.files import RECEIPTS, check_input, check_inputs_survive, locked
from gir_hf.inference.files.inputs import Loader
from gir_hf.tokens import files as token_files
from gir_hf.tokens import text

if TYPE_CHECKING:
    from gir_hf.inference.files.job import Job

MAX_BATCHED_FRAMES = 512
FILES_PER_BATCH = 16


@dataclass
class Outcome:
    """What became of many inputs."""

    restored: Counter[str] = field(default_factory=Counter)  # by what was done
    kept: int = 0  # outputs that were there already
    failures: list[str] = field(default_factory=list)

    def __add__(self, other: "Outcome") -> "Outcome":
        return Outcome(self.restored + other.restored, self.kept + other.kept, self.failures + other.failures)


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


class Outputs:
    """Writes many outputs. Each is written atomically, so one that exists is finished, and is kept."""

    def __init__(self, *, overwrite: bool, receipts: Receipts | None = None) -> None:
        self._overwrite = overwrite
        self._receipts = receipts
        self._outcome = Outcome()
        self._batches: dict[object, list[tuple[Job, Path]]] = defaultdict(list)

    def add(self, name: object, load: Callable[[], "Job"], output: Path) -> None:
        """Write now, or later with other short inputs for the same model. A bad input is noted, and the rest go on."""
        if output.exists() and not self._overwrite:
            self._outcome.kept += 1
            return
        try:
            job = load()
        except (GIRError, OSError) as error:
            self._outcome.failures.append(str(error) if str(name) in str(error) else f"{name}: {error}")
            return
        is_short = job.tokens.codes.shape[2] <= MAX_BATCHED_FRAMES and job.tokens.is_timeline
        depends_on_batch = job.restoration.decoding == "sample"
        if not is_short or depends_on_batch or output.suffix not in audio.WRITABLE:
            self._write([(job, output)])
            return
        kind = (job.gir, job.restoration.num_given, job.tokens.codes.shape[1])
        self._batches[kind].append((job, output))
        if len(self._batches[kind]) == FILES_PER_BATCH:
            self._write(self._batches.pop(kind))

    def finish(self) -> Outcome:
        """Write what still waits for its batch."""
        for batch in self._batches.values():
            self._write(batch)
        return self._outcome

    def _write(self, batch: list[tuple["Job", Path]]) -> None:
        jobs = [job for job, _ in batch]
        if len(jobs) > 1:
            jobs[0].decode_together(jobs)
        for job, output in batch:
            try:
                self._outcome.restored[job.write(output)] += 1
                if self._receipts is not None:
                    self._receipts.add(output)
            except (GIRError, OSError) as error:
                self._outcome.failures.append(str(error))


def _mirror(inputs: list[Path], source: Path, target: Path, suffix: str) -> dict[Path, Path]:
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


def _is_other_text(path: Path) -> bool:
    """Transcripts and tables lie in many folders of audio, and have the suffixes of codes as text."""
    if path.suffix.lower() not in text.SUFFIXES:
        return False
    with suppress(GIRError, OSError), check_input(path).open("rb") as file:
        return next(text.frames([file.read(text.MAX_LINE)], path), None) is None
    return True


def _plan(source: Path, target: Path, loader: Loader, *, overwrite: bool) -> tuple[dict[Path, Path], Receipts | None]:
    """Each input's output, and the receipts if any are needed. What lies in the output folder is no input."""

    def is_in_target(folder: Path) -> bool:
        return real_path(folder).is_relative_to(real_path(target))

    listing = audio.scan_folder(source, [*audio.SUFFIXES, *token_files.SUFFIXES])
    inputs = []
    in_target = []
    for path in listing.files:
        if path.name.startswith("."):
            listing.passed_over["hidden file"].append(path)
        elif _is_other_text(path):
            listing.passed_over["text that is not codes"].append(path)
        elif is_in_target(path.parent) and not is_in_target(source):
            in_target.append(path)
        else:
            inputs.append(path)
    receipts = Receipts(target)
    originals = [path for path in in_target if path not in receipts]
    if originals:
        listing.passed_over["in the output folder"] = originals
    listing.report()
    if not inputs:
        raise GIRError(f"{source} holds no audio and no token files. For a data set, name its {option('column')}.")
    outputs = _mirror(inputs, source, target, loader.suffix)
    check_inputs_survive(outputs.values(), [*inputs, *(originals if overwrite else []), loader.request.prompt])
    lies_among_inputs = in_target or real_path(target).is_relative_to(real_path(source))
    return outputs, receipts if lies_among_inputs else None


def restore_folder(source: Path, target: Path, loader: Loader, *, overwrite: bool) -> Outcome:
    """Restore every audio and token file under `source` to a file under `target`."""
    if real_path(source) == real_path(target):
        raise GIRError(f"{target} cannot hold its own results. Give -o another folder.")
    with locked(target):
        plan, receipts = _plan(source, target, loader, overwrite=overwrite)
        if loader.model:
            loader.model_for()  # a bad model is one failure, not one for each file
        outputs = Outputs(overwrite=overwrite, receipts=receipts)
        for path, output in tqdm(plan.items(), "Files", unit=" files", disable=None):
            outputs.add(path, partial(loader.load, path), output)
            if loader.request.prompt is not None and len(loader.loaded) == 1:  # so is a bad prompt
                next(iter(loader.loaded.values())).prepare_prompt(loader.request.prompt)
        return outputs.finish()
