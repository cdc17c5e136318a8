"""Restore a folder into a mirror of its tree."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from pathlib import Path

from tqdm.auto import tqdm

from gir_hf import audio
from gir_hf.audio.folders import real_path
from gir_hf.core.errors import GIRError
from gir_hf.core.locks import locked
from gir_hf.inference.files.choice import Models
from gir_hf.inference.files.job import Job, decode_together
from gir_hf.inference.files.options import FileOptions
from gir_hf.inference.files.targets import Receipts, check_inputs_survive, mirror
from gir_hf.inference.request import Request
from gir_hf.tokens import files as token_files

MAX_BATCHED_FRAMES = 512
FILES_PER_BATCH = 16


@dataclass
class Outcome:
    """What became of a folder's files."""

    restored: Counter[str] = field(default_factory=Counter)  # by what was done
    kept: int = 0  # outputs that were there already
    failures: list[str] = field(default_factory=list)


@dataclass
class FolderJob:
    """Restores every audio and token file under `source` to a file with `suffix` under `target`.

    Outputs are written atomically, so one that exists is finished, and is kept.
    """

    source: Path
    target: Path
    suffix: str
    models: Models
    options: FileOptions
    request: Request
    outcome: Outcome = field(default_factory=Outcome)
    _receipts: Receipts | None = None
    _batches: dict[object, list[tuple[Job, Path]]] = field(default_factory=lambda: defaultdict(list))

    def run(self) -> Outcome:
        """Go through the folder. A bad file is noted, and the rest go on."""
        if real_path(self.source) == real_path(self.target):
            raise GIRError(f"{self.target} cannot hold its own results. Give -o another folder.")
        with locked(self.target):
            outputs = self._plan()
            if self.models.name:
                self.models.get()  # a bad model is one failure, not one for each file
            for path, output in tqdm(outputs.items(), "Files", unit=" files", disable=None):
                if output.exists() and not self.options.overwrite:
                    self.outcome.kept += 1
                elif job := self._load(path):
                    self._submit(job, output)
            for batch in self._batches.values():
                self._write(batch)
        return self.outcome

    def _is_in_target(self, folder: Path) -> bool:
        return real_path(folder).is_relative_to(real_path(self.target))

    def _plan(self) -> dict[Path, Path]:
        """Each input's output. Whatever lies in an output folder among the inputs is no input."""
        listing = audio.scan_folder(self.source, [*audio.SUFFIXES, *token_files.SUFFIXES])
        may_meet_results = not self._is_in_target(self.source)
        receipts = Receipts(self.target)
        inputs = []
        in_target = []
        for path in listing.files:
            if path.name.startswith("."):
                listing.passed_over["hidden file"].append(path)
            elif may_meet_results and self._is_in_target(path.parent):
                in_target.append(path)
            else:
                inputs.append(path)
        if in_target or real_path(self.target).is_relative_to(real_path(self.source)):
            self._receipts = receipts
        originals = [path for path in in_target if path not in receipts]
        if originals:
            listing.passed_over["in the output folder"] = originals
        listing.report()
        if not inputs:
            raise GIRError(f"{self.source} holds no audio and no token files. Check the path.")
        outputs = mirror(inputs, self.source, self.target, self.suffix)
        at_risk = originals if self.options.overwrite else []
        check_inputs_survive(outputs.values(), [*inputs, *at_risk, self.request.prompt])
        return outputs

    def _load(self, path: Path) -> Job | None:
        try:
            return Job.load(path, self.suffix, self.models, self.options, self.request)
        except (GIRError, OSError) as error:
            self.outcome.failures.append(str(error) if str(path) in str(error) else f"{path}: {error}")
        if self.request.prompt is not None:  # a bad prompt is one failure too, and raises here
            for gir in self.models.loaded.values():
                gir.prepare_prompt(self.request.prompt)
        return None

    def _submit(self, job: Job, output: Path) -> None:
        """Write now, or with other short files for the same model."""
        is_short = job.tokens.codes.shape[2] <= MAX_BATCHED_FRAMES and job.tokens.is_timeline
        depends_on_batch = job.restoration.decoding == "sample"
        if not is_short or depends_on_batch or self.suffix not in audio.WRITABLE:
            self._write([(job, output)])
            return
        kind = (job.gir, job.restoration.num_given)
        self._batches[kind].append((job, output))
        if len(self._batches[kind]) == FILES_PER_BATCH:
            self._write(self._batches.pop(kind))

    def _write(self, batch: list[tuple[Job, Path]]) -> None:
        if len(batch) > 1:
            decode_together([job for job, _ in batch])
        for job, output in batch:
            try:
                job.write(output)
                self.outcome.restored[job.note] += 1
                if self._receipts is not None:
                    self._receipts.add(output)
            except (GIRError, OSError) as error:
                self.outcome.failures.append(str(error))
