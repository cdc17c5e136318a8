import numpy as np
import pyloudnorm
import pytest
import soundfile
import soxr

from gir_hf import GIRError
from gir_hf.audio import AudioReader, loudness, resample_blocks, write_audio


@pytest.mark.parametrize(
    ("suffix", "subtype"), [("wav", "PCM_24"), ("flac", None), ("mp3", None), ("ogg", "VORBIS"), ("ogg", "OPUS")]
)
def test_reading_in_blocks_equals_reading_whole(suffix, subtype, speech, tmp_path):
    soundfile.write(tmp_path / f"x.{suffix}", speech, 16_000, subtype)
    reader = AudioReader((tmp_path / f"x.{suffix}").rename(tmp_path / "misnamed.wav"))
    assert len(list(reader)) > 1
    np.testing.assert_allclose(reader.read()[0], soundfile.read(tmp_path / "misnamed.wav")[0], atol=1e-4)


@pytest.mark.parametrize("suffix", ["mp3", "flac"])
def test_a_cut_off_file_is_reported(suffix, speech, tmp_path):
    path = tmp_path / f"x.{suffix}"
    soundfile.write(path, speech, 16_000)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(GIRError, match="cut off"):
        AudioReader(path).read()


def test_resampling_in_blocks_equals_resampling_whole(speech):
    ours = np.concatenate(list(resample_blocks(np.array_split(speech[None], 9, axis=1), 16_000, 44_100)), axis=1)[0]
    whole = soxr.resample(speech, 16_000, 44_100)
    np.testing.assert_allclose(ours[: len(whole)], whole, atol=1e-5)


@pytest.mark.parametrize("rate", [16_000, 44_100])
def test_loudness_agrees_with_pyloudnorm(rate, speech):
    stereo = np.stack([speech, 0.3 * speech[::-1]])[:, : len(speech) // (rate // 10) * (rate // 10)]
    level, peak = loudness.measure(np.array_split(stereo, 7, axis=1), rate)
    assert level == pytest.approx(pyloudnorm.Meter(rate).integrated_loudness(stereo.T), abs=0.01)
    assert peak == np.abs(stereo).max()
    matched = loudness.match({"loud": 2 * stereo, "soft": stereo / 9}, rate)
    np.testing.assert_allclose(matched["loud"], matched["soft"], atol=1e-3)


def test_a_failure_while_writing_leaves_the_old_file_and_nothing_else(tmp_path):
    def blocks():
        yield np.zeros((1, 100))
        raise GIRError("stop")

    (tmp_path / "x.wav").write_text("old")
    with pytest.raises(GIRError):
        write_audio(tmp_path / "x.wav", blocks(), rate=16_000, channels=1)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
