"""Load data sets with `datasets`, and open someone else's column of (codebooks, frames) codes as a corpus."""

import zlib
from pathlib import Path
from typing import Any, TypeAlias

import datasets
import numpy as np
from huggingface_hub import HfApi

from gir_hf.codecs.base import Codec
from gir_hf.core.codes import check_codes
from gir_hf.core.errors import GIRError, option
from gir_hf.core.locations import HubOptions, downloading, find_local
from gir_hf.data.corpus import CodeRows, Corpus
from gir_hf.data.format import digest

Split: TypeAlias = datasets.Dataset | datasets.IterableDataset
# Our columns that come along with the codes, and the names that they may have there.
LABELS = {"id": ("id",), "group": ("speaker", "speaker_id", "client_id"), "text": ("text", "sentence", "transcription")}


def pinned(name: str, hub: HubOptions) -> HubOptions:
    """Hold a data set on the Hub to one commit, so that a push to it cannot change a running job."""
    with downloading(name):
        info = HfApi().dataset_info(name, revision=hub.get("revision"), token=hub.get("token"))
    return {**hub, "revision": info.sha}


def download_keywords(hub: HubOptions) -> dict[str, object]:
    return {
        "revision": hub.get("revision"),
        "token": hub.get("token"),
        "cache_dir": hub.get("cache_dir"),
        "download_config": datasets.DownloadConfig(local_files_only=hub.get("local_files_only", False)),
    }


def load_dataset(name: str, *, streaming: bool, hub: HubOptions) -> dict[str, Split]:
    """Open all splits of a folder or a Hub id."""
    keywords = download_keywords(hub)
    if Path(name).is_dir():  # else a folder with a card gets the cached rows of an earlier one of its name
        files = sorted(path for path in Path(name).resolve().rglob("*") if path.is_file())
        keywords["description"] = digest([[str(path), path.stat().st_size, path.stat().st_mtime_ns] for path in files])
    with downloading(name):
        return dict(datasets.load_dataset(name, streaming=streaming, **keywords))


def _is_held_out(codes: np.ndarray) -> bool:
    """A tenth of the rows, chosen by their content."""
    return zlib.crc32(codes[0].astype("<i2").tobytes(), 42) % 10 == 0


def _to_our_rows(
    batch: dict[str, list[Any]], column: str, labels: dict[str, str], count: int, size: int, side: str | None
) -> dict[str, list[object]]:
    """With `side`, only the rows that fall in that split are kept."""
    ours: dict[str, list[object]] = {name: [] for name in ("frames", "codes", *labels)}
    for index, row in enumerate(batch[column]):
        if not row or not len(row[0]):
            continue
        codes = check_codes(row, size=size, most=len(row))[0]
        if len(codes) < count:
            raise GIRError(f"A row of column '{column}' has {len(codes)} codebooks, and the first has {count}.")
        if side is None or _is_held_out(codes) == (side == "validation"):
            ours["frames"].append(codes.shape[1])
            ours["codes"].append(codes[:count].T.astype(np.int16).ravel())
            for name, theirs in labels.items():
                cell = batch[theirs][index]
                ours[name].append(None if cell is None else str(cell))
    return ours


def _count_codebooks(split: Split, name: str, column: str, codec: Codec) -> int:
    """As many as the first row has."""
    if split.column_names is not None and column not in split.column_names:
        raise GIRError(
            f"{name} has no column '{column}'. Give {option('column')} one of: {', '.join(split.column_names)}."
        )
    shape = np.shape(next(iter(split.select_columns([column])))[column])
    if len(shape) != 2 or shape[0] > codec.codebooks.count:
        raise GIRError(
            f"Column '{column}' of {name} must hold (codebooks, frames) codes with at most "
            f"{codec.codebooks.count} codebooks, and its first row is shaped {shape}. "
            f"Check {option('column')} and {option('codec')}."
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
    columns = set.intersection(*(set(part.column_names or ()) for part in train + validation))
    labels = {ours: name for ours, names in LABELS.items() for name in reversed(names) if name in columns}
    features = {"frames": datasets.Value("int32"), "codes": datasets.List(datasets.Value("int16"))}
    features |= dict.fromkeys(labels, datasets.Value("string"))
    taken = [column, *labels.values()]
    keywords = {"column": column, "labels": labels, "count": codebooks.count, "size": codebooks.size}
    splits = {}
    for split, parts in {"train": train, "validation": validation or train}.items():
        ours = datasets.concatenate_datasets([part.select_columns(taken) for part in parts]).map(
            _to_our_rows,
            batched=True,
            fn_kwargs=keywords | {"side": None if validation else split},
            remove_columns=[name for name in taken if name not in features],
            features=datasets.Features(features),
        )
        splits[split] = ours if streaming else CodeRows(ours.data.table, codebooks.count)
    identity = [hub.get("revision")] if streaming else [rows.frames.tolist() for rows in splits.values()]
    content = digest([column, codebooks.fingerprint, identity])
    return Corpus(name, codebooks, {"codec": codec.name, "codec_revision": codec.revision, "digest": content}, splits)
