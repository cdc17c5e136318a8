"""python tests/fuzz.py COUNT: mutated files for each of our parsers, under a cap of 2 GB and 5 s each."""

import contextlib
import logging
import resource
import signal
import sys
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np

from gir_hf import GIRError
from gir_hf.core.codes import MISSING
from gir_hf.listening.ratings import parse_ratings
from gir_hf.tokens.files import WRITABLE, arrange, parse_tokens, write_tokens
from gir_hf.tokens.layouts import LAYOUTS
from gir_hf.tokens.record import Origin, Tokens
from gir_hf.training.settings_file import read_settings

PIECES = [
    b"\xff\xff\xff\x7f",
    b"\xff" * 8,
    b"\0" * 4,
    b"[",
    b"{",
    b'"',
    b"-1",
    b"1e999",
    b"9" * 30,
    b"null",
    b"\n",
    b"&a",
]


def mutate(data, rng):
    data = bytearray(data)
    for _ in range(rng.integers(1, 4)):
        at, kind = int(rng.integers(len(data) + 1)), rng.integers(6)
        piece = PIECES[rng.integers(len(PIECES))]
        if kind == 0:
            del data[at : at + int(rng.choice([1, 4, 10**6]))]
        elif kind == 1:
            data[at : at + len(piece) * int(rng.integers(2))] = piece
        elif kind == 2:
            data[at:at] = data[max(0, at - 20) : at]
        elif at < len(data):
            data[at] = rng.integers(256) if kind == 3 else data[at] ^ 1 << int(rng.integers(8))
    return bytes(data)


def unchecked(reader, size, seed):
    return bytes(reader._buffer[:size]) if reader._has(size + 4) else None


def parsers(folder, rng):
    tokens = Tokens(rng.integers(1024, size=(1, 2, 12)), Origin("0123456789abcdef", 16_000, 2000, -20.0))
    for suffix in sorted(set(WRITABLE) - {".pth"}):
        write_tokens(folder / f"x{suffix}", tokens, size=1024, frame_rate=2)

        def parse(data, suffix=suffix):
            if suffix == ".gir":  # with right checksums, to get past them
                with mock.patch("gir_hf.tokens.packed.Reader._checked", unchecked):
                    tokens = parse_tokens(data, suffix, name="x")
            else:
                tokens = parse_tokens(data, suffix, name="x")
            layout = str(rng.choice(list(LAYOUTS))) if rng.random() < 0.3 else None
            size = LAYOUTS[layout].size if layout else 1024
            codes = arrange(tokens, size=size, most=9, layout=layout, name="x").codes
            assert (((codes >= 0) & (codes < size)) | (codes == MISSING)).all()

        yield suffix, (folder / f"x{suffix}").read_bytes(), parse

    def settings(data):
        (folder / "x.yaml").write_bytes(data)
        read_settings(folder / "x.yaml")

    ratings = (
        b'session_uuid,trial_id,rating_stimulus,rating_score,rating_comment\r\na,t,plain,40,"x,y"\r\na,t,b,7.5,\r\n'
    )
    yield "settings", b"data: [a:1, b]\nlearning_rate: 5e-5\nstreaming: true\nsize: tiny # x\n", settings
    yield "ratings", ratings, lambda data: parse_ratings(data, "x")
    yield "frames", b'a;b\r\n"17";9e2\n[4, 5]\n', lambda data: parse_tokens(data, ".csv", name="x")


def main(count):
    resource.setrlimit(resource.RLIMIT_DATA, (2 << 30, 2 << 30))
    logging.disable()
    rng = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        for name, sample, parse in parsers(Path(folder), rng):
            refused = 0
            with contextlib.suppress(GIRError):
                parse(sample)  # a first call may import torch, which the time limit is not about
            for _ in range(count):
                data = mutate(sample, rng)
                signal.alarm(5)  # nothing handles it, so it ends the process
                try:
                    parse(data)
                except GIRError:
                    refused += 1
                except BaseException:
                    print(name, data, file=sys.stderr)
                    raise
                finally:
                    signal.alarm(0)
            print(name, refused, count)


if __name__ == "__main__":
    main(int(sys.argv[1]))
