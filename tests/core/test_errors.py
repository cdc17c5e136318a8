"""Names in messages and in printed commands."""

import os
import subprocess

import pytest

from gir_hf import GIRError
from gir_hf.core.errors import quoted


@pytest.mark.parametrize("name", ["my run", "it's $HOME; `x`", "été", "a\x1b[2Jb 'c'", "bad\udcffbyte", "a\nb"])
def test_a_quoted_name_comes_through_a_shell_as_it_is(name):
    assert "\x1b" not in quoted(name)
    assert subprocess.check_output(["bash", "-c", f"printf %s {quoted(name)}"]) == os.fsencode(name)


def test_escape_codes_in_a_name_never_reach_the_terminal(gir, tmp_path):
    name = "a\x1b]0;title\x07\x9b2J.wav"
    assert str(GIRError(f"é\n{name}")) == "é\na\\x1b]0;title\\x07\\x9b2J.wav"
    (tmp_path / "in").mkdir()
    (tmp_path / "in" / f"{name}.doc").touch()
    for arguments, code in [([name, "-o", "x.wav"], 1), (["in", "-o", "out"], 1), (["a", name, "-o", "b"], 2)]:
        said = gir("restore", *arguments, code=code).err
        assert "\\x1b]0;title" in said
        assert not {"\x1b", "\x07", "\x9b"} & set(said)
