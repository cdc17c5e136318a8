"""Training: does a step's cost depend on the size of the corpus?"""

import argparse
import statistics
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa

from gir_hf.codecs.base import Codec
from gir_hf.core.codebooks import Codebooks
from gir_hf.core.devices import pick_device
from gir_hf.core.files import write_json
from gir_hf.data import format as corpus_format
from gir_hf.data.batches import Mix
from gir_hf.data.opening import open_corpus
from tools.benchmarks.measuring import in_new_process, print_header, print_row, status_megabytes
from tools.benchmarks.step import Stepper

FRAME_RATE = 44_100 / 512  # DAC's
ROW_FRAMES = 2_584  # 30 s
ROWS_PER_TABLE = 500
CROP_FRAMES = 64
BATCH = range(8)


def _random_tables(num_rows: int, codebooks: Codebooks) -> Iterator[pa.Table]:
    rng = np.random.default_rng(0)
    for start in range(0, num_rows, ROWS_PER_TABLE):
        shape = (min(ROWS_PER_TABLE, num_rows - start), ROW_FRAMES, codebooks.count)
        rows = enumerate(rng.integers(codebooks.size, size=shape, dtype=np.int16), start)
        yield corpus_format.as_table([{"id": str(number), "codes": codes.T} for number, codes in rows])


def _write_random_corpus(folder: Path, hours: float, codebooks: Codebooks) -> None:
    num_rows = {"train": round(hours * 3600 * FRAME_RATE / ROW_FRAMES), "validation": 10}
    splits = {
        split: corpus_format.write_split(folder, split, _random_tables(count, codebooks)).size
        for split, count in num_rows.items()
    }
    codebooks.save(folder / corpus_format.GEOMETRY)
    options = {"validation": 0.0, "seed": 0, "split_by": "file", "normalize": False, "augment": 0}
    options |= {"column": "audio", "subset": None, "split": "train"}
    record = {
        "format_version": corpus_format.FORMAT_VERSION,
        "input": "random",
        "digest": "random",
        "options": options | {"codebooks": codebooks.count},
        "codec": "pocket",
        "codec_revision": None,
        "codec_fingerprint": codebooks.fingerprint,
        "num_codebooks": codebooks.count,
        "frame_rate": FRAME_RATE,
        "splits": splits,
        "skipped": [],
    }
    write_json(folder / corpus_format.RECORD, record)


def _train_on(folder: Path, options: argparse.Namespace) -> list[object]:
    began = time.perf_counter()
    mix = Mix([open_corpus(str(folder))], [1.0], CROP_FRAMES, 0)
    mix.draw("train", 0, BATCH)
    opening_seconds = time.perf_counter() - began
    stepper = Stepper("small", mix.corpora[0].codebooks, pick_device(options.device))
    loading_seconds = 0.0
    step_seconds = []
    for number in range(1, options.steps + 1):
        began = time.perf_counter()
        codes, _ = mix.draw("train", number, BATCH)
        loading_seconds += time.perf_counter() - began
        stepper.step(codes)
        step_seconds.append(time.perf_counter() - began)
    loading_share = f"{loading_seconds / sum(step_seconds):.2%}"
    return [opening_seconds, 1000 * statistics.median(step_seconds), loading_share, status_megabytes("RssAnon")]


def run(options: argparse.Namespace) -> None:
    """A `small` model on random codes. A thousand hours take 5.6 GB of temporary disk."""
    print_header("Hours", "Opening (s)", "Step (ms)", "Loading's share", "Memory less mapped pages (MB)")
    for hours in options.hours:
        with tempfile.TemporaryDirectory() as folder:
            _write_random_corpus(Path(folder), hours, Codec.from_pretrained("pocket").codebooks)
            print_row([hours, *in_new_process(_train_on, Path(folder), options)])
