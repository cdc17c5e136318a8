"""Restore a folder into a mirror of its tree."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from tqdm.auto import tqdm

from gir_hf import audio
from gir_hf.core.errors import GIRError
from gir_hf.inference.files.choice import Models
from gir_hf.inference.files.job import Job, Request
from gir_hf.tokens.files import SUFFIXES

SHORT_FRAMES, BATCH_FILES = 512, 16


@dataclass
class Outcome:
    restored: Counter[str] = field(default_factory=Counter)  # by what was done
    kept: int = 0
    failures: list[str] = field(default_factory=list)


def mirror(source: Path, target: Path, suffix: str) -> dict[Path, Path]:
    """Each input's output. Where a.flac and a.mp3 would collide, they become a.flac.wav and a.mp3.wav."""
    if source.resolve() == target.resolve() or (target.exists() and not target.is_dir()):
        raise GIRError(f"{target} cannot hold the results of {source}. Give -o another folder.")
    inside = target.resolve().is_relative_to(source.resolve())
    found = audio.find_files(source, [*audio.SUFFIXES, *SUFFIXES])
    found = [
        p for p in found if not p.name.startswith(".") and not (inside and p.resolve().is_relative_to(target.resolve()))
    ]
    if not found:
        raise GIRError(f"{source} holds no audio and no token files. Check the path.")
    outputs = {path: target / path.relative_to(source).with_suffix(suffix) for path in found}
    while clashes := {name for name, n in Counter(str(p).lower() for p in outputs.values()).items() if n > 1}:
        longer = {p: out.with_name(p.name + suffix) for p, out in outputs.items() if str(out).lower() in clashes}
        if longer.items() <= outputs.items():  # names that differ only in letter case
            break
        outputs |= longer
    return outputs


def _finish(batch: list[tuple[Job, Path]], outcome: Outcome) -> None:
    decoded: list[Any] = [None]
    if len(batch) > 1:
        import torch

        channels = [torch.from_numpy(channel) for job, _ in batch for channel in job.tokens.codes]
        sounds = iter(batch[0][0].gir._restore_together(channels, batch[0][0].plan))
        decoded = [torch.stack([next(sounds) for _ in job.tokens.codes]) for job, _ in batch]
    for (job, output), sound in zip(batch, decoded, strict=True):
        try:
            job.write(output, sound)
            outcome.restored[job.note] += 1
        except (GIRError, OSError) as error:
            outcome.failures.append(str(error))


def restore_folder(source: Path, target: Path, suffix: str, request: Request, models: Models) -> Outcome:
    """Outputs are written atomically, so one that exists is finished, and is kept."""
    outcome, outputs = Outcome(), mirror(source, target, suffix)
    waiting: dict[object, list[tuple[Job, Path]]] = defaultdict(list)
    if models.name:
        models.get()  # a bad model is one failure, not one for each file
    for path, output in tqdm(outputs.items(), "Files", unit=" files", disable=None):
        if output.exists() and not request.overwrite:
            outcome.kept += 1
            continue
        try:
            job = Job.load(path, suffix, request, models)
        except (GIRError, OSError) as error:
            outcome.failures.append(str(error) if str(path) in str(error) else f"{path}: {error}")
            continue
        short = job.tokens.codes.shape[2] <= SHORT_FRAMES and job.tokens.is_timeline
        if short and suffix in audio.WRITABLE and job.plan.decoding != "sample":  # samples depend on the batch
            waiting[job.gir, job.plan].append((job, output))
            if len(waiting[job.gir, job.plan]) == BATCH_FILES:
                _finish(waiting.pop((job.gir, job.plan)), outcome)
        else:
            _finish([(job, output)], outcome)
    for batch in waiting.values():
        _finish(batch, outcome)
    return outcome
