import io
import json
import pickle
import struct
import zipfile
from pathlib import Path

import numpy as np
import pytest
import safetensors.numpy
import torch

from gir_hf import GIRError
from gir_hf.tokens import text
from gir_hf.tokens.files import WRITABLE, arrange, parse_tokens, read_tokens, write_tokens
from gir_hf.tokens.record import Origin, Tokens

CODES = np.random.default_rng(0).integers(120, size=(2, 3, 40))
ORIGIN = Origin("0123456789abcdef", 44_100, 20_000, -23.5)


def arranged(tokens, axes=None, item=None):
    return arrange(tokens, size=1024, most=9, axes=axes, layout=None, item=item, name="x").codes


@pytest.mark.parametrize("suffix", WRITABLE)
def test_what_we_write_comes_back_with_its_origin(suffix, tmp_path):
    write_tokens(tmp_path / f"x{suffix}", Tokens(CODES[..., :2], ORIGIN), size=1024, frame_rate=50)
    tokens = read_tokens(tmp_path / f"x{suffix}")
    assert tokens.origin == ORIGIN
    assert np.array_equal(arranged(tokens), CODES[..., :2])


def test_the_usual_libraries_open_what_we_write(tmp_path):
    readers = {
        ".npy": np.load,
        ".npz": lambda path: np.load(path)["codes"],
        ".pt": lambda path: torch.load(path, weights_only=True)["codes"],
        ".safetensors": lambda path: safetensors.numpy.load_file(path)["codes"],
        ".json": lambda path: json.loads(path.read_text())["codes"],
    }
    for suffix, read in readers.items():
        write_tokens(tmp_path / f"x{suffix}", Tokens(CODES, ORIGIN), size=1024, frame_rate=50)
        assert np.array_equal(read(tmp_path / f"x{suffix}"), CODES)


SAVERS = {
    "plain.npy": np.save,
    "columns.npy": lambda path, codes: np.save(path, np.asfortranarray(codes)),
    "unnamed.npz": np.savez_compressed,
    "several.npz": lambda path, codes: np.savez(path, rate=24_000, audio_codes=codes),
    "tensor.pt": lambda path, codes: torch.save(torch.from_numpy(codes), path),
    "dict.PT": lambda path, codes: torch.save({"codes": torch.from_numpy(codes), "text": "hi"}, path),
    "x.safetensors": lambda path, codes: safetensors.numpy.save_file({"x": np.ascontiguousarray(codes)}, path),
    "lists.json": lambda path, codes: path.write_text(json.dumps(codes.tolist())),
}


@pytest.mark.parametrize("name", SAVERS)
@pytest.mark.parametrize("dtype", ["int8", "uint8", "int16", "uint16", "int32", "uint32", "int64", "uint64", "float32"])
def test_files_as_people_save_them(name, dtype, tmp_path):
    shapes = [(CODES, CODES[1:]), (CODES[0], CODES[:1]), (CODES[0].T, CODES[:1]), (CODES[None], CODES[1:])]
    for saved, expected in [*shapes, (CODES[0, 0], CODES[:1, :1])]:
        SAVERS[name](tmp_path / name, saved.astype(dtype))
        assert np.array_equal(arranged(read_tokens(tmp_path / name), item=int(saved.ndim > 2)), expected)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_json_reads_the_same_however_it_was_saved(encoding):
    saved = json.dumps({"speaker": "Zoë", "codes": CODES.tolist()}, indent=1, ensure_ascii=False).replace("\n", "\r\n")
    assert np.array_equal(parse_tokens(saved.encode(encoding), ".json", name="x").codes, CODES)


def test_ambiguous_axes_and_entries_name_the_option(tmp_path):
    square = Tokens(CODES[0, :, :6], axes=None)
    with pytest.raises(GIRError, match="axes= to kt or tk"):
        arranged(square)
    assert np.array_equal(arranged(square, "tk")[0], CODES[0, :, :6].T)
    with pytest.raises(GIRError, match="axes= to ckt, bkt or kbt"):
        arranged(Tokens(CODES[0][:, None], axes=None))
    assert np.array_equal(arranged(Tokens(CODES[0][:, None], axes=None), "kbt"), CODES[:1])
    assert np.array_equal(arranged(Tokens(CODES), item=1), CODES[1:])
    np.savez(tmp_path / "voice.npz", coarse=CODES[0], fine=CODES[1])
    with pytest.raises(GIRError, match="key="):
        read_tokens(tmp_path / "voice.npz")
    assert np.array_equal(read_tokens(tmp_path / "voice.npz", key="fine").codes, CODES[1])


FRAMES = 8 * CODES[0, :2].T
LINES = [f"{first} {second}" for first, second in FRAMES]
TEXTS = {
    "savetxt": "# codes\n" + "".join(f"{first:.18e} {second:.18e}\n" for first, second in FRAMES),
    "blank first": "\n" + "\n".join(LINES),
    "heading": "first;second\r\n" + "\r\n".join(LINES).replace(" ", ";"),
    "old mac": "\r".join(LINES),
    "json lines": "\n".join(map(str, FRAMES.tolist())),
    "pandas": ",0,1\n" + "".join(f"{n},{first},{second}\n" for n, (first, second) in enumerate(FRAMES)),
    "pandas with no index": "0,1\n" + "\n".join(LINES).replace(" ", ","),
    "spreadsheet": 'My codes,,\n,,\n"a","b",\n' + "".join(f'"{first}","{second}",\n' for first, second in FRAMES),
}


@pytest.mark.parametrize("kind", TEXTS)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_frame_on_each_line_reads_the_same_however_it_was_saved(kind, encoding):
    data = TEXTS[kind].encode(encoding)
    assert np.array_equal(arranged(parse_tokens(data, ".txt", name="x"))[0], FRAMES.T)
    arriving = text.frames([data[start : start + 5] for start in range(0, len(data), 5)], "x")
    assert np.array_equal(np.concatenate([frame for _, frame in arriving]), FRAMES)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("1 2\n3\n", "Line 2 of x has 1 codes"),
        ("1 2\n\n3 x\n", "Line 3 of x is not one frame"),
        ("5,2\n3,,4\n", "Line 2"),
        ("284,0;905,0\n284,0;905,0", "no codes"),
        ("a,b\nNaN,2\n3,4", "Line 2"),
        ("5,2\n#DIV/0!,4", "Line 2"),
        ("1 2.5", "whole numbers"),
        ("frame,code\n" + "".join(f"{n},7\n" for n in range(20)), "counts the lines"),
        (" ".join("1" * 40), "Too many codebooks.*axes="),
    ],
)
def test_text_that_is_not_frames_is_refused(lines, message):
    with pytest.raises(GIRError, match=message):
        arranged(parse_tokens(lines.encode(), ".csv", name="x"))


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_nothing_in_a_pickle_runs(tmp_path):
    trap = Trap(tmp_path / "ran")
    with (tmp_path / "x.dac").open("wb") as file:
        np.save(file, {"codes": trap})
    np.savez(tmp_path / "x.npz", codes=np.array([trap]))
    torch.save({"codes": trap}, tmp_path / "x.pt")
    (tmp_path / "bare.pt").write_bytes(pickle.dumps(trap))
    for name, message in {
        "x.dac": "foreign class",
        "x.npz": "never opened",
        "x.pt": "was run",
        "bare.pt": "was run",
    }.items():
        with pytest.raises(GIRError, match=message):
            read_tokens(tmp_path / name)
    assert not trap.path.exists()


def test_a_dac_file_that_is_cut_off_or_declares_a_huge_array_is_refused(tmp_path):
    write_tokens(tmp_path / "x.dac", Tokens(CODES, ORIGIN), size=1024, frame_rate=50)
    data = (tmp_path / "x.dac").read_bytes()
    for end in range(1, len(data), 7):
        with pytest.raises(GIRError, match="cut off"):
            parse_tokens(data[:end], ".dac", name="x")
    assert data.count(b"K\x02K\x03K(") == 1
    with pytest.raises(GIRError, match="past the limit"):
        parse_tokens(data.replace(b"K\x02K\x03K(", b"K\x02K\x03J" + struct.pack("<i", 2**31 - 1)), ".dac", name="x")
    pickled = pickle.dumps(np.load(tmp_path / "x.dac", allow_pickle=True), protocol=3)
    from_numpy_1 = data[: data.index(b"\n") + 1] + pickled.replace(b"numpy._core", b"numpy.core")
    assert np.array_equal(parse_tokens(from_numpy_1, ".dac", name="x").codes, CODES)


def test_one_channel_of_a_stereo_dac_file_is_written_as_mono(tmp_path):
    write_tokens(tmp_path / "stereo.dac", Tokens(CODES, ORIGIN), size=1024, frame_rate=50)
    right = arrange(read_tokens(tmp_path / "stereo.dac"), size=1024, most=9, item=1, name="x")
    write_tokens(tmp_path / "right.dac", right, size=1024, frame_rate=50)
    assert np.array_equal(read_tokens(tmp_path / "right.dac").codes, CODES[1:])


def test_a_dac_file_may_hold_its_numbers_as_numpy_scalars():
    metadata = {"input_db": np.float32([-20]), "original_length": np.int64(500), "sample_rate": np.int32(44_100)}
    metadata |= {"chunk_length": np.int16(40), "channels": np.uint8(2), "padding": np.bool_(True)}
    file = io.BytesIO()
    np.save(file, {"codes": np.asfortranarray(CODES, ">u2"), "metadata": metadata})
    tokens = parse_tokens(file.getvalue(), ".dac", name="x")
    assert np.array_equal(tokens.codes, CODES)
    assert tokens.origin == Origin(None, 44_100, 500, -20)


def test_a_pickle_that_would_take_for_ever_or_all_the_memory_is_refused():
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "|O", "fortran_order": False, "shape": ()})
    key_that_doubles = b"}K\x01" + b"2\x86" * 60 + b"Ns."
    for bomb in (key_that_doubles, b"Nr\xff\xff\xff\x7f."):
        with pytest.raises(GIRError, match="damaged"):
            parse_tokens(header.getvalue() + bomb, ".dac", name="x")


def test_stated_limits_are_refused_before_any_allocation(tmp_path):
    header, bomb = io.BytesIO(), io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<i8", "fortran_order": False, "shape": (9, 10**12)})
    with zipfile.ZipFile(bomb, "w") as archive:
        archive.writestr("codes.npy", b"x")
        archive.infolist()[0].file_size = 10**9
    torch.save(torch.zeros(1, dtype=torch.long).expand(9, 10**10), tmp_path / "x.pt")
    future = json.dumps({"gir_hf": {"format_version": 2}, "codes": [[1]]}).encode()
    for data, suffix, message in [
        (header.getvalue(), ".npy", "past the limit"),
        (bomb.getvalue(), ".npz", "the limit"),
        ((tmp_path / "x.pt").read_bytes(), ".pt", "past the limit"),
        (struct.pack("<Q", 10**8) + b"{}", ".safetensors", "header"),
        (b"[" * 100_000, ".json", "nests deeper"),
        (b"[[1, true]]", ".json", "integers"),
        (b"[[1, 2], [3]]", ".json", "differ in length"),
        (b"[[1, 2.5]]", ".json", "whole numbers"),
        (future, ".json", "version 2"),
    ]:
        with pytest.raises(GIRError, match=message):
            parse_tokens(data, suffix, name="x")
    with pytest.raises(GIRError, match="65 channels"):
        arranged(Tokens(np.zeros((65, 1, 20), int)))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"fingerprint": "pocket"}, "'fingerprint'"),
        ({"sampling_rate": 0}, "'sampling_rate'"),
        ({"sampling_rate": None}, "a length and no sampling rate"),
        ({"length": 2**60}, "'length'"),
        ({"loudness": float("nan")}, "'loudness'"),
    ],
)
def test_a_damaged_note_names_its_key(change, message):
    data = json.dumps({"gir_hf": ORIGIN.as_note() | change, "codes": CODES.tolist()}).encode()
    with pytest.raises(GIRError, match=message):
        parse_tokens(data, ".json", name="x")
