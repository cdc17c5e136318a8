"""Open corpora: rows of codes in Arrow tables that are mapped into memory, and the batches that are drawn from them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import torch
from torch import Tensor

from gir_hf.core.codebooks import Codebooks
from gir_hf.core.errors import GIRError, first_line
from gir_hf.core.files import JSONObject
from gir_hf.data.format import PITCH_VALUES, as_table, checked

POOL_SHARDS = 4  # a streamed corpus holds this many shards in memory,
POOL_STEPS = 2_000  # for this many steps

Shards = Sequence[Callable[[], pa.Table]]  # of a streamed split; each call fetches one


@dataclass
class CodeRows:
    """The rows of a corpus's split."""

    table: pa.Table  # with at least the columns `frames` and `codes`
    count: int  # of codebooks in a row

    def __post_init__(self) -> None:
        self.frames = self.table["frames"].to_numpy().astype(np.int64)
        self._row_ends = self.frames.cumsum()
        columns = [name for name in ("codes", "pitch") if name in self.table.column_names]
        self._chunks = {name: self.table[name].chunks for name in columns}
        self._chunk_starts = {name: np.cumsum([0, *map(len, self._chunks[name])]) for name in columns}

    @property
    def has_pitch(self) -> bool:
        """Whether the rows have labels of pitch."""
        return "pitch" in self._chunks

    def __len__(self) -> int:
        return len(self.frames)

    def field(self, index: int, name: str, default: str | int | None = None) -> str | int | None:
        """Give one cell, or `default` if it is empty or missing, as in someone else's data set."""
        cell = self.table[name][index].as_py() if name in self.table.column_names else None
        return default if cell is None else cell

    def read(self, index: int, start: int = 0, frames: int | None = None, column: str = "codes") -> np.ndarray:
        """Give up to `frames` frames of one row, as (codebooks, frames), or (12, frames) of the column `pitch`.

        Only those bytes are touched.
        """
        width = PITCH_VALUES if column == "pitch" else self.count
        starts = self._chunk_starts[column]
        chunk = int(starts.searchsorted(index, side="right")) - 1
        values = self._chunks[column][chunk][index - int(starts[chunk])].values
        values = values.slice(start * width, None if frames is None else frames * width)
        return np.asarray(values.to_numpy().reshape(-1, width).T)

    def place_crop(self, rng: np.random.Generator, frames: int) -> tuple[int, int]:
        """Draw a crop's row, in proportion to its length, and its start. A short row is taken whole."""
        if not len(self) or not self._row_ends[-1]:
            raise GIRError("There are no frames to draw from. Tokenise more audio.")
        index = int(self._row_ends.searchsorted(rng.integers(self._row_ends[-1]), side="right"))
        return index, int(rng.integers(max(1, self.frames[index] - frames + 1)))


@dataclass
class Corpus:
    """Codes to train or to measure on. `open_corpus` makes one."""

    name: str  # its path or Hub id
    codebooks: Codebooks
    record: JSONObject  # corpus.json; for someone else's data set, only codec, codec_revision and digest
    splits: dict[str, CodeRows | Shards]  # each whole, or as a stream of shards
    _pools: dict[str, tuple[list[int], CodeRows]] = field(default_factory=dict)

    def clips(self, split: str, *, seed: int = 0, step: int = 0) -> CodeRows:
        """Give the rows to draw from at `step`.

        For a stream they are a few shards, chosen by seed and step alone, so a run resumes exactly.
        """
        source = self.splits.get(split)
        if source is None:
            return CodeRows(as_table([]), self.codebooks.count)
        if isinstance(source, CodeRows):
            return source
        rng = np.random.default_rng([seed, step // POOL_STEPS])
        shards = sorted(rng.permutation(len(source))[:POOL_SHARDS].tolist())
        if split not in self._pools or self._pools[split][0] != shards:
            self._pools[split] = (shards, self._download(source, shards))
        return self._pools[split][1]

    def _download(self, source: Shards, shards: list[int]) -> CodeRows:
        tables = [source[index]() for index in shards]
        try:
            table = checked(pa.concat_tables(tables or [as_table([])]), self.codebooks, has_checksum=False)
        except (ValueError, KeyError, pa.ArrowException) as error:
            raise GIRError(f"{self.name} has a damaged shard ({first_line(error)}). Publish it again.") from None
        return CodeRows(table, self.codebooks.count)


def pad(crops: Sequence[np.ndarray], frames: int) -> tuple[Tensor, Tensor]:
    """Stack (codebooks, frames) crops into codes and their mask.

    The padding is -1, which is no code, so a model that forgot the mask would refuse it.
    """
    codes = np.full((len(crops), len(crops[0]), frames), -1, dtype=np.int64)
    for row, crop in zip(codes, crops, strict=True):
        row[:, : crop.shape[1]] = crop
    return torch.from_numpy(codes), torch.from_numpy(codes[:, 0] >= 0)


@dataclass
class Mix:
    """Corpora with weights, to draw crops of `frames` frames from.

    A batch depends on the seed and its own number alone: not on earlier batches, nor on the number
    of processes.
    """

    corpora: Sequence[Corpus]
    weights: Sequence[float]
    frames: int
    seed: int

    def choose(self, split: str, step: int, rows: range) -> Iterator[tuple[CodeRows, np.random.Generator]]:
        """For each of these `rows` of the batch of `step`, the corpus that it is drawn from, and its randomness."""
        pool_step = step if split == "train" else 0
        pools = [corpus.clips(split, seed=self.seed, step=pool_step) for corpus in self.corpora]
        weights = [weight if len(pool) else 0 for weight, pool in zip(self.weights, pools, strict=True)]
        bounds = np.cumsum(weights)
        for row in rows:
            rng = np.random.default_rng([self.seed, split == "train", step, row])
            chosen = int(bounds.searchsorted(rng.random() * bounds[-1], side="right"))
            yield pools[min(chosen, len(pools) - 1)], rng

    def draw(self, split: str, step: int, rows: range) -> tuple[Tensor, Tensor]:
        """Give those rows as codes and their mask."""
        num_codebooks = min(corpus.codebooks.count for corpus in self.corpora)
        crops = [
            pool.read(*pool.place_crop(rng, self.frames), self.frames)[:num_codebooks]
            for pool, rng in self.choose(split, step, rows)
        ]
        return pad(crops, self.frames)

    @property
    def has_validation(self) -> bool:
        """Whether any corpus holds validation rows."""
        return any(len(corpus.clips("validation", seed=self.seed)) for corpus in self.corpora)
