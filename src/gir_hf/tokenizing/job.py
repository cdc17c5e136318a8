"""Tokenise in resumable shards, in one process or several, and assemble the corpus."""

import hashlib
import json
import logging
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from itertools import groupby
from pathlib import Path
from typing import Any

import pyarrow as pa
from tqdm.auto import tqdm

from gir_hf.codecs.base import Codec
from gir_hf.core.errors import GIRError
from gir_hf.core.files import atomic, is_vacant, read_json, read_record, remove, sweep, write_json, write_text
from gir_hf.core.locations import HubOptions
from gir_hf.core.processes import start_processes
from gir_hf.data import format as layout
from gir_hf.hub.cards import corpus_card
from gir_hf.tokenizing.encoding import encode_rows
from gir_hf.tokenizing.sources import ITEMS_PER_SHARD, Part, find_parts

log = logging.getLogger(__name__)
WORK = ".work"


@dataclass(frozen=True)
class Options:
    codebooks: int | None = None
    validation: float = 0.1
    seed: int = 42
    split_by: str = "file"
    normalize: bool = False
    augment: int = 0
    column: str = "audio"
    subset: str | None = None
    split: str = "train"


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:16]


def _encode_part(part: Part, stem: Path, codec: Codec, count: int, options: Options, progress: Any) -> None:
    if stem.with_suffix(".done").exists():
        return
    for index, numbered in groupby(enumerate(part.items()), key=lambda pair: pair[0] // ITEMS_PER_SHARD):
        shard = stem.with_name(f"{stem.name}-{index:06d}.arrow")
        if shard.exists():
            continue
        tables, skipped = [], []
        for _, item in numbered:
            names = {"id": item.id, "group": item.group(options.split_by)}
            settings: dict[str, Any] = {"count": count, "normalize": options.normalize, "augment": options.augment}
            try:
                rows = encode_rows(item.open(), codec, seed=f"{options.seed} {item.id}", **settings)
                tables.append(layout.as_table([names | row for row in rows]))
            except (GIRError, PermissionError) as error:
                skipped.append({"id": item.id, "reason": str(error)})
            progress.update()
        write_json(shard.with_suffix(".json"), {"skipped": skipped})
        layout.write_arrow(shard, tables)
    write_text(stem.with_suffix(".done"), "")


def validation_groups(groups: set[str], share: float, seed: int) -> set[str]:
    """A seeded `share` of the groups: at least one, and never all."""
    count = min(max(1, round(share * len(groups))), len(groups) - 1) if share else 0
    return set(sorted(groups, key=lambda group: _digest([seed, group]))[:count])


def _side(shards: list[Path], held_out: set[str], validation: bool) -> Iterator[pa.Table]:
    for table in map(layout.read_arrow, shards):
        rows = zip(table["group"].to_pylist(), table["variant"].to_pylist(), strict=True)
        keep = [group in held_out and not variant if validation else group not in held_out for group, variant in rows]
        yield table.filter(pa.array(keep, pa.bool_()))


def _assemble(output: Path, codec: Codec, count: int, job: dict[str, Any], options: Options) -> dict[str, Any]:
    shards = sorted((output / WORK).glob("part-*.arrow"))
    skipped = [entry for shard in shards for entry in read_json(shard.with_suffix(".json"))["skipped"]]
    groups, content = set(), hashlib.sha256(_digest([options.validation, options.seed]).encode())
    for shard in shards:
        groups.update(layout.read_arrow(shard)["group"].to_pylist())
        content.update(shard.read_bytes())
    if not groups:
        remove(output)
        reasons = " ".join(entry["reason"] for entry in skipped[:3])
        raise GIRError(f"No audio could be read, so no corpus was made. {reasons}")
    held_out = validation_groups(groups, options.validation, options.seed)
    record = job | {
        "codec": codec.name,
        "codec_revision": codec.revision,
        "num_codebooks": count,
        "frame_rate": codec.frame_rate,
        "digest": content.hexdigest()[:16],
        "splits": {s: layout.write_split(output, s, _side(shards, held_out, s != "train")) for s in layout.SPLITS},
        "skipped": skipped,
    }
    with atomic(output / layout.GEOMETRY) as scratch:
        codec.codebooks.first(count).save(scratch)
    write_text(output / "README.md", corpus_card(record, name=output.name, suffix="arrow"))
    write_json(output / layout.RECORD, record)  # last: it marks the corpus as finished
    return record


def _claim(output: Path, job: dict[str, Any]) -> None:
    """Start in an empty folder, or make sure that what is there is this same job."""
    for path in (output / layout.RECORD, output / WORK / "job.json"):
        if path.exists() and (path.parent == output or any(path.parent.glob("part-*"))):
            found = read_record(path, layout.FORMAT_VERSION)
            old, new = ({"audio": j["input"], "codec": j["codec_fingerprint"], **j["options"]} for j in (found, job))
            if changed := [key for key in new if old.get(key) != new[key]]:
                raise GIRError(f"{output} was tokenised with other {', '.join(changed)}. Choose another folder.")
            log.info("%s is %s.", output, "finished already" if path.parent == output else "unfinished: resuming")
            return
    if not is_vacant(output) and not (output.is_dir() and [path.name for path in output.iterdir()] == [WORK]):
        raise GIRError(f"{output} exists and is not a corpus. Choose a new or empty folder.")


def tokenize(
    sources: list[str], output: Path, codec: Codec, options: Options, *, device: str = "auto", hub: HubOptions
) -> dict[str, Any] | None:
    """Make the corpus. The main process gets its record."""
    if not 0 <= options.validation < 1:
        raise GIRError(f"--validation is a share from 0 to below 1, such as 0.1, and not {options.validation}.")
    if codec.codebooks.size > 1 << 15:
        raise GIRError(f"A corpus holds 16-bit codes, and this codec has {codec.codebooks.size} in each codebook.")
    count = codec.codebooks.first(options.codebooks or codec.default_codebooks).count
    parts = find_parts(sources, column=options.column, subset=options.subset, split=options.split, hub=hub)
    job = {
        "format_version": layout.FORMAT_VERSION,
        "input": _digest([part.identity for part in parts]),
        "codec_fingerprint": codec.codebooks.fingerprint,
        "options": asdict(options) | {"codebooks": count},
    }
    processes = start_processes(device)
    _claim(output, job)
    finished = (output / layout.RECORD).exists()
    processes.wait_for_everyone()
    if not finished:
        if processes.is_main_process:
            write_json(output / WORK / "job.json", job)
        processes.wait_for_everyone()
        codec.to(processes.device)
        with tqdm(desc="Tokenising", unit=" files", disable=None if processes.is_main_process else True) as progress:
            for index in range(processes.process_index, len(parts), processes.num_processes):
                _encode_part(parts[index], output / WORK / f"part-{index:06d}", codec, count, options, progress)
        processes.wait_for_everyone()
    if not processes.is_main_process:
        return None
    record = read_json(output / layout.RECORD) if finished else _assemble(output, codec, count, job, options)
    remove(output / WORK)
    for folder in (output, output / "data"):
        sweep(folder)
    return record
