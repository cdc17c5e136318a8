"""How long a new process takes to write its first second of sound, in processor time."""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from gir_hf.inference.resynthesizer import Resynthesizer
from tools.benchmarks.measuring import print_header, print_row

BACKBONE = "from transformers import DebertaV2Model"
ONNX_PROGRAM = """
import sys, numpy, onnxruntime, soundfile

graph, codes, output = sys.argv[1:]
options = onnxruntime.SessionOptions()
options.intra_op_num_threads = 1
session = onnxruntime.InferenceSession(graph, options)
(audio,) = session.run(["audio"], {"codes": numpy.load(codes)})
soundfile.write(output, audio[0], int(session.get_modelmeta().custom_metadata_map["sampling_rate"]))
"""


def _processor_seconds(arguments: list[str]) -> float:
    before = os.times()
    environment = os.environ | {"OMP_NUM_THREADS": "1"}
    subprocess.run([sys.executable, *arguments], check=True, env=environment, capture_output=True)
    after = os.times()
    return after.children_user + after.children_system - before.children_user - before.children_system


def run(options: argparse.Namespace) -> None:
    """`gir restore` on one second of one codebook, beside an import that it needs and an exported graph."""
    codec = Resynthesizer.from_pretrained(options.model, device="cpu").codec  # also warms the disk's cache
    with tempfile.TemporaryDirectory() as folder:
        codes = str(Path(folder, "codes.npy"))
        sound = str(Path(folder, "sound.wav"))
        np.save(codes, np.random.default_rng(0).integers(codec.codebooks.size, size=(1, 1, round(codec.frame_rate))))
        restore = ["restore", codes, "-o", sound, "--model", options.model, "--device", "cpu", "--overwrite"]
        programs = {"gir restore": ["-m", "gir_hf", *restore, "--axes", "bkt"]}  # Mimi's 12 frames could be codebooks
        if options.onnx:
            programs["onnxruntime"] = ["-c", ONNX_PROGRAM, str(options.onnx), codes, sound]
        else:
            programs[BACKBONE] = ["-c", f"{BACKBONE}; import os; os._exit(0)"]  # with no clean-up
        rounds = [[_processor_seconds(program) for program in programs.values()] for _ in range(options.repeats)]
    print_header("Program", "Time (s)")
    for name, times in zip(programs, zip(*rounds, strict=True), strict=True):
        print_row([name, statistics.median(times)])
