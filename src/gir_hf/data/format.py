"""A corpus on disk: shards of rows under data/, corpus.json, codebooks.safetensors and a card."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from gir_hf.core.files import atomic

FORMAT_VERSION = 1
RECORD, GEOMETRY = "corpus.json", "codebooks.safetensors"
SPLITS = ("train", "validation")
FRAMES_PER_SHARD = 1 << 22
SCHEMA = pa.schema(
    [
        ("id", pa.string()),  # the source file; a long file's rows share it
        ("group", pa.string()),  # what stays on one side of the split
        ("variant", pa.int16()),  # 0 for the audio as it is, more for augmented copies
        ("sampling_rate", pa.int32()),  # the source's
        ("frames", pa.int32()),
        ("codes", pa.list_(pa.int16())),  # flat, frame after frame, so that a crop is one slice
    ]
)


def as_table(rows: list[dict[str, Any]]) -> pa.Table:
    """Rows whose `codes` are (codebooks, frames) arrays."""
    flat = [row | {"frames": row["codes"].shape[1], "codes": row["codes"].T.astype(np.int16).ravel()} for row in rows]
    return pa.Table.from_pylist(flat, SCHEMA)


def write_arrow(path: Path, tables: Iterable[pa.Table]) -> None:
    with atomic(path) as scratch, pa.OSFile(str(scratch), "wb") as sink, pa.ipc.new_stream(sink, SCHEMA) as writer:
        for table in tables:
            writer.write_table(table)


def read_arrow(path: Path) -> pa.Table:
    return pa.ipc.open_stream(pa.memory_map(str(path))).read_all()


def shards(tables: Iterable[pa.Table]) -> Iterator[pa.Table]:
    held, frames = [], 0
    for table in tables:
        held.append(table)
        frames += int(table["frames"].to_numpy().sum())
        if frames >= FRAMES_PER_SHARD:
            yield pa.concat_tables(held).combine_chunks()
            held, frames = [], 0
    if frames:
        yield pa.concat_tables(held).combine_chunks()


def write_split(folder: Path, split: str, tables: Iterable[pa.Table]) -> dict[str, int]:
    """Write one split's shards, and count what they hold."""
    counts = {"rows": 0, "frames": 0}
    for index, shard in enumerate(shards(tables)):
        write_arrow(folder / "data" / f"{split}-{index:05d}.arrow", [shard])
        counts = {
            "rows": counts["rows"] + len(shard),
            "frames": counts["frames"] + int(shard["frames"].to_numpy().sum()),
        }
    return counts
