"""How long a new process takes to restore its first second, beside the imports that it cannot do without."""

import subprocess
import sys
from functools import partial
from typing import Any

import torch

from tools.benchmarks.measuring import median_seconds, print_header, print_row

BACKBONE = "from transformers import DebertaV2Model"
RESTORE = """
import sys
from gir_hf import Resynthesizer

gir = Resynthesizer.from_pretrained(sys.argv[1], device=sys.argv[2])
gir.decode([[[0] * round(gir.codec.frame_rate)]])
"""


def run(options: Any) -> None:
    print_header("Program", "Time (s)")
    for name, code in {"import torch": "import torch", BACKBONE: BACKBONE, "import, load and restore": RESTORE}.items():
        # Leaving at once keeps the interpreter's clean-up out of the time.
        command = [sys.executable, "-c", f"{code}\nimport os; os._exit(0)", options.model, options.device]
        work = partial(subprocess.run, command, check=True)
        work()
        print_row([name, median_seconds(work, torch.device("cpu"), repeats=options.repeats, patience=600)[0]])
