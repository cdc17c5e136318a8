"""The demo without a browser: write the speech example's sounds and picture to a folder."""

import tempfile
from pathlib import Path

from gir_hf.core.files import atomic
from gir_hf.core.locks import locked
from gir_hf.core.tables import as_text
from gir_hf.demo.comparison import Order
from gir_hf.demo.examples import Examples
from gir_hf.demo.result import PICTURE, Result, make_result
from gir_hf.demo.verdict import SHOWN_METRICS
from gir_hf.inference.files.choice import Models
from gir_hf.metrics import Panel


def restore_example(model: str) -> Result:
    """Restore the speech example from one codebook, as the page does when it opens on `model`."""
    with tempfile.TemporaryDirectory() as folder:
        examples = Examples.write(Path(folder))
        order = Order(examples.speech, model=model, prompt=examples.prompt_for(model))
        return make_result(order, Models(model), Panel(SHOWN_METRICS))


def write_demo(output: Path, model: str = "pocket") -> str:
    """Write the example's files into `output`, over any earlier ones, and describe them."""
    result = restore_example(model)
    files = {f"{sound}.wav": data for sound, data in result.sounds.items()} | {PICTURE: result.picture}
    with locked(output):
        for name, data in files.items():
            with atomic(output / name) as scratch:
                scratch.write_bytes(data)
    words = "\n".join([result.verdict.sentence, *result.notes])
    return f"{words}\n\n{as_text(result.table())}\n\nIn {output}: {', '.join(sorted(files))}"
