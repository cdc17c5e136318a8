"""Make the manual's samples and its two pictures, all from the case that the demo opens with.

Run `python -m tools.showcase` in a checkout, with the judges installed and Chromium on PATH.
"""

import io
import shutil
from pathlib import Path

import soundfile
from playwright.sync_api import sync_playwright

from gir_hf.core.errors import GIRError
from gir_hf.demo.app import serve
from gir_hf.demo.comparison import PLAIN
from gir_hf.demo.result import PICTURE, Result
from gir_hf.demo.service import BEST_MODEL, PROMPTED_SPEECH, Service

DOCS = Path(__file__).parents[1] / "docs"
SAMPLES_PAGE = """# Samples

Hear what `mimi` makes of Mimi's first codebook alone. This is the example that [the demo](../demo.md) opens with, and
one clip of a speaker whom the model never trained on. The three sounds have the same loudness.

| Sound | What it is |
|---|---|
| [Plain](plain.flac) | one codebook, {kilobits:.2f} kbit/s, decoded with no model |
| [Restored](restored.flac) | the same codes, restored with the voice prompt |
| [Original](original.flac) | a recorded message, chosen to score near the mean of our test in Distill-MOS |
| [Voice prompt](prompt.flac) | another message of the same speaker |

![Spectrograms of the original, the plain decode and the restoration](../spectrograms.png)

{verdict} No listener has rated it, and [the results](../results.md) cover many clips.

{table}

`python -m tools.showcase` made this page, its sounds and the pictures. The speech is by June Wallack, under
[CC BY-SA 3.0](../../src/gir_hf/bundled/CREDITS.md), and so are these versions of it.
"""


def write_samples(result: Result, prompt: Path) -> None:
    """Write docs/samples and docs/spectrograms.png."""
    folder = DOCS / "samples"
    folder.mkdir(exist_ok=True)
    for sound in result.heard:
        samples, rate = soundfile.read(io.BytesIO(result.files[sound][1]), dtype="int16")
        soundfile.write(folder / f"{sound}.flac", samples, rate)
    shutil.copyfile(prompt, folder / "prompt.flac")
    (DOCS / "spectrograms.png").write_bytes(result.files[PICTURE][1])
    table = result.table
    rows = [table.header, ["---"] * len(table.header), *table.rows]
    page = SAMPLES_PAGE.format(
        kilobits=result.comparison.kilobits(PLAIN),
        verdict=result.verdict,
        table="\n".join(f"| {' | '.join(row)} |" for row in rows),
    )
    (folder / "README.md").write_text(page, encoding="utf-8")


def photograph(service: Service) -> None:
    """Write docs/demo.png."""
    app = serve(service, server_name="127.0.0.1", prevent_thread_lock=True, quiet=True)
    try:
        with sync_playwright() as playwright:
            browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
            page = browser.new_page(viewport={"width": 1280, "height": 800})
            page.goto(app.local_url, timeout=120_000)
            page.wait_for_selector(".gir-verdict", timeout=120_000)
            page.wait_for_timeout(4000)  # for the sounds and the picture to load
            page.screenshot(path=DOCS / "demo.png", full_page=True)
    finally:
        app.close()


def main() -> None:
    """Restore the example once, and show that one result everywhere."""
    service = Service([BEST_MODEL])
    service.load(BEST_MODEL).finished.wait()
    service.start()
    if service.panel.missing:
        raise GIRError(" ".join(service.panel.missing.values()))
    result = service.example(PROMPTED_SPEECH)
    write_samples(result, service.voice)
    photograph(service)
    print(result.verdict)


if __name__ == "__main__":
    main()
