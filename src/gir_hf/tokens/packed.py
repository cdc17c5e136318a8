"""The packed .gir file: a header, then blocks that are checked one by one, so that damage costs only those it hits.

docs/messages.md gives the bytes. A live message does not know its extent at first, and states it in a closing block.
"""

import logging
import math
import re
import struct
import zlib
from collections.abc import Iterable, Iterator
from itertools import groupby

import numpy as np

from gir_hf.core.codes import MISSING, frame_depths
from gir_hf.core.errors import GIRError
from gir_hf.core.files import check_version
from gir_hf.tokens.record import Origin, Tokens, check_size

log = logging.getLogger(__name__)

MAGIC = b"GIRP"
VERSION = 2
# Magic, version, bits in a code, channels, codebooks, frames in a block, frame rate, fingerprint, the source's rate.
HEADER = struct.Struct("<4sBBBBBe8sI")
EXTENT = struct.Struct("<IQf")  # frames, the source's length, its loudness
BLOCK = struct.Struct("<BHB")  # MARK, the block's number, how many runs of one depth it has
CHECKSUM = struct.Struct("<I")
MARK = 0xB7
STARTS = re.compile(b"[\xb7G]")  # the bytes that a block or a header can begin with
NUMBERS = 1 << 16  # a block's number wraps round
MAX_BITS = 16
MAX_BLOCK_SECONDS = 2
MAX_BLOCK_FRAMES = 255
MAX_LOST_CODES = 1 << 21  # over five hours of Mimi; a few bytes must not stand for any amount of silence
# Version 1: magic, version, bits, channels, codebooks, frames, fingerprint, and the source's rate, length and loudness.
FIRST_HEADER = struct.Struct("<4sBBBBQ8sIQd")


def _to_bytes(codes: np.ndarray, bits: int) -> bytes:
    digits = np.unpackbits(codes.astype(">u2").view(np.uint8)).reshape(-1, MAX_BITS)
    return np.packbits(digits[:, -bits:]).tobytes()


def _from_bytes(data: bytes, count: int, bits: int) -> np.ndarray:
    digits = np.unpackbits(np.frombuffer(data, np.uint8), count=count * bits).reshape(count, bits)
    return np.packbits(np.pad(digits, ((0, 0), (MAX_BITS - bits, 0)))).view(">u2").astype(np.int32)


def _is_held(depths: np.ndarray, channels: int, codebooks: int) -> np.ndarray:
    """Which of a block's (frames, channels, codebooks) are stored."""
    return np.broadcast_to(np.arange(codebooks) < depths[:, None, None], (len(depths), channels, codebooks))


def _extent(frames: int, origin: Origin) -> bytes:
    return EXTENT.pack(frames, origin.length or 0, math.nan if origin.loudness is None else origin.loudness)


def _origin(fingerprint: bytes, rate: int, length: int, loudness: float, name: object) -> Origin:
    known_loudness = None if math.isnan(loudness) else loudness
    return Origin(fingerprint.hex(), rate or None, length or None, known_loudness).checked(name)


class Writer:
    """Gives a message's bytes piece by piece: `header`, each `block`, and for a live one its `closing`.

    `shape` is (channels, codebooks, frames), with 0 frames for a live message. `size` is the codes in a codebook.
    """

    def __init__(self, shape: tuple[int, ...], origin: Origin, size: int, frame_rate: float, block_frames: int) -> None:
        assert origin.fingerprint is not None
        channels, codebooks, frames = shape
        self._bits = max(1, (size - 1).bit_length())
        source = (frame_rate, bytes.fromhex(origin.fingerprint), origin.sampling_rate or 0)
        fields = HEADER.pack(MAGIC, VERSION, self._bits, channels, codebooks, block_frames, *source)
        fields += _extent(frames, origin)
        self._seed = zlib.crc32(fields)  # of each block's checksum, so that another message's blocks do not fit
        self._num_blocks = self._num_frames = 0
        self.header = fields + CHECKSUM.pack(self._seed)

    def _sealed(self, num_runs: int, body: bytes) -> bytes:
        data = BLOCK.pack(MARK, self._num_blocks % NUMBERS, num_runs) + body
        self._num_blocks += 1
        return data + CHECKSUM.pack(zlib.crc32(data, self._seed))

    def block(self, codes: np.ndarray) -> bytes:
        """The next (channels, codebooks, frames). Only the last block may be short."""
        depths, *others = frame_depths(codes)
        if any((depths != other).any() for other in others):
            raise GIRError(
                "A .gir message has one count of codebooks for each frame, and here the channels differ in theirs. "
                "Cut them to the same counts, or write a message for each channel."
            )
        runs = [bytes([len(list(frames)), depth]) for depth, frames in groupby(depths.tolist())]
        held = codes.transpose(2, 0, 1)[_is_held(depths, *codes.shape[:2])]
        self._num_frames += len(depths)
        return self._sealed(len(runs), b"".join(runs) + _to_bytes(held, self._bits))

    def closing(self, origin: Origin) -> bytes:
        """End a live message, with the length and the loudness that are known by now."""
        return self._sealed(0, _extent(self._num_frames, origin))


def pack(tokens: Tokens, size: int, frame_rate: float) -> bytes:
    """Give a whole message's bytes."""
    step = min(int(MAX_BLOCK_SECONDS * frame_rate), MAX_BLOCK_FRAMES)
    writer = Writer(tokens.codes.shape, tokens.origin, size, frame_rate, step)
    starts = range(0, tokens.codes.shape[2], step)
    return writer.header + b"".join(writer.block(tokens.codes[..., start : start + step]) for start in starts)


class Reader:
    """Reads messages of version 2 as their bytes arrive. Iterating gives one's (channels, codebooks, frames) pieces.

    Frames that damage has cost come as `MISSING`, with a warning. `frames` is 0 until a live message has closed.
    Then `next_message` moves on to the one that follows, as when files were joined or a sender began anew.
    """

    def __init__(self, chunks: Iterable[bytes], name: object) -> None:
        self._chunks = iter(chunks)
        self._buffer = bytearray()
        self._name = name
        self._num_lost_codes = 0
        self._has_sound = False
        if not self.next_message():
            raise GIRError(f"{name} is cut off or damaged in its header, or is not a .gir file. Get it again.")

    def _header(self) -> bytes | None:
        """The header that begins here, if a whole one does."""
        is_marked = self._has(len(MAGIC)) and self._buffer.startswith(MAGIC)
        return self._checked(HEADER.size + EXTENT.size, seed=0) if is_marked else None

    def next_message(self) -> bool:
        """Read the header that begins here. False means that there is none."""
        header, name = self._header(), self._name
        if header is None:
            return False
        _, version, self._bits, self.channels, self._codebooks, *rest = HEADER.unpack_from(header)
        check_version(version, VERSION, name)
        self._block_frames, self._frame_rate, self._fingerprint, self._rate = rest
        if not (1 <= self._bits <= MAX_BITS and self.channels and self._codebooks and self._frame_rate > 0):
            raise GIRError(f"{name} is damaged: its header makes no sense. Get it again.")
        self._seed = zlib.crc32(header)
        self._take_extent(header[HEADER.size :])
        del self._buffer[: len(header) + CHECKSUM.size]
        return True

    def _take_extent(self, data: bytes) -> None:
        self.frames, length, loudness = EXTENT.unpack(data)
        self.origin = _origin(self._fingerprint, self._rate, length, loudness, self._name)

    def _has(self, count: int) -> bool:
        """Wait for that many bytes, unless the input ends first."""
        while len(self._buffer) < count and (chunk := next(self._chunks, b"")):
            self._buffer += chunk
        return len(self._buffer) >= count

    def _checked(self, size: int, seed: int) -> bytes | None:
        """The next `size` bytes, if their checksum follows them."""
        if not self._has(size + CHECKSUM.size):
            return None
        data = bytes(self._buffer[:size])
        return data if CHECKSUM.unpack_from(self._buffer, size) == (zlib.crc32(data, seed),) else None

    def _next_block(self) -> tuple[int, int, np.ndarray | bytes] | None:
        """The size, the number and the content of the block that begins here, if a whole one does."""
        mark, number, num_runs = BLOCK.unpack_from(self._buffer)
        start = BLOCK.size + 2 * num_runs
        if mark != MARK or num_runs > self._block_frames or not self._has(start):
            return None
        if num_runs == 0:
            data = self._checked(start + EXTENT.size, self._seed)
            return None if data is None else (len(data), number, data[start:])
        lengths, depths = np.frombuffer(self._buffer[BLOCK.size : start], np.uint8).reshape(-1, 2).T
        if lengths.sum() > self._block_frames or depths.max() > self._codebooks:
            return None
        depths = np.repeat(depths, lengths)
        count = self.channels * int(depths.sum())
        data = self._checked(start + math.ceil(count * self._bits / 8), self._seed)
        if data is None:
            return None
        codes = np.full((len(depths), self.channels, self._codebooks), MISSING, np.int32)
        codes[_is_held(depths, self.channels, self._codebooks)] = _from_bytes(data[start:], count, self._bits)
        return len(data), number, codes.transpose(1, 2, 0)

    def _blocks(self) -> Iterator[tuple[int, np.ndarray]]:
        """The first frame and the codes of each block that is whole, and in its place."""
        number = num_stray_bytes = 0
        while self._has(BLOCK.size) and self._header() is None:
            block = self._next_block()
            if block is None:  # go on at the next byte that could begin one
                size = next(
                    (found.start() for found in STARTS.finditer(self._buffer[:64], 1)), min(64, len(self._buffer))
                )
                num_stray_bytes += size
                del self._buffer[:size]
                continue
            size, found, content = block
            del self._buffer[: size + CHECKSUM.size]
            num_skipped = (found - number) % NUMBERS
            if num_skipped >= NUMBERS // 2:  # it has come before
                num_stray_bytes += size + CHECKSUM.size
            elif isinstance(content, bytes):
                self._take_extent(content)
                number += num_skipped + 1
            else:
                yield (number + num_skipped) * self._block_frames, content
                number += num_skipped + 1
        if len(self._buffer) < BLOCK.size:
            num_stray_bytes += len(self._buffer)
        if num_stray_bytes:
            log.warning("%s holds %d bytes that belong to no whole block of it.", self._name, num_stray_bytes)

    def _lost(self, start: int, stop: int) -> np.ndarray:
        shape = (self.channels, self._codebooks, stop - start)
        first, last = (1 + frame // self._block_frames for frame in (start, stop - 1))
        blocks = f"block {first}" if first == last else f"blocks {first} to {last}"
        seconds = f"{start / self._frame_rate:.1f} to {stop / self._frame_rate:.1f} s"
        self._num_lost_codes += math.prod(shape)
        is_kept = self._num_lost_codes <= MAX_LOST_CODES
        fate = "concealed" if is_kept else "too long to conceal, and is left out"
        log.warning("%s is damaged or cut off: it has lost %s (%s), which is %s.", self._name, blocks, seconds, fate)
        return np.broadcast_to(np.int32(MISSING), shape if is_kept else (*shape[:2], 0))

    def __iter__(self) -> Iterator[np.ndarray]:
        position = 0
        for start, codes in self._blocks():
            if start > position:
                yield self._lost(position, start)
            yield codes
            position = start + codes.shape[2]
        self._has_sound |= position > 0
        if not self._has_sound and self._header() is None:
            raise GIRError(f"{self._name} is cut off or damaged: no block of it is whole. Get it again.")
        if position < self.frames:
            yield self._lost(position, self.frames)
        elif not self.frames:
            log.warning("%s was sent live, and breaks off after %.1f s.", self._name, position / self._frame_rate)


def _unpack_version_1(data: bytes, name: object) -> Tokens:
    """One run of codes after the header, and one checksum for it all."""
    content = data[: -CHECKSUM.size]
    if len(content) < FIRST_HEADER.size or CHECKSUM.pack(zlib.crc32(content)) != data[len(content) :]:
        raise GIRError(f"{name} is cut off or damaged: its checksum is wrong. Get it again.")
    _, _, bits, channels, codebooks, frames, fingerprint, rate, length, loudness = FIRST_HEADER.unpack_from(content)
    shape = (frames, channels, codebooks)
    check_size(shape, name)
    body = content[FIRST_HEADER.size :]
    if not 1 <= bits <= MAX_BITS or len(body) != math.ceil(math.prod(shape) * bits / 8):
        raise GIRError(f"{name} is damaged: its header does not match its size. Get it again.")
    codes = _from_bytes(body, math.prod(shape), bits).reshape(shape).transpose(1, 2, 0)
    return Tokens(codes, _origin(fingerprint, rate, length, loudness, name))


def is_live(start: bytes) -> bool:
    """Whether these first bytes are those of a message that is sent before its end is known."""
    return start.startswith(MAGIC + bytes([VERSION])) and start[HEADER.size : HEADER.size + 4] == bytes(4)


def unpack(data: bytes, name: object) -> Tokens:
    """Read a whole message of any version, or several that were joined. Errors call it `name`."""
    if data.startswith(MAGIC + b"\1"):
        return _unpack_version_1(data, name)
    if data.startswith(MAGIC) and len(data) > len(MAGIC):
        check_version(data[len(MAGIC)], VERSION, name)
    reader = Reader([data], name)
    messages = []
    num_codes = 0
    while True:
        pieces = []
        for piece in reader:
            num_codes += piece.size
            check_size([num_codes], name)
            pieces.append(piece)
        if sum(piece.size for piece in pieces):
            messages.append(Tokens(np.concatenate(pieces, axis=2), reader.origin))
        if not reader.next_message():
            return Tokens.joined(messages, name)
