"""Every row of a data set is used, or is named as left out."""

import gzip
import io
import json
import random
import re
import tarfile
import zipfile
from itertools import chain
from pathlib import Path

import datasets
import numpy as np
import pyarrow as pa
import pytest
import soundfile
from pyarrow import parquet
from recordings import saved

from gir_hf import GIRError
from gir_hf.audio import folders
from gir_hf.data.data_sets import open_data_set
from gir_hf.data.format import Options
from gir_hf.data.opening import open_corpus
from gir_hf.data.sources import find_parts
from gir_hf.evaluation.clips import EvaluationSet

RATE = 16_000
RAMP = np.arange(6 * RATE, dtype=np.float32) / (8 * RATE)  # each sample tells its own time


@pytest.fixture(autouse=True)
def in_a_new_folder(gir):
    Path("set").mkdir()


def put(name, data):
    path = Path("set", name)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(data.encode() if isinstance(data, str) else data)


def wav(samples=RAMP[:800]):
    return saved(samples, "WAV", "FLOAT", rate=RATE)


def as_parquet(rows):
    parquet.write_table(pa.Table.from_pylist(rows), buffer := io.BytesIO())
    return buffer.getvalue()


def as_arrow(rows):
    table = pa.Table.from_pylist(rows)
    with pa.ipc.new_file(buffer := io.BytesIO(), table.schema) as writer:
        writer.write_table(table)
    return buffer.getvalue()


def as_lines(rows):
    return "".join(json.dumps(row) + "\n" for row in rows).encode()


def as_tar(members):
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w") as archive:
        for name, data in members.items():
            member = tarfile.TarInfo(name)
            member.size = len(data)
            archive.addfile(member, io.BytesIO(data))
    return buffer.getvalue()


def as_zip(members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return buffer.getvalue()


TABLES = {
    ".parquet": as_parquet,
    ".arrow": as_arrow,
    ".jsonl": as_lines,
    ".jsonl.gz": lambda rows: gzip.compress(as_lines(rows)),
    ".json": json.dumps,
}


def recordings(source="set", **options):
    """Each one's group and samples, or the reason why it is skipped."""
    options = Options(codebooks=1, **options)
    found = []
    for recording in (one for part in find_parts([source], None, options, {}) for one in part.recordings()):
        try:
            samples = recording.open().read()
            found.append((recording.group(options.split_by), samples))
        except GIRError as error:
            found.append(str(error))
    return found


def times(source="set", **options):
    return [
        one if isinstance(one, str) else (one[0], round(8 * float(one[1][0, 0]), 3), one[1].shape[1] / RATE)
        for one in recordings(source, **options)
    ]


def all_rows(corpus):
    return [row for split in ("train", "validation") for row in corpus.clips(split).table.to_pylist()]


def test_no_row_goes_missing_by_its_name(gir, pocket):
    for number, name in enumerate(["day.parquet", "night_train.parquet", "extra/a.jsonl", "train/b.arrow"]):
        put(name, TABLES[Path(name).suffix]([{"codes": [[number] * 9]}]))
    put("notes.parquet", as_parquet([{"note": "a"}]))
    put("more.h5", "?")
    said = gir("restore", "set", "--column", "codes", "--model", "pocket", "-o", "out").err
    assert "4 written" in said
    assert "(has no column 'codes'): notes.parquet" in said
    assert "(.h5 is not read): more.h5" in said
    for streaming in (False, True):
        corpus = open_corpus("set", column="codes", codec=pocket.codec, streaming=streaming, cache_dir="cache")
        assert sorted(row["codes"][0] for row in all_rows(corpus)) == [0, 1, 2, 3]


@pytest.mark.parametrize(
    "tables", [["metadata.csv"], ["train/metadata.csv", "extra/metadata.csv", "test/metadata.csv"]]
)
def test_a_folder_beside_train_is_used_and_the_test_split_is_named(gir, tables):
    for table in tables:
        names = [f"{folder}/" for folder in ("train", "extra", "test")] if table == "metadata.csv" else [""]
        put(table, "file_name,speaker\n" + "".join(f"{name}a.wav,{name or table[:-12]}\n" for name in names))
    for folder in ("train", "extra", "test"):
        put(f"{folder}/a.wav", wav())
    said = gir("tokenize", "set", "-o", "corpus", "--split-by", "speaker").err
    assert sorted(row["group"] for row in all_rows(open_corpus("corpus"))) == ["extra/", "train/"]
    assert "(in the split 'test'; see --split): test/a.wav" in said
    assert len(recordings(split_by="speaker", split="all")) == 3
    assert times("set/extra", split_by="speaker") == [("extra/", 0, 0.05)]


STRETCHES = {
    "metadata.csv": "file_name,start,end,speaker\ntalk.wav,0,2,a\ntalk.wav,2.5,4,b\ntalk.wav,4,,c\n",
    "Metadata.CSV": "Talk\r\nFile_Name;Start;End;Speaker\r\ntalk.wav;0;2;a\r\n"
    ";;;\r\n.\\talk.wav;2,5;4;b\r\ntalk.wav;4;6;c",
    "sub/metadata.csv": "file_name\tstart\tend\tspeaker\n../talk.wav\t0:00\t0:02\ta\n../talk.wav\t0:00:02.5\t4\tb\n"
    "../talk.wav\t4\t6.2\tc\n".encode("utf-16"),
    **{
        f"metadata{suffix}": TABLES[suffix](
            [
                {"file_name": "talk.wav", "start": start, "end": end, "speaker": speaker}
                for start, end, speaker in [(0.0, 2.0, "a"), (2.5, 4.0, "b"), (4.0, None, "c")]
            ]
        )
        for suffix in (".jsonl", ".parquet")
    },
}


@pytest.mark.parametrize("table", STRETCHES)
def test_each_row_gets_its_own_stretch_however_the_table_was_saved(table):
    put("talk.wav", wav(RAMP))
    put(table, STRETCHES[table])
    assert times(split_by="speaker") == [("a", 0, 2), ("b", 2.5, 1.5), ("c", 4, 2)]
    assert [found[1:] for found in times()] == [(0, 2), (2.5, 1.5), (4, 2)]


def test_stretches_reach_a_corpus_and_an_evaluation(gir, pocket, speech):
    put("talk.wav", wav(np.stack([speech[:RATE], -speech[:RATE]], axis=1)))  # and one channel is inverted
    put("metadata.csv", "file_name,start,end,text\ntalk.wav,0.25,0.5,one\ntalk.wav,0.5,1,two\n")
    expected = [speech[4000:8000], speech[8000:RATE]]
    gir("tokenize", "set", "-o", "corpus", "--codebooks", 1)
    corpus = open_corpus("corpus")
    assert [len(corpus.clips(split)) for split in ("train", "validation")] == [1, 1]
    codes = [pocket.encode(one, sampling_rate=RATE, keep=1).ravel().tolist() for one in expected]
    assert sorted(row["codes"] for row in all_rows(corpus)) == sorted(codes)
    clips = list(EvaluationSet(Path("set"), pocket.codec, 1, clips=9, seconds=9, text=True).read())
    assert [(clip.text, clip.original.tolist()) for clip in clips] == [
        ("one", expected[0].tolist()),
        ("two", expected[1].tolist()),
    ]


def test_a_row_that_is_no_use_is_named_and_costs_only_itself():
    put("talk.wav", wav(RAMP))
    put("cut.wav", wav(RAMP[:RATE]))
    rows = ["cut.wav,30,31", "talk.wav,1,2", "talk.wav,0,2000", "talk.wav,3,2", "talk.wav,soon,2", 'talk.wav,"1,500",2']
    put("metadata.csv", "\n".join(["file_name,start,end", *rows, "gone.wav,0,1"]))
    cut, good, *faults = times()
    assert (cut, good) == (("cut.wav", 0, 1), ("talk.wav", 1, 1))
    causes = [
        "does not lie within",
        "not after its start",
        "not a time",
        "may be a fraction",
        "'gone.wav', which is not",
    ]
    assert all(cause in fault for cause, fault in zip(causes, faults, strict=True))
    put("metadata.csv", 'file_name,start,end\n"talk.wav,0,1\n')
    with pytest.raises(GIRError, match=r"metadata\.csv cannot be read"):
        times()
    put("metadata.csv", "talk|A table of another kind, to the end.|\n")
    assert len(times()) == 2


def test_rows_that_name_one_file_get_their_stretches_and_stay_on_one_side():
    put("audio/talk.wav", wav(RAMP))
    put("rows.parquet", as_parquet([{"audio": "audio/talk.wav", "start": n, "end": n + 1} for n in (1, 4)]))
    assert times() == [("audio/talk.wav", 1, 1), ("audio/talk.wav", 4, 1)]


def test_audio_files_beside_a_table_are_used_unless_it_holds_them_already():
    put("a.wav", wav())
    put("b.wav", wav())
    put("rows.parquet", as_parquet([{"audio": {"bytes": wav(), "path": "/old/place/a.wav"}}]))
    assert [name for name, _ in recordings()] == ["rows.parquet/0", "b.wav"]


@pytest.mark.parametrize("dtype", [np.float32, np.int16, np.int32])
@pytest.mark.parametrize("form", ["parquet", "saved", "saved splits"])
def test_arrays_of_samples_by_channels_open_in_any_form(form, dtype, pocket):
    stereo = np.stack([RAMP[:900], RAMP[:900] / 2], axis=1)
    scale = 1 if dtype == np.float32 else -float(np.iinfo(dtype).min)
    cell = {"array": list((stereo * scale).astype(dtype)), "sampling_rate": RATE}
    rows = datasets.Dataset(pa.Table.from_pylist([{"audio": cell}] * 2))
    if form == "parquet":
        rows.to_parquet("set/part.parquet")
    elif form == "saved":
        rows.save_to_disk("set")
        datasets.load_from_disk("set").map(lambda row: {"more": 1})  # leaves a cache beside the shards
    else:
        datasets.DatasetDict(train=rows, other=rows).save_to_disk("set")
    found = recordings()
    assert len(found) == 2
    np.testing.assert_allclose(found[1][1], stereo.T, atol=1e-4)
    assert EvaluationSet(Path("set"), pocket.codec, 1, clips=2, seconds=1).size == 2


def test_codes_open_from_a_saved_data_set_and_from_tar_files(gir):
    codes = np.arange(24, dtype=np.int16).reshape(2, 12)
    features = datasets.Features(codes=datasets.Array2D((2, 12), "int16"))
    datasets.Dataset.from_dict({"codes": [codes]}, features).save_to_disk("set")
    np.save(array := io.BytesIO(), codes)
    put("more.tar", as_tar({"a.codes.npy": array.getvalue(), "a.txt": b"said"}))
    for column in ("codes", "codes.npy"):
        assert "1 written" in gir("restore", "set", "--column", column, "--model", "pocket", "-o", column).err
    sounds = [soundfile.read(f"{column}/train/0000/0000000.wav")[0] for column in ("codes", "codes.npy")]
    assert np.array_equal(*sounds)
    assert json.loads(Path("codes.npy/train/metadata.jsonl").read_text())["txt"] == "said"


def test_a_card_decides_subsets_and_splits():
    for name in ("en/a.parquet", "en/b.parquet", "fr/test.parquet", "fr/c.parquet"):
        put(name, as_parquet([{"codes": [[1]]}]))
    english = "{config_name: en, data_files: [{split: train.100, path: en/a*}, {split: dev, path: [./en/b.parquet]}]}"
    put("README.md", f"---\nconfigs: [{english}, {{config_name: fr, data_dir: fr}}]\n---\n")

    def splits(subset):
        data_set = open_data_set("set", {}, subset=subset)
        assert len(data_set.left_out.passed_over["README.md does not list it for this subset"]) == 2
        return {split: [file.name for file in files] for split, files in data_set.splits(data_set.files).items()}

    assert splits("en") == {"train.100": ["en/a.parquet"], "dev": ["en/b.parquet"]}
    assert splits("fr") == {"train": ["fr/c.parquet"], "test": ["fr/test.parquet"]}
    with pytest.raises(GIRError, match=r"several subsets.*en, fr"):
        splits(None)
    put("README.md", "---\nconfigs: [{config_name: en, data_files: [{split: ../up, path: en/*}]}]\n---\n")
    with pytest.raises(GIRError, match="no name for a split"):
        splits("en")


def test_a_zip_file_is_a_folder():
    put("all.zip", as_zip({"talk.wav": wav(RAMP), "metadata.csv": STRETCHES["metadata.csv"]}))
    assert times(split_by="speaker") == [("a", 0, 2), ("b", 2.5, 1.5), ("c", 4, 2)]


@pytest.mark.parametrize("seed", range(60))
def test_rows_in_equal_rows_out_plus_rows_reported(seed, monkeypatch):
    """Each row is a sound whose length tells which it is."""
    rng = random.Random(seed)
    words = ["train", "test", "dev", "extra", "day", "night_train", "data", "a b", "é", "val-1", ".old", "[x]", "v1.2"]
    kinds = rng.sample([".wav", ".FLAC", ".tar", ".zip", ".h5", *TABLES], rng.randint(1, 4))
    lengths = iter(range(1, 1000))
    rows_of = {}
    for number in range(rng.randint(2, 9)):
        kind = rng.choice(kinds)
        name = "/".join(rng.choices(words, k=rng.randint(1, 3))) + f"-{number}{kind}"
        rows_of[name] = [next(lengths) for _ in range(1 if kind in (".wav", ".FLAC") else rng.randint(1, 3))]
        sounds = {f"{length}.wav": wav(RAMP[:length]) for length in rows_of[name]}
        if kind in TABLES:
            cells = [{"array": RAMP[:length].tolist(), "sampling_rate": RATE} for length in rows_of[name]]
            data = TABLES[kind](
                [{rng.choice(["audio"] * 5 + ["sound"]) if len(cells) == 1 else "audio": cell} for cell in cells]
            )
        else:
            data = {".tar": as_tar, ".zip": as_zip}.get(kind, lambda sounds: next(iter(sounds.values())))(sounds)
        put(name, data if rng.random() < 0.9 else b"damaged")
    put("README.md", "No card.")
    reported = []
    monkeypatch.setattr(
        folders.Listing, "summary", lambda self: reported.extend(chain(*self.passed_over.values())) or []
    )
    try:
        found = recordings(split=rng.choice(["train", "all"]))
    except GIRError as error:
        assert re.search("has no split 'train'|has no column|holds no audio", str(error))
        return
    used = [one[1].shape[1] for one in found if not isinstance(one, str)]
    skipped = " ".join(one for one in found if isinstance(one, str))
    named = [
        length
        for name, lengths in rows_of.items()
        for length in lengths
        if f" {name} " in f" {skipped}"
        or {*Path(name, f"{length}.wav").parents, Path(name, f"{length}.wav")} & {*reported}
    ]
    assert sorted(used + named) == sorted(length for lengths in rows_of.values() for length in lengths)


def test_a_folder_is_used_whole_unless_a_split_is_named(gir):
    for name in ("train/a.wav", "train/c.wav", "test/b.wav"):
        put(name, wav())
    assert "test/b.wav" in gir("tokenize", "set", "-o", "part", "--split", "train").err
    gir("tokenize", "set", "-o", "whole")
    assert sorted(row["id"] for row in all_rows(open_corpus("part"))) == ["train/a.wav", "train/c.wav"]
    assert len(all_rows(open_corpus("whole"))) == 3
    record = json.loads(Path("whole/corpus.json").read_text())
    record["options"]["split"] = "train"  # as a release stored it
    Path("whole/corpus.json").write_text(json.dumps(record))
    assert "finished already" in gir("tokenize", "set", "-o", "whole").err
    assert "audio changed" in gir("tokenize", "set", "-o", "whole", "--split", "train", code=1).err


@pytest.mark.parametrize(("table", "column"), [("metadata.jsonl", "file_name"), ("rows.parquet", "audio")])
def test_a_file_with_several_stretches_does_not_pass_for_one_that_is_cut_already(table, column):
    put("a.wav", wav(RAMP[: 2 * RATE]))
    put("b.wav", wav(RAMP[: 2 * RATE]))
    rows = [("a.wav", 10, 12), ("b.wav", 10, 12), ("b.wav", 1, 3), ("b.wav", 1, 2)]
    put(table, TABLES[Path(table).suffix]([dict(zip((column, "start", "end"), row, strict=True)) for row in rows]))
    whole, *faults, good = times()
    assert (whole, good) == (("a.wav", 0, 2), ("b.wav", 1, 1))
    assert ["does not lie within" in fault for fault in faults] == [True, True]


@pytest.mark.parametrize(
    ("start", "end"),
    [
        *[("start_time", "end_time"), ("Begin Time", "End Time"), ("start_sec", "stop_sec"), ("onset", "offset")],
        *[("start", "duration"), ("offset", "duration")],
    ],
)
@pytest.mark.parametrize(("table", "column"), [("metadata.jsonl", "file_name"), ("rows.parquet", "audio")])
def test_times_are_read_under_their_usual_names(table, column, start, end):
    put("talk.wav", wav(RAMP))
    rows = [{column: "talk.wav", start: first, end: 1.5 + first * (end != "duration")} for first in (0.0, 2.5)]
    put(table, TABLES[Path(table).suffix](rows))
    assert times() == [("talk.wav", 0, 1.5), ("talk.wav", 2.5, 1.5)]


@pytest.mark.parametrize(
    ("table", "lengths", "said"),
    [
        ("file_name,duration\ntalk.wav,5", [6], ""),
        ("file_name,from,to\ntalk.wav,0,1\ntalk.wav,1,2", [6], r"same file and times.*: Row 2 of metadata\.csv"),
        ("file_name,start,end\ntalk.wav,0,\ntalk.wav,1,2", [1], r"whole of a file.*: Row 1 of metadata\.csv"),
        ("file_name,start,len\ntalk.wav,1,1\ntalk.wav,4,1", [5, 2], "no end or duration"),
    ],
)
def test_a_row_that_is_dropped_or_has_no_end_is_named(gir, pocket, table, lengths, said):
    put("talk.wav", wav(RAMP))
    put("metadata.csv", table)
    warnings = gir("tokenize", "set", "-o", "corpus", "--codebooks", 1, "--validation", 0).err
    assert re.search(said, warnings) if said else "warning" not in warnings
    assert [round(row["frames"] / pocket.codec.frame_rate) for row in all_rows(open_corpus("corpus"))] == lengths


def test_a_dry_run_names_once_what_will_be_skipped(gir):
    put("a.wav", wav())
    put("junk.wav", "no sound")
    put("metadata.csv", "file_name\na.wav\ngone.wav\n")
    said = gir("tokenize", "set", "-o", "corpus", "--dry-run").err
    assert re.findall(r"will be skipped: .*?(junk|gone)\.wav", said) == ["junk", "gone"]


def test_a_remedy_names_only_options_that_the_command_has(gir):
    put("en/a.parquet", as_parquet([{"codes": [[1]]}]))
    put("README.md", "---\nconfigs: [{config_name: en, data_dir: en}, {config_name: fr, data_dir: fr}]\n---\n")
    assert "Give --subset one of: en, fr" in gir("tokenize", "set", "-o", "out", code=1).err
    for command in (["train", "--column", "codes", "--codec", "pocket"], ["evaluate", "pocket"]):
        said = gir(*command, "--data", "set", "-o", "out", code=1).err
        assert "It has: en, fr. Name the folder" in said
        assert "--subset" not in said
