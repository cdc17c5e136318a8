"""Run the code blocks of the README and docs: against the stand-in Hub, with random models and short training."""

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import soundfile
import tiny
from fake_hub import running_hub
from test_listening import as_csv, synthetic

from gir_hf.cli import build_parser
from gir_hf.core.locations import BUNDLED

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))]
SHORT = "--max-steps 2 --batch-size 2 --crop-frames 16 --validation-batches 1"
SHORTER = {
    "train": f"{SHORT} --calibration-clips 0",
    "study": f"{SHORT} --clips 1 --examples 0 --judges none",
    "calibrate": "--clips 4 --keep 1 --most-predicted 1 --judges zimtohrli",
    "evaluate": "--clips 2 --judges zimtohrli",
}
# Other tests start the servers and install the package; the Makefile's targets and the benchmarks take hours.
ELSEWHERE = ("gir demo", "gir listen serve", "make ", "pip install", "python scripts/benchmark.py")


def blocks(page):
    return re.findall(
        r"(<!-- not run -->\n|<!-- downloads -->\n)?```(sh|python)\n(.*?)```",
        page.read_text(encoding="utf-8"),
        re.DOTALL,
    )


def anchors(page):
    headings = re.findall(r"^#+ (.+)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def as_gir(line):
    """A line's arguments to `gir`, if it is one of ours."""
    line = re.sub(r"^accelerate launch .*?(?:scripts/(train|tokenize)\w*\.py|-m gir_hf)", r"gir \1", line)
    return shlex.split(line, comments=True)[1:] if line.startswith("gir ") else None


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere_and_commands_parse(page):
    for link, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        assert (page.parent / link).exists()
        assert not anchor or anchor in anchors(page.parent / (link or page)), anchor
    for arguments in filter(
        None, (as_gir(line) for _, kind, code in blocks(page) for line in code.splitlines() if kind == "sh")
    ):
        assert build_parser().parse_args(arguments).run


def program(page):
    lines = []
    for skipped, kind, code in blocks(page):
        if skipped:
            continue
        if kind == "python":
            lines.append(code)
        else:
            for line in (line for line in code.splitlines() if not line.startswith(ELSEWHERE)):
                if arguments := as_gir(line):
                    lines.append(f"assert main({arguments + SHORTER.get(arguments[0], '').split()}) == 0")
                else:
                    lines.append(f"subprocess.run({line!r}, shell=True, check=True)")
    return "\n".join(lines)


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if program(page)], ids=lambda page: page.name)
def test_the_page_runs(page, tmp_path, audio_folder, speech, small_whisper):
    for name in ("my-audio", "test-speech", "test-music", "validation-speech"):
        shutil.copytree(audio_folder / "speaker0", tmp_path / name)
    shutil.copytree(ROOT / "spaces_demo", tmp_path / "spaces_demo")
    shutil.copy(BUNDLED / "CREDITS.md", tmp_path / "sources.txt")
    soundfile.write(tmp_path / "speech.wav", speech[:40_000], 16_000)
    (tmp_path / "mushra.csv").write_text(as_csv(synthetic()), encoding="utf-8")
    tiny.dac().save_pretrained(tmp_path / "dac")
    setup = "import subprocess, datasets\nfrom gir_hf.cli import main\ndatasets.config.USE_PARQUET_EXPORT = False\n"
    with running_hub() as hub:
        for name, folder in {"descript/dac_44khz": tmp_path / "dac", "openai/whisper-tiny": small_whisper}.items():
            hub.repos["model", name] = {
                "main": "1" * 40,
                "1" * 40: {p.name: p.read_bytes() for p in folder.iterdir()},
                "created": {},
            }
        environment = hub.environment(tmp_path / "home")
        environment["PATH"] = f"{Path(sys.executable).parent}:{environment['PATH']}"
        done = subprocess.run(
            [sys.executable, "-c", setup + program(page)], cwd=tmp_path, env=environment, capture_output=True, text=True
        )
    assert done.returncode == 0, done.stderr[-3000:]


@pytest.mark.downloads
def test_the_readmes_first_program_restores_mimi(mimi, speech, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    soundfile.write("speech.wav", speech[:48_000], 16_000)
    (code,) = (code for mark, _, code in blocks(ROOT / "README.md") if "downloads" in mark)
    exec(code, {})
    sound, rate = soundfile.read("restored.wav")
    assert (len(sound), rate) == (38 * 1920, 24_000)
    assert 0.5 < sound.std() / speech[:48_000].std() < 2
