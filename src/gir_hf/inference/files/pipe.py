"""Restore standard input: lines of frames or a live message as they arrive, or any whole file."""

import sys
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import chain, islice, tee
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from gir_hf import audio
from gir_hf.core.errors import GIRError, option
from gir_hf.inference.files.choice import Models, check_codec, unknown_codec, warn_of_misfit
from gir_hf.inference.files.job import FileOptions, Job, write_sound
from gir_hf.inference.request import Request
from gir_hf.tokens import packed, text
from gir_hf.tokens.layouts import find_layout
from gir_hf.tokens.record import Tokens

if TYPE_CHECKING:
    from gir_hf.inference.resynthesizer import Resynthesizer

NAME = "standard input"
SECONDS_JUDGED = 4
MESSAGE_LOOK_AHEAD = 320  # ms
AUDIO = ".audio"  # stands for any suffix, since the content decides an audio file's format
# NIST Sphere and PVF are audio, though they begin with lines of numbers.
SIGNATURES = {packed.MAGIC: ".gir", b"\x93NUMPY": ".npy", b"PK": ".npz", b"NIST_1A": AUDIO, b"PVF1": AUDIO}


def standard_input() -> Iterator[bytes]:
    """Its bytes as they arrive."""
    return iter(lambda: sys.stdin.buffer.read1(1 << 16), b"")  # type: ignore[union-attr]


@contextmanager
def as_file(chunks: Iterable[bytes], suffix: str = AUDIO) -> Iterator[Path]:
    """Collect a pipe to its end, since most formats need seeking."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "input" + suffix)
        with path.open("wb") as file:
            file.writelines(chunks)
        if not path.stat().st_size:
            raise GIRError(f"{NAME} is empty. Pipe in audio, a token file, or one frame of codes on each line.")
        yield path


def _recognize(chunks: Iterator[bytes]) -> tuple[str, bool]:
    """The suffix that the input would have as a file, and whether to play it as it arrives."""
    head = b""
    while len(head) < (packed.HEADER.size + packed.EXTENT.size if head.startswith(packed.MAGIC) else 4):
        if not (chunk := next(chunks, b"")):
            break
        head += chunk
    for signature, suffix in SIGNATURES.items():
        if head.startswith(signature):
            return ".pt" if suffix == ".npz" and b"data.pkl" in head[:256] else suffix, packed.is_live(head)
    if head[4:9] == b"\0\0\0\0{":
        return ".safetensors", False
    frames = []
    with suppress(GIRError):
        for frame in islice(text.frames(chain([head], chunks), NAME), 2):
            frames.append(frame)
    if len(frames) < 2 and head.lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n").startswith((b"[", b"{")):
        return ".json", False
    return ".txt" if frames else AUDIO, len(frames) == 2


def _play(
    gir: "Resynthesizer",
    pieces: Iterable[tuple[str, np.ndarray]],
    target: Path | None,
    options: FileOptions,
    request: Request,
    rate: int,
) -> None:
    """Stream each piece of codes, which comes after the words for where it stands."""
    stream = gir.stream(
        look_ahead=None if options.look_ahead is None else options.look_ahead / 1000,
        layout=options.layout,
        keep=options.keep,
        prompt=request.prompt,
        num_codebooks=request.num_codebooks,
        decoding=request.decoding,
        seed=request.seed,
    )

    def blocks() -> Iterator[np.ndarray]:
        for where, codes in pieces:
            try:
                yield stream.push(codes).numpy()
            except GIRError as error:
                raise GIRError(f"{where}: {error}") from None
        yield stream.flush().numpy()

    ready = audio.resample_blocks((block for block in blocks() if block.size), gir.sampling_rate, rate)
    first = next(ready, None)
    if first is None:
        raise GIRError(f"{NAME} held no frames of sound. Check {option('layout')}.")
    write_sound(target, chain([first], ready), rate=rate, channels=len(first))


def _steps(chunks: Iterator[bytes], gir: "Resynthesizer", options: FileOptions) -> Iterator[tuple[str, np.ndarray]]:
    """Each line's codes, shaped for a stream. Without a layout, their first seconds are held against the model."""
    layout = find_layout(options.layout) if options.layout else None
    most = gir.codec.codebooks.count
    opening: list[np.ndarray] | None = []
    for where, frame in text.frames(chunks, NAME):
        if layout:
            yield where, frame if layout.interleaved else frame[:, None] if layout.time_first else frame[..., None]
            continue
        if frame.shape[1] > most:
            raise GIRError(
                f"{where} holds {frame.shape[1]} codes, and a frame has at most {most}. "
                f"If each line is a codebook, set {option('axes')} to kt."
            )
        yield where, frame[..., None]
        if opening is not None:
            opening.append(frame[:, : options.keep])
            if len(opening) == round(SECONDS_JUDGED * gir.codec.frame_rate):
                warn_of_misfit(gir, np.stack(opening, axis=2), NAME)
                opening = None
    if opening:
        warn_of_misfit(gir, np.stack(opening, axis=2), NAME)


def restore_pipe(target: Path | None, models: Models, options: FileOptions, request: Request) -> str:
    """Restore standard input, and say what was done."""
    chunks, preview = tee(standard_input())
    suffix, is_live = _recognize(preview)
    del preview  # or all the input would be kept for it
    output_suffix = target.suffix.lower() if target else ".wav"
    if suffix == ".gir" and target is not None:
        is_live = False  # nobody is listening yet, and the length and the loudness come at its end
    if not is_live or output_suffix not in audio.WRITABLE or options.axes:
        with as_file(chunks, suffix) as path:
            job = Job.load(path, output_suffix, models, options, request, NAME)
        job.write(target)
        return job.note
    if suffix == ".gir":
        reader = packed.Reader(chunks, NAME)
        header = Tokens(np.zeros(0), reader.origin)
        gir = models.for_tokens(header, NAME)
        check_codec(header, gir.codec, NAME)
        if options.look_ahead is None:  # a stream would choose by its first frames, and later ones may be lost
            options = replace(options, look_ahead=MESSAGE_LOOK_AHEAD)
        pieces = ((NAME, codes) for codes in reader)
        _play(gir, pieces, target, options, request, reader.origin.sampling_rate or gir.sampling_rate)
    elif models.name is None:
        raise unknown_codec(NAME)
    else:
        gir = models.get()
        _play(gir, _steps(chunks, gir, options), target, options, request, gir.sampling_rate)
    return "restored live"
