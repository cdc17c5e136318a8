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
from gir_hf.core.errors import GIRError, option
from gir_hf.core.files import parse_json
from gir_hf.inference.files.choice import Models, unknown_codec
from gir_hf.inference.files.job import Job, write_sound
from gir_hf.inference.files.options import FileOptions
from gir_hf.inference.request import Request
from gir_hf.tokens.layouts import find_layout

NAME = "standard input"
MAX_LINE = 1 << 14
BOM = b"\xef\xbb\xbf"
FRAME = re.compile(rb"\s*(\[\s*\[[-\d\s,\][]+\]\s*\]|\[[-\d\s,]+\]|-?\d[-\d\s,]*)\s*")


def parse_frame(line: bytes, number: int) -> np.ndarray:
    """Give one step's codes as (channels, codebooks).

    A line is `17 903`, `17,903`, `[17, 903]`, or `[[17], [44]]` for stereo.
    """
    where = f"Line {number} of {NAME}"
    if len(line) >= MAX_LINE or not FRAME.fullmatch(line):
        raise GIRError(f"{where} is not one frame's codes, such as [17, 903]: {line!r:.60}")
    text = line.decode().strip()
    if not text.startswith("["):
        text = "[" + ",".join(text.replace(",", " ").split()) + "]"
    frame = np.atleast_2d(as_integers(parse_json(text, where)))
    if frame.ndim != 2 or not frame.size:
        raise GIRError(
            f"{where} is shaped {frame.shape}, and a frame is (codebooks) or (channels, codebooks).",
        )
    return frame


def _restore_live(
    lines: Iterable[bytes],
    target: Path | None,
    models: Models,
    options: FileOptions,
    request: Request,
) -> None:
    if target is not None and target.suffix.lower() not in audio.WRITABLE:
        raise GIRError("Live frames are restored to audio only. Give -o - or an audio file.")
    if models.name is None:
        raise unknown_codec(NAME)
    gir = models.get()
    layout = find_layout(options.layout) if options.layout else None
    stream = gir.stream(
        look_ahead=options.look_ahead / 1000,
        layout=layout,
        keep=options.keep if layout else None,
        prompt=request.prompt,
        num_codebooks=request.num_codebooks,
        decoding=request.decoding,
        seed=request.seed,
    )

    def blocks() -> Iterator[np.ndarray]:
        for number, line in enumerate(lines, 1):
            if not line.strip():
                continue
            frame = parse_frame(line, number)[:, : None if layout else options.keep]
            try:
                sound = stream.push(
                    frame[:, None] if layout and layout.time_first else frame[..., None],
                )
            except GIRError as error:
                raise GIRError(f"Line {number} of {NAME}: {error}") from None
            yield sound.numpy()
        yield stream.flush().numpy()

    ready = (block for block in blocks() if block.size)
    first = next(ready, None)
    if first is None:
        raise GIRError(f"{NAME} held no frames of sound. Check {option('layout')}.")
    write_sound(target, chain([first], ready), rate=gir.sampling_rate, channels=len(first))


def _suffix_by_content(path: Path) -> str:
    """The suffix of the token format that the file seems to have. All else is left to the audio reader."""
    with path.open("rb") as file:
        head = file.read(256)
    if head.startswith(b"PK") and zipfile.is_zipfile(path):
        return ".pt" if b"data.pkl" in head else ".npz"
    if head.startswith(b"GIRP"):
        return ".gir"
    if head.startswith(b"\x93NUMPY"):
        return ".npy"
    if head[4:9] == b"\0\0\0\0{":
        return ".safetensors"
    return ".json" if head.lstrip(b"\xff\xfe\0 \t\r\n").startswith((b"[", b"{")) else ".audio"


def restore_pipe(target: Path | None, models: Models, options: FileOptions, request: Request) -> str:
    """Restore standard input, and say what was done.

    Whatever is not lines of frames is collected to its end first, since most formats need seeking.
    """
    source = sys.stdin.buffer
    start = source.readline(MAX_LINE).removeprefix(BOM)
    if not start:
        raise GIRError(
            f"{NAME} is empty. Pipe in audio, a token file, or one frame of codes on each line.",
        )
    if FRAME.fullmatch(start) and len(start) < MAX_LINE:
        lines = iter(lambda: source.readline(MAX_LINE), b"")
        second = next(lines, b"")
        is_lone_json_array = start.lstrip().startswith(b"[") and not second.strip()
        if not is_lone_json_array:
            _restore_live(chain([start, second], lines), target, models, options, request)
            return "restored live"
        start += second
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "input")
        with path.open("wb") as file:
            file.write(start)
            shutil.copyfileobj(source, file)
        path = path.rename(path.with_suffix(_suffix_by_content(path)))
        job = Job.load(path, target.suffix.lower() if target else "", models, options, request, NAME)
    job.write(target)
    return job.note
