"""Clips of codes with random access, over Arrow tables that are mapped into memory."""

from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import pyarrow as pa

from gir_hf.core.errors import GIRError

Default = TypeVar("Default")


@dataclass
class CodeRows:
    """The rows of a corpus's split."""

    table: pa.Table  # with at least the columns `frames` and `codes`
    count: int  # of codebooks in a row

    def __post_init__(self) -> None:
        self.frames = self.table["frames"].to_numpy().astype(np.int64)
        self._row_ends = self.frames.cumsum()
        self._chunks = self.table["codes"].chunks
        self._chunk_starts = np.cumsum([0] + [len(chunk) for chunk in self._chunks])

    def __len__(self) -> int:
        return len(self.frames)

    def field(self, index: int, name: str, default: Default | None = None) -> str | int | Default | None:
        """Give one cell, or `default` if there is no such column, as in someone else's data set."""
        return self.table[name][index].as_py() if name in self.table.column_names else default

    def read(self, index: int, start: int = 0, frames: int | None = None) -> np.ndarray:
        """Give up to `frames` frames of one row, as (codebooks, frames). Only those bytes are touched."""
        chunk = int(self._chunk_starts.searchsorted(index, side="right")) - 1
        values = self._chunks[chunk][index - int(self._chunk_starts[chunk])].values
        values = values.slice(start * self.count, None if frames is None else frames * self.count)
        return np.asarray(values.to_numpy().reshape(-1, self.count).T)

    def crop(self, rng: np.random.Generator, frames: int) -> np.ndarray:
        """Draw a crop, from each row in proportion to its length. A short row comes back whole."""
        if not len(self) or not self._row_ends[-1]:
            raise GIRError("There are no frames to draw from. Tokenise more audio.")
        index = int(self._row_ends.searchsorted(rng.integers(self._row_ends[-1]), side="right"))
        start = int(rng.integers(max(1, self.frames[index] - frames + 1)))
        return self.read(index, start, frames)
