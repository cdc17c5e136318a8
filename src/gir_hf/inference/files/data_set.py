"""Restore a data set's column of codes into a folder, in one process or in several."""

import json
from functools import partial
from pathlib import Path
from typing import Any

import datasets
from accelerate.utils import gather_object
from tqdm.auto import tqdm

from gir_hf.core.codes import as_integers
from gir_hf.core.errors import GIRError, option
from gir_hf.core.files import check_folder, locked, read_json, write_json, write_text
from gir_hf.core.locations import HubOptions
from gir_hf.core.processes import start_processes
from gir_hf.data.foreign import load_dataset
from gir_hf.inference.files.folder import Outcome, Outputs
from gir_hf.inference.files.inputs import Loader
from gir_hf.inference.files.job import Job
from gir_hf.tokens.record import Origin, Tokens

RECORD = ".gir-job.json"  # what the folder's outputs were made from, so that another job does not resume it


def _chosen(splits: dict[str, Any], name: str, column: str, split: str | None) -> dict[str, Any]:
    if split is not None and split not in splits:
        raise GIRError(f"{name} has no split '{split}'. Give {option('split')} one of: {', '.join(splits)}.")
    for rows in splits.values():
        if column not in rows.column_names:
            choices = ", ".join(rows.column_names)
            raise GIRError(f"{name} has no column '{column}'. Give {option('column')} one of: {choices}.")
    return {split: splits[split]} if split else splits


def _file_name(index: int, suffix: str) -> str:
    return f"{index // 1000:04d}/{index:07d}{suffix}"  # the Hub takes at most 10,000 files in a folder


def _claim(target: Path, record: dict[str, str], *, overwrite: bool) -> None:
    """Refuse a folder that holds anything but an earlier run of this job."""
    if not (target / RECORD).is_file() or read_json(target / RECORD) != record:
        check_folder(target, overwrite=overwrite)
        write_json(target / RECORD, record)


def _write_metadata(folder: Path, rows: datasets.Dataset, suffix: str) -> None:
    """List each output with its row's text and numbers, as `datasets` reads an audio folder."""
    plain = [name for name, kind in rows.features.items() if isinstance(kind, datasets.Value | datasets.ClassLabel)]
    cells = rows.select_columns(plain) if plain else [{}] * len(rows)
    lines = (json.dumps({**row, "file_name": _file_name(n, suffix)}, default=str) for n, row in enumerate(cells))
    write_text(folder / "metadata.jsonl", "".join(f"{line}\n" for line in lines))


def _as_tokens(row: dict[str, Any], column: str, fingerprint: str | None) -> Tokens:
    codes = as_integers(row[column])
    if fingerprint is not None and codes.ndim == 1:  # a corpus of ours holds its codes flat, frame after frame
        return Tokens(codes.reshape(row["frames"], -1), Origin(fingerprint), axes="tk")
    return Tokens(codes, Origin(fingerprint), axes="kt" if codes.ndim == 2 else None)


def restore_data_set(
    name: str, target: Path, loader: Loader, *, column: str, split: str | None, overwrite: bool, hub: HubOptions
) -> Outcome:
    """Write each row as target/SPLIT/NUMBER, and keep those that exist. Launched processes share the rows."""
    corpus_record = Path(name, "corpus.json")
    fingerprint = read_json(corpus_record).get("codec_fingerprint") if corpus_record.is_file() else None
    processes = start_processes(loader.loading.get("device", "auto"))
    loader.loading["device"] = str(processes.device)
    gir = loader.model_for(Tokens(as_integers([]), Origin(fingerprint)), name)
    if loader.request.prompt is not None:
        gir.prepare_prompt(loader.request.prompt)  # a bad prompt is one failure, not one for each row
    with processes.main_process_first():
        all_splits = load_dataset(name, streaming=False, hub=hub)
    splits = _chosen(all_splits, name, column, split)
    content = [rows._fingerprint for rows in all_splits.values()]
    reading = {"keep": loader.keep, "layout": loader.layout, "axes": loader.axes, "item": loader.item}
    recipe = {"data": content, "column": column, "model": gir.model.digest(), **reading, **vars(loader.request)}
    record = {key: str(value) for key, value in recipe.items() if value is not None}

    def load(rows: datasets.Dataset, index: int, label: str) -> Job:
        return loader.from_tokens(_as_tokens(rows[index], column, fingerprint), label, may_warn=index == 0)

    outputs = Outputs(overwrite=overwrite)
    with locked(target, main_process=processes.is_main_process):
        if processes.is_main_process:
            _claim(target, record, overwrite=overwrite)
            for split, rows in splits.items():
                _write_metadata(target / split, rows, loader.suffix)
        processes.wait_for_everyone()
        for split, rows in splits.items():
            codes = rows.select_columns([column, "frames"] if fingerprint else [column])
            share = range(processes.process_index, len(rows), processes.num_processes)
            for index in tqdm(share, split, unit=" rows", disable=None if processes.is_main_process else True):
                label = f"row {index} of {split}"
                output = target / split / _file_name(index, loader.suffix)
                outputs.add(label, partial(load, codes, index, label), output)
        return sum(gather_object([outputs.finish()]), Outcome())
