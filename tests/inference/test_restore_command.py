import io
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pyloudnorm
import pytest
import recordings
import soundfile
import torch

from gir_hf.audio import AudioReader
from gir_hf.core.files import locked
from gir_hf.core.locations import BUNDLED, bundled
from gir_hf.inference.request import Request
from gir_hf.tokens.files import read_tokens


@pytest.fixture
def wav(gir, speech):
    soundfile.write("in.wav", np.stack([speech[20_000:42_051], 0 * speech[:22_051]], axis=1), 22_050)
    return Path("in.wav")


def pipe_in(monkeypatch, data):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(data)))


def listing():
    return sorted(str(path) for path in Path().rglob("*"))


def test_a_file_keeps_its_rate_length_and_channels_and_equals_the_python_result(gir, wav, pocket):
    source = wav.rename("mon été 1.WAV")
    gir("restore", source, "-o", "new folder/résultat.wav")
    sound, rate = soundfile.read("new folder/résultat.wav")
    assert rate == 22_050
    np.testing.assert_allclose(sound.T, pocket.resynthesize(soundfile.read(source)[0], sampling_rate=rate), atol=1e-4)


@pytest.mark.parametrize("suffix", ["flac", "ogg", "mp3"])
def test_other_audio_formats(gir, wav, suffix):
    gir("restore", wav, "-o", f"out.{suffix}")
    assert AudioReader(Path(f"out.{suffix}")).read().shape == (2, 22_051)


@pytest.mark.parametrize("suffix", ["gir", "npy", "json"])
def test_encode_then_restore_needs_no_model_name(gir, wav, suffix):
    printed = gir("encode", wav, "-o", f"codes.{suffix}", "--keep", 1).out
    assert f"{8 * Path(f'codes.{suffix}').stat().st_size / (22_051 / 22_050) / 1000:.3f} kbit/s" in printed
    gir("restore", f"codes.{suffix}", "-o", "a.wav")
    gir("restore", wav, "-o", "b.wav")
    assert Path("a.wav").read_bytes() == Path("b.wav").read_bytes()


def test_token_output_is_the_restored_latent_quantised_again(gir, wav, pocket):
    assert "quantised to 9" in gir("restore", wav, "-o", "full.npy", "--codebooks", 9).err
    codes = torch.from_numpy(np.load("full.npy")).long()
    assert codes.shape[:2] == (2, 9)
    assert torch.equal(codes[:, :1], pocket.encode(soundfile.read(wav)[0], sampling_rate=22_050, keep=1))
    restored = pocket.plan(Request()).latent(codes[:, :1])
    assert torch.equal(codes, pocket.codec.requantize(restored, codes[:, :1], 9))
    assert not torch.equal(codes, pocket.model.generate(codes[:, :1], decoding="nearest"))


@pytest.mark.parametrize("keep", [1, 2, 3])
def test_pockets_default_tokens_play_no_worse_than_the_plain_decode(gir, wav, pocket, keep):
    """No further codes of its own pass calibration, so it writes the given ones."""
    gir("restore", wav, "-o", "full.npy", "--keep", keep)
    given = pocket.encode(soundfile.read(wav)[0], sampling_rate=22_050, keep=keep)
    assert np.array_equal(np.load("full.npy"), given)


def test_nearest_token_output_is_the_models_own_rows(gir, wav, pocket):
    gir("restore", wav, "-o", "full.npy", "--keep", 2, "--decoding", "nearest")
    codes = torch.from_numpy(np.load("full.npy")).long()
    assert torch.equal(codes, pocket.model.generate(codes[:, :2], decoding="nearest"))
    assert codes.shape[:2] == (2, 9)


def test_bare_codes_become_a_dac_file_with_a_length_and_a_loudness(gir, dac_model):
    np.save("bare.npy", np.arange(40).reshape(1, 40))
    gir("restore", "bare.npy", "-o", "full.dac", "--model", dac_model)
    tokens = read_tokens(Path("full.dac"))
    assert (tokens.codes.shape, tokens.origin.sampling_rate) == ((1, 9, 40), 44_100)
    assert tokens.origin.loudness > -70


def test_it_says_when_the_model_predicts_nothing(gir, wav):
    shutil.copytree(bundled("models")["pocket"], "timid")
    config = json.loads(Path("timid/config.json").read_text())
    config["waveform_defaults"]["3"]["num_codebooks"] = 3
    Path("timid/config.json").write_text(json.dumps(config))
    assert "does not beat the plain decode" in gir("restore", wav, "-o", "a.wav", "--model", "timid", "--keep", 3).err
    gir("restore", wav, "-o", "b.wav", "--keep", 3, "--codebooks", 3)
    assert Path("a.wav").read_bytes() == Path("b.wav").read_bytes()


def test_bad_input_gets_a_clear_error_and_leaves_nothing(gir, wav, dac_model, pocket):
    Path("empty.wav").touch()
    Path("text.wav").write_text("not audio at all")
    soundfile.write("none.wav", np.zeros(0), 16_000)
    soundfile.write("nan.wav", np.full(100, np.nan), 16_000, "FLOAT")
    np.save("range.npy", np.full((1, 20), 1024))
    np.save("many.npy", np.ones((12, 20), int))
    gir("encode", wav, "-o", "pocket.gir", "--keep", 1)
    dac_print = json.loads((dac_model / "config.json").read_text())["codec_fingerprint"]
    Path("loop.wav").symlink_to("loop.wav")
    before = listing()
    for arguments, messages in [
        (["missing.wav"], ["missing.wav is missing"]),
        (["empty.wav"], ["empty"]),
        (["text.wav"], ["not audio"]),
        (["none.wav"], ["no samples"]),
        (["nan.wav"], ["NaN"]),
        (["range.npy"], ["--model"]),
        (["range.npy", "--model", "pocket"], ["Code 1024 at [0, 0, 0]", "--layout"]),
        (["many.npy", "--model", "pocket"], ["Too many codebooks"]),
        ([wav, "--codebooks", 10], ["choose 1 to 9"]),
        ([wav, "--keep", 10], ["--keep is 10", "1 to 9"]),
        (["pocket.gir", "--keep", 2], ["more than the 1"]),
        (["pocket.gir", "--model", dac_model], ["Wrong codec", dac_print, pocket.codec.codebooks.fingerprint]),
        ([wav, "--codec", dac_model / "codec"], ["Wrong codec", dac_print]),
        ([wav, "--prompt", "missing.wav"], ["missing.wav is missing"]),
        ([wav, "--prompt", "text.wav"], ["prompt text.wav is not audio"]),
        (["loop.wav"], ["loop.wav is missing"]),
        (["loop.wav/x.npy"], ["x.npy is missing"]),
        ([wav, "--model", "pocketful"], ["bundled name (mimi, pocket)"]),
        ([wav, "--device", "cuda:77"], ["--device cpu"]),
    ]:
        error = gir("restore", *arguments, "-o", "out.wav", code=1).err
        assert all(message in error for message in messages), error
        assert listing() == before
    assert ".flac" in gir("restore", wav, "-o", "out.xyz", code=1).err
    assert "at least 1" in gir("restore", wav, "-o", "out.wav", "--keep", 0, code=2).err
    assert "2**64" in gir("restore", wav, "-o", "out.wav", "--seed", 2**64, code=2).err
    for output in ("loop.wav/out.wav", "loop.wav/out"):
        assert "loop.wav" in gir("restore", "." if output.endswith("out") else wav, "-o", output, code=1).err


def test_an_existing_output_is_kept_unless_asked(gir, wav):
    for command, output in (("restore", Path("out.wav")), ("encode", Path("out.gir"))):
        output.write_text("mine")
        assert "--overwrite" in gir(command, wav, "-o", output, code=1).err
        assert output.read_text() == "mine"
        gir(command, wav, "-o", output, "--overwrite")
        assert output.stat().st_size > 100


def test_a_folder_is_mirrored_past_bad_files_and_resumed(gir, wav, speech):
    Path("in/deep").mkdir(parents=True)
    soundfile.write("in/a.flac", speech[:9000], 16_000)
    soundfile.write("in/a.ogg", speech[:5000], 16_000)
    soundfile.write("in/long.wav", speech, 16_000)
    gir("encode", wav, "-o", "in/deep/b.gir", "--keep", 1)
    Path("in/deep/bad.mp3").write_text("no")
    error = gir("restore", "in", "-o", "in/out", code=1).err
    assert "failed: in/deep/bad.mp3" in error
    made = sorted(Path("in/out").rglob("[!.]*.*"))
    assert [str(path.relative_to("in/out")) for path in made] == ["a.flac.wav", "a.ogg.wav", "deep/b.wav", "long.wav"]
    gir("restore", "in/deep/b.gir", "-o", "alone.wav")
    np.testing.assert_allclose(soundfile.read("in/out/deep/b.wav")[0], soundfile.read("alone.wav")[0], atol=1e-4)
    Path("in/deep/bad.mp3").unlink()
    made[0].unlink()
    assert "1 written, 3 there already, 0 failed" in gir("restore", "in", "-o", "in/out").err


@pytest.mark.parametrize("suffix", ["wav", "gir", "npz", "pt", "safetensors", "json"])
def test_any_whole_file_through_standard_input(gir, wav, monkeypatch, suffix):
    if suffix != "wav":
        gir("encode", wav, "-o", f"in.{suffix}", "--keep", 1)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(Path(f"in.{suffix}").read_bytes())))
    gir("restore", "-", "-o", "piped.wav")
    gir("restore", wav, "-o", "direct.wav")
    assert Path("piped.wav").read_bytes() == Path("direct.wav").read_bytes()


def test_a_live_pipe_sounds_before_its_input_ends(pocket, speech):
    codes = pocket.encode(speech[20_000:32_000], sampling_rate=16_000, keep=2)
    command = [sys.executable, "-m", "gir_hf", "restore", "-", "-o", "-", "--model", "pocket"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        process.stdin.write("".join(f"{frame}\r\n" for frame in codes[0].T.tolist()).encode())
        process.stdin.flush()
        early = os.read(process.stdout.fileno(), 1000)  # would wait for ever if the sound waited for the end
        sound = soundfile.read(io.BytesIO(early + process.communicate()[0]))[0]
    stream = pocket.stream()
    np.testing.assert_allclose(sound, torch.cat([stream.push(codes), stream.flush()], dim=1)[0], atol=1e-4)
    assert process.returncode == 0


def test_a_bad_live_line_is_named_and_leaves_no_file(gir, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(b"1 2\n" * 60 + b"3 1024\n")))
    assert "Line 61" in gir("restore", "-", "-o", "out.wav", "--model", "pocket", code=1).err
    assert listing() == []


def test_a_prompt_serves_files_folders_and_pipes_as_it_serves_python(gir, pocket, speech, monkeypatch):
    Path("in").mkdir()
    for name in ("in/a.wav", "in/b.wav"):
        soundfile.write(name, speech[20_000:28_000], 16_000)
    soundfile.write("voice.wav", speech[40_000:72_000], 16_000)
    source = soundfile.read("in/a.wav")[0]
    expected = pocket.resynthesize(source, sampling_rate=16_000, prompt="voice.wav")[0]
    assert (expected - pocket.resynthesize(source, sampling_rate=16_000)[0]).abs().max() > 0.003
    gir("encode", "voice.wav", "-o", "voice.gir", "--keep", 9)
    assert "prompt's voice" in gir("restore", "in/a.wav", "-o", "file.wav", "--prompt", "voice.wav").err
    gir("restore", "in", "-o", "out", "--prompt", "voice.gir")
    pipe_in(monkeypatch, Path("in/a.wav").read_bytes())
    gir("restore", "-", "-o", "piped.wav", "--prompt", "voice.wav")
    for name in ("file.wav", "out/b.wav", "piped.wav"):
        np.testing.assert_allclose(soundfile.read(name)[0], expected, atol=2e-4)

    codes = pocket.encode(source, sampling_rate=16_000, keep=1)
    pipe_in(monkeypatch, "".join(f"{code}\n" for code in codes.ravel().tolist()).encode())
    gir("restore", "-", "-o", "live.wav", "--model", "pocket", "--prompt", "voice.wav")
    stream = pocket.stream(prompt="voice.wav")
    live = torch.cat([stream.push(codes), stream.flush()], dim=1)[0]
    np.testing.assert_allclose(soundfile.read("live.wav")[0], live, atol=2e-4)

    soundfile.write("silence.wav", np.zeros(48_000), 16_000)
    assert gir("restore", "in", "-o", "none", "--prompt", "silence.wav", code=1).err.count("silent") == 1
    assert not Path("none").exists()


def test_a_token_file_may_hold_more_codebooks_than_the_model_predicts(gir):
    import tiny

    from gir_hf import Codec, Resynthesizer

    codec = Codec.wrap(tiny.mimi())
    Resynthesizer(tiny.lively("gir-plus", codec.codebooks.first(8)), codec).save_pretrained("model")
    codes = tiny.codes(1, 12, 15, size=2048)
    np.save("all.npy", codes.numpy())
    assert "12 codebooks as given" in gir("restore", "all.npy", "-o", "out.wav", "--model", "model").err
    np.testing.assert_allclose(soundfile.read("out.wav")[0], codec.decode(codes)[0].clamp(-1, 1), atol=1e-4)
    gir("restore", "all.npy", "-o", "same.npy", "--model", "model")
    assert np.array_equal(np.load("same.npy"), codes)


def test_an_output_never_replaces_an_input(gir, speech):
    Path("m/rock/rock").mkdir(parents=True)
    for number, name in enumerate(("m/a.wav", "m/rock/a.wav", "m/rock/rock/a.wav"), 1):
        soundfile.write(name, speech[: 3000 * number], 16_000)
    Path("link.wav").symlink_to("m/a.wav")
    before = {path: path.read_bytes() for path in Path().rglob("*.*")}
    for arguments in (
        ["m", "-o", "m/rock"],
        ["m/rock", "-o", "m"],
        ["m/a.wav", "-o", "m/rock/../a.wav"],
        ["link.wav", "-o", "m/a.wav"],
        ["m/rock/a.wav", "-o", "m/a.wav", "--prompt", "m/a.wav"],
    ):
        assert "never replaces" in gir("restore", *arguments, "--overwrite", code=1).err
    assert "passed over 2 (in the output folder)" in gir("restore", "m", "-o", "m/rock", code=1).err
    assert {path: path.read_bytes() for path in Path().rglob("*.*")} == before


def test_our_own_results_among_the_inputs_may_be_replaced(gir, speech):
    Path("in").mkdir()
    soundfile.write("in/a.wav", speech[:3000], 16_000)
    gir("restore", "in", "-o", "in/out")
    said = gir("restore", "in", "-o", "in/out", "--overwrite").err
    assert "1 written" in said
    assert "passed over" not in said
    soundfile.write("in/out/a.wav", speech[:4000], 16_000)  # now it is the user's
    assert "never replaces" in gir("restore", "in", "-o", "in/out", "--overwrite", code=1).err


def test_a_folder_is_locked_cleared_and_accounted_for(gir):
    Path("in").mkdir()
    Path("in/memo.m4a").write_bytes(recordings.encode(recordings.melody(0.3), "ipod", "aac"))
    Path("in/cut.wav").write_bytes(recordings.saved(recordings.melody(0.3), "WAV")[:9000])
    Path("in/notes.txt").touch()
    with locked(Path("out")):
        assert "Another job" in gir("restore", "in", "-o", "out", code=1).err
        Path("out/.partial-0badc0de.wav").touch()
    said = gir("restore", "in", "-o", "out").err
    assert "in/notes.txt" in said
    assert "warning: in/cut.wav is cut off" in said
    assert sorted(path.name for path in Path("out").iterdir() if ".gir-made" not in path.name) == [
        "cut.wav",
        "memo.wav",
    ]


def test_restoring_audio_says_that_it_was_compressed_and_keeps_its_level(gir, pocket):
    music, rate = soundfile.read(BUNDLED / "samples" / "music.flac", frames=48_000)
    soundfile.write("in.wav", music / 30, rate)
    said = gir("restore", "in.wav", "-o", "out.wav").err
    assert "codec pocket to 1 of its 9 codebooks (0.83 kbit/s)" in said
    level = pyloudnorm.Meter(rate).integrated_loudness
    assert level(soundfile.read("out.wav")[0]) == pytest.approx(level(music / 30), abs=0.2)


@pytest.fixture
def codes(pocket, speech):
    return pocket.encode(speech[20_000:60_000], sampling_rate=16_000, keep=4)[0].numpy()


def assert_plays(path, expected):
    np.testing.assert_allclose(soundfile.read(path, always_2d=True)[0].T, expected, atol=2e-4)


@pytest.mark.parametrize("extra", [1, 30])
def test_frames_that_were_appended_to_a_file_of_ours_are_played(gir, speech, extra):
    soundfile.write("in.wav", speech[20_000 : 20_000 + 40 * 192], 16_000)
    gir("encode", "in.wav", "-o", "a.pt", "--keep", 1)
    content = torch.load("a.pt")
    torch.save(content | {"codes": torch.cat([content["codes"], content["codes"][..., :extra]], dim=2)}, "a.pt")
    gir("restore", "a.pt", "-o", "out.wav")
    assert soundfile.info("out.wav").frames == (40 + extra) * 192


def test_text_is_read_as_a_file_in_a_folder_and_in_a_pipe(gir, pocket, codes, monkeypatch):
    codes = codes[:2, :50]
    Path("in").mkdir()
    Path("in/metadata.csv").write_text("file_name,text\na.wav,12 monkeys\n")
    np.savetxt("in/a.csv", codes.T, delimiter=";", newline="\r", header="\rfirst;second", comments="")
    assert "text that is not codes" in gir("restore", "in", "-o", "out", "--model", "pocket").err
    assert_plays("out/a.wav", pocket.decode(codes))
    pipe_in(monkeypatch, Path("in/a.csv").read_bytes())
    gir("restore", "-", "-o", "live.wav", "--model", "pocket")
    stream = pocket.stream()
    assert_plays("live.wav", torch.cat([stream.push(codes), stream.flush()], dim=1))


def test_a_codebook_on_each_line_is_refused_before_it_is_cut_and_the_remedy_works(gir, pocket, codes, monkeypatch):
    np.savetxt("rows.txt", codes, fmt="%d")
    for source in ("-", "rows.txt"):
        command = ["restore", source, "-o", "out.wav", "--model", "pocket", "--keep", 1, "--overwrite"]
        pipe_in(monkeypatch, Path("rows.txt").read_bytes())
        assert "--axes" in gir(*command, code=1).err
        pipe_in(monkeypatch, Path("rows.txt").read_bytes())
        gir(*command, "--axes", "kt")
        assert_plays("out.wav", pocket.decode(codes[:1]))


def test_a_batch_is_never_played_as_channels_unasked(gir, pocket, codes):
    batch = np.stack([codes[:2, :30], codes[:2, 30:60]])
    np.save("two.npy", batch)
    said = gir("restore", "two.npy", "-o", "a.wav", "--model", "pocket", code=1).err
    assert "--item to one of 0 to 1" in said
    assert "--axes to ckt" in said
    gir("restore", "two.npy", "-o", "a.wav", "--model", "pocket", "--item", 1)
    assert_plays("a.wav", pocket.decode(batch[1]))
    gir("restore", "two.npy", "-o", "b.wav", "--model", "pocket", "--axes", "ckt")
    assert_plays("b.wav", pocket.decode(batch))
    said = gir("restore", "b.wav", "-o", "c.wav", "--prompt", "two.npy", code=1).err
    assert "Save one clip's codes alone" in said
    assert "--item" not in said


def test_an_interleaved_sequence_is_read_with_a_layout_in_words(gir, pocket, codes, monkeypatch):
    ids = (codes[:, :40].T + 1024 * np.arange(4)).ravel()[:-2]
    np.save("flat.npy", ids)
    options = ["--model", "pocket", "--layout", "interleaved=4,codebook_stride=1024"]
    gir("restore", "flat.npy", "-o", "a.wav", *options)
    assert_plays("a.wav", pocket.decode(codes[:, :39]))
    pipe_in(monkeypatch, "\n".join(map(str, ids)).encode())
    gir("restore", "-", "-o", "live.wav", *options)
    stream = pocket.stream()
    assert_plays("live.wav", torch.cat([stream.push(codes[:, :39]), stream.flush()], dim=1))


def test_codes_that_fit_no_better_than_chance_get_a_warning(gir, pocket, codes, monkeypatch):
    foreign = np.random.default_rng(0).permutation(1024)[codes]
    silence = np.zeros_like(codes)
    cases = [(codes, False), (codes[:1], False), (silence, False), (foreign, True), (foreign[:1], True)]
    for saved, warns in [*cases, (codes.T.ravel()[:300], True)]:
        np.save("x.npy", saved)
        said = gir("restore", "x.npy", "-o", "x.npz", "--model", "pocket", "--overwrite").err
        assert ("no better than chance" in said) == warns
    pipe_in(monkeypatch, "\n".join(map(str, foreign.T.tolist())).encode())
    assert "--layout" in gir("restore", "-", "-o", "x.wav", "--model", "pocket").err


def test_a_prompt_in_the_forms_that_people_hold(gir, pocket, speech):
    voice = speech[20_000:52_000]
    expected = pocket.prepare_prompt((voice, 16_000)).codes
    soundfile.write("voice.wav", voice, 16_000, "FLOAT")
    np.savez("preset.npz", semantic_prompt=np.arange(50), coarse_prompt=expected[0, :2], fine_prompt=expected[0])
    decoder = SimpleNamespace(get_all_samples=lambda: SimpleNamespace(data=voice[None], sample_rate=16_000))
    cell = {"bytes": Path("voice.wav").read_bytes(), "path": None}
    for prompt in ("preset.npz", decoder, cell, {"audio": voice[None], "sampling_rate": 16_000}):
        assert torch.equal(pocket.prepare_prompt(prompt).codes, expected)


def test_the_pipeline_takes_a_data_sets_cell_and_its_own_output(wav, pocket):
    from gir_hf.pipeline import CodecResynthesisPipeline

    restore = CodecResynthesisPipeline(pocket.model, device="cpu")
    first = restore({"bytes": wav.read_bytes(), "path": "elsewhere.wav"})
    assert np.array_equal(first["audio"], restore(str(wav))["audio"])
    again = pocket.resynthesize(first["audio"], sampling_rate=first["sampling_rate"])
    assert np.array_equal(restore(first)["audio"], again)


@pytest.mark.parametrize("peak", [-45, -60])
def test_a_quiet_prompt_is_used_and_quiet_noise_is_not(gir, pocket, speech, peak):
    voice = speech[20_000:68_000] / np.abs(speech[20_000:68_000]).max()
    soundfile.write("quiet.wav", voice * 10 ** (peak / 20), 16_000)
    heard = pocket.codec.decode(pocket.prepare_prompt("quiet.wav").codes)[0].numpy()
    assert np.corrcoef(heard, voice)[0, 1] > 0.9
    soundfile.write("hiss.wav", np.random.default_rng(0).normal(0, 10 ** (peak / 20 - 1), 48_000), 16_000)
    assert "silent" in gir("restore", "quiet.wav", "-o", "x.wav", "--prompt", "hiss.wav", code=1).err


def test_the_help_gives_the_true_limits_of_a_prompt_and_the_true_default_of_encode(gir, wav):
    from gir_hf.inference.prompts import LONGEST_SECONDS, SHORTEST_SECONDS

    assert f"{SHORTEST_SECONDS:.0f} to {LONGEST_SECONDS:.0f} s" in " ".join(gir("restore", "--help").out.split())
    assert "all of any other codec's" in " ".join(gir("encode", "--help").out.split())
    assert "9 codebooks" in gir("encode", wav, "-o", "a.gir").out


def test_an_output_never_replaces_the_model(gir, wav):
    shutil.copytree(bundled("models")["pocket"], "mine")
    for command in ("restore", "encode"):
        said = gir(command, wav, "--model", "mine", "-o", "mine/model.safetensors", "--overwrite", code=1).err
        assert "never replaces" in said


def test_joined_wav_files_and_a_prompt_with_an_inverted_channel(gir, pocket, speech):
    Path("joined.wav").write_bytes(b"".join(recordings.saved(speech[n : n + 3000], "WAV", rate=16_000) for n in (0, 9)))
    voice = speech[20_000:52_000]
    soundfile.write("voice.wav", np.stack([voice, -voice], axis=1), 16_000, "FLOAT")
    gir("restore", "joined.wav", "-o", "out.wav", "--prompt", "voice.wav")
    assert soundfile.info("out.wav").frames == 6000
    assert torch.equal(pocket.prepare_prompt("voice.wav").codes, pocket.prepare_prompt((voice, 16_000)).codes)


def test_joined_messages_each_keep_their_length_and_loudness(gir, speech):
    for name, gain, length in (("a", 1, 9001), ("b", 0.1, 7003)):
        soundfile.write(f"{name}.wav", gain * speech[20_000 : 20_000 + length], 16_000)
        gir("encode", f"{name}.wav", "-o", f"{name}.gir", "--keep", 1)
        gir("restore", f"{name}.gir", "-o", f"{name}.flac")
    Path("both.gir").write_bytes(Path("a.gir").read_bytes() + Path("b.gir").read_bytes())
    gir("restore", "both.gir", "-o", "both.flac")
    assert_plays("both.flac", np.hstack([soundfile.read(f"{name}.flac")[0] for name in "ab"])[None])


def test_live_lines_may_differ_in_their_codebooks(gir, pocket, monkeypatch):
    pipe_in(monkeypatch, b"17 903\n44\n")
    gir("restore", "-", "-o", "out.wav", "--model", "pocket")
    stream = pocket.stream()
    assert_plays("out.wav", torch.cat([stream.push([[17], [903]]), stream.push([[44]]), stream.flush()], dim=1))
    pipe_in(monkeypatch, b"17 903\n[[44], [45]]\n")
    assert "Line 2" in gir("restore", "-", "-o", "other.wav", "--model", "pocket", code=1).err


def test_the_pipeline_takes_a_data_sets_column(wav, pocket):
    import datasets

    from gir_hf.pipeline import CodecResynthesisPipeline

    restore = CodecResynthesisPipeline(pocket.model, device="cpu")
    rows = datasets.Dataset.from_dict({"audio": [str(wav)] * 2})
    expected = restore(str(wav))["audio"]
    for column in (rows["audio"], rows.to_iterable_dataset()["audio"]):
        assert [np.array_equal(result["audio"], expected) for result in restore(column)] == [True, True]


def test_a_checkpoint_without_its_weights_names_their_file(gir, wav):
    shutil.copytree(bundled("models")["pocket"], "mine", ignore=shutil.ignore_patterns("*.safetensors"))
    assert "no model.safetensors" in gir("restore", wav, "-o", "out.wav", "--model", "mine", code=1).err
