"""The packed .gir file: a 44-byte header, ceil(log2 V) bits for each code, and a CRC-32 of it all."""

import math
import struct
import zlib
from typing import NamedTuple

import numpy as np

from gir_hf.core.errors import GIRError
from gir_hf.core.files import check_version
from gir_hf.tokens.record import Origin, Tokens, check_size

MAGIC = b"GIRP"
VERSION = 1
HEADER = struct.Struct("<4sBBBBQ8sIQd")
CHECKSUM = struct.Struct("<I")
MAX_BITS = 16
BLOCK = 1 << 18  # codes handled at once; a multiple of 8, so that blocks end on bytes


class Header(NamedTuple):
    """The fields of `HEADER`. An unknown rate or length is 0, and an unknown loudness is NaN."""

    magic: bytes
    version: int
    bits: int
    channels: int
    codebooks: int
    frames: int
    fingerprint: bytes
    sampling_rate: int
    length: int
    loudness: float


def pack(tokens: Tokens, size: int) -> bytes:
    """Give the file's bytes. `size` is the number of codes in a codebook."""
    origin = tokens.origin
    assert origin.fingerprint is not None
    channels, codebooks, frames = tokens.codes.shape
    header = Header(
        magic=MAGIC,
        version=VERSION,
        bits=max(1, (size - 1).bit_length()),
        channels=channels,
        codebooks=codebooks,
        frames=frames,
        fingerprint=bytes.fromhex(origin.fingerprint),
        sampling_rate=origin.sampling_rate or 0,
        length=origin.length or 0,
        loudness=math.nan if origin.loudness is None else origin.loudness,
    )
    data = bytearray(HEADER.pack(*header))
    flat = tokens.codes.transpose(2, 0, 1).astype(np.uint16, order="C").ravel()
    shifts = np.arange(header.bits, dtype=np.uint16)[::-1]
    for start in range(0, len(flat), BLOCK):
        data += np.packbits((flat[start : start + BLOCK, None] >> shifts) & 1).tobytes()
    return bytes(data + CHECKSUM.pack(zlib.crc32(data)))


def _unpack_codes(body: np.ndarray, total: int, bits: int) -> np.ndarray:
    flat = np.empty(total, np.int32)
    place_values = 1 << np.arange(bits, dtype=np.int32)[::-1]
    for start in range(0, total, BLOCK):
        count = min(BLOCK, total - start)
        digits = np.unpackbits(body[start * bits // 8 :], count=count * bits)
        flat[start : start + count] = digits.reshape(-1, bits) @ place_values
    return flat


def unpack(data: bytes, name: object) -> Tokens:
    """Read a file's bytes. Errors call it `name`."""
    content = data[: -CHECKSUM.size]
    if len(content) < HEADER.size or CHECKSUM.pack(zlib.crc32(content)) != data[len(content) :]:
        raise GIRError(
            f"{name} is cut off or damaged, or not a .gir file: its checksum is wrong. Get it again.",
        )
    header = Header(*HEADER.unpack_from(content))
    check_version(header.version if header.magic == MAGIC else None, VERSION, name)
    shape = (header.frames, header.channels, header.codebooks)
    check_size(shape, name)
    total = math.prod(shape)
    body = np.frombuffer(content, np.uint8)[HEADER.size :]
    if not 1 <= header.bits <= MAX_BITS or len(body) != math.ceil(total * header.bits / 8):
        raise GIRError(f"{name} is damaged: its header does not match its size. Get it again.")
    origin = Origin(
        fingerprint=header.fingerprint.hex(),
        sampling_rate=header.sampling_rate or None,
        length=header.length or None,
        loudness=None if math.isnan(header.loudness) else header.loudness,
    )
    codes = _unpack_codes(body, total, header.bits).reshape(shape).transpose(1, 2, 0)
    return Tokens(codes, origin.checked(name))
