"""An output is kept only if it is known to come from the same input, model, defaults, prompt and options."""

import json
import random
import re
import shutil
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import datasets
import numpy as np
import pytest
import soundfile

from gir_hf import Resynthesizer
from gir_hf.cli import main
from gir_hf.core.locations import bundled
from gir_hf.core.provenance import Record

RELEASED = Path(__file__).parents[1] / "released" / "jobs"
KINDS = {"folder": [], "data set": ["--column", "codes"]}
both_kinds = pytest.mark.parametrize("kind", KINDS)


@pytest.fixture(autouse=True)
def loaded_once(monkeypatch):
    """Only the bundled model: one in a folder may have been changed."""
    load = Resynthesizer.from_pretrained
    once = cache(lambda dtype: load("pocket", device="cpu", dtype=dtype))
    monkeypatch.setattr(
        Resynthesizer,
        "from_pretrained",
        lambda name, **keys: once(keys["dtype"]) if name == "pocket" else load(name, **keys),
    )


def clip(seed):
    return np.random.default_rng(seed).integers(1024, size=(2, 12))


def write_source(kind, seeds, split="train"):
    Path("in").mkdir(exist_ok=True)
    if kind == "data set":
        rows = (json.dumps({"codes": clip(seed).tolist(), "seed": seed}) + "\n" for seed in seeds)
        return Path(f"in/{split}.jsonl").write_text("".join(rows))
    for number, seed in enumerate(seeds):
        np.save(f"in/{number}.npy", clip(seed))


def command(kind, *options, output="out"):
    return ["restore", "in", "-o", output, "--model", "pocket", *KINDS[kind], *options]


def results(folder):
    paths = (path for path in Path(folder).rglob("[!.]*") if path.is_file())
    return {path.relative_to(folder): path for path in paths}


def snapshot(folder):
    return {name: path.read_bytes() for name, path in results(folder).items()}


def assert_fresh(gir, kind, *options, output="out"):
    shutil.rmtree("fresh", ignore_errors=True)
    with moved_away(output) as found:
        gir(*command(kind, *options, output="fresh"))
        assert results(found).keys() == results("fresh").keys()
        for ours, fresh in ((results(found)[name], path) for name, path in results("fresh").items()):
            if fresh.suffix == ".wav":
                np.testing.assert_allclose(soundfile.read(ours)[0], soundfile.read(fresh)[0], atol=2e-4)
            else:
                assert ours.read_bytes() == fresh.read_bytes()


@contextmanager
def moved_away(folder):
    yield Path(folder).rename("away")
    Path("away").rename(folder)


@contextmanager
def stopping(monkeypatch, after):
    """Ctrl-C once so many outputs have taken their names, between the next one's note and its renaming."""
    note = Record.note
    left = iter(range(after))

    def stop(record, path, checksum, source):
        note(record, path, checksum, source)
        if source != "?" and next(left, None) is None:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Record, "note", stop)
        yield


@pytest.mark.parametrize("output", ["ds", "ds/train", "."])
def test_the_codes_are_never_replaced_by_their_own_metadata(gir, output):
    source = Path("train" if output == "." else "ds/train")
    source.mkdir(parents=True)
    (source / "metadata.jsonl").write_text(json.dumps({"codes": clip(0).tolist()}))
    before = snapshot(".")
    for options in ([], ["--overwrite"]):
        arguments = [source.parts[0], "--column", "codes", "--model", "pocket", "-o", output, *options]
        assert "never replaces" in gir("restore", *arguments, code=1).err
    assert snapshot(".") == before


@both_kinds
def test_a_stopped_overwrite_is_finished_and_never_mixed(gir, kind, monkeypatch):
    write_source(kind, range(5))
    gir(*command(kind))
    with stopping(monkeypatch, after=2):
        gir(*command(kind, "--decoding", "nearest", "--overwrite"), code=1)
    assert "decoding was nearest, and is now not given" in gir(*command(kind), code=1).err
    assert "3 written, 2 there already" in gir(*command(kind, "--decoding", "nearest")).err
    assert_fresh(gir, kind, "--decoding", "nearest")


def test_overwriting_one_split_or_a_smaller_data_set_leaves_nothing_stale(gir):
    kind = "data set"
    write_source(kind, range(4))
    write_source(kind, [7, 8], "test")
    gir(*command(kind, "--split", "train"))
    gir(*command(kind, "--split", "test", "--overwrite"))
    assert "0 written, 6 there already" in gir(*command(kind)).err  # the other split was current, and stayed
    assert "4 results of an earlier job" in gir(*command(kind, "--keep", 1, "--split", "test", "--overwrite")).err
    assert_fresh(gir, kind, "--keep", 1, "--split", "test")
    assert "4 written, 2 there already" in gir(*command(kind, "--keep", 1)).err
    write_source(kind, range(2))
    assert "data changed" in gir(*command(kind, "--keep", 1), code=1).err
    gir(*command(kind, "--keep", 1, "--overwrite"))
    assert_fresh(gir, kind, "--keep", 1)


@both_kinds
def test_a_changed_prompt_default_precision_model_or_option_is_named(gir, kind, speech):
    write_source(kind, range(2))
    shutil.copytree(bundled("models")["pocket"], "mine")
    soundfile.write("voice.wav", speech[20_000:40_000], 16_000)
    job = command(kind, "--model", "mine", "--prompt", "voice.wav", "--dtype", "fp32")
    gir(*job)
    before = snapshot("out")
    assert "0 written, 2 there already" in gir(*job, "--model", "pocket").err  # the same model, elsewhere
    assert "dtype was fp32, and is now bf16" in gir(*job, "--dtype", "bf16", code=1).err
    assert "keep was not given, and is now 1" in gir(*job, "--keep", 1, code=1).err
    soundfile.write("voice.wav", speech[30_000:50_000], 16_000)
    config = json.loads(Path("mine/config.json").read_text())
    config["waveform_defaults"]["2"]["num_codebooks"] = 2
    Path("mine/config.json").write_text(json.dumps(config))
    assert ": waveform_defaults changed; prompt changed." in gir(*job, code=1).err
    weights = Path("mine/model.safetensors").read_bytes()
    Path("mine/model.safetensors").write_bytes(weights[:-4000] + weights[-4000:].replace(b"\1", b"\2"))
    assert "model changed" in gir(*job, code=1).err
    assert snapshot("out") == before


def test_a_folder_follows_its_inputs_and_spares_what_it_did_not_make(gir):
    write_source("folder", range(3))
    gir(*command("folder"))
    write_source("folder", [9])
    assert "1 written, 2 there already" in gir(*command("folder")).err
    assert_fresh(gir, "folder")
    shutil.copytree("out", "copy", copy_function=shutil.copyfile)
    Path("in/2.npy").unlink()
    said = gir(*command("folder", output="copy")).err
    assert "0 written, 2 there already" in said
    assert "also holds 1 of an earlier job's results, such as copy/2.wav" in said
    Path("out/1.wav").write_text("mine")
    assert "out/1.wav exists" in gir(*command("folder"), code=1).err
    assert Path("out/1.wav").read_text() == "mine"
    for path in results("out").values():
        path.unlink()
    gir(*command("folder", "--keep", 1))  # a record of files that are gone is no obstacle


@both_kinds
def test_litter_and_results_in_the_source_do_not_stop_a_resume(gir, kind, monkeypatch):
    write_source(kind, range(3))
    with stopping(monkeypatch, after=1):
        gir(*command(kind, output="in/out"), code=1)
    Path("in/.DS_Store").write_text("litter")
    assert "2 written, 1 there already" in gir(*command(kind, output="in/out")).err
    assert "0 written, 3 there already" in gir(*command(kind, output="in/out")).err


def test_the_metadata_loads_lists_only_what_is_there_and_keeps_every_column(gir):
    codes = [clip(0).tolist(), [[5000]], clip(1).tolist()]
    rows = {"codes": codes, "score": [float("nan"), 1, 2], "file_name": ["a.flac", "b.flac", "c.flac"]}
    datasets.Dataset.from_dict(rows).to_parquet("in/train.parquet")
    gir(*command("data set"), code=1)
    lines = Path("out/train/metadata.jsonl").read_text().splitlines()
    assert [json.loads(line, parse_constant=pytest.fail) for line in lines] == [
        {"score": None, "file_name_in_source": "a.flac", "file_name": "0000/0000000.wav"},
        {"score": 2, "file_name_in_source": "c.flac", "file_name": "0000/0000002.wav"},
    ]
    assert len(datasets.Dataset.from_json("out/train/metadata.jsonl", cache_dir="cache")) == 2


def test_what_a_kill_left_is_cleared_at_any_depth(gir):
    write_source("data set", range(2))
    gir(*command("data set"))
    Path("out/train/0000/.partial-0badc0de.wav").write_text("half")
    with Path("out/.gir-made-0.log").open("a") as log:
        log.write('\n["train/0000/00')
    assert "2 there already" in gir(*command("data set")).err
    assert not list(Path("out").rglob(".partial-*"))


@pytest.mark.parametrize("arguments", ["in -o folder", "data --column codes --model pocket -o rows"])
def test_a_folder_that_a_release_wrote_is_replaced_only_when_asked(gir, arguments, monkeypatch):
    shutil.copytree(RELEASED, ".", dirs_exist_ok=True)
    job = ["restore", *arguments.split(), "--decoding", "nearest"]
    folder = arguments.split()[-1]
    assert "--overwrite" in gir(*job, code=1).err
    assert snapshot(folder) == snapshot(RELEASED / folder)
    with stopping(monkeypatch, after=1):
        gir(*job, "--overwrite", code=1)
    assert "1 there already" in gir(*job).err
    assert snapshot(folder).keys() == snapshot(RELEASED / folder).keys()


def test_results_that_a_release_wrote_among_the_inputs_may_be_replaced(gir):
    shutil.copytree(RELEASED / "in", "in")
    shutil.copytree(RELEASED / "folder", "in/out")
    assert "never replaces" in gir("restore", "in", "-o", "in/out", "--overwrite", code=1).err
    receipts = (
        f"\n{path.stat().st_size} {path.stat().st_mtime_ns} '{path.name}'" for path in results("in/out").values()
    )
    Path("in/out/.gir-written").write_text("".join(receipts))
    assert "2 written" in gir("restore", "in", "-o", "in/out", "--overwrite").err


@both_kinds
@pytest.mark.parametrize("seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 12))])
def test_whenever_a_job_succeeds_its_outputs_are_a_fresh_jobs(gir, kind, seed, monkeypatch, speech):
    rng = random.Random(seed)
    output = rng.choice(["out", "in/out"])
    seeds = [0, 1, 2]
    options = []
    choices = [[], ["--keep", "1"], ["--decoding", "nearest"], ["--prompt", "voice.wav"]]
    soundfile.write("voice.wav", speech[20_000:37_000], 16_000)
    write_source(kind, seeds)
    successes = 0
    for _ in range(14):
        change = rng.choice(["nothing", "nothing", "options", "input", "size", "prompt", "output"])
        if change == "options":
            options = rng.choice(choices)
        elif change == "input":
            seeds[rng.randrange(len(seeds))] = rng.randrange(99)
        elif change == "size":  # a folder keeps the results of inputs that are gone, so it only grows
            seeds = seeds[:-1] if kind == "data set" and len(seeds) > 2 else [*seeds, rng.randrange(99)]
        elif change == "prompt":
            soundfile.write("voice.wav", speech[rng.randrange(20_000, 40_000) :][:17_000], 16_000)
        elif change == "output" and results(output):
            rng.choice(sorted(results(output).values())).unlink()
        write_source(kind, seeds)
        inputs = {path: path.read_bytes() for path in [*Path("in").glob("*.*"), Path("voice.wav")]}
        with stopping(monkeypatch, after=rng.choice([0, 1, 2, 99, 99, 99])):
            status = main(command(kind, *options, *["--overwrite"] * (rng.random() < 0.5), output=output))
        assert {path: path.read_bytes() for path in inputs} == inputs
        if status == 0:
            successes += 1
            assert_fresh(gir, kind, *options, output=output)
    assert successes


@both_kinds
def test_an_earlier_jobs_results_are_inputs_only_if_their_folder_is_named(gir, kind):
    write_source(kind, range(2))
    gir(*command(kind, output="in/out"))
    said = gir(*command(kind, output="in/out2")).err
    assert re.search(r"another job's results.*: (in/)?out\n", said)
    assert results("in/out2").keys() == results("in/out").keys()
    assert "2 written" in gir("restore", "in/out", "-o", "again").err


def test_a_split_is_not_ignored_for_want_of_a_column(gir):
    write_source("folder", range(1))
    assert "name their --column" in gir(*command("folder", "--split", "train"), code=2).err
