"""Run here by the last release that kept no record of each output: its folders, and a corpus that it began."""

from pathlib import Path
from unittest import mock

import soundfile

from gir_hf.cli import main

speech, rate = soundfile.read("../speech.flac")
Path("in").mkdir()
for name, start in (("a", 2000), ("b", 4000)):
    soundfile.write(f"in/{name}.wav", speech[start : start + 900], rate)
with mock.patch("gir_hf.data.tokenizing.assemble", side_effect=KeyboardInterrupt):
    main(["tokenize", "in", "-o", "unfinished", "--codebooks", "1"])
main(["restore", "in", "-o", "folder"])
Path("data").mkdir()
Path("data/train.jsonl").write_text("".join(f'{{"codes": [[{row}, 17, 903]]}}\n' for row in range(3)))
main(["restore", "data", "--column", "codes", "--model", "pocket", "-o", "rows"])
