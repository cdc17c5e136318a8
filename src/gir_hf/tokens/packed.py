"""The packed .gir file: a 44-byte header, ceil(log2 V) bits for each code, and a CRC-32 of it all."""

import math
import struct
import zlib

import numpy as np

from gir_hf.core.errors import GIRError
from gir_hf.core.files import check_version
from gir_hf.tokens.record import Origin, Tokens, check_size

MAGIC, VERSION = b"GIRP", 1
# magic, version, bits, channels, codebooks, frames, fingerprint, source rate, source length, loudness
HEADER = struct.Struct("<4sBBBBQ8sIQd")
BLOCK = 1 << 18  # codes handled at once; a multiple of 8, so that blocks end on bytes


def pack(tokens: Tokens, size: int) -> bytes:
    bits, origin = max(1, (size - 1).bit_length()), tokens.origin
    assert origin.fingerprint is not None
    source = (origin.sampling_rate or 0, origin.length or 0, math.nan if origin.loudness is None else origin.loudness)
    data = bytearray(HEADER.pack(MAGIC, VERSION, bits, *tokens.codes.shape, bytes.fromhex(origin.fingerprint), *source))
    flat = tokens.codes.transpose(2, 0, 1).astype(np.uint16, order="C").ravel()
    for start in range(0, len(flat), BLOCK):
        data += np.packbits(flat[start : start + BLOCK, None] >> np.arange(bits, dtype=np.uint16)[::-1] & 1).tobytes()
    return bytes(data + struct.pack("<I", zlib.crc32(data)))


def unpack(data: bytes, name: object) -> Tokens:
    if len(data) < HEADER.size + 4 or zlib.crc32(data[:-4]) != int.from_bytes(data[-4:], "little"):
        raise GIRError(f"{name} is cut off or damaged, or not a .gir file: its checksum is wrong. Get it again.")
    magic, version, bits, channels, count, frames, fingerprint, rate, length, level = HEADER.unpack_from(data)
    check_version(version if magic == MAGIC else None, VERSION, name)
    check_size((channels, count, frames), name)
    total, body = channels * count * frames, np.frombuffer(data, np.uint8)[HEADER.size : -4]
    if not 1 <= bits <= 16 or len(body) != -(-total * bits // 8):
        raise GIRError(f"{name} is damaged: its header does not match its size. Get it again.")
    flat, weights = np.empty(total, np.int32), 1 << np.arange(bits, dtype=np.int32)[::-1]
    for start in range(0, total, BLOCK):
        some = min(BLOCK, total - start)
        flat[start : start + some] = (
            np.unpackbits(body[start * bits // 8 :], count=some * bits).reshape(-1, bits) @ weights
        )
    origin = Origin(fingerprint.hex(), rate or None, length or None, None if math.isnan(level) else level)
    return Tokens(flat.reshape(frames, channels, count).transpose(1, 2, 0), origin.check(name))
