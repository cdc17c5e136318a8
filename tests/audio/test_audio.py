import resource
import signal
from types import SimpleNamespace

import numpy as np
import pyloudnorm
import pytest
import soundfile
import soxr

from gir_hf import GIRError
from gir_hf.audio import AudioReader, as_rate, as_waveform, loudness, read_audio, resample_blocks, write_audio


@pytest.mark.parametrize(("suffix", "subtype"), [("wav", "PCM_24"), ("flac", None), ("mp3", None), ("ogg", "VORBIS")])
def test_reading_in_blocks_equals_reading_whole(suffix, subtype, speech, tmp_path):
    soundfile.write(tmp_path / f"x.{suffix}", speech, 16_000, subtype)
    reader = AudioReader((tmp_path / f"x.{suffix}").rename(tmp_path / "misnamed.wav"))
    assert len(list(reader)) > 1
    np.testing.assert_allclose(reader.read()[0], soundfile.read(tmp_path / "misnamed.wav")[0], atol=1e-4)


def test_opus_comes_back_at_its_recorded_rate_and_length(speech, tmp_path):
    """The standard lets Opus decoders differ, so libsndfile's is matched by energy, not by sample."""
    soundfile.write(tmp_path / "x.ogg", speech, 16_000, "OPUS")
    reader = AudioReader(tmp_path / "x.ogg")
    ours, theirs = reader.read()[0], soundfile.read(tmp_path / "x.ogg")[0]
    assert (reader.rate, len(ours)) == (16_000, len(speech))
    assert np.sum((ours - theirs) ** 2) < 0.01 * np.sum(theirs**2)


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


@pytest.mark.parametrize("suffix", ["wav", "flac", "ogg", "mp3"])
@pytest.mark.parametrize("lacking", [1, 100, 3000])
def test_a_disk_that_fills_in_the_last_bytes_is_a_failure_and_leaves_no_file(suffix, lacking, speech, tmp_path):
    path = tmp_path / f"x.{suffix}"
    write_audio(path, [speech[None, :40_000]], rate=16_000, channels=1)
    room = path.stat().st_size - lacking
    path.unlink()
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with pytest.raises(GIRError, match="free space"):
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
        try:
            write_audio(path, [speech[None, :40_000]], rate=16_000, channels=1)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("suffix", ["wav", "flac", "ogg", "mp3"])
def test_every_rate_and_channel_count_gives_a_file_or_a_clear_error(suffix, tmp_path):
    path = tmp_path / f"x.{suffix}"
    written = 0
    for rate in (1_000, 7_999, 48_000, 200_000, 200_001, 384_000, 768_000):
        for channels in (1, 6, 64):
            try:
                write_audio(path, [np.zeros((channels, 100))], rate=rate, channels=channels)
            except GIRError as error:
                assert ".wav" in str(error)
                continue
            assert (soundfile.info(path).samplerate, soundfile.info(path).channels) == (rate, channels)
            written += 1
    assert written == 21 if suffix == "wav" else written > 0


@pytest.mark.parametrize("channels", range(1, 9))
def test_channels_keep_their_order_through_ogg(channels, tmp_path):
    cycles = 5 * np.arange(1, channels + 1)
    tones = 0.3 * np.sin(2 * np.pi * cycles[:, None] * np.arange(24_000) / 24_000)
    write_audio(tmp_path / "x.ogg", [tones], rate=48_000, channels=channels)
    heard = np.abs(np.fft.rfft(AudioReader(tmp_path / "x.ogg").read(), 24_000)).argmax(1)
    assert heard.tolist() == cycles.tolist()


def test_a_rate_may_be_any_whole_number():
    for rate in (16_000.0, np.float32(16_000), np.int64(16_000), np.array(16_000)):
        assert type(as_rate(rate)) is int
        assert as_rate(rate) == 16_000
    assert as_waveform(np.zeros(10), 16_000.0).shape == (1, 10)
    for rate in (16_000.5, float("nan"), float("inf"), "16000", None, True, 16):
        with pytest.raises(GIRError, match="sampling rate"):
            as_rate(rate)


@pytest.mark.parametrize("suffix", ["flac", "ogg", "mp3"])
def test_ctrl_c_inside_the_encoder_stops_the_write(suffix, tmp_path):
    noise = np.random.default_rng(0).uniform(-0.5, 0.5, (1, 1 << 16))

    def blocks():
        signal.setitimer(signal.ITIMER_PROF, 0.02)
        yield from [noise] * 300

    previous = signal.signal(signal.SIGPROF, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            write_audio(tmp_path / f"x.{suffix}", blocks(), rate=16_000, channels=1)
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, previous)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("suffix", ["wav", "flac"])
def test_ctrl_c_while_a_file_is_opened_written_or_closed_prints_nothing(suffix, tmp_path, monkeypatch, capfd):
    from gir_hf.audio.writing import _CheckedFile

    signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job starts with Ctrl-C ignored
    write = _CheckedFile.write
    calls = []

    def interrupted(file, data):
        calls.append(None)
        if len(calls) == moment:
            signal.raise_signal(signal.SIGINT)
        return write(file, data)

    monkeypatch.setattr(_CheckedFile, "write", interrupted)
    moment = 0
    write_audio(tmp_path / f"whole.{suffix}", [np.zeros((1, 9000))], rate=16_000, channels=1)
    for moment in range(1, len(calls) + 1):  # noqa: B007
        calls.clear()
        with pytest.raises(KeyboardInterrupt):
            write_audio(tmp_path / f"x.{suffix}", [np.zeros((1, 9000))], rate=16_000, channels=1)
    assert [path.stem for path in tmp_path.iterdir()] == ["whole"]
    assert capfd.readouterr().err == ""
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_result_with_nan_is_never_written(tmp_path):
    with pytest.raises(GIRError, match="NaN"):
        write_audio(tmp_path / "x.wav", [np.array([[0.0, np.nan]])], rate=16_000, channels=1)
    assert list(tmp_path.iterdir()) == []


def test_floats_at_the_scale_of_integers_are_refused_in_arrays_and_in_files(speech, tmp_path):
    soundfile.write(tmp_path / "x.wav", speech * 32768, 16_000, "FLOAT")
    for audio in (tmp_path / "x.wav", (speech * 32768, 16_000), (speech * 300, 16_000)):
        with pytest.raises(GIRError, match="divide by 32768"):
            read_audio(audio, "x")
    assert np.array_equal(read_audio((speech * 4, 16_000), "x")[0][0], speech * 4)  # a hot mix is no mistake


def test_audio_in_every_form_that_data_sets_and_pipelines_give(speech, tmp_path):
    path = tmp_path / "x.wav"
    soundfile.write(path, speech, 16_000, "FLOAT")
    decoder = SimpleNamespace(get_all_samples=lambda: SimpleNamespace(data=speech[None], sample_rate=16_000))
    arrays = [{key: speech, "sampling_rate": 16_000, "path": "gone.wav"} for key in ("array", "raw", "audio")]
    cells = [{"bytes": path.read_bytes(), "path": "gone.wav"}, {"bytes": None, "path": str(path)}]
    for audio in (path, path.read_bytes(), decoder, *arrays, *cells):
        waveform, rate = read_audio(audio, "x")
        assert rate == 16_000
        assert np.array_equal(waveform, speech[None])
    assert read_audio({"array": speech}, "x") is None


@pytest.mark.parametrize("stated", [0x7FFFF000, 0x7FFFEFFC, 0x80000000, 0xFFFFFFFF])  # by sox, arecord and FFmpeg
def test_a_wav_that_was_written_to_a_pipe_is_whole(stated, speech, tmp_path):
    path = tmp_path / "piped.wav"
    soundfile.write(path, speech, 16_000, subtype="PCM_16")
    data = path.read_bytes()
    path.write_bytes(data[:40] + stated.to_bytes(4, "little") + data[44:])
    reader = AudioReader(path)
    assert reader.read().shape == (1, len(speech))
    assert reader.warning is None
