"""Open a corpus: ours or someone else's, on disk or on the Hub, downloaded or streamed."""

import hashlib
import json
import zlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Unpack

import datasets
import numpy as np
import pyarrow as pa
from huggingface_hub import HfApi, snapshot_download

from gir_hf.codecs.base import Codec
from gir_hf.core.codebooks import Codebooks
from gir_hf.core.codes import check_codes
from gir_hf.core.errors import GIRError
from gir_hf.core.files import read_record
from gir_hf.core.locations import HubOptions, downloading, find_local
from gir_hf.data.clips import CodeRows
from gir_hf.data.format import FORMAT_VERSION, GEOMETRY, RECORD, SPLITS, as_table, read_arrow

POOL_SHARDS, POOL_STEPS = 4, 2_000  # a streamed corpus holds this many shards in memory, for this many steps


@dataclass
class Corpus:
    """`splits` holds each split whole (`CodeRows`), or as a stream of shards."""

    name: str
    codebooks: Codebooks
    record: dict[str, Any]
    splits: dict[str, Any]
    _pools: dict[str, tuple[object, CodeRows]] = field(default_factory=dict)

    def clips(self, split: str, *, seed: int = 0, step: int = 0) -> CodeRows:
        """What to draw from at `step`. A stream's pool follows from seed and step alone, so a run resumes exactly."""
        source = self.splits.get(split)
        if source is None or isinstance(source, CodeRows):
            return source or CodeRows(as_table([]), self.codebooks.count)
        rng = np.random.default_rng([seed, step // POOL_STEPS])
        chosen = sorted(rng.permutation(source.num_shards)[:POOL_SHARDS].tolist())
        if self._pools.get(split, (None,))[0] != chosen:
            with downloading(self.name):
                parts = [source.shard(source.num_shards, index).with_format("arrow") for index in chosen]
                tables = [batch for part in parts for batch in part.iter(batch_size=1024) if len(batch)]
            self._pools[split] = chosen, CodeRows(pa.concat_tables(tables or [as_table([])]), self.codebooks.count)
        return self._pools[split][1]


def is_corpus(folder: Path) -> bool:
    return (folder / RECORD).is_file()


def _pinned(name: str, hub: HubOptions) -> HubOptions:
    """Hold a streamed corpus to one commit, so that a push to it cannot change a running job."""
    with downloading(name):
        return {**hub, "revision": HfApi().dataset_info(name, revision=hub.get("revision"), token=hub.get("token")).sha}


def load_dataset(name: str, *, streaming: bool, hub: HubOptions, subset: str | None = None) -> Any:
    config = datasets.DownloadConfig(local_files_only=hub.get("local_files_only", False))
    options = {"revision": hub.get("revision"), "token": hub.get("token"), "cache_dir": hub.get("cache_dir")}
    with downloading(name):
        return datasets.load_dataset(name, subset, streaming=streaming, download_config=config, **options)


def _open_ours(name: str, streaming: bool, hub: HubOptions) -> Corpus:
    folder = find_local(name, "corpora")
    streaming = streaming and folder is None
    if folder is None:
        hub = _pinned(name, hub) if streaming else hub
        with downloading(name):
            wanted = [RECORD, GEOMETRY] + ([] if streaming else ["data/*.parquet"])
            folder = Path(snapshot_download(name, repo_type="dataset", allow_patterns=wanted, **hub))
    if not is_corpus(folder):
        raise GIRError(
            f"{name} is not a finished corpus (no {RECORD}). Make one with `gir tokenize AUDIO -o CORPUS`; "
            "for someone else's tokens, name their --column and --codec."
        )
    record, codebooks = read_record(folder / RECORD, FORMAT_VERSION), Codebooks.load(folder / GEOMETRY)
    if streaming:
        return Corpus(name, codebooks, record, dict(load_dataset(name, streaming=True, hub=hub)))
    splits = {}
    for split in SPLITS:
        try:
            tables = [read_arrow(path) for path in sorted(folder.glob(f"data/{split}-*.arrow"))]
            if packed := [str(path) for path in sorted(folder.glob(f"data/{split}-*.parquet"))]:
                tables = [datasets.Dataset.from_parquet(packed, cache_dir=hub.get("cache_dir")).data.table]
        except (OSError, pa.ArrowException, datasets.exceptions.DatasetsError):
            tables = []
        splits[split] = CodeRows(pa.concat_tables(tables or [as_table([])]), codebooks.count)
        if len(splits[split]) != record["splits"][split]["rows"]:
            raise GIRError(f"{name} has missing or damaged {split} shards. Copy or tokenise it again.")
    return Corpus(name, codebooks, record, splits)


def _flatten(batch: dict[str, list[Any]], column: str, count: int, size: int, side: str | None) -> dict[str, Any]:
    """Someone else's (codebooks, frames) rows in our layout. With `side`, a tenth by content is validation."""
    kept = []
    for row in batch[column]:
        if row and len(row[0]):
            codes = check_codes(row, size=size, most=len(row))[0]
            if len(codes) < count:
                raise GIRError(f"A row of column '{column}' has {len(codes)} codebooks, and the first has {count}.")
            held_out = zlib.crc32(codes[0].astype("<i2").tobytes(), 42) % 10 == 0
            if side is None or held_out == (side == "validation"):
                kept.append(codes[:count])
    return {"frames": [codes.shape[1] for codes in kept], "codes": [codes.T.astype(np.int16).ravel() for codes in kept]}


def _open_foreign(name: str, column: str, codec: Codec, streaming: bool, hub: HubOptions) -> Corpus:
    if streaming and find_local(name, "corpora") is None:
        hub = _pinned(name, hub)
    data = load_dataset(name, streaming=streaming, hub=hub)
    train = [part for split, part in data.items() if split.startswith("train")]
    validation = [part for split, part in data.items() if split.startswith(("val", "dev"))]
    if not train:
        raise GIRError(f"{name} has no split whose name starts with 'train', only: {', '.join(data)}.")
    if train[0].column_names is not None and column not in train[0].column_names:
        raise GIRError(f"{name} has no column '{column}'. Give --column one of: {', '.join(train[0].column_names)}.")
    first = np.shape(next(iter(train[0].select_columns([column])))[column])
    if len(first) != 2 or first[0] > codec.codebooks.count:
        raise GIRError(
            f"Column '{column}' of {name} must hold (codebooks, frames) codes with at most "
            f"{codec.codebooks.count} codebooks, and its first row is shaped {first}. Check --column and --codec."
        )
    codebooks, splits = codec.codebooks.first(first[0]), {}
    features = datasets.Features({"frames": datasets.Value("int32"), "codes": datasets.List(datasets.Value("int16"))})
    for split, parts in {"train": train, "validation": validation or train}.items():
        arguments = {"column": column, "count": codebooks.count, "size": codebooks.size}
        flat = datasets.concatenate_datasets([part.select_columns([column]) for part in parts]).map(
            _flatten,
            batched=True,
            fn_kwargs=arguments | {"side": None if validation else split},
            remove_columns=[] if column == "codes" else [column],
            features=features,
        )
        splits[split] = flat if streaming else CodeRows(flat.data.table, codebooks.count)
    sizes = [hub.get("revision")] if streaming else [clips.frames.tolist() for clips in splits.values()]
    digest = hashlib.sha256(json.dumps([column, codebooks.fingerprint, sizes]).encode()).hexdigest()[:16]
    return Corpus(name, codebooks, {"codec": codec.name, "codec_revision": codec.revision, "digest": digest}, splits)


def open_corpus(
    name: str,
    *,
    streaming: bool = False,
    column: str | None = None,
    codec: Codec | None = None,
    **hub: Unpack[HubOptions],
) -> Corpus:
    """`column` and `codec` describe a data set that `gir tokenize` did not make."""
    if column is None or is_corpus(Path(name)):
        return _open_ours(name, streaming, hub)
    if codec is None:
        raise GIRError(f"Tokens alone do not say which codec made them. Name the codec of {name} with --codec.")
    return _open_foreign(name, column, codec, streaming, hub)
