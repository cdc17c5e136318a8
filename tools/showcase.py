"""Make the manual's samples and its two pictures, all from the case that the demo opens with.

Run `python -m tools.showcase` in a checkout, with the judges installed and Chromium on PATH. The learned voice needs
Debian's apt-get, dpkg and ffmpeg, and its run is kept in work/showcase.
"""

import io
import shutil
from pathlib import Path

import soundfile
from playwright.sync_api import sync_playwright

from gir_hf.cli import main as gir
from gir_hf.core.errors import GIRError
from gir_hf.core.tables import Table
from gir_hf.demo.app import serve
from gir_hf.demo.comparison import PLAIN, RESTORED
from gir_hf.demo.result import PICTURE, Result
from gir_hf.demo.service import BEST_MODEL, PROMPTED_SPEECH, SPEECH, Service
from tools.rebuild.sources import RATE, decoded, unpack

DOCS = Path(__file__).parents[1] / "docs"
WORK = DOCS.with_name("work") / "showcase"
SPEAKER = "asterisk-core-sounds-fr-g722"  # Debian's package
SHIPPED = ("dir-instr", "cannot-complete-as-dialed", "vm-intro")
LEARNED_MINUTES = 5
SAMPLES_PAGE = """# Samples

Hear what `mimi` makes of Mimi's first codebook alone. This is the example that [the demo](../demo.md) opens with, and
one clip of a speaker whom the model never trained on. The sounds have the same loudness.

| Sound | What it is |
|---|---|
| [Plain](plain.flac) | one codebook, {kilobits:.2f} kbit/s, decoded with no model |
| [Restored](restored.flac) | the same codes, restored with the voice prompt |
| [Learned voice](learned.flac) | the same codes with no prompt, after learning from {minutes} minutes of her speech |
| [Original](original.flac) | a recorded message, chosen to score near the mean of our test in Distill-MOS |
| [Voice prompt](prompt.flac) | another message of the same speaker |

![Spectrograms of the original, the plain decode and the restoration](../spectrograms.png)

{verdict} No listener has rated it, and [the results](../results.md) cover many clips.

{table}

With the [learned voice](../voice.md#learn-a-voice), which never heard this message:

{learned_table}

`python -m tools.showcase` made this page, its sounds and the pictures. The speech is by June Wallack, under
[CC BY-SA 3.0](../../src/gir_hf/bundled/CREDITS.md), and so are these versions of it.
They say only what she recorded, and the model of her voice is not shared.
"""


def learn_voice() -> Path:
    """Learn the speaker's voice from her longer messages, without those that the package ships."""
    audio, run = WORK / "messages", WORK / "voice"
    audio.mkdir(parents=True, exist_ok=True)
    seconds = 0.0
    for path in sorted(unpack(SPEAKER, WORK).glob("**/fr_CA_f_June/*.g722")):
        sound = decoded(["-f", "g722", "-i", str(path)])
        if path.stem not in SHIPPED and len(sound) >= 2 * RATE and seconds < 60 * LEARNED_MINUTES:
            soundfile.write(audio / f"{path.stem}.flac", sound, RATE)
            seconds += len(sound) / RATE
    if status := gir(["train", "--init", BEST_MODEL, "--data", str(audio), "-o", str(run), "--max-core-minutes", "1"]):
        raise SystemExit(status)
    return run


def _write_sound(result: Result, sound: str, path: Path) -> None:
    samples, rate = soundfile.read(io.BytesIO(result.files[sound][1]), dtype="int16")
    soundfile.write(path, samples, rate)


def _markdown(table: Table) -> str:
    rows = [table.header, ["---"] * len(table.header), *table.rows]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def write_samples(result: Result, learned: Result, prompt: Path) -> None:
    """Write docs/samples and docs/spectrograms.png."""
    folder = DOCS / "samples"
    folder.mkdir(exist_ok=True)
    for sound in result.heard:
        _write_sound(result, sound, folder / f"{sound}.flac")
    _write_sound(learned, RESTORED, folder / "learned.flac")
    shutil.copyfile(prompt, folder / "prompt.flac")
    (DOCS / "spectrograms.png").write_bytes(result.files[PICTURE][1])
    page = SAMPLES_PAGE.format(
        kilobits=result.comparison.kilobits(PLAIN),
        verdict=result.verdict,
        minutes=LEARNED_MINUTES,
        table=_markdown(result.table),
        learned_table=_markdown(learned.table),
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
    learned = Service([str(learn_voice())], service.panel)
    learned.start(patience=600)
    write_samples(result, learned.example(SPEECH), service.voice)
    photograph(service)
    print(result.verdict)


if __name__ == "__main__":
    main()
