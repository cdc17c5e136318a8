"""Long files: does memory stay flat?"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np

from gir_hf.audio import AudioReader, resample, write_audio
from gir_hf.core.devices import pick_device
from gir_hf.core.locations import BUNDLED
from gir_hf.inference.files.choice import Models
from gir_hf.inference.files.job import Job
from tools.benchmarks.measuring import in_new_process, peak_megabytes, print_header, print_row


def _restore(source: Path, options: argparse.Namespace) -> tuple[float, float]:
    models = Models(options.model, {"device": options.device})
    models.get()
    began = time.perf_counter()
    Job.load(source, ".wav", models).write(source.with_name("restored.wav"))
    return time.perf_counter() - began, peak_megabytes(pick_device(options.device))


def run(options: argparse.Namespace) -> None:
    """`gir restore` from file to file, on 44.1 kHz stereo, with loading left out of the time."""
    sample = AudioReader(BUNDLED / "samples" / "music.flac")
    block = np.repeat(resample(sample.read(), sample.rate, 44_100), 2, axis=0)
    print_header("Minutes", "Time (s)", "Seconds for each minute", "Peak MB")
    with tempfile.TemporaryDirectory() as folder:
        for minutes in options.minutes:
            source = Path(folder, "input.wav")
            write_audio(source, [block] * round(minutes * 60 * 44_100 / block.shape[1]), rate=44_100, channels=2)
            took, peak = in_new_process(_restore, source, options)
            print_row([minutes, took, took / minutes, peak])
