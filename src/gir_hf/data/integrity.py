"""Find damage in a corpus's rows and files."""

import hashlib
import json
import zlib
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pyarrow as pa

# No codec gives code 0 in several codebooks for so many codes in a row. A failed disk or copy does.
ZERO_BLOCK = 512


@dataclass
class Tally:
    """Counts rows and frames, and sums up their content.

    The checksum does not depend on how the rows are cut into shards, nor on Arrow or Parquet.
    """

    rows: int = 0
    frames: int = 0
    _column_sums: dict[str, int] = field(default_factory=lambda: defaultdict(int))

    def add(self, table: pa.Table) -> None:
        """Take in the next rows."""
        self.rows += len(table)
        self.frames += int(table["frames"].to_numpy().sum())
        for name in table.column_names:
            for chunk in table[name].chunks:
                if name == "codes":
                    data = chunk.flatten().to_numpy().data
                else:
                    data = "".join(f"{cell}\0" for cell in chunk.to_pylist()).encode()
                self._column_sums[name] = zlib.crc32(data, self._column_sums[name])

    @property
    def size(self) -> dict[str, int]:
        """As corpus.json holds it."""
        return {"rows": self.rows, "frames": self.frames}

    @property
    def checksum(self) -> str:
        """Sixteen hex digits."""
        return digest([value for _, value in sorted(self._column_sums.items()) if self.rows])


def digest(value: object) -> str:
    """Give sixteen hex digits that stand for a JSON value."""
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:16]


def file_checksum(path: Path) -> str:
    """Give sixteen hex digits that change when the file's bytes do."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]


def check_rows(table: pa.Table, *, count: int, size: int) -> None:
    """Raise `ValueError` unless each row is whole frames of `count` codes below `size`."""
    table.validate(full=True)
    for batch in table.to_batches():
        if not len(batch):
            continue
        frames = batch["frames"].to_numpy().astype(np.int64)
        lengths = batch["codes"].value_lengths().to_numpy()
        if frames.min() < 1 or not np.array_equal(lengths, frames * count):
            raise ValueError("a row's length does not match its codes")
        codes = batch["codes"].flatten().to_numpy()
        if codes.min() < 0 or codes.max() >= size:
            raise ValueError(f"there are codes outside 0..{size - 1}")


def check_not_zeroed(table: pa.Table, *, count: int) -> None:
    """Raise `ValueError` if codes look wiped. This serves where there is no checksum to go by."""
    for chunk in table["codes"].chunks:
        codes = chunk.flatten().to_numpy()
        blocks = codes[: len(codes) // ZERO_BLOCK * ZERO_BLOCK].reshape(-1, ZERO_BLOCK)
        if count > 1 and not blocks.any(axis=1).all():
            raise ValueError("a stretch of its codes is all zeros")
    if len(table) and not any(chunk.flatten().to_numpy().any() for chunk in table["codes"].chunks):
        raise ValueError("its codes are all zeros")
