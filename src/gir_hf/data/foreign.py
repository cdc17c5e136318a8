"""Open someone else's tokens: a data set with a column of (codebooks, frames) codes."""

import hashlib
import json
import zlib
from typing import TypeAlias

import datasets
import numpy as np

from gir_hf.codecs.base import Codec
from gir_hf.core.codes import check_codes
from gir_hf.core.errors import GIRError, option
from gir_hf.core.locations import HubOptions, find_local
from gir_hf.data.clips import CodeRows
from gir_hf.data.corpus import Corpus
from gir_hf.data.remote import load_dataset, pinned

Split: TypeAlias = datasets.Dataset | datasets.IterableDataset


def _is_held_out(codes: np.ndarray) -> bool:
    """A tenth of the rows, chosen by their content."""
    return zlib.crc32(codes[0].astype("<i2").tobytes(), 42) % 10 == 0


def _to_our_rows(
    batch: dict[str, list[list[list[int]]]],
    column: str,
    count: int,
    size: int,
    side: str | None,
) -> dict[str, list[int] | list[np.ndarray]]:
    """With `side`, only the rows that fall in that split are kept."""
    kept = []
    for row in batch[column]:
        if not row or not len(row[0]):
            continue
        codes = check_codes(row, size=size, most=len(row))[0]
        if len(codes) < count:
            raise GIRError(
                f"A row of column '{column}' has {len(codes)} codebooks, and the first has {count}.",
            )
        if side is None or _is_held_out(codes) == (side == "validation"):
            kept.append(codes[:count])
    return {
        "frames": [codes.shape[1] for codes in kept],
        "codes": [codes.T.astype(np.int16).ravel() for codes in kept],
    }


def _count_codebooks(split: Split, name: str, column: str, codec: Codec) -> int:
    """As many as the first row has."""
    if split.column_names is not None and column not in split.column_names:
        raise GIRError(
            f"{name} has no column '{column}'. Give {option('column')} one of: {', '.join(split.column_names)}.",
        )
    shape = np.shape(next(iter(split.select_columns([column])))[column])
    if len(shape) != 2 or shape[0] > codec.codebooks.count:
        raise GIRError(
            f"Column '{column}' of {name} must hold (codebooks, frames) codes with at most "
            f"{codec.codebooks.count} codebooks, and its first row is shaped {shape}. "
            f"Check {option('column')} and {option('codec')}.",
        )
    return shape[0]


def open_foreign(name: str, column: str, codec: Codec, *, streaming: bool, hub: HubOptions) -> Corpus:
    """Open it as a corpus. Without a validation split of its own, a tenth of it is held out."""
    if streaming and find_local(name, "corpora") is None:
        hub = pinned(name, hub)
    data = load_dataset(name, streaming=streaming, hub=hub)
    train = [part for split, part in data.items() if split.startswith("train")]
    validation = [part for split, part in data.items() if split.startswith(("val", "dev"))]
    if not train:
        raise GIRError(f"{name} has no split whose name starts with 'train', only: {', '.join(data)}.")
    codebooks = codec.codebooks.first(_count_codebooks(train[0], name, column, codec))
    features = {"frames": datasets.Value("int32"), "codes": datasets.List(datasets.Value("int16"))}
    splits = {}
    for split, parts in {"train": train, "validation": validation or train}.items():
        theirs = datasets.concatenate_datasets([part.select_columns([column]) for part in parts])
        ours = theirs.map(
            _to_our_rows,
            batched=True,
            fn_kwargs={
                "column": column,
                "count": codebooks.count,
                "size": codebooks.size,
                "side": None if validation else split,
            },
            remove_columns=[] if column == "codes" else [column],
            features=datasets.Features(features),
        )
        splits[split] = ours if streaming else CodeRows(ours.data.table, codebooks.count)
    identity = [hub.get("revision")] if streaming else [rows.frames.tolist() for rows in splits.values()]
    digest = hashlib.sha256(json.dumps([column, codebooks.fingerprint, identity]).encode())
    record = {"codec": codec.name, "codec_revision": codec.revision, "digest": digest.hexdigest()[:16]}
    return Corpus(name, codebooks, record, splits)
