"""Restore a folder into a mirror of its tree."""

import logging
from collections import Counter
from contextlib import suppress
from functools import partial
from pathlib import Path

from tqdm.auto import tqdm

from gir_hf import audio
from gir_hf.audio.folders import real_path
from gir_hf.core.errors import GIRError, option
from gir_hf.core.files import check_input, check_inputs_survive, locked
from gir_hf.core.provenance import Record, checksum_if_readable
from gir_hf.inference.files.inputs import Loader
from gir_hf.inference.files.outputs import Outcome, Outputs, claim
from gir_hf.tokens import files as token_files
from gir_hf.tokens import text

log = logging.getLogger(__name__)
OLD_RECEIPTS = ".gir-written"  # before there was a record: each result's size, time and name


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


def _without_old_results(paths: list[Path], target: Path) -> list[Path]:
    if not (target / OLD_RECEIPTS).is_file():
        return paths
    receipts = set((target / OLD_RECEIPTS).read_text(encoding="latin-1").splitlines())
    return [
        path for path in paths if f"{path.lstat().st_size} {path.lstat().st_mtime_ns} {path.name!a}" not in receipts
    ]


def _find_inputs(source: Path, target: Path, record: Record) -> tuple[list[Path], list[Path]]:
    """The inputs, and the user's own files in an output folder that lies among them. Those are no inputs."""

    def is_in_target(folder: Path) -> bool:
        return real_path(folder).is_relative_to(real_path(target))

    listing = audio.scan_folder(source, [*audio.SUFFIXES, *token_files.SUFFIXES], also=target)
    holds_source = is_in_target(source)
    inputs = []
    strangers = []
    for path in listing.files:
        if path.name.startswith("."):
            listing.passed_over["hidden file"].append(path)
        elif _is_other_text(path):
            listing.passed_over["text that is not codes"].append(path)
        elif holds_source or not is_in_target(path.parent):
            inputs.append(path)
        elif not record.is_ours(path):
            strangers.append(path)
    if originals := _without_old_results(strangers, target):
        listing.passed_over["in the output folder"] = originals
    listing.report()
    if not inputs:
        raise GIRError(f"{source} holds no audio and no token files. For a data set, name its {option('column')}.")
    return inputs, originals


def restore_folder(source: Path, target: Path, loader: Loader, *, overwrite: bool) -> Outcome:
    """Restore every audio and token file under `source` to a file under `target`."""
    if real_path(source) == real_path(target):
        raise GIRError(f"{target} cannot hold its own results. Give -o another folder.")
    with locked(target):
        record = Record(target, loader.recipe())
        inputs, originals = _find_inputs(source, target, record)
        plan = _mirror(inputs, source, target, loader.suffix)
        check_inputs_survive(plan.values(), [*inputs, *originals, *loader.own_files()])
        claim(record, plan.values(), overwrite=overwrite)
        outputs = Outputs(record, overwrite=overwrite)
        for path, output in tqdm(plan.items(), "Files", unit=" files", disable=None):
            outputs.add(path, partial(loader.load, path), output, checksum_if_readable(path) or "")
            if loader.request.prompt is not None and len(loader.loaded) == 1:  # a bad prompt is one failure, not many
                next(iter(loader.loaded.values())).prepare_prompt(loader.request.prompt)
        outcome = outputs.finish()
        if others := sorted(set(record.outputs()) - set(plan.values())):  # their inputs may be gone for good
            log.warning("%s also holds %d of an earlier job's results, such as %s.", target, len(others), others[0])
        return outcome
