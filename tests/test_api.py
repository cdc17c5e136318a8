"""The API page is current, and its examples run."""

import copy
import doctest
import re

import pytest
import soundfile
import torch

from tools import api_page

ENTRIES = list(api_page.entries())


def test_the_page_is_current():
    assert api_page.PAGE.read_text(encoding="utf-8") == api_page.page(), "run: python -m tools.api_page"


@pytest.mark.parametrize("owner", [entry.name for entry in ENTRIES if not entry.is_member])
def test_the_examples_run(owner, pocket, speech, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    waveform = speech[16_000:48_000]
    soundfile.write("speech.wav", waveform, 16_000)
    gir = copy.deepcopy(pocket)
    names = {"gir": gir, "model": gir.model, "codec": gir.codec, "codebooks": gir.model.codebooks, "torch": torch}
    names |= {"config": gir.model.config, "waveform": waveform, "folder": tmp_path}
    names["codes"] = gir.encode(waveform, sampling_rate=16_000)
    runner, output = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS), []
    for entry in ENTRIES:
        if entry.name == owner or entry.name.startswith(f"{owner}."):
            code = "\n".join(re.findall(r"```python\n(.*?)```", entry.docstring, re.DOTALL))
            examples = doctest.DocTestParser().get_doctest(code, names, entry.name, None, 0)
            runner.run(examples, out=output.append, clear_globs=False)
            names = examples.globs  # a method's example goes on from its class's
    assert not runner.failures, "".join(output)
