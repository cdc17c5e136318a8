"""How fast `gir tokenize` gets through short clips, beside another version of the package."""

import argparse
import os
import re
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import torch

import gir_hf
from gir_hf.audio import AudioReader, find_files, write_audio
from gir_hf.data.encoding import ShardEncoder
from gir_hf.data.format import Options
from tools.benchmarks.measuring import print_header, print_row

MATRIX_PRODUCT = re.compile(r"::(add|b|badd|addb)?b?mm_?$|linear|conv")
# It uses the command line alone, so that it runs on any version. It prints each job's processor time.
TIMER = """
import contextlib, sys, tempfile, time
from gir_hf.cli import main
for source in sys.stdin:
    with tempfile.TemporaryDirectory() as corpus, contextlib.redirect_stdout(sys.stderr):
        began = time.process_time()
        assert main(["tokenize", source.strip(), "-o", corpus, *sys.argv[1:]]) == 0
    print(time.process_time() - began, flush=True)
"""


class Version:
    """A process on one thread that has imported the package from `source`."""

    def __init__(self, source: Path, arguments: list[str]) -> None:
        self.process = subprocess.Popen(
            [sys.executable, "-c", TIMER, *arguments],
            env=os.environ | {"PYTHONPATH": str(source), "OMP_NUM_THREADS": "1"},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )

    def seconds_for(self, audio: Path) -> float:
        """Tokenise `audio`, and give the processor time."""
        assert self.process.stdin and self.process.stdout
        print(audio, file=self.process.stdin, flush=True)
        return float(self.process.stdout.readline())


def _write_clips(files: list[Path], folder: Path, shortest: float, longest: float) -> float:
    """Cut a clip from each file, in evenly spread lengths. Returns their seconds in all."""
    total = 0.0
    for index, (path, seconds) in enumerate(zip(files, np.linspace(shortest, longest, len(files)), strict=True)):
        reader = AudioReader(path)
        clip = reader.read()[:, : round(seconds * reader.rate)]
        write_audio(folder / f"{index}.flac", [clip], rate=reader.rate, channels=reader.channels)
        total += clip.shape[1] / reader.rate
    return total


def _share_of_matrix_products(clips: Path, options: argparse.Namespace) -> float:
    """Of the time to read and encode the clips, by torch's profiler."""
    torch.set_num_threads(1)
    codec = gir_hf.Codec.from_pretrained(options.codec)
    codec.encode(torch.zeros(1, codec.hop))  # the first call prepares the weights
    encoder = ShardEncoder(codec, Options())
    with torch.profiler.profile() as profile, torch.profiler.record_function("all"):
        for path in find_files(clips):
            encoder.add(AudioReader(path), id=path.name, group="")
        encoder.finish()
    times = {event.key: event.self_cpu_time_total for event in profile.key_averages()}
    return sum(time for name, time in times.items() if MATRIX_PRODUCT.search(name)) / sum(times.values())


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add this benchmark's options."""
    add = parser.add_argument
    add("--audio", type=Path, required=True, metavar="DIR", help="a folder to cut the clips from")
    add("--codec", default="kyutai/mimi")
    add("--clips", type=int, default=24)
    add("--seconds", type=float, nargs=2, default=[1.0, 4.0], metavar=("SHORTEST", "LONGEST"))
    add("--repeats", type=int, default=3, help="turns for each version")
    add("--baseline", type=Path, metavar="SRC", help="the src folder of a version to compare with")


def run(options: argparse.Namespace) -> None:
    """The versions take turns. Loading the codec is left out, by taking off the time for one tiny clip."""
    sources = {"baseline": options.baseline} if options.baseline else {}
    sources["this version"] = Path(gir_hf.__file__).parents[1]
    arguments = ["--codec", options.codec, "--device", options.device]
    versions = {name: Version(source, arguments) for name, source in sources.items()}
    times: dict[str, list[float]] = {name: [] for name in versions}
    files = find_files(options.audio)[: options.clips]
    with tempfile.TemporaryDirectory() as folder:
        clips = Path(folder, "clips")
        tiny = Path(folder, "tiny")
        seconds = _write_clips(files, clips, *options.seconds) - _write_clips(files[:1], tiny, 0.1, 0.1)
        for version in versions.values():
            version.seconds_for(tiny)  # the imports
        for _ in range(options.repeats):
            for name, version in versions.items():
                times[name].append(version.seconds_for(clips) - version.seconds_for(tiny))
        share = _share_of_matrix_products(clips, options)
    print_header("Version", "Audio (s)", "Processor time (s)", "Times real time")
    for name, version in versions.items():
        version.process.communicate()
        median = statistics.median(times[name])
        print_row([name, seconds, median, seconds / median])
    print(f"\nOn a CPU, matrix products take {share:.0%} of this version's time.")
