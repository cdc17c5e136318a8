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
