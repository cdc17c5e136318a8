import json
import os
import re
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path

import datasets
import numpy as np
import pyloudnorm
import pytest
import soundfile
from fake_hub import running_hub

from gir_hf import Codec, GIRError
from gir_hf.audio import AudioReader
from gir_hf.core.files import locked
from gir_hf.data import encoding, tokenizing
from gir_hf.data.corpus import Mix
from gir_hf.data.format import Options
from gir_hf.data.opening import open_corpus
from gir_hf.evaluation.clips import EvaluationSet

RELEASED = Path(__file__).parents[1] / "released"


def rows(folder, split):
    clips = open_corpus(str(folder)).clips(split)
    return [(clips.field(index, "id"), clips.read(index)) for index in range(len(clips))]


def contents(folder):
    return sorted(codes.tobytes() for split in ("train", "validation") for _, codes in rows(folder, split))


def test_a_corpus_holds_the_codecs_codes_and_geometry_with_a_tenth_held_out(corpus, audio_folder, pocket):
    train, validation = dict(rows(corpus, "train")), dict(rows(corpus, "validation"))
    assert (len(train), len(validation)) == (18, 2)
    for name, codes in (train | validation).items():
        assert np.array_equal(
            codes, pocket.encode(soundfile.read(audio_folder / name)[0], sampling_rate=16_000, keep=3)[0]
        )
    assert open_corpus(str(corpus)).codebooks.fingerprint == pocket.codec.codebooks.fingerprint


def test_datasets_opens_a_corpus_as_its_card_says(corpus, tmp_path):
    row = datasets.load_dataset(str(corpus), cache_dir=tmp_path)["validation"][0]
    assert np.array_equal(np.reshape(row["codes"], (row["frames"], -1)).T, rows(corpus, "validation")[0][1])


def test_datasets_gives_this_corpus_and_not_an_earlier_one_of_its_name(gir, audio_folder):
    for speaker in ("speaker0", "speaker1"):
        gir("tokenize", audio_folder / speaker, "-o", f"{speaker}/corpus", "--codebooks", 1)
        loaded = datasets.load_dataset(f"{speaker}/corpus", cache_dir="cache")["train"]
        assert list(loaded["id"]) == [name for name, _ in rows(f"{speaker}/corpus", "train")]


def test_someone_elses_folder_is_read_anew_when_it_changes(gir, pocket):
    for code in (1, 2):
        datasets.Dataset.from_dict({"codes": [[[code] * 5] * 2] * 3}).to_parquet("theirs/a.parquet")
        files = "[{split: train, path: a.parquet}, {split: dev, path: a.parquet}]"
        Path("theirs/README.md").write_text(f"---\nconfigs: [{{config_name: default, data_files: {files}}}]\n---\n")
        opened = open_corpus("theirs", column="codes", codec=pocket.codec, cache_dir="cache")
        assert opened.clips("train").read(0).max() == code


def test_one_speaker_still_gets_validation_rows_and_one_file_is_told_that_it_gets_none(gir, few):
    for path in few:
        path.rename(path.with_name(f"anna-{path.name}"))
    said = gir("tokenize", "in", "-o", "my corpus", "--split-by", "prefix", "--augment", 1, "--codebooks", 1)
    assert "same prefix" in said.err
    assert "--data 'my corpus'" in said.out
    train, validation = (dict(rows("my corpus", split)) for split in ("train", "validation"))
    assert (len(train), len(validation), len(train | validation)) == (4, 1, 5)
    assert "keeps each file on one side" in Path("my corpus/README.md").read_text()
    assert "none for validation" in gir("tokenize", next(Path("in").iterdir()), "-o", "one", "--codebooks", 1).err


def test_bad_files_are_skipped_and_listed_and_the_rest_used(gir, speech):
    Path("in").mkdir()
    for name, options in {
        "a.WAV": {},
        "b.flac": {},
        "c.Mp3": {},
        "d.ogg": {},
        "é f.opus": {"format": "OGG", "subtype": "OPUS"},
    }.items():
        soundfile.write(f"in/{name}", speech[:30_000], 16_000, **options)
    Path("in/empty.wav").touch()
    Path("in/._x.wav").write_bytes(b"\0\5\x16\7" + bytes(100))
    Path("in/cut.mp3").write_bytes(Path("in/c.Mp3").read_bytes()[:3000])
    Path("in/gone.wav").symlink_to("nowhere")
    error = gir("tokenize", "in", "-o", "corpus").err
    skipped = [entry["id"] for entry in json.loads(Path("corpus/corpus.json").read_text())["skipped"]]
    assert skipped == ["._x.wav", "cut.mp3", "empty.wav", "gone.wav"]
    assert all(name in error for name in skipped)
    assert len(contents("corpus")) == 5


def test_a_speaker_stays_on_one_side_and_copies_stay_out_of_validation(gir, audio_folder, monkeypatch):
    monkeypatch.setattr(encoding, "FRAMES_PER_ROW", 60)
    gir("tokenize", audio_folder, "-o", "corpus", "--split-by", "folder", "--augment", 1, "--codebooks", 2)
    train, validation = rows("corpus", "train"), rows("corpus", "validation")
    speakers = [{Path(name).parent for name, _ in side} for side in (train, validation)]
    assert [len(side) for side in speakers] == [3, 1]
    assert not speakers[0] & speakers[1]
    assert (len(train), len(validation)) == (15 * 2 * 2, 5 * 2)
    assert len({codes.tobytes() for _, codes in train}) == len(train)


def test_normalising_brings_a_file_to_minus_16_lufs(gir, pocket):
    tone = 0.01 * np.sin(np.arange(16_000) * 0.2)
    soundfile.write("tone.wav", tone, 16_000, "FLOAT")
    gir("tokenize", "tone.wav", "-o", "corpus", "--normalize", "--codebooks", 1)
    loud = pyloudnorm.normalize.loudness(tone, pyloudnorm.Meter(16_000).integrated_loudness(tone), -16)
    assert np.array_equal(rows("corpus", "train")[0][1], pocket.encode(loud, sampling_rate=16_000, keep=1)[0])
    (clip,) = EvaluationSet(Path("tone.wav"), pocket.codec, 1, clips=1, seconds=9, normalize=True).read()
    np.testing.assert_allclose(clip.original, loud, atol=1e-3)


def test_tar_files_and_data_sets_give_what_the_folder_gives(gir, corpus, audio_folder):
    with tarfile.open("all.tar.gz", "w:gz") as archive:
        archive.add(audio_folder, "../audio")
    files = sorted(audio_folder.rglob("*.wav"))
    for shard, some in enumerate((files[:7], files[7:])):
        cells = {
            "audio": [{"bytes": p.read_bytes(), "path": p.name} for p in some],
            "speaker_id": [p.parent.name for p in some],
        }
        data = datasets.Dataset.from_dict(cells).cast_column("audio", datasets.Audio(decode=False))
        data.to_parquet(f"set/data/train-{shard}.parquet")
    gir("tokenize", "all.tar.gz", "-o", "from-tar", "--codebooks", 3)
    gir("tokenize", "set", "-o", "from-set", "--codebooks", 3, "--split-by", "speaker_id")
    assert contents("from-tar") == contents("from-set") == contents(corpus)
    assert len(rows("from-set", "validation")) == 5
    assert "no column 'sound'" in gir("tokenize", "set", "-o", "x", "--column", "sound", code=1).err
    gir("tokenize", "set", "-o", "x", "--codebooks", 1)  # the failed attempt does not block the folder


def test_nothing_is_overwritten_and_nothing_made_of_nothing(gir, corpus, audio_folder):
    shutil.copytree(corpus, "corpus")
    assert "finished already" in gir("tokenize", audio_folder, "-o", "corpus", "--codebooks", 3).err
    assert "codebooks was" in gir("tokenize", audio_folder, "-o", "corpus", code=1).err
    assert "not a corpus" in gir("tokenize", audio_folder, "-o", "corpus/data", code=1).err
    Path("junk").mkdir()
    assert "holds no audio" in gir("tokenize", "junk", "-o", "x", code=1).err
    Path("junk/a.wav").write_text("text")
    assert "No audio could be read" in gir("tokenize", "junk", "-o", "x", code=1).err
    assert not Path("x").exists()
    next(Path("corpus/data").glob("train*")).unlink()
    assert "missing or damaged" in gir("train", "--data", "corpus", "-o", "run", code=1).err


def marked(number, lengths):
    """A corpus whose training codes are all `number`, and whose validation codes are all 15."""
    import tiny

    from gir_hf.data.corpus import CodeRows
    from gir_hf.data.format import as_table
    from gir_hf.data.opening import Corpus

    splits = {
        s: CodeRows(as_table([{"codes": np.full((4, n), v)} for n in lengths]), 4)
        for s, v in (("train", number), ("validation", 15))
    }
    return Corpus("x", tiny.codebooks(), {}, splits)


def test_crops_follow_the_weights_mask_short_clips_and_never_come_from_validation():
    mix = Mix([marked(0, [50]), marked(1, [500, 900]), marked(2, [5])], [10, 1, 2], frames=16, seed=0)
    codes, mask = mix.draw("train", 0, range(5200))
    for number, share in enumerate([10 / 13, 1 / 13, 2 / 13]):
        assert (codes[:, 0, 0] == number).sum() == pytest.approx(
            5200 * share, abs=3.5 * (5200 * share * (1 - share)) ** 0.5
        )
    assert set(mask[codes[:, 0, 0] == 2].sum(1).tolist()) == {5}
    assert set(codes.mT[~mask].unique().tolist()) == {-1}
    assert set(codes.mT[mask].unique().tolist()) == {0, 1, 2}
    assert mix.draw("train", 0, range(8, 16))[0].equal(codes[8:16])


@pytest.mark.parametrize("streaming", [False, True])
def test_someone_elses_tokens_by_column_and_codec(gir, streaming, pocket):
    clips = [np.random.default_rng(i).integers(1024, size=(4, 10 + i)) for i in range(60)]
    datasets.Dataset.from_dict(
        {"tokens": [c.tolist() for c in clips], "sentence": [str(c.shape[1]) for c in clips], "speaker_id": range(60)}
    ).to_parquet("theirs/train.parquet")
    opened = open_corpus("theirs", column="tokens", codec=pocket.codec, streaming=streaming, cache_dir="cache")
    sides = [
        [opened.clips(split).read(i).tolist() for i in range(len(opened.clips(split)))]
        for split in ("train", "validation")
    ]
    assert sorted(sides[0] + sides[1]) == sorted(clip.tolist() for clip in clips)
    assert 0 < len(sides[1]) < 15
    held_out = opened.clips("validation")
    frames = held_out.frames[0]
    assert (held_out.field(0, "text"), held_out.field(0, "group")) == (str(frames), str(frames - 10))
    options = ["--data", "theirs", "--size", "tiny", "--max-steps", 1, "--calibration-clips", 0, "--cache-dir", "cache"]
    assert "--column and --codec" in gir("train", *options, "-o", "run", code=1).err
    gir("train", *options, "-o", "run", "--column", "tokens", "--codec", "pocket", *["--streaming"] * streaming)
    assert json.loads(Path("run/config.json").read_text())["num_codebooks"] == 4


@pytest.fixture
def few(gir, audio_folder):
    shutil.copytree(audio_folder / "speaker0", "in")
    return sorted(Path("in").iterdir())


def stop_before_assembly(gir, monkeypatch, *arguments):
    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(tokenizing, "assemble", interrupt)
        gir("tokenize", *arguments, code=1)


def change_and_hide_it(path):
    before = path.stat()
    soundfile.write(path, soundfile.read(path)[0][::-1], 16_000)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert path.stat().st_size == before.st_size


def test_a_second_job_on_one_output_is_refused(gir, few):
    with locked(Path("corpus")):
        assert "Another job" in gir("tokenize", "in", "-o", "corpus", code=1).err


def test_a_source_that_changes_and_keeps_its_size_and_time_is_noticed(gir, few, monkeypatch):
    stop_before_assembly(gir, monkeypatch, "in", "-o", "resumed")
    change_and_hide_it(few[0])
    assert "has changed" in gir("tokenize", "in", "-o", "resumed").err
    gir("tokenize", "in", "-o", "fresh")
    assert Path("resumed/corpus.json").read_text() == Path("fresh/corpus.json").read_text()
    change_and_hide_it(few[0])
    assert "has changed" in gir("tokenize", "in", "-o", "resumed", code=1).err


def test_resuming_redoes_only_a_damaged_shard_and_gives_the_unbroken_corpus(gir, few, monkeypatch):
    monkeypatch.setattr(tokenizing, "RECORDINGS_PER_SHARD", 2)
    gir("tokenize", "in", "-o", "unbroken")
    stop_before_assembly(gir, monkeypatch, "in", "-o", "resumed")
    shard = Path("resumed/.work/part-000000-000001.arrow")
    shard.write_bytes(shard.read_bytes()[:-200] + bytes(200))
    redone = []
    add = encoding.ShardEncoder.add
    monkeypatch.setattr(
        encoding.ShardEncoder, "add", lambda *arguments, **names: redone.append(names["id"]) or add(*arguments, **names)
    )
    gir("tokenize", "in", "-o", "resumed")
    assert redone == [path.name for path in few[2:4]]
    assert Path("resumed/corpus.json").read_text() == Path("unbroken/corpus.json").read_text()


def test_work_that_a_release_began_is_resumed_not_redone(gir, monkeypatch):
    shutil.copytree(RELEASED / "jobs", ".", dirs_exist_ok=True)
    gir("tokenize", "in", "-o", "fresh", "--codebooks", 1)
    assert "codebooks was 1, and is now 2" in gir("tokenize", "in", "-o", "unfinished", "--codebooks", 2, code=1).err
    monkeypatch.delattr(encoding.ShardEncoder, "add")
    gir("tokenize", "in", "-o", "unfinished", "--codebooks", 1)
    assert contents("unfinished") == contents("fresh")


def test_a_data_set_resumes_after_litter_appears_and_with_its_corpus_inside_it(gir, few, monkeypatch):
    datasets.Dataset.from_dict({"audio": [str(path.absolute()) for path in few]}).to_parquet("set/a.parquet")
    stop_before_assembly(gir, monkeypatch, "set", "-o", "set/corpus")
    Path("set/.DS_Store").write_text("litter")
    monkeypatch.delattr(encoding.ShardEncoder, "add")
    gir("tokenize", "set", "-o", "set/corpus")
    assert "finished already" in gir("tokenize", "set", "-o", "set/corpus").err
    change_and_hide_it(few[0])  # it lies outside the data set
    assert "has changed" in gir("tokenize", "set", "-o", "set/corpus", code=1).err


def test_a_dry_run_writes_nothing_and_knows_the_size_of_the_job(gir, audio_folder, monkeypatch):
    monkeypatch.setattr(encoding, "CPU_BATCH_SAMPLES", 40_000)
    files = sorted(audio_folder.rglob("*.wav")) * 4
    with tarfile.open("all.tar", "w") as archive:
        for number, path in enumerate(files):
            archive.add(path, f"{number}.wav")
    datasets.Dataset.from_dict({"audio": [str(path) for path in files]}).to_parquet("table.parquet")
    for source, count in ((audio_folder, 20), ("all.tar", 80), ("table.parquet", 80)):
        said = gir("tokenize", source, "-o", "corpus", "--dry-run").out
        found = re.search(r"about (\d+) recordings with (\d+) s", said)
        assert list(map(int, found.groups())) == pytest.approx([count, count], rel=0.05)
    assert sorted(path.name for path in Path().iterdir()) == ["all.tar", "table.parquet"]
    stop_before_assembly(gir, monkeypatch, "table.parquet", "-o", "corpus")
    work = sum(path.stat().st_size for path in Path("corpus/.work").iterdir())
    gir("tokenize", "table.parquet", "-o", "corpus")
    fullest = work + sum(path.stat().st_size for path in Path("corpus").rglob("*.*"))
    assert float(re.search(r"Disk: (.*) MB", said)[1]) == pytest.approx(fullest / 1e6, rel=0.3)


def test_a_cut_off_file_is_used_and_listed(gir, few):
    few[0].write_bytes(few[0].read_bytes()[:9000])
    Path("in/notes.txt").touch()
    said = gir("tokenize", "in", "-o", "in/corpus", "--codebooks", 1)
    assert "1 damaged" in said.out
    assert "notes.txt" in said.err
    assert [entry["id"] for entry in open_corpus("in/corpus").record["damaged"]] == [few[0].name]


@pytest.mark.parametrize("kind", ["mimi", "dac"])
def test_batches_give_the_codes_of_each_clip_alone(kind, speech, tmp_path, monkeypatch):
    import tiny

    codec = Codec.wrap(getattr(tiny, kind)())
    monkeypatch.setattr(encoding, "CPU_BATCH_SAMPLES", 60_000)
    encoder = encoding.ShardEncoder(codec, Options(codebooks=3))
    batch_sizes = []
    encode = encoder._encode
    monkeypatch.setattr(encoder, "_encode", lambda pieces: batch_sizes.append(len(codes := encode(pieces))) or codes)
    paths = [tmp_path / f"{length}.wav" for length in (21_000, 500, 20_000, 40_000, 19_990, 19_000)]
    for index, path in enumerate(paths):
        soundfile.write(path, speech[9000 * index :][: int(path.stem)], codec.sampling_rate)
        encoder.add(AudioReader(path), id=path.name, group="")
    for path, table in zip(paths, encoder.finish(), strict=True):
        assert table["codes"][0].as_py() == codec.encode(path, num_codebooks=3)[0].T.ravel().tolist()
    assert max(batch_sizes) == 2


def test_audio_folders_and_web_data_sets_give_what_the_folder_gives(gir, few):
    speakers = {path.name: f"speaker{index % 2}" for index, path in enumerate(few)}
    gir("tokenize", "in", "-o", "plain", "--codebooks", 1)
    Path("web").mkdir()
    with tarfile.open("web/train-0.tar", "w") as archive:
        for path in few:
            Path("label.json").write_text(json.dumps({"speaker": speakers[path.name]}))
            archive.add(path, path.name)
            archive.add("label.json", f"{path.stem}.json")
    Path("in/metadata.csv").write_text("file_name,speaker\n" + "".join(f"{n},{s}\n" for n, s in speakers.items()))
    for source in ("in", "web"):
        gir("tokenize", source, "-o", f"from-{source}", "--codebooks", 1, "--split-by", "speaker")
        assert contents(f"from-{source}") == contents("plain")
        sides = [open_corpus(f"from-{source}").clips(split).table["group"] for split in ("train", "validation")]
        assert sorted(side.unique().to_pylist() for side in sides) == [["speaker0"], ["speaker1"]]


def test_a_data_set_cannot_make_the_reader_open_an_address(gir, few):
    cells = [str(few[0]), f"file://{few[1].absolute()}", f"zip://a.wav::file://{few[1].absolute()}"]
    datasets.Dataset.from_dict({"audio": cells}).to_parquet("set/train.parquet")
    assert gir("tokenize", "set", "-o", "corpus", "--codebooks", 1).err.count("was not opened") == 2
    assert len(contents("corpus")) == 1


@pytest.mark.parametrize("age", ["new", "first release"])
def test_a_shard_with_wiped_or_foreign_codes_is_refused(age, corpus, tmp_path):
    folder = shutil.copytree(corpus if age == "new" else RELEASED / "corpus", tmp_path / "corpus")
    shard = next(folder.glob("data/train-*"))
    data = shard.read_bytes()
    codes = open_corpus(str(folder)).clips("train").table["codes"].chunks[0].flatten().to_numpy().tobytes()
    damages = [bytes(len(data)), data.replace(codes, bytes(len(codes))), data.replace(codes, b"\x7f" * len(codes))]
    if age == "new":
        damages.append(data.replace(codes, codes[2:4] + codes[:2] + codes[4:]))
    for damaged in damages:
        shard.write_bytes(damaged)
        with pytest.raises(GIRError, match="damaged train shards"):
            open_corpus(str(folder))


def test_each_missing_key_of_a_corpus_is_named(tmp_path):
    folder = shutil.copytree(RELEASED / "corpus", tmp_path / "corpus")
    record = json.loads((folder / "corpus.json").read_text())
    for key in record.keys() - {"format_version"}:
        (folder / "corpus.json").write_text(json.dumps({name: record[name] for name in record if name != key}))
        with pytest.raises(GIRError, match=f"'{key}' is missing"):
            open_corpus(str(folder))


@pytest.mark.slow
def test_audio_folders_and_web_data_sets_on_the_hub_give_what_the_folder_gives(gir, few, tmp_path):
    gir("tokenize", "in", "-o", "plain")
    with tarfile.open("shard.tar", "w") as archive:
        for path in few:
            archive.add(path, path.name)
    datasets.Dataset.from_dict({"audio": [str(few[0].absolute())]}).to_parquet("local-path.parquet")
    repos = {
        "folder": {f"train/{path.name}": path.read_bytes() for path in few},
        "web": {"train-0.tar": Path("shard.tar").read_bytes()},
        "prying": {"train.parquet": Path("local-path.parquet").read_bytes()},
    }
    script = (
        "import sys, datasets\nfrom gir_hf.cli import main\ndatasets.config.USE_PARQUET_EXPORT = False\n"
        "print([main(['tokenize', f'me/{name}', '-o', name]) for name in sys.argv[1:]])"
    )
    with running_hub() as hub:
        for name, files in repos.items():
            hub.repos["dataset", f"me/{name}"] = {"main": "1" * 40, "1" * 40: files, "created": {}}
        environment = hub.environment(tmp_path / "home")
        done = subprocess.run([sys.executable, "-c", script, *repos], env=environment, capture_output=True, text=True)
    assert done.stdout.endswith("[0, 0, 1]\n"), done.stderr
    assert contents("folder") == contents("web") == contents("plain")
    assert "was not opened" in done.stderr
