"""The benchmarks run and fill their tables. No test looks at how fast anything is."""

import subprocess
import sys
from pathlib import Path

import pytest
import soundfile
import tiny
import torch

from gir_hf import GIRConfig
from gir_hf.core.locations import BUNDLED
from tools.benchmarks import command
from tools.benchmarks.systems import papers_loop, prepare

SCRIPT = Path(__file__).parents[2] / "scripts" / "benchmark.py"


def rows(line, *more):
    done = subprocess.run([sys.executable, SCRIPT, *line.split(), *more], check=True, capture_output=True, text=True)
    return [row.strip("| ").split(" | ") for row in done.stdout.splitlines() if row.startswith("| ")][1:]


def test_the_baseline_generates_what_we_do():
    model = tiny.lively(window=128)
    first = tiny.codes(count=1, frames=100)
    with torch.no_grad():
        assert torch.equal(papers_loop(model, first), model.generate(first))


def test_the_counted_work_is_that_of_the_encoders_linear_layers():
    config = GIRConfig.from_pretrained("pocket")
    weights_in_a_layer = 4 * config.hidden_size**2 + 2 * config.hidden_size * config.intermediate_size
    passes_a_second = (config.num_codebooks - 1) * 16_000 / 192
    flop = prepare("pocket", "fp32", torch.device("cpu")).flop
    assert flop == pytest.approx(2 * weights_in_a_layer * config.num_hidden_layers * passes_a_second)


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("step --size tiny --steps 2", "With the stock forward pass"),
        ("corpus --hours 0.05 --steps 1", "| 0.05 |"),
        ("length --minutes 0.2", "| 0.2 |"),
    ],
)
def test_a_small_run_prints_its_result(line, expected, monkeypatch, capsys):
    for module in ("corpus", "length"):
        monkeypatch.setattr(f"tools.benchmarks.{module}.in_new_process", lambda work, *arguments: work(*arguments))
    monkeypatch.setattr(sys, "argv", ["benchmark", *line.split(), "--device", "cpu"])
    command.main()
    assert expected in capsys.readouterr().out


@pytest.mark.slow
def test_speed_compares_each_system_with_the_baseline():
    table = rows("speed --models mimi --systems baseline fp32 whole vocos --seconds 1 --repeats 1 --device cpu")
    assert [row[2] for row in table] == ["baseline", "fp32", "whole", "vocos"]
    assert float(table[1][6]) == pytest.approx(float(table[0][3]) / float(table[1][3]), rel=0.02)


@pytest.mark.slow
def test_quality_finds_a_change_only_where_one_was_made():
    table = rows("quality --look-ahead 320 --margins 0 8 --dtypes fp32 --", BUNDLED / "samples")
    assert [row[1] == "+0.00 ± 0.00" for row in table] == [False, True, False, True]


def test_codebooks_are_paired_with_the_full_decode(speech, tmp_path, monkeypatch, capsys):
    for number in range(2):
        soundfile.write(tmp_path / f"speaker-{number}.wav", speech[8_000 * number :][:52_000], 16_000)
    line = f"benchmark codebooks {tmp_path} --model pocket --keep 9 1 --judges zimtohrli --device cpu"
    monkeypatch.setattr(sys, "argv", line.split())
    command.main()
    table = [row.strip("| ").split(" | ") for row in capsys.readouterr().out.splitlines() if row.startswith("| ")]
    differences = {(keep, system): float(text.split()[0]) for keep, system, text in table[2:]}
    assert differences.pop(("9", "plain")) == 0
    assert list(differences) == [("1", "plain"), ("1", "restored"), ("1", "with a 3 s prompt")]
    assert all(difference < 0 for difference in differences.values())
