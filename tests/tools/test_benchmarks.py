"""The benchmarks run and fill their tables. No test looks at how fast anything is."""

import subprocess
import sys
from pathlib import Path

import pytest
import soundfile
import tiny
import torch
from tiny_codecs import skip_without

from tools.benchmarks import command
from tools.benchmarks.speed import papers_loop

SCRIPT = Path(__file__).parents[2] / "scripts" / "benchmark.py"


def cells(output):
    return [row.strip("| ").split(" | ") for row in output.splitlines() if row.startswith("| ")][1:]


@pytest.fixture
def table(monkeypatch, capsys):
    def run(line, *more):
        monkeypatch.setattr(sys, "argv", ["benchmark", *line.split(), *map(str, more)])
        command.main()
        return cells(capsys.readouterr().out)

    return run


@pytest.fixture
def differences(table, speech, tmp_path):
    """Each row's difference in Zimtohrli to the first."""
    for number in range(2):
        soundfile.write(tmp_path / f"speaker-{number}.wav", speech[8_000 * number :][:52_000], 16_000)

    def run(line):
        rows = table(f"{line} --judges zimtohrli --model pocket", tmp_path)
        return {name: float(text.split()[0]) for name, text in rows[1:]}

    return run


def test_the_baseline_generates_what_we_do():
    model = tiny.lively(window=128)
    first = tiny.codes(count=1, frames=100)
    with torch.no_grad():
        assert torch.equal(papers_loop(model, first), model.generate(first, decoding="nearest"))


def test_speed_compares_each_precision_with_the_papers_loop(table):
    loop, ours, *_ = table("speed --model pocket --frames 8 --repeats 1 --device cpu")
    assert float(ours[2]) == pytest.approx(float(loop[1]) / float(ours[1]), rel=0.02)


def test_codebooks_are_paired_with_the_full_decode(differences):
    found = differences("codebooks --keep 1")
    assert list(found) == ["1, plain", "1, restored", "1, with a 3 s prompt"]
    assert all(difference < 0 for difference in found.values())


def test_a_delay_costs_nothing_where_nothing_is_predicted(differences):
    assert set(differences("delay --keep 9 --look-ahead 640").values()) == {0}


@pytest.mark.slow
@pytest.mark.downloads
@pytest.mark.parametrize(
    ("line", "rows"), [("peers --seconds 1", 8), ("streams --streams 2 --keep 4", 4), ("profile --streams 2", 4)]
)
def test_mimis_benchmarks_fill_their_tables(line, rows):
    skip_without("kyutai/mimi")
    arguments = [sys.executable, SCRIPT, *line.split(), "--repeats", "1"]
    table = cells(subprocess.run(arguments, check=True, capture_output=True, text=True).stdout)
    assert [float(row[2]) > 0 for row in table] == [True] * rows
