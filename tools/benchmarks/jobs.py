"""Jobs of many small inputs, in this checkout and in another. Each run is a new process, timed after its imports."""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import soundfile
from pyarrow import parquet

from tools.benchmarks.measuring import print_header, print_row
from tools.benchmarks.versions import THIS_CHECKOUT

FRAMES_A_ROW = 8
FILES_A_FOLDER = 100
# It prints the processor seconds of each task. `find_parts` is all that `gir tokenize` does before it reads audio.
WORKER = """
import json, pathlib, sys, time
import gir_hf.inference.files.data_set, gir_hf.codecs.pocket
from gir_hf.cli import main
from gir_hf.data.format import Options
from gir_hf.data.sources import find_parts

def seconds(work):
    began = time.process_time()
    work()
    return time.process_time() - began

def restore():
    command = ["restore", "rows", "--column", "codes", "--model", "pocket", "--device", "cpu"]
    assert main([*command, "-o", f"{sys.argv[1]}/out", "--cache-dir", f"{sys.argv[1]}/cache"]) == 0

def opening(source):
    return min(seconds(lambda: find_parts([source], pathlib.Path("out"), Options(codebooks=1), {})) for _ in range(5))

tasks = {"Open a folder of audio": opening("audio"), "The same, with metadata.csv": opening("described")}
print(json.dumps(tasks | {"Restore a data set": seconds(restore), "Resume it, finished": seconds(restore)}))
"""


def _make_inputs(folder: Path, count: int) -> None:
    codes = np.random.default_rng(0).integers(1024, size=(count, 1, FRAMES_A_ROW))
    (folder / "rows").mkdir()
    parquet.write_table(pa.table({"codes": codes.tolist(), "row": range(count)}), folder / "rows" / "train.parquet")
    soundfile.write(folder / "clip.wav", np.zeros(100), 16_000)
    names = [f"{number // FILES_A_FOLDER}/{number}.wav" for number in range(count)]
    for path in (folder / source / name for source in ("audio", "described") for name in names):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes((folder / "clip.wav").read_bytes())
    (folder / "described" / "metadata.csv").write_text("file_name,text\n" + "".join(f"{n},Words.\n" for n in names))


def _run(checkout: Path, folder: Path) -> dict[str, float]:
    variables = os.environ | {"PYTHONPATH": str(checkout.resolve() / "src"), "OMP_NUM_THREADS": "1"}
    with tempfile.TemporaryDirectory() as output:
        command = [sys.executable, "-c", WORKER, output]
        done = subprocess.run(command, cwd=folder, env=variables, capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(done.stderr)
    return dict(json.loads(done.stdout))


def jobs(options: argparse.Namespace) -> None:
    """Open a source of many files, and restore a data set of many short rows with `pocket`."""
    print(f"{options.count} files or rows, one thread, processor time, the median of {options.repeats} turns.\n")
    with tempfile.TemporaryDirectory() as folder:
        _make_inputs(Path(folder), options.count)
        turns = [[_run(root, Path(folder)) for root in (options.other, THIS_CHECKOUT)] for _ in range(options.repeats)]
    print_header("Task", "The other (s)", "This (s)", "This over the other")
    for task in turns[0][0]:
        other, this = (statistics.median(run[task] for run in runs) for runs in zip(*turns, strict=True))
        print_row([task, other, this, this / other])
