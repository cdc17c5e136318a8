"""Restore standard input: lines of frames or a live message as they arrive, or any whole file."""

import sys
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import chain, islice, tee
from pathlib import Path

import numpy as np

from gir_hf import audio
from gir_hf.core.errors import GIRError, option
from gir_hf.inference.files.inputs import Loader, warn_of_misfit
from gir_hf.tokens import packed, text
from gir_hf.tokens.layouts import find_layout
from gir_hf.tokens.record import Origin, Tokens, check_follows

NAME = "standard input"
SECONDS_JUDGED = 4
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


def _shared_codebooks(frames: list[np.ndarray]) -> np.ndarray:
    """(channels, codebooks) frames of any depths as (channels, codebooks, frames), as deep as the shallowest."""
    depth = min(frame.shape[1] for frame in frames)
    return np.stack([frame[:, :depth] for frame in frames], axis=2)


def _steps(chunks: Iterator[bytes], loader: Loader) -> Iterator[tuple[str, np.ndarray]]:
    """Each line's codes, shaped for a stream. Without a layout, their first seconds are held against the model."""
    layout = find_layout(loader.layout) if loader.layout else None
    gir = loader.model_for()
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
            opening.append(frame[:, : loader.keep])
            if len(opening) == round(SECONDS_JUDGED * gir.codec.frame_rate):
                warn_of_misfit(gir, _shared_codebooks(opening), NAME)
                opening = None
    if opening:
        warn_of_misfit(gir, _shared_codebooks(opening), NAME)


def _streamed(
    pieces: Iterable[tuple[str, np.ndarray]], origin: Origin, loader: Loader, look_ahead: float | None
) -> Iterator[np.ndarray]:
    """One stream's sound, at the rate of `origin`. Each piece of codes comes after the words for where it stands."""
    header = Tokens(np.zeros(0), origin)
    gir = loader.model_for(header, NAME)
    from gir_hf.inference.encoding import check_codec

    check_codec(header, gir.codec, NAME)
    stream = gir.stream(
        look_ahead=None if look_ahead is None else look_ahead / 1000,
        layout=loader.layout,
        keep=loader.keep,
        prompt=loader.request.prompt,
        num_codebooks=loader.request.num_codebooks,
        decoding=loader.request.decoding,
        seed=loader.request.seed,
    )

    def blocks() -> Iterator[np.ndarray]:
        for where, codes in pieces:
            try:
                yield stream.push(codes).numpy()
            except GIRError as error:
                raise GIRError(f"{where}: {error}") from None
        yield stream.flush().numpy()

    rate = origin.sampling_rate or gir.sampling_rate
    return audio.resample_blocks((block for block in blocks() if block.size), gir.sampling_rate, rate)


def _messages(reader: packed.Reader, loader: Loader, look_ahead: float | None) -> Iterator[np.ndarray]:
    """The sound of each message in turn, at the first one's rate. Each has a stream, and so a voice, of its own."""
    first, channels = reader.origin, reader.channels
    while True:
        check_follows(first, channels, reader.origin, reader.channels, NAME)
        yield from _streamed(((NAME, codes) for codes in reader), first, loader, look_ahead)
        if not reader.next_message():
            return


def _play(blocks: Iterator[np.ndarray], origin: Origin, target: Path | None, loader: Loader) -> None:
    first = next(blocks, None)
    if first is None:
        raise GIRError(f"{NAME} held no frames of sound. Check {option('layout')}.")
    rate = origin.sampling_rate or loader.model_for(Tokens(np.zeros(0), origin), NAME).sampling_rate
    audio.write_audio(target, chain([first], blocks), rate=rate, channels=len(first))


def restore_pipe(target: Path | None, loader: Loader, look_ahead: float | None) -> str:
    """Restore standard input, and say what was done. `look_ahead` is in milliseconds."""
    chunks, preview = tee(standard_input())
    suffix, is_live = _recognize(preview)
    del preview  # or all the input would be kept for it
    if suffix == ".gir" and target is not None:
        is_live = False  # nobody is listening yet, and the length and the loudness come at its end
    if not is_live or loader.suffix not in audio.WRITABLE or loader.axes:
        with as_file(chunks, suffix) as path:
            return loader.load(path, NAME).write(target)
    if suffix == ".gir":
        reader = packed.Reader(chunks, NAME)
        _play(_messages(reader, loader, look_ahead), reader.origin, target, loader)
    else:
        _play(_streamed(_steps(chunks, loader), Origin(), loader, look_ahead), Origin(), target, loader)
    return "restored live"
