"""gir restore DATA_SET --column."""

import json
import subprocess
import sys
from pathlib import Path

import datasets
import numpy as np
import pytest
import soundfile
from fake_hub import running_hub

COMMAND = ["restore", "data", "--column", "codes", "--model", "pocket", "-o", "out", "--cache-dir", "cache"]


@pytest.fixture
def clips(gir, pocket, speech):
    codes = pocket.encode(speech[20_000:40_000], sampling_rate=16_000, keep=2)[0]
    clips = [codes[:, 10 * row : 15 * row + 12].tolist() for row in range(5)]
    rows = {"codes": clips, "text": [f"row {row}" for row in range(5)]}
    datasets.Dataset.from_dict(rows).to_parquet("data/train.parquet")
    return clips


def assert_restored(clips, pocket):
    listed = [json.loads(line) for line in Path("out/train/metadata.jsonl").read_text().splitlines()]
    assert [row["text"] for row in listed] == [f"row {row}" for row in range(5)]
    for row, clip in zip(listed, clips, strict=True):
        np.testing.assert_allclose(
            soundfile.read(f"out/train/{row['file_name']}")[0], pocket.decode(clip)[0], atol=2e-4
        )


def test_each_row_is_restored_and_the_job_resumes(gir, pocket, clips):
    assert "5 written" in gir(*COMMAND).err
    Path("out/train/0000/0000003.wav").unlink()
    assert "1 written, 4 there already, 0 failed" in gir(*COMMAND).err
    assert_restored(clips, pocket)
    assert "--overwrite" in gir(*COMMAND, "--keep", 1, code=1).err  # another job's outputs are not its own
    assert "5 written" in gir(*COMMAND, "--keep", 1, "--overwrite").err
    datasets.Dataset.from_dict({"codes": clips[::-1]}).to_parquet("data/train.parquet")
    assert "--overwrite" in gir(*COMMAND, "--keep", 1, code=1).err
    assert "one of: codes" in gir(*COMMAND, "--column", "tokens", code=1).err
    assert "one of: train" in gir(*COMMAND, "--split", "test", code=1).err


def test_a_bad_row_costs_only_itself(gir, clips):
    rows = {"codes": [clips[0], [], np.transpose(clips[1]).tolist(), [[1, 5000]]]}
    datasets.Dataset.from_dict(rows).to_parquet("data/train.parquet")
    said = gir(*COMMAND, "--keep", 1, code=1).err
    assert "1 written, 0 there already, 3 failed" in said
    assert "Too many codebooks: row 2 of train" in said


def test_a_corpus_of_ours_needs_no_model_name(gir, pocket, corpus):
    gir("restore", corpus, "--column", "codes", "--split", "validation", "-o", "out", "--cache-dir", "cache")
    row = datasets.load_dataset(str(corpus), cache_dir="cache")["validation"][0]
    expected = pocket.decode(np.reshape(row["codes"], (-1, 3)).T)[0]
    np.testing.assert_allclose(soundfile.read("out/validation/0000/0000000.wav")[0], expected, atol=2e-4)


@pytest.mark.slow
def test_a_data_set_on_the_hub_loses_no_row_and_opens_offline(gir, pocket, clips, tmp_path):
    tables = {"day.parquet": clips[:2], "night_train.parquet": clips[2:]}
    for name, some in tables.items():
        texts = [f"row {clips.index(clip)}" for clip in some]
        datasets.Dataset.from_dict({"codes": some, "text": texts}).to_parquet(name)
    script = (
        f"from gir_hf.cli import main\ncommand = {['restore', 'me/codes', *COMMAND[2:]]}\n"
        "print(main(command), main([*command, '--local-files-only']))\n"
        "from gir_hf import Codec\nfrom gir_hf.data.opening import open_corpus\n"
        "corpus = open_corpus('me/codes', column='codes', codec=Codec.from_pretrained('pocket'), streaming=True)\n"
        "print(len(corpus.clips('train')) + len(corpus.clips('validation')))"
    )
    with running_hub() as hub:
        files = {name: Path(name).read_bytes() for name in tables}
        hub.repos["dataset", "me/codes"] = {"main": "1" * 40, "1" * 40: files, "created": {}}
        environment = hub.environment(tmp_path / "home")
        done = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True)
    assert done.stdout == "0 0\n5\n", done.stderr
    assert "0 written, 5 there already" in done.stderr
    assert_restored(clips, pocket)


@pytest.mark.slow
def test_two_processes_share_the_rows(pocket, clips):
    launch = [sys.executable, "-m", "torch.distributed.run", "--standalone", "--local-addr", "127.0.0.1"]
    launch += ["--nproc-per-node", "2", "-m", "gir_hf"]
    done = subprocess.run([*launch, *COMMAND, "--device", "cpu"], capture_output=True, text=True)
    assert "5 written, 0 there already, 0 failed" in done.stderr, done.stderr[-3000:]
    assert_restored(clips, pocket)
