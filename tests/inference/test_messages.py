"""A message that carries its voice and outlives damage."""

import io
import os
import select
import struct
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyloudnorm
import pytest
import soundfile
import torch

from gir_hf import GIRError, Resynthesizer, decode_message, encode_message, read_message, write_message
from gir_hf.audio import to_pcm16
from gir_hf.core.codes import MISSING, frame_depths

RATE = 16_000
level_of = pyloudnorm.Meter(RATE).integrated_loudness


@pytest.fixture(scope="module")
def talk(speech):
    """Padding, then a second of a room's noise, then speech."""
    noise = np.random.default_rng(0).normal(0, speech.std() / 30, 64_000).astype(np.float32)
    return np.concatenate([np.zeros(3200, np.float32), noise + np.pad(speech[20_000:68_000], (16_000, 0))])


@pytest.mark.parametrize("gain", [1, 0.01])
def test_the_voice_is_the_first_speech_and_not_the_silence_before_it(pocket, talk, gain):
    codes = read_message(encode_message(pocket, (talk * gain, RATE), keep=1, voice=1)).codes
    deep = (frame_depths(codes[0]) == 8).nonzero()[0] / pocket.codec.frame_rate
    assert len(deep) == 83
    assert 1.15 < deep.min() < deep.max() < 3
    full = pocket.encode(talk * gain, sampling_rate=RATE, keep=8).numpy()
    assert np.array_equal(codes, np.where(codes == MISSING, MISSING, full))
    assert set(frame_depths(codes[0])) == {1, 8}


def test_a_message_comes_back_at_its_level_and_in_its_voice(gir, pocket, talk):
    soundfile.write("talk.wav", talk / 10, RATE, "FLOAT")
    assert "1 codebook (8 in 1.5 s of speech)" in gir("encode", "talk.wav", "-o", "talk.gir", "--voice", 1.5).out
    data = Path("talk.gir").read_bytes()
    assert data == encode_message(pocket, "talk.wav", voice=1.5)
    assert "1.50 s of deeper frames" in gir("restore", "talk.gir", "-o", "out.wav").err
    sound, rate = decode_message(pocket, data)
    assert (sound.shape, rate) == ((1, len(talk)), RATE)
    np.testing.assert_allclose(soundfile.read("out.wav")[0], sound[0], atol=1e-4)
    assert level_of(sound[0].numpy()) == pytest.approx(level_of(talk / 10), abs=0.2)
    codes = read_message(data).codes
    assert np.corrcoef(sound[0], pocket.decode(codes)[0, : len(talk)])[0, 1] > 0.9999
    assert np.array_equal(read_message(write_message(pocket, codes)).codes, codes)
    assert torch.equal(pocket.prepare_prompt("talk.gir").codes[0], torch.tensor(codes[0][:, codes[0, 7] >= 0]))


def test_a_damaged_message_plays_with_a_warning(gir, pocket, talk):
    data = bytearray(encode_message(pocket, (talk, RATE)))
    whole = decode_message(pocket, bytes(data))[0][0]
    data[-1] ^= 1
    Path("talk.gir").write_bytes(data)
    assert "lost block 3 (4.0 to 4.2 s)" in gir("restore", "talk.gir", "-o", "out.wav").err
    sound = soundfile.read("out.wav")[0]
    assert len(sound) == len(talk)
    assert np.corrcoef(sound[:56_000], whole[:56_000])[0, 1] > 0.999


def test_no_speech_or_a_format_without_depths_is_named(gir, pocket, talk):
    soundfile.write("noise.wav", talk[:19_000], RATE)
    assert "carries no voice" in gir("encode", "noise.wav", "-o", "noise.gir", "--voice", 2).err
    soundfile.write("talk.wav", talk[:40_000], RATE)
    assert "Write .gir" in gir("encode", "talk.wav", "-o", "talk.dac", "--voice", 2, code=1).err
    for wrong in ({"keep": "1"}, {"keep": 10}, {"voice": -1}, {"voice": "2"}):
        with pytest.raises(GIRError, match=f"{next(iter(wrong))}="):
            encode_message(pocket, "talk.wav", **wrong)


def read_some(process):
    """Fails, and does not hang, if the process waits for the end of its input."""
    assert select.select([process.stdout], [], [], 120)[0]
    return os.read(process.stdout.fileno(), 1000) or pytest.fail("It has stopped.")


@pytest.mark.slow
def test_a_live_message_is_heard_before_its_speaker_has_finished(pocket, talk):
    samples = to_pcm16(talk[None])
    header = b"RIFF\xff\xff\xff\xffWAVEfmt " + struct.pack("<IHHIIHH", 16, 1, 1, RATE, 2 * RATE, 2, 16)
    command = [sys.executable, "-m", "gir_hf"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with (
        subprocess.Popen([*command, "encode", "-", "-o", "-", "--voice", "1"], **pipes) as sender,
        subprocess.Popen([*command, "restore", "-", "-o", "-"], **pipes) as receiver,
    ):
        sender.stdin.write(header + b"data\xff\xff\xff\xff" + samples[:RATE].tobytes())
        sender.stdin.flush()
        start = b""
        while len(start) < 43 + 52:  # the header and one block
            start += read_some(sender)
        receiver.stdin.write(start)
        receiver.stdin.flush()
        early = read_some(receiver)
        rest = sender.communicate(samples[RATE:].tobytes())[0]
        sound = soundfile.read(io.BytesIO(early + receiver.communicate(rest)[0]))[0]
    assert (sender.returncode, receiver.returncode) == (0, 0)

    message = read_message(start + rest)
    assert message.origin.length == len(talk)
    assert message.origin.loudness == pytest.approx(level_of(talk), abs=0.1)
    assert np.array_equal(message.codes[:, :1], pocket.encode(samples[:, 0], sampling_rate=RATE, keep=1))
    deep = (frame_depths(message.codes[0]) == 8).nonzero()[0]
    assert len(deep) == 83
    assert deep.min() / pocket.codec.frame_rate > 1.15
    stream = pocket.stream()
    pieces = [stream.push(block) for block in torch.from_numpy(message.codes).split(33, dim=2)]
    np.testing.assert_allclose(sound, torch.cat([*pieces, stream.flush()], dim=1)[0], atol=2e-4)


@pytest.mark.downloads
def test_15_seconds_through_mimi_take_at_most_650_bytes_and_keep_their_level(speech):
    try:
        mimi = Resynthesizer.from_pretrained("mimi")
    except GIRError:
        pytest.skip("kyutai/mimi is not downloaded")
    talk = np.resize(speech, 15 * RATE)
    data = encode_message(mimi, (talk, RATE), keep=1, voice=2)
    assert len(data) <= 650
    assert (frame_depths(read_message(data).codes) == 8).sum() == 25
    assert level_of(decode_message(mimi, data)[0][0].numpy()) == pytest.approx(level_of(talk), abs=2)


def test_a_total_of_codebooks_spares_the_voice_and_keep_cuts_it(gir, pocket, talk):
    message = encode_message(pocket, (talk, RATE), voice=1)
    given = read_message(message).codes
    Path("v.gir").write_bytes(message)
    assert "keep their 8 codebooks (--keep 3" in gir("restore", "v.gir", "-o", "v.npy", "--codebooks", 3).err
    tokens = np.load("v.npy").reshape(given.shape)
    assert np.array_equal(frame_depths(tokens), frame_depths(given).clip(min=3))
    assert ((tokens == given) | (given == MISSING)).all()
    gir("restore", "v.gir", "-o", "cut.npy", "--codebooks", 3, "--keep", 3)
    assert set(frame_depths(np.load("cut.npy")).ravel()) == {3}
    deep = pocket.encode(talk[:9000], sampling_rate=RATE, keep=5)
    Path("two.gir").write_bytes(message + write_message(pocket, deep))
    gir("restore", "two.gir", "-o", "two.npy", "--codebooks", 3)
    assert np.array_equal(np.load("two.npy")[..., :5, given.shape[2] :].reshape(deep.shape), deep)


def test_one_second_of_voice_is_a_prompt_and_less_is_explained(pocket, talk, tmp_path):
    path = tmp_path / "v.gir"
    path.write_bytes(encode_message(pocket, (talk, RATE), voice=1))
    for prompt in (path, read_message(path.read_bytes()).codes):
        assert pocket.prepare_prompt(prompt).codes.shape == (1, 8, 83)  # of 83.3 in a second
    path.write_bytes(encode_message(pocket, (talk, RATE), voice=0.5))
    with pytest.raises(GIRError, match=r"only the deepest frames count.*lasts 0\.50 s"):
        pocket.prepare_prompt(path)
    with pytest.raises(GIRError, match=r"lasts 0\.99 s"):
        pocket.prepare_prompt((talk[-RATE + 1 :], RATE))
    with pytest.raises(GIRError, match=r"lasts 0\.00 s"):
        pocket.prepare_prompt(np.full((1, 2, 200), MISSING))
