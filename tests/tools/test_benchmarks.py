"""The benchmarks run and fill their tables. No test looks at how fast anything is."""

import subprocess
import sys
from pathlib import Path

import pytest
import soundfile
import tiny
import torch
from tiny_codecs import skip_without

from gir_hf import Codec
from tools.benchmarks import codecs, command
from tools.benchmarks.peers import DTYPES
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

    threads = torch.get_num_threads()
    yield run
    torch.set_num_threads(threads)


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


def test_codecs_reports_the_closeness_of_each_precision(table, monkeypatch):
    monkeypatch.setattr(codecs, "random_dac", tiny.dac)
    monkeypatch.setattr(codecs, "MATRIX_SIZE", 128)
    _, encoded, _, exact, rounded = table("codecs --codecs dac --seconds 0.1 --dtypes fp32 bf16 --repeats 1")
    assert encoded[-1] == "0 of 9 frames differ"
    assert float(exact[-1].split()[0]) > 80 > float(rounded[-1].split()[0]) > 20


@torch.no_grad()
def test_a_code_that_is_no_near_tie_shows_as_such():
    codec = Codec.wrap(tiny.dac())
    stock = codec.network.encode(torch.randn(1, 1, 4 * codec.hop))
    codes = stock.audio_codes.clone()
    codes[0, 3, 2] = (codes[0, 3, 2] + 1) % 1024
    count, gap = codecs._other_codes(codec, codes, stock).split(" frames differ, by at most ")
    assert count == "1 of 4"
    assert float(gap.split()[0]) > 0.01


@pytest.mark.slow
def test_every_interface_is_timed(table):
    rows = table("interfaces --models pocket --seconds 1 --repeats 1")
    assert [row[1] for row in rows if float(row[3]) > 0] == command.INTERFACES


@pytest.mark.slow
@pytest.mark.downloads
@pytest.mark.parametrize(
    ("line", "rows"),
    [("peers --seconds 1", 4 + 2 * len(DTYPES))]
    + [(line, 2 * len(DTYPES)) for line in ("streams --streams 2 --keep 4", "profile --streams 2")],
)
def test_mimis_benchmarks_fill_their_tables(line, rows):
    skip_without("kyutai/mimi")
    arguments = [sys.executable, SCRIPT, *line.split(), "--repeats", "1"]
    table = cells(subprocess.run(arguments, check=True, capture_output=True, text=True).stdout)
    assert [float(row[2]) > 0 for row in table] == [True] * rows
