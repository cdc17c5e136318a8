"""The packed file's bytes. tests/inference/test_messages.py plays them."""

import logging
import struct
import zlib

import numpy as np
import pytest

from gir_hf import GIRError
from gir_hf.core.codes import MISSING
from gir_hf.tokens import packed
from gir_hf.tokens.record import Origin, Tokens

ORIGIN = Origin("0123456789abcdef", 44_100, 20_000, -23.5)
HEADER_BYTES = 43


@pytest.fixture(autouse=True)
def warnings_reach_caplog(monkeypatch):
    monkeypatch.setattr(logging.getLogger("gir_hf"), "propagate", True)


def message(depths, size=2048, channels=1):
    codes = np.random.default_rng(0).integers(size, size=(channels, max(depths), len(depths)))
    codes = np.where(np.arange(max(depths))[:, None] < depths, codes, MISSING)
    return codes, packed.pack(Tokens(codes, ORIGIN), size, 12.5)


@pytest.mark.parametrize(("size", "bits"), [(2, 1), (1000, 10), (2048, 11), (65_536, 16)])
def test_the_bytes_are_those_that_the_manual_gives(size, bits):
    codes, data = message([1, 1, 3, 0], size, channels=2)
    header = b"GIRP" + struct.pack("<5Be", 2, bits, 2, 3, 25, 12.5) + bytes.fromhex(ORIGIN.fingerprint)
    header += struct.pack("<IIQf", 44_100, 4, 20_000, -23.5)
    digits = "".join(f"{code:0{bits}b}" for code in codes.transpose(2, 0, 1).ravel() if code != MISSING)
    digits += "0" * (-len(digits) % 8)
    block = bytes([0xB7, 0, 0, 3, 2, 1, 1, 3, 1, 0]) + int(digits, 2).to_bytes(len(digits) // 8)
    checksums = [struct.pack("<I", zlib.crc32(part)) for part in (header, header + block)]
    assert data == header + checksums[0] + block + checksums[1]
    tokens = packed.unpack(data, "x")
    assert np.array_equal(tokens.codes, codes)
    assert tokens.origin == ORIGIN


def test_15_seconds_of_mimi_with_2_of_voice_fit_650_bytes_however_the_speech_is_spread():
    depths = np.ones(188, int)
    for start in (5, 30, 55, 80, 105):  # each step of speech alone, in a block of its own
        depths[start : start + 5] = 8
    assert len(message(depths)[1]) <= 650


def test_damage_after_the_header_costs_only_the_blocks_that_it_hits(caplog):
    depths = [1] * 20 + [8] * 10 + [1] * 55
    codes, data = message(depths)
    ends = [len(packed.pack(Tokens(codes[..., :frames], ORIGIN), 2048, 12.5)) for frames in (25, 50, 75, 85)]
    for at in range(HEADER_BYTES, len(data)):
        flipped = [(data[:at] + bytes([data[at] ^ 1 << bit]) + data[at + 1 :], at) for bit in range(8)]
        dropped = [(data[:at] + data[at + count :], at + count - 1) for count in (1, 9)]
        for damaged, last in [*flipped, *dropped, (data[:at], len(data))]:
            first_hit, last_hit = np.searchsorted(ends, [at, last], side="right")
            if first_hit == 0 and last_hit > 3:
                continue
            caplog.clear()
            found = packed.unpack(damaged, "x").codes
            is_lost = found[0, 0] == MISSING
            assert np.array_equal(found[..., ~is_lost], codes[..., ~is_lost])
            assert set(is_lost.nonzero()[0] // 25) <= set(range(first_hit, last_hit + 1))
            assert f"({is_lost.argmax() / 12.5:.1f} to " in caplog.text


def test_a_damaged_header_or_no_whole_block_is_refused():
    _, data = message([2] * 9)
    flipped = [
        (int.from_bytes(data, "little") ^ 1 << bit).to_bytes(len(data), "little") for bit in range(8 * len(data))
    ]
    for damaged in [*flipped, *(data[:end] for end in range(len(data)))]:
        with pytest.raises(GIRError):
            packed.unpack(damaged, "x")
    with pytest.raises(GIRError, match="Upgrade gir_hf"):
        packed.unpack(b"GIRP\3" + data[5:], "x")


def test_bytes_that_are_no_part_of_the_message_are_never_passed_over_in_silence(caplog):
    codes, data = message([1] * 60)
    for extra in (b"\0", b"GIRP", data[43:], message([2] * 90)[1][1:]):
        caplog.clear()
        assert np.array_equal(packed.unpack(data + extra, "x").codes, codes)
        assert f"holds {len(extra)} bytes" in caplog.text


@pytest.mark.parametrize("cut", [0, 3, 30])
def test_joined_messages_come_in_turn_also_if_the_first_is_cut_off(cut):
    (first, data), (second, more) = message([1] * 60), message([2] * 90)
    tokens = packed.unpack(data[: len(data) - cut] + more + data, "x")
    parts = tokens.parts()
    assert [part.origin for part in parts] == [ORIGIN] * 3
    assert (tokens.origin.length, tokens.origin.sampling_rate) == (None, ORIGIN.sampling_rate)
    whole = {0: 60, 3: 50, 30: 25}[cut]
    assert np.array_equal(parts[0].codes[:, :1], np.where(np.arange(60) < whole, first, MISSING))
    assert np.array_equal(parts[1].codes, second)
    assert np.array_equal(parts[2].codes[:, :1], first)
    with pytest.raises(GIRError, match="several messages, of different numbers of channels"):
        packed.unpack(data + message([1] * 9, channels=2)[1], "x")


def test_a_live_message_outlasts_its_block_numbers_and_says_if_it_breaks_off(caplog, monkeypatch):
    monkeypatch.setattr(packed, "NUMBERS", 8)
    codes, _ = message([2] * 20)
    writer = packed.Writer((1, 2, 0), Origin(ORIGIN.fingerprint, 44_100), 2048, 12.5, 1)
    parts = [writer.header, *map(writer.block, np.split(codes, 20, axis=2)), writer.closing(ORIGIN)]
    assert packed.unpack(b"".join(parts), "x").origin == ORIGIN
    assert caplog.text == ""
    codes[..., 7:9] = MISSING
    arriving = (bytes([byte]) for byte in b"".join(parts[:8] + parts[10:-1]))
    assert np.array_equal(np.concatenate(list(packed.Reader(arriving, "x")), axis=2), codes)
    assert "blocks 8 to 9" in caplog.text
    assert "breaks off after 1.6 s" in caplog.text
