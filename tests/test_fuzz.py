import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.parametrize("count", [300, pytest.param(10_000, marks=pytest.mark.slow)])
def test_a_mutated_file_gives_a_result_or_our_own_error(count):
    done = subprocess.run(
        [sys.executable, Path(__file__).with_name("fuzz.py"), str(count)], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr[-3000:]
    refused = [int(line.split()[1]) for line in done.stdout.splitlines()]
    assert len(refused) == 10
    assert all(0 < number < count for number in refused)


@pytest.mark.slow
def test_each_stored_format_damaged_1000_times_gives_a_right_result_or_our_own_error():
    done = subprocess.run(
        [sys.executable, Path(__file__).with_name("damage.py"), "1000"], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr[-3000:]
    lines = [line.split() for line in done.stdout.splitlines()]
    assert len(lines) == 15
    for name, refused, opened, faults in lines:
        assert (int(refused) + int(opened), int(faults)) == (1000, 0), done.stderr
        assert int(refused) > 0, name
