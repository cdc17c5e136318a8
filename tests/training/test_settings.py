from itertools import product
from pathlib import Path

import pytest

from gir_hf import GIRError
from gir_hf.training.settings import resolve, split_weight
from gir_hf.training.settings_file import read_settings

TEXT = "# réglages\nrecipe: gir\ndata:\n  - a:10\n  - b\nlearning_rate: 5e-5\nmax_steps: 2e5\nstreaming: yes\n"
VALUES = {"recipe": "gir", "data": ("a:10", "b"), "learning_rate": 5e-5, "max_steps": 200_000, "streaming": True}
VARIANTS = [TEXT, TEXT.replace("\n", "\r\n"), f"---\n{TEXT}...\n", TEXT.replace("  ", "\t")]


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        *product([*VARIANTS, TEXT.replace(": gir", ":\xa0GIR")], ["utf-8", "utf-8-sig", "utf-16"]),
        *product(VARIANTS, ["cp1252"]),
    ],
)
def test_settings_read_the_same_however_they_were_saved(text, encoding, tmp_path):
    (tmp_path / "s.yaml").write_bytes(text.encode(encoding))
    assert read_settings(tmp_path / "s.yaml") == VALUES


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("size: tiny\nlerning_rate: 1", "line 2: unknown setting 'lerning_rate'.*'learning_rate'"),
        ("seed: 1\nseed: 2", "set twice"),
        ("batch_size: 1.5", "whole number"),
        ("learning_rate: nan", "must be a number"),
        ("learning_rate: 0", "above 0"),
        ("seed: 18446744073709551616", "seed must be at most 18446744073709551615"),
        ("max_steps: 1e999999999", "whole number"),
        ("streaming: maybe", "true or false"),
        ("report_to: [wandb, mlflow]", "one of tensorboard or wandb"),
        ("recipe: girplus", "one of gir, gir-plus"),
        ("data: {a: 1}", "nothing nested"),
        ("recipe:\nsize: tiny", "has no value"),
        ("stages: tokens", "is a list"),
        ("stages:\n- max_steps: 3", "line 2: a stage needs `phase:` with one of tokens"),
        ("stages:\n- phase: tokens\n  size: tiny", "line 3: a stage cannot set 'size'"),
        ("stages:\n- phase: tokens\n  max_step: 3", "line 3: unknown setting 'max_step'"),
        ("just words", "key: value"),
        ("a: [", "not valid YAML"),
    ],
)
def test_mistakes_are_named(text, message, tmp_path):
    (tmp_path / "s.yaml").write_text(text)
    with pytest.raises(GIRError, match=message):
        read_settings(tmp_path / "s.yaml")


def test_the_papers_file_holds_the_papers_settings():
    settings = resolve(read_settings(Path(__file__).parents[2] / "scripts" / "configs" / "paper.yaml"))
    assert (settings.learning_rate, settings.final_learning_rate, settings.weight_decay) == (5e-5, 1e-6, 5e-2)
    assert (settings.warmup_steps, settings.max_steps, settings.batch_size, settings.crop_frames) == (
        10_000,
        200_000,
        16,
        128,
    )
    assert [split_weight(entry)[1] for entry in settings.data] == [10, 1, 2]


def test_weights():
    assert split_weight(r"C:\corpus:0.5") == (r"C:\corpus", 0.5)
    assert split_weight(r"C:\corpus") == (r"C:\corpus", 1)
    with pytest.raises(GIRError, match="positive"):
        split_weight("corpus:0")


@pytest.mark.parametrize(("name", "processes"), [("one-gpu", 1), ("four-gpus", 4), ("two-machines", 4)])
def test_accelerate_reads_its_configurations(name, processes):
    from accelerate.commands.config.config_args import load_config_from_file

    path = Path(__file__).parents[2] / "scripts" / "configs" / f"{name}.yaml"
    assert load_config_from_file(str(path)).num_processes == processes
