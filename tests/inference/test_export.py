"""Exported graphs against PyTorch, at sizes that they were not traced with."""

import numpy as np
import onnxruntime
import pytest
import tiny
import torch
from tiny_codecs import skip_without

from gir_hf import Codec, Resynthesizer
from gir_hf.inference.export.graph import RestorationGraph
from gir_hf.inference.export.writing import export_onnx
from gir_hf.inference.request import Request


@pytest.mark.parametrize("margin", [0, 4])
def test_the_graphs_windows_are_the_models(margin):
    codec = Codec.from_pretrained("pocket")
    model = tiny.lively("gir-plus", codec.codebooks.first(3), window_margin=margin)
    restoration = Resynthesizer(model, codec, device="cpu").prepare(1, Request(3, "soft"))
    graph = RestorationGraph(restoration, with_decoder=False)
    for frames in (1, 16, 17, 23, 24, 25, 40, 41, 48, 49, 70):
        codes = tiny.codes(count=1, frames=frames, size=1024)
        expected = restoration.latent(codes)
        with torch.no_grad():
            torch.testing.assert_close(graph(codes)[0], expected, atol=1e-4 * expected.abs().max(), rtol=0)


def test_mistakes_are_refused_before_tracing(gir, tmp_path):
    (tmp_path / "taken.onnx").write_text("mine")
    assert "--overwrite" in gir("export", "pocket", "-o", "taken.onnx", code=1).err
    assert "Choose 1 to 9" in gir("export", "pocket", "-o", "new.onnx", "--keep", 10, code=1).err
    assert [path.name for path in tmp_path.iterdir()] == ["taken.onnx"]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["pocket", pytest.param("mimi", marks=pytest.mark.downloads)])
def test_a_bundled_model_matches_pytorch_at_other_sizes(name, gir, speech, tmp_path):
    if name == "mimi":
        skip_without("kyutai/mimi")
    gir("export", name, "--keep", 1, "--decoder", "-o", "model.onnx")
    assert b"gir_hf/" not in (tmp_path / "model.onnx").read_bytes()  # no path of this machine
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession("model.onnx", options)
    restorer = Resynthesizer.from_pretrained(name, device="cpu", dtype="fp32")
    assert session.get_modelmeta().custom_metadata_map["sampling_rate"] == str(restorer.sampling_rate)
    assert session.get_inputs()[0].shape == ["batch", 1, "frames"]
    real_codes = restorer.encode(speech[16_000:64_000], sampling_rate=16_000, keep=1).flatten().numpy()
    for batch_size, frames in [(1, 1), (3, 7), (1, 131)]:  # 131 frames are beyond the reach of Mimi's attention
        codes = np.resize(real_codes, (batch_size, 1, frames)).astype(np.int64)
        outputs = session.run(["latent", "audio"], {"codes": codes})
        expected = [restorer.prepare(1, Request()).latent(torch.from_numpy(codes)), restorer.decode(codes)]
        for output, exact in zip(outputs, expected, strict=True):
            print(f"{name} {output.shape}: {np.abs(output - exact.numpy()).max() / exact.abs().max():.1e} of the peak")
            torch.testing.assert_close(torch.from_numpy(output), exact, atol=1e-3 * exact.abs().max(), rtol=0)


@pytest.mark.slow
def test_a_voice_network_is_exported_with_its_model(tmp_path):
    codec = Codec.from_pretrained("pocket")
    model = tiny.model("gir-plus", codec.codebooks.first(3), num_hidden_layers=1)
    codes = tiny.codes(batch=1, count=9, frames=300, size=1024)
    model.add_voice(codec.codebooks.latent(codes[:, :2])[0].T, codec.codebooks.latent(codes)[0].T)
    restoration = Resynthesizer(model, codec, device="cpu").prepare(1, Request(2, "soft"))
    without_voice = restoration.latent(codes[:, :1])
    for parameter in model.voice.parameters():
        parameter.data += 0.02 * torch.randn_like(parameter)
    assert (restoration.latent(codes[:, :1]) - without_voice).abs().max() > 0.01 * without_voice.abs().max()
    assert export_onnx(restoration, tmp_path / "voice.onnx") < 1e-3
