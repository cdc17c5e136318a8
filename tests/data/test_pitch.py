"""A corpus's labels of pitch, against a voice whose pitch is known."""

from pathlib import Path

import numpy as np
import pytest
import soundfile
from pyarrow import parquet

from gir_hf import GIRError
from gir_hf.core.cards import read_credits
from gir_hf.data import encoding
from gir_hf.data.opening import open_corpus
from gir_hf.data.pitch import PITCH_UNIT, PitchTracker
from gir_hf.hub.publishing import stage_corpus


def label_pitch(samples, rate, num_frames, frame_rate):
    tracker = PitchTracker(rate)
    if samples.size:
        tracker.add(samples)
    return tracker.labels(num_frames, frame_rate)


def hertz(time):
    return 110 * 2 ** ((time - 0.48) / 1.5)


def glide(rate):
    """0.48 s of silence, then a buzz at -20 dB that rises."""
    time = np.arange(2 * rate) / rate
    phase = 2 * np.pi * np.cumsum(hertz(time)) / rate
    buzz = sum(np.sin(n * phase) / n for n in range(1, 12))
    return (0.1 * buzz / buzz.std() * (time >= 0.48)).astype(np.float32)


def assert_follows_the_glide(labels, frame_rate):
    pitch, level, voicing = labels.T.reshape(-1, 3).T / PITCH_UNIT
    time = (np.arange(len(pitch)) + 0.5) / (4 * frame_rate)
    silent, voiced = time < 0.45, (time > 0.52) & (time < 1.95)
    np.testing.assert_allclose(150 * np.exp(0.35 * pitch[voiced]), hertz(time[voiced]), rtol=0.02)
    np.testing.assert_allclose(13 * level[voiced] - 35, -20, atol=1.5)
    np.testing.assert_allclose(13 * level[silent] - 35, -80, atol=0.5)
    assert voicing[voiced].min() > 0 > voicing[silent].max()


def test_the_labels_follow_a_known_voice_in_time():
    assert_follows_the_glide(label_pitch(glide(24_000), 24_000, 25, 12.5), 12.5)
    for length in (1, 5000):
        assert label_pitch(np.zeros(length), 48_000, 1, 12.5)[:3, 0].tolist() == [0, -111, -32]


@pytest.mark.parametrize("is_long", [False, True])
def test_a_corpus_keeps_the_labels_beside_its_codes(gir, monkeypatch, is_long):
    if is_long:
        monkeypatch.setattr(encoding, "CPU_BATCH_SAMPLES", 9000)
        monkeypatch.setattr(encoding, "FRAMES_PER_ROW", 60)
    soundfile.write("a.wav", glide(44_100), 44_100)
    Path("bad.tar").write_text("an empty shard")
    options = ["a.wav", "bad.tar", "--augment", 1, "--codebooks", 2, "--validation", 0]
    gir("tokenize", *options, "-o", "corpus", "--pitch")
    gir("tokenize", *options, "-o", "plain")
    stage_corpus(Path("staged"), Path("corpus"), "me/corpus", read_credits(None))
    plain = open_corpus("plain").clips("train")
    assert not plain.has_pitch
    for name in ("corpus", "staged"):
        corpus = open_corpus(name, cache_dir="cache")
        rows = corpus.clips("train")
        assert rows.has_pitch
        assert rows.table.drop_columns("pitch").equals(plain.table)
        whole, copy = (
            np.hstack([rows.read(n, column="pitch") for n in range(len(rows)) if rows.field(n, "variant") == variant])
            for variant in (0, 1)
        )
        assert_follows_the_glide(whole, corpus.record["frame_rate"])
        speed = whole.shape[1] / copy.shape[1]
        assert 0.35 * (int(copy[0, -9]) - int(whole[0, -9])) / PITCH_UNIT == pytest.approx(np.log(speed), abs=0.025)
        assert np.array_equal(rows.read(0, 5, 7, column="pitch"), whole[:, 5:12])
    shard = next(Path("staged/data").iterdir())
    table = parquet.read_table(shard)
    wiped = [[0] * len(row) for row in table["pitch"].to_pylist()]
    parquet.write_table(table.set_column(6, "pitch", [wiped]), shard)
    with pytest.raises(GIRError, match="checksum is wrong"):
        open_corpus("staged", cache_dir="another")
