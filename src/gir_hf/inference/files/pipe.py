"""Restore standard input: lines of frames as they arrive, or any whole file."""

import re
import shutil
import sys
import tempfile
import zipfile
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path

import numpy as np

from gir_hf import audio
from gir_hf.core.codes import as_integers
from gir_hf.core.errors import GIRError
from gir_hf.core.files import parse_json
from gir_hf.inference.files.choice import Models, bundled_for
from gir_hf.inference.files.job import Job, Request
from gir_hf.tokens.layouts import LAYOUTS
from gir_hf.tokens.record import Tokens

NAME, MAX_LINE = "standard input", 1 << 14
BOM = b"\xef\xbb\xbf"
FRAME = re.compile(rb"\s*(\[\s*\[[-\d\s,\][]+\]\s*\]|\[[-\d\s,]+\]|-?\d[-\d\s,]*)\s*")


def parse_frame(line: bytes, number: int) -> np.ndarray:
    """One step's codes as (channels, codebooks): `17 903`, `17,903`, `[17, 903]`, or `[[17], [44]]` for stereo."""
    where = f"Line {number} of {NAME}"
    if len(line) >= MAX_LINE or not FRAME.fullmatch(line):
        raise GIRError(f"{where} is not one frame's codes, such as [17, 903]: {line!r:.60}")
    text = line.decode().strip()
    values = parse_json(text if text[0] == "[" else f"[{','.join(text.replace(',', ' ').split())}]", where)
    frame = np.atleast_2d(as_integers(values))
    if frame.ndim != 2 or not frame.size:
        raise GIRError(f"{where} is shaped {frame.shape}, and a frame is (codebooks) or (channels, codebooks).")
    return frame


def _live(lines: Iterable[bytes], target: Path | None, request: Request, models: Models) -> None:
    if target is not None and target.suffix.lower() not in audio.WRITABLE:
        raise GIRError("Live frames are restored to audio only. Give -o - or an audio file.")
    gir = models.get(models.name or bundled_for(Tokens(np.zeros(0)), NAME))
    options = {"num_codebooks": request.codebooks, "decoding": request.decoding, "seed": request.seed}
    stream = gir.stream(look_ahead=request.look_ahead / 1000, layout=request.layout, **options)  # type: ignore[arg-type]
    layout = LAYOUTS.get(request.layout or "")
    rows = request.keep and (request.keep * layout.channels + layout.text_rows if layout else request.keep)

    def blocks() -> Iterator[np.ndarray]:
        for number, line in enumerate(lines, 1):
            if line.strip():
                frame = parse_frame(line, number)[:, :rows]
                try:
                    sound = stream.push(frame[:, None] if layout and layout.time_first else frame[..., None])
                except GIRError as error:
                    raise GIRError(f"Line {number} of {NAME}: {error}") from None
                yield sound.numpy()
        yield stream.flush().numpy()

    ready = (block for block in blocks() if block.size)
    if (first := next(ready, None)) is None:
        raise GIRError(f"{NAME} held no frames of sound. Check --layout.")
    if target is None:
        audio.write_pipe(chain([first], ready), rate=gir.sampling_rate, channels=len(first))
    else:
        audio.write_audio(target, chain([first], ready), rate=gir.sampling_rate, channels=len(first))


def _suffix_by_content(path: Path, head: bytes) -> str:
    if head.startswith(b"PK") and zipfile.is_zipfile(path):
        return ".pt" if b"data.pkl" in head else ".npz"
    if head.startswith((b"GIRP", b"\x93NUMPY")):
        return ".gir" if head[0:1] == b"G" else ".npy"
    if head[4:9] == b"\0\0\0\0{":
        return ".safetensors"
    return ".json" if head.lstrip(b"\xff\xfe\0 \t\r\n").startswith((b"[", b"{")) else ".audio"


def restore_pipe(target: Path | None, request: Request, models: Models) -> str:
    """Returns what was done. Whatever is not lines of frames is collected first, since most formats need seeking."""
    source = sys.stdin.buffer
    first = source.readline(MAX_LINE).removeprefix(BOM)
    if not first:
        raise GIRError(f"{NAME} is empty. Pipe in audio, a token file, or one frame of codes on each line.")
    rest = iter(lambda: source.readline(MAX_LINE), b"")
    if FRAME.fullmatch(first) and len(first) < MAX_LINE:
        second = next(rest, b"")  # a JSON array alone on one line is a token file, not a frame
        if second.strip() or not first.lstrip().startswith(b"["):
            _live(chain([first, second], rest), target, request, models)
            return "restored live"
        first += second
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "input")
        with path.open("wb") as file:
            file.write(first)
            shutil.copyfileobj(source, file)
        with path.open("rb") as file:
            suffix = _suffix_by_content(path, file.read(256))
        job = Job.load(
            path.rename(path.with_suffix(suffix)), target.suffix.lower() if target else "", request, models, NAME
        )
    job.write(target)
    return job.note
