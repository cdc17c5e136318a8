"""Clips of codes with random access, over the Arrow tables that `datasets` maps into memory."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from gir_hf.core.errors import GIRError


@dataclass
class CodeRows:
    table: pa.Table
    count: int  # codebooks in a row

    def __post_init__(self) -> None:
        self.frames = self.table["frames"].to_numpy().astype(np.int64)
        self._ends = self.frames.cumsum()
        self._chunks = self.table["codes"].chunks
        self._firsts = np.cumsum([0] + [len(chunk) for chunk in self._chunks])

    def __len__(self) -> int:
        return len(self.frames)

    def field(self, index: int, name: str, default: Any = None) -> Any:
        return self.table[name][index].as_py() if name in self.table.column_names else default

    def read(self, index: int, start: int = 0, frames: int | None = None) -> np.ndarray:
        """Up to `frames` frames of one clip, as (codebooks, frames). Only those bytes are touched."""
        chunk = int(self._firsts.searchsorted(index, side="right")) - 1
        values = self._chunks[chunk][index - int(self._firsts[chunk])].values
        values = values.slice(start * self.count, None if frames is None else frames * self.count)
        return np.asarray(values.to_numpy().reshape(-1, self.count).T)

    def crop(self, rng: np.random.Generator, frames: int) -> np.ndarray:
        """A random crop, with each clip drawn in proportion to its length. A short clip comes back whole."""
        if not len(self) or not self._ends[-1]:
            raise GIRError("There are no frames to draw from. Tokenise more audio.")
        index = int(self._ends.searchsorted(rng.integers(self._ends[-1]), side="right"))
        return self.read(index, int(rng.integers(max(1, self.frames[index] - frames + 1))), frames)
