"""Exported graphs against PyTorch, at sizes that they were not traced with."""

import re
from pathlib import Path

import numpy as np
import onnxruntime
import psutil
import pytest
import soundfile
import tiny
import torch
from tiny_codecs import skip_without

from gir_hf import Codec, Resynthesizer
from gir_hf.inference.export.graph import ClipGraph, StreamGraph, voice_tensors
from gir_hf.inference.export.writing import export_onnx, run_file, stand_in_prompt
from gir_hf.inference.request import Request


@pytest.mark.parametrize("margin", [0, 4])
def test_the_graphs_windows_are_the_models(margin):
    codec = Codec.from_pretrained("pocket")
    model = tiny.lively("gir-plus", codec.codebooks.first(3), window_margin=margin)
    plan = Resynthesizer(model, codec, device="cpu").plan(Request(3, "soft"))
    graph = ClipGraph(plan, 1, with_decoder=False)
    for frames in (1, 16, 17, 23, 24, 25, 40, 41, 48, 49, 70):
        codes = tiny.codes(count=1, frames=frames, size=1024)
        expected = plan.latent(codes)
        with torch.no_grad():
            torch.testing.assert_close(graph(codes, [])[0], expected, atol=1e-4 * expected.abs().max(), rtol=0)


def close(actual, expected, share=1e-3):
    torch.testing.assert_close(torch.as_tensor(actual), expected, atol=share * expected.abs().max(), rtol=0)


def streamed(gir, codes, **options):
    stream = gir.stream(**options)
    return torch.cat([stream.push(codes), stream.flush()], dim=1)


def open_file(path):
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    return onnxruntime.InferenceSession(path, options)


@pytest.fixture(scope="module")
def small_mimi():
    codec = Codec.wrap(tiny.mimi())
    return Resynthesizer(tiny.with_refiner(codec.codebooks, tiny.codes(1, 9, 300, size=2048)), codec, device="cpu")


@pytest.mark.parametrize(("keep", "look_ahead"), [(1, None), (1, 0.32), (2, 0.24), (1, 0), (3, None)])
@torch.no_grad()
def test_the_streaming_graphs_steps_are_a_streams(small_mimi, keep, look_ahead):
    prompt = tiny.codes(1, 8, 40, size=2048, seed=1)
    grid = small_mimi.stream(keep=keep, look_ahead=look_ahead).grid
    traced_with = small_mimi.plan(Request(prompt=stand_in_prompt(small_mimi.codec)))
    graph = StreamGraph(traced_with, keep, grid, with_decoder=True)
    voice = voice_tensors(small_mimi.plan(Request(prompt=prompt)), keep)
    for frames in (1, 27, 28, 29):  # each way in which a stream can end within a step
        codes = tiny.codes(1, keep, frames, size=2048)
        padded = torch.nn.functional.pad(codes, (0, graph.delay + -frames % grid.step), value=-1)
        state = torch.zeros(graph.state_size)
        pieces = []
        for step in padded.split(grid.step, dim=2):
            _, audio, state = graph(step, state, voice)
            pieces.append(audio)
        expected = streamed(small_mimi, codes, look_ahead=look_ahead, prompt=prompt)
        close(torch.cat(pieces, dim=1)[:, graph.delay * 1920 :][:, : frames * 1920], expected, 1e-4)


def test_mistakes_are_refused_before_tracing(gir, tmp_path):
    (tmp_path / "taken.onnx").write_text("mine")
    assert "--overwrite" in gir("export", "pocket", "-o", "taken.onnx", code=1).err
    assert "Choose 1 to 9" in gir("export", "pocket", "-o", "new.onnx", "--keep", 10, code=1).err
    assert "Leave out --decoder" in gir("export", "pocket", "-o", "new.onnx", "--stream", "--decoder", code=1).err
    assert "--voice" in gir("export", "pocket", "-o", "new.onnx", "--prompt", "speech.wav", code=1).err
    assert "Lower --keep" in gir("export", "pocket", "-o", "new.onnx", "--voice", "--keep", 9, code=1).err
    assert [path.name for path in tmp_path.iterdir()] == ["taken.onnx"]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["pocket", pytest.param("mimi", marks=pytest.mark.downloads)])
def test_a_bundled_model_matches_pytorch_at_other_sizes(name, gir, speech, tmp_path):
    if name == "mimi":
        skip_without("kyutai/mimi")
    gir("export", name, "--keep", 1, "--decoder", "-o", "model.onnx")
    assert b"gir_hf/" not in (tmp_path / "model.onnx").read_bytes()  # no path of this machine
    session = open_file("model.onnx")
    restorer = Resynthesizer.from_pretrained(name, device="cpu", dtype="fp32")
    assert session.get_modelmeta().custom_metadata_map["sampling_rate"] == str(restorer.sampling_rate)
    assert session.get_inputs()[0].shape == ["batch", 1, "frames"]
    real_codes = restorer.encode(speech[16_000:64_000], sampling_rate=16_000, keep=1).flatten().numpy()
    for batch_size, frames in [(1, 1), (3, 7), (1, 131)]:  # 131 frames are beyond the reach of Mimi's attention
        codes = np.resize(real_codes, (batch_size, 1, frames)).astype(np.int64)
        outputs = session.run(["latent", "audio"], {"codes": codes})
        expected = [restorer.plan(Request()).latent(torch.from_numpy(codes)), restorer.decode(codes)]
        for output, exact in zip(outputs, expected, strict=True):
            print(f"{name} {output.shape}: {np.abs(output - exact.numpy()).max() / exact.abs().max():.1e} of the peak")
            torch.testing.assert_close(torch.from_numpy(output), exact, atol=1e-3 * exact.abs().max(), rtol=0)


@pytest.mark.slow
def test_a_graph_of_whole_clips_takes_any_voice_that_was_made_for_it(small_mimi, gir, speech):
    small_mimi.save_pretrained("model")
    soundfile.write("anna.wav", speech[16_000:64_000], 16_000)
    gir("export", "model", "--decoder", "--voice", "-o", "model.onnx")
    gir("export", "model", "--prompt", "anna.wav", "-o", "anna.npz")
    gir("export", "model", "--prompt", "anna.wav", "--keep", 2, "-o", "other.npz")
    session = open_file("model.onnx")
    for batch_size, frames in [(1, 1), (3, 40)]:
        codes = tiny.codes(batch_size, 1, frames, size=2048)
        close(
            run_file(session, codes.numpy(), dict(np.load("anna.npz")))[1], small_mimi.decode(codes, prompt="anna.wav")
        )
    with pytest.raises(ValueError, match="voice_"):
        run_file(session, codes.numpy(), dict(np.load("other.npz")))


@pytest.mark.slow
def test_a_stream_still_matches_pytorch_after_ten_minutes(small_mimi, tmp_path):
    grid = small_mimi.stream(keep=1, look_ahead=0.32).grid
    export_onnx(small_mimi.plan(Request()), 1, tmp_path / "live.onnx", with_decoder=True, grid=grid)
    codes = tiny.codes(1, 1, 7500, size=2048)
    close(
        run_file(open_file(tmp_path / "live.onnx"), codes.numpy(), {})[1], streamed(small_mimi, codes, look_ahead=0.32)
    )


@pytest.mark.slow
@pytest.mark.downloads
def test_the_manuals_stream_of_mimi_matches_pytorch_in_flat_memory(gir, speech):
    skip_without("kyutai/mimi")
    soundfile.write("speech.wav", speech, 16_000)
    page = (Path(__file__).parents[2] / "docs" / "export.md").read_text(encoding="utf-8")
    for line in re.findall("^gir (export mimi .*)", page, re.MULTILINE):
        print(gir(*line.split()).err)
    restorer = Resynthesizer.from_pretrained("mimi", device="cpu", dtype="fp32")
    codes = restorer.encode(speech[::-1].copy(), sampling_rate=16_000, keep=4).repeat(1, 1, 4)[..., :140]
    names = {"codes": codes.numpy(), "numpy": np, "onnxruntime": onnxruntime}
    exec(re.findall(r"```py\n(.*?)```", page, re.DOTALL)[0], names)
    expected = streamed(restorer, codes, prompt="speech.wav")
    close(names["audio"], expected)

    session, state, step = open_file("live.onnx"), names["state"], names["step"]
    state[:] = 0
    sizes = []
    for _ in range(7500 // step):
        (state,) = session.run(["next_state"], {"codes": names["codes"][..., :step], "state": state, **names["voice"]})
        sizes.append(psutil.Process().memory_info().rss / 1e6)
    error = np.abs(names["audio"] - expected.numpy()).max() / expected.abs().max()
    print(f"{error:.1e} of the peak; {sizes[len(sizes) // 10]:.0f} MB after one minute, {sizes[-1]:.0f} MB after ten")
    assert sizes[-1] < sizes[len(sizes) // 10] + 20
