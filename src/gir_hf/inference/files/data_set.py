"""Restore a data set's column of codes into a folder, in one process or in several."""

import json
import logging
import math
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np
from accelerate.utils import gather_object
from tqdm.auto import tqdm

from gir_hf.audio.folders import real_path
from gir_hf.core.codes import as_integers
from gir_hf.core.errors import GIRError
from gir_hf.core.files import RECORDS, check_inputs_survive, is_vacant, locked, remove, write_text
from gir_hf.core.locations import HubOptions
from gir_hf.core.processes import start_processes
from gir_hf.core.provenance import Record, digest
from gir_hf.data.data_sets import ALL_SPLITS, open_data_set
from gir_hf.data.files import DataFile
from gir_hf.data.format import RECORD
from gir_hf.data.rows import Row, count_rows, read_rows
from gir_hf.inference.files.inputs import Loader
from gir_hf.inference.files.job import Job
from gir_hf.inference.files.outputs import Outcome, Outputs, claim
from gir_hf.tokens.record import Origin, Tokens

log = logging.getLogger(__name__)

METADATA = "metadata.jsonl"
NUMBERED = f"*/{'[0-9]' * 4}/{'[0-9]' * 7}.*"  # the outputs of all splits
OLD_RECORD = ".gir-job.json"  # it vouched for a whole folder, and so for none of its files


def _file_name(index: int, suffix: str) -> str:
    return f"{index // 1000:04d}/{index:07d}{suffix}"  # the Hub takes at most 10,000 files in a folder


def _rows(files: list[DataFile], column: str, without: str | None = None) -> Iterator[Row]:
    return (row for file in files for row in read_rows(file, [column], without=without))


def _as_tokens(row: Row, column: str, fingerprint: str | None) -> Tokens:
    if row.get(column) is None:
        raise GIRError(f"Its cell in column '{column}' is empty.")
    codes = as_integers(row[column])
    if fingerprint is not None and codes.ndim == 1 and "frames" in row:  # a corpus of ours holds its codes flat
        return Tokens(codes.reshape(row["frames"], -1), Origin(fingerprint), axes="tk")
    return Tokens(codes, Origin(fingerprint), axes="kt" if codes.ndim == 2 else None)


def _listed(row: Row) -> Row:
    """A row's text and numbers, as JSON has them. `datasets` would take some columns for the name of the audio."""
    cells = {}
    for column, cell in row.items():
        if not isinstance(cell, list | dict | bytes | np.ndarray) and not hasattr(cell, "read"):
            is_taken = column == "audio" or column.endswith(("file_name", "file_names"))
            is_undefined = isinstance(cell, float) and not math.isfinite(cell)
            cells[f"{column}_in_source" if is_taken else column] = None if is_undefined else cell
    return cells


def _write_metadata(folder: Path, rows: Iterator[Row], column: str, suffix: str, outcome: Outcome) -> None:
    """List each output with its row, as `datasets` reads an audio folder."""
    lines = []
    for index, row in enumerate(rows):
        row.pop(column, None)
        if folder / (name := _file_name(index, suffix)) not in outcome.failures:
            lines.append(json.dumps({**_listed(row), "file_name": name}, default=str) + "\n")
    if lines:
        write_text(folder / METADATA, "".join(lines))


def _check_place(source: Path | None, target: Path) -> None:
    """An output folder in the source is not searched for rows, so it must hold none."""
    if source is None or not real_path(target).is_relative_to(real_path(source)):
        return
    if real_path(target) == real_path(source) or not (is_vacant(target) or any(target.glob(f"{RECORDS}*"))):
        raise GIRError(f"{target} holds files of the data set, and an output never replaces one. Give -o a new folder.")


def _earlier_outputs(target: Path, splits: Iterable[str]) -> tuple[set[Path], set[Path]]:
    """The files that lie where a data set's outputs go: the numbered ones, and the metadata."""
    numbered = set(target.glob(NUMBERED))
    folders = {target / split for split in splits} | {path.parents[1] for path in numbered}
    return numbered, {folder / METADATA for folder in folders if (folder / METADATA).exists()}


def _remove_stale(record: Record, paths: set[Path]) -> int:
    stale = [path for path in paths if not record.is_current(path)]
    for path in stale:
        path.unlink()
    return len(stale)


def restore_data_set(
    name: str,
    target: Path,
    loader: Loader,
    *,
    column: str,
    subset: str | None,
    split: str | None,
    overwrite: bool,
    hub: HubOptions,
) -> Outcome:
    """Write each row as target/SPLIT/NUMBER, and keep those that are current. Launched processes share the rows."""
    processes = start_processes(loader.loading.get("device", "auto"))
    is_main = processes.is_main_process
    loader.loading["device"] = str(processes.device)
    data_set = open_data_set(name, hub, subset=subset, without=target)
    if is_main and Path(name).is_dir():
        _check_place(data_set.folder, target)
    fingerprint = data_set.read_json(RECORD).get("codec_fingerprint")
    gir = loader.model_for(Tokens(as_integers([]), Origin(fingerprint)), name)
    if loader.request.prompt is not None:
        gir.prepare_prompt(loader.request.prompt)  # a bad prompt is one failure, not one for each row
    tables = data_set.tables(column)
    splits = data_set.splits(tables)
    content = digest({split: [file.checksum for file in files] for split, files in splits.items()})
    recipe = {"data": content, "column": column, **loader.recipe()}
    if split not in (None, ALL_SPLITS):
        splits = {split: data_set.in_split(tables, split)}
    sizes = {split: sum(count_rows(file, column) for file in files) for split, files in splits.items()}

    def load(row: Row, index: int, label: str) -> Job:
        return loader.from_tokens(_as_tokens(row, column, fingerprint), label, may_warn=index == 0)

    with locked(target, main_process=is_main):
        record = Record(target, recipe, processes.process_index)
        if is_main:
            numbered, listings = _earlier_outputs(target, splits)
            inputs = [*(file.path for file in data_set.everything.values()), *loader.own_files()]
            check_inputs_survive(numbered | listings, inputs)
            claim(record, sorted(numbered | listings, key=str), overwrite=overwrite)
            _remove_stale(record, listings)  # they would list a mixture
        processes.wait_for_everyone()
        outputs = Outputs(record, overwrite=overwrite)
        for split, files in splits.items():
            rows = tqdm(_rows(files, column), split, sizes[split], unit=" rows", disable=None if is_main else True)
            for index, row in islice(enumerate(rows), processes.process_index, None, processes.num_processes):
                label = f"row {index} of {split}"
                outputs.add(label, partial(load, row, index, label), target / split / _file_name(index, loader.suffix))
        outcome = sum(gather_object([outputs.finish()]), Outcome())
        if is_main and (outcome.kept or outcome.restored):
            made = {target / split / _file_name(n, loader.suffix) for split in splits for n in range(sizes[split])}
            if num_stale := _remove_stale(record, numbered - (made - set(outcome.failures))):
                log.info("%d results of an earlier job were removed.", num_stale)
            remove(target / OLD_RECORD)
            with record.making():
                for split, files in splits.items():
                    _write_metadata(
                        target / split, _rows(files, column, without=column), column, loader.suffix, outcome
                    )
        return outcome
