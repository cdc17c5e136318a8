"""SIGKILL at random moments. Children fork from a server with the imports done, so each kill lands in work."""

import contextlib
import multiprocessing
import random
import shutil
import time
from pathlib import Path

import pytest

from gir_hf import load_model
from gir_hf.cli import main

pytestmark = pytest.mark.slow
CONTEXT = multiprocessing.get_context("forkserver")
CONTEXT.set_forkserver_preload(
    ["gir_hf.training.trainer", "gir_hf.data.tokenizing", "gir_hf.codecs.pocket", "torch._dynamo"]
)


def start(arguments):
    process = CONTEXT.Process(target=main, args=([str(argument) for argument in arguments],))
    process.start()
    return process


def files(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in sorted(folder.rglob("*")) if path.is_file()}


def writes(folder):
    """The unfinished files. A write that is tried again has the same name, so its time tells it apart."""
    found = set()
    with contextlib.suppress(FileNotFoundError):  # a job with no finished shard makes its folder afresh
        for path in folder.glob(".partial-*"):
            with contextlib.suppress(FileNotFoundError):
                if path.suffix != ".writing":
                    found.add((path, path.stat().st_ctime_ns))
    return found


def kill_twenty_times(arguments, output, watched, check):
    """Each kill waits for a new write to begin. Half strike at once, and half a random while after it has ended."""
    rng, during_writes = random.Random(0), 0
    for trial in range(20):
        old, process = writes(watched), start([*arguments, "-o", output])
        while process.is_alive() and not writes(watched) - old:
            time.sleep(0.0002)
        while trial % 2 and process.is_alive() and writes(watched) - old:
            time.sleep(0.0002)
        time.sleep(rng.uniform(0, 0.1) * (trial % 2))
        process.kill()
        process.join()
        assert process.exitcode == -9, "the run ended before its twentieth kill"
        during_writes += bool(writes(watched) - old)
        check()
    assert during_writes >= 3
    start([*arguments, "-o", output]).join()


def test_training(corpus, tmp_path):
    arguments = ["train", "--data", corpus, "--size", "tiny", "--batch-size", 4, "--crop-frames", 16, "--dropout", 0.1]
    arguments += [
        "--max-steps",
        150,
        "--save-steps",
        3,
        "--keep-last",
        1,
        "--validation-batches",
        1,
        "--calibration-clips",
        0,
    ]
    start([*arguments, "-o", tmp_path / "unbroken"]).join()
    run, seen = tmp_path / "run", [0]

    def check():
        steps = [int(path.name[5:]) for path in run.glob("checkpoints/step-*") if load_model(path)]
        assert max(steps, default=0) >= seen[-1]
        seen.append(max(steps, default=0))

    kill_twenty_times(arguments, run, run / "checkpoints", check)
    assert seen[-1] > 0
    assert (run / "model.safetensors").read_bytes() == (tmp_path / "unbroken" / "model.safetensors").read_bytes()
    assert not list(run.rglob(".partial-*"))


def test_tokenising(audio_folder, tmp_path):
    sources = [Path(tmp_path, "in", str(number)) for number in range(80)]
    for source, original in zip(sources, sorted(audio_folder.iterdir()) * 20, strict=True):
        shutil.copytree(original, source)
    arguments, corpus = ["tokenize", *sources], tmp_path / "killed" / "corpus"
    start([*arguments, "-o", tmp_path / "unbroken" / "corpus"]).join()

    def check():
        assert not (corpus / "corpus.json").exists()

    kill_twenty_times(arguments, corpus, corpus / ".work", check)
    assert files(corpus) == files(tmp_path / "unbroken" / "corpus")
    assert "corpus.json" in files(corpus)
