"""Recordings from a `datasets` data set: Parquet, AudioFolder or WebDataset, on disk or on the Hub."""

import io
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import soundfile
from datasets import DownloadConfig, IterableDataset
from datasets.utils.file_utils import xopen

from gir_hf.audio import SUFFIXES, AudioReader, as_rate
from gir_hf.core.errors import GIRError, option
from gir_hf.core.locations import HubOptions, downloading
from gir_hf.data.remote import pinned, stream_undecoded
from gir_hf.tokenizing.options import Options
from gir_hf.tokenizing.parts import Content, Part, Recording


@dataclass
class DataSet:
    """One split of a data set, streamed."""

    name: str
    rows: IterableDataset
    column: str
    is_local: bool
    token: str | bool | None

    def recordings(self, shard_index: int) -> Iterator[Recording]:
        """Give the recordings of one shard."""
        shard = self.rows.shard(self.rows.num_shards, shard_index)
        with downloading(self.name):
            for number, row in enumerate(shard):
                label = f"{self.name}/{shard_index}/{number}"
                cell = row.pop(self._audio_column(row))
                sidecar = row.get("json")  # where a WebDataset keeps its labels
                columns = {**sidecar, **row} if isinstance(sidecar, dict) else row
                yield Recording(label, partial(self._open_cell, cell, label), columns)

    def _audio_column(self, row: dict[str, object]) -> str:
        if self.column in row:
            return self.column
        by_suffix = [key for key in row if f".{key.lower()}".endswith(SUFFIXES)]
        if self.column == Options.column and "__key__" in row and len(by_suffix) == 1:
            return by_suffix[0]  # a WebDataset names each column by its files' suffix
        raise GIRError(
            f"{self.name} has no column '{self.column}'. Give {option('column')} one of: {', '.join(row)}.",
        )

    def _open_cell(self, value: object, label: str) -> AudioReader:
        """A cell is a path, bytes, {bytes, path} or {array, sampling_rate}."""
        cell = value if isinstance(value, dict) else {"bytes" if isinstance(value, bytes) else "path": value}
        if cell.get("array") is not None and cell.get("sampling_rate"):
            buffer = io.BytesIO()
            rate = as_rate(cell["sampling_rate"], label)
            soundfile.write(buffer, np.atleast_2d(np.asarray(cell["array"])).T, rate, "FLOAT", format="WAV")
            return AudioReader(buffer, label)
        if isinstance(data := cell.get("bytes"), bytes) and data:
            return AudioReader(io.BytesIO(data), label)
        if not isinstance(path := cell.get("path"), str):
            raise GIRError(f"{label} holds no audio.")
        return self._open_path(path, label)

    def _open_path(self, path: str, label: str) -> AudioReader:
        """A data set may name files where it lies itself, on this disk or on the Hub, also in a zip."""
        place = path.split("::", 1)[-1] if path.startswith("zip://") else path
        is_beside_it = "://" not in place if self.is_local else place.startswith("hf://datasets/")
        if not is_beside_it or "::" in place:
            raise GIRError(
                f"{label} names {path!r:.100}, which lies outside the data set and was not opened. "
                "Put the audio in a folder, and tokenise that.",
            )
        if self.is_local and place == path:
            return AudioReader(Path(path), label)
        with xopen(path, "rb", download_config=DownloadConfig(token=self.token)) as file:
            return AudioReader(io.BytesIO(file.read()), label)


def data_set_parts(
    name: str,
    files: list[Path] | None,
    options: Options,
    hub: HubOptions,
) -> list[Part]:
    """Make a part of each shard. `files` are all that its folder holds, or `None` for a Hub id."""
    revision = hub.get("revision")
    if files is None:
        hub = pinned(name, hub)
    content = Content(commit=hub.get("revision")) if files is None else Content(files)
    splits = stream_undecoded(name, hub=hub, subset=options.subset)
    if options.split not in splits:
        raise GIRError(
            f"{name} has no split '{options.split}'. Give {option('split')} one of: {', '.join(splits)}.",
        )
    rows = splits[options.split]
    data_set = DataSet(name, rows, options.column, is_local=files is not None, token=hub.get("token"))
    identity = [name, options.subset, options.split, options.column, revision, rows.num_shards]
    return [Part(identity, content, partial(data_set.recordings, index)) for index in range(rows.num_shards)]
