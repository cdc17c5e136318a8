import io
import logging
import os
import socket
import subprocess
import sys
from pathlib import Path

import av
import numpy as np
import pytest
import soundfile
from recordings import ORDINARY, RATE, SECONDS, bare_mp3, encode, melody, mp3, pitch, saved

from gir_hf import GIRError
from gir_hf.audio import SUFFIXES, AudioReader, mono_blocks, read_audio, read_live, scan_folder, to_mono

BIG_TAG = b"ID3\x04\0\0\0\1\0\0" + bytes(1 << 14)


def reader_of(data):
    return AudioReader(io.BytesIO(data), "x")


def pitches(sound, rate):
    """The strongest frequency in the middle of each second."""
    middles = [sound[int((second + 0.35) * rate) :][: rate // 4] for second in range(SECONDS)]
    return [4 * np.abs(np.fft.rfft(middle)).argmax() for middle in middles]


@pytest.mark.parametrize("name", ORDINARY)
def test_an_ordinary_file_comes_back_whole_and_without_a_warning(name):
    reader = reader_of(ORDINARY[name]())
    sound = reader.read()
    assert sound.shape[1] / reader.rate == pytest.approx(SECONDS, abs=0.1)
    assert pitches(sound[0], reader.rate) == [pitch(second) for second in range(SECONDS)]
    assert reader.warning is None
    assert Path(name).suffix in SUFFIXES


LOSSLESS = [("WAV", subtype) for subtype in ("PCM_U8", "PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE", "ALAW")]
LOSSLESS += [("FLAC", "PCM_S8"), ("FLAC", "PCM_16"), ("FLAC", "PCM_24"), ("AIFF", "PCM_24"), ("WAVEX", "PCM_16")]


@pytest.mark.parametrize(("kind", "subtype"), LOSSLESS)
@pytest.mark.parametrize("shape", [(1, 1), (70_001, 2), (999, 3), (999, 8)])
def test_lossless_files_give_libsndfiles_samples_to_the_bit(kind, subtype, shape):
    data = saved(np.random.default_rng(0).uniform(-1, 1, shape), kind, subtype, 22_050)
    expected, rate = soundfile.read(io.BytesIO(data), dtype="float32", always_2d=True)
    reader = reader_of(data)
    assert (reader.rate, reader.channels) == (rate, shape[1])
    assert np.array_equal(reader.read(), expected.T)
    assert reader.warning is None


def test_joined_files_of_two_rates_and_layouts_take_the_first_ones():
    second = np.stack([melody(rate=32_000)[32_000:]] * 2)
    reader = reader_of(mp3(melody()[:RATE]) + mp3(second, rate=32_000))
    sound = reader.read()
    assert (reader.rate, len(sound)) == (RATE, 1)
    assert pitches(sound[0], RATE) == [pitch(second) for second in range(SECONDS)]


CUT = {
    "wav": lambda: saved(melody(), "WAV"),
    "aiff": lambda: saved(melody(), "AIFF"),
    "w64": lambda: saved(melody(), "W64"),
    "flac": lambda: saved(melody(), "FLAC"),
    "piped flac": lambda: encode(melody(), "flac", "flac", piped=True),
    "mp3": lambda: mp3(melody()),
    "bare mp3": bare_mp3,
    "vorbis": lambda: saved(melody(), "OGG"),
    "opus": lambda: encode(melody(), "ogg", "libopus"),
    "aac": lambda: encode(melody(), "adts", "aac", options={"aac_coder": "fast"}),
    **{name: ORDINARY[name] for name in ("browser-recording.webm", "voice-memo.m4a", "video.mkv", "video.wmv")},
}


@pytest.mark.parametrize("kind", CUT)
def test_a_cut_off_file_is_never_a_silent_success(kind, caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("gir_hf"), "propagate", True)
    data = CUT[kind]()
    ends = [len(data) * percent // 100 + 1 for percent in (31, 52, 77, 93)]
    if kind == "wav":
        ends.append(44 + (1 << 17))  # between two packets
    if kind in ("vorbis", "opus"):
        ends.append(data.rfind(b"OggS"))  # between two pages
    for end in ends:
        caplog.clear()
        try:
            reader_of(data[:end]).read()
            said = caplog.text
        except GIRError as error:
            said = str(error)
        assert "cut off" in said, end


@pytest.mark.parametrize("kind", ["flac", "bare mp3", "opus", "aac"])
def test_a_hole_in_the_middle_is_reported(kind):
    data = bytearray(CUT[kind]())
    data[len(data) // 2 : len(data) // 2 + 900] = bytes(900)
    reader = reader_of(data)
    try:
        reader.read()
        said = reader.warning
    except GIRError as error:
        said = str(error)
    assert "damaged" in said


@pytest.mark.parametrize("start", [b"", bytes(700), BIG_TAG], ids=["plain", "zeros", "tag"])
def test_a_length_that_ffmpeg_only_guessed_is_not_held_against_a_file(start):
    """The quiet start has a low bit rate, from which the file seems far longer than it is."""
    samples = np.random.default_rng(0).normal(0, 0.1, SECONDS * RATE).astype(np.float32)
    samples[: 2 * RATE] = 0
    options = {"flags": "+qscale", "global_quality": "472"}
    reader = reader_of(start + mp3(samples, piped=True, options=options, muxer={"id3v2_version": "0"}))
    assert reader.rough_length > 1.5 * reader.length()
    assert reader.warning is None


def test_a_stated_length_counts_even_if_a_tag_outweighs_what_is_cut_off():
    with pytest.raises(GIRError, match="of a stated 4"):
        reader_of(BIG_TAG + mp3(melody(), muxer={"id3v2_version": "0"})[:-5000]).read()


def test_a_playlist_opens_neither_a_file_nor_an_address(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("other.mp3").write_bytes(bare_mp3())
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.setblocking(False)
        playlist = "#EXTM3U\n#EXT-X-TARGETDURATION:4\n#EXTINF:4,\n{}\n#EXT-X-ENDLIST\n"
        Path("script.wav").write_text("ffconcat version 1.0\nfile other.mp3\n")
        Path("local.m3u8").write_text(playlist.format("other.mp3"))
        Path("remote.m3u8").write_text(playlist.format(f"http://127.0.0.1:{server.getsockname()[1]}/a.mp3"))
        for name in ("script.wav", "local.m3u8"):
            with av.open(name) as unguarded:
                assert next(unguarded.decode(audio=0)).samples
        for name in ("script.wav", "local.m3u8", "remote.m3u8"):
            with pytest.raises(GIRError, match="not audio"):
                AudioReader(Path(name))
        with pytest.raises(BlockingIOError):
            server.accept()


def test_reading_leaves_pyavs_log_as_it_was():
    blocks = iter(reader_of(bare_mp3()))
    next(blocks)
    assert (av.logging.get_level(), av.logging.get_skip_repeated()) == (None, True)


def test_the_length_is_counted_and_the_count_can_stop_early():
    reader = reader_of(ORDINARY["joined.ogg"]())
    assert reader.length() == reader.read().shape[1] > reader.rough_length
    assert 10 < reader.length(limit=10) < reader.length()


@pytest.mark.slow
def test_an_hour_is_read_in_the_memory_of_a_minute(tmp_path):
    script = (
        "import resource, sys, pathlib\nfrom gir_hf.audio import AudioReader\n"
        "for name in sys.argv[1:]:\n"
        "    print(AudioReader(pathlib.Path(name)).length(), resource.getrusage(0).ru_maxrss)"
    )
    piece = mp3(melody(rate=16_000), rate=16_000, muxer={"id3v2_version": "0", "write_xing": "0"})
    for name, seconds in (("minute.mp3", 60), ("hour.mp3", 3600)):
        (tmp_path / name).write_bytes(piece * (seconds // SECONDS))
    printed = subprocess.check_output([sys.executable, "-c", script, "minute.mp3", "hour.mp3"], cwd=tmp_path)
    _, minute_kb, samples, hour_kb = map(int, printed.split())
    assert samples >= 3600 * 16_000
    assert hour_kb - minute_kb < 20_000  # the samples would take 230,000


def test_a_folder_follows_each_link_once_and_accounts_for_the_rest(tmp_path):
    top = tmp_path / "top"
    for name in ("top/z/a.wav", "top/b.M4A", "top/notes.txt", "top/.git/c.wav", "elsewhere/d.mp3", "beside.wav"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    links = {"again": "z", "far": "../elsewhere", "farther": "../elsewhere", "z/up": "..", "out": "..", "o": "o"}
    for name, target in links.items():
        (top / name).symlink_to(target)
    listing = scan_folder(top)
    assert [str(path.relative_to(top)) for path in listing.files] == ["b.M4A", "far/d.mp3", "z/a.wav"]
    passed_over = {path.name for paths in listing.passed_over.values() for path in paths}
    assert passed_over == {"notes.txt", ".git", "again", "farther", "up", "out", "o"}
    assert all(name in " ".join(listing.summary()) for name in passed_over)


def streamed(wav, size):
    """As a server sends it, with no true size in its header."""
    at = wav.index(b"data") + 4
    return wav[:4] + size + wav[8:at] + size + wav[at + 4 :]


@pytest.mark.parametrize("size", [None, bytes(4), b"\xff" * 4])
@pytest.mark.parametrize("subtype", ["PCM_16", "PCM_24", "FLOAT"])
def test_joined_wav_files_are_read_whole(size, subtype):
    files = [saved(part, "WAV", subtype) for part in np.split(melody(0.3), [0, 4000, 9002])]  # the first is empty
    reader = reader_of(b"".join(streamed(file, size) if size else file for file in files))
    np.testing.assert_allclose(reader.read()[0], melody(0.3), atol=1e-4)
    assert reader.warning is None


def test_joined_wav_files_may_differ_and_the_last_may_be_cut_off():
    second = saved(np.stack([melody(1, 16_000)] * 2, axis=1), "WAV", rate=16_000)
    reader = reader_of(saved(melody(1), "WAV") + b"TAG" + bytes(125) + second + second[:20])
    assert (reader.read().shape, reader.rate) == ((1, 2 * RATE), RATE)
    assert "part 3" in reader.warning


@pytest.mark.parametrize("through", ["pipe", "file"])
def test_joined_wav_files_are_read_live(through, tmp_path):
    data = b"".join(saved(part, "WAV") for part in np.split(melody(0.3), [4000, 9002]))
    if through == "pipe":
        descriptor, inlet = os.pipe()
        os.write(inlet, data)
        os.close(inlet)
    else:
        (tmp_path / "a.wav").write_bytes(data)
        descriptor = os.open(tmp_path / "a.wav", os.O_RDONLY)
    np.testing.assert_allclose(np.hstack(list(read_live(descriptor, "x")[0]))[0], melody(0.3), atol=1e-4)
    os.close(descriptor)


def test_an_inverted_channel_is_turned_over_and_any_other_mix_is_the_mean(speech):
    hiss = np.random.default_rng(0).normal(0, 1e-4, (2, 9000 + len(speech))).astype(np.float32)
    voice = np.pad(speech, (9000, 0))
    for gain in (1, 0.5):
        stereo = np.stack([voice, -gain * voice]) + hiss
        for mono in (to_mono(stereo), np.hstack(list(mono_blocks(np.array_split(stereo, 20, axis=1))))):
            np.testing.assert_allclose(mono[0], (1 + gain) / 2 * voice, atol=1e-3)
    for other in (speech, speech[::-1], 0 * speech):
        assert np.array_equal(to_mono(np.stack([speech, other]))[0], (speech + other) / 2)


def test_a_cell_may_hold_samples_by_channels_and_16_bit_integers():
    samples = (np.stack([melody(0.1), melody(0.1) / 2], axis=1) * 32768).astype(np.int16)
    for array in (samples, samples.T, samples.tolist(), samples / 32768):
        assert np.array_equal(read_audio({"array": array, "sampling_rate": RATE}, "x")[0], samples.T / 32768)
    for array in ([[1, 2], [3]], [0, 1 << 20], []):
        with pytest.raises(GIRError, match="row 3"):
            read_audio({"array": array, "sampling_rate": RATE}, "row 3")
