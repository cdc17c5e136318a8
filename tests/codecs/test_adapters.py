"""Codecs from outside the package, and live models as people hold them."""

import copy
import json
import sys

import pytest
import tiny
import torch
from transformers import MimiModel

import gir_hf
from gir_hf import Codec, GIRError, Resynthesizer
from gir_hf.codecs import loading
from gir_hf.codecs.dac import DacCodec

PACKAGE = '''
"""A codec that knows nothing of gir_hf's insides: a linear map of each frame, and two codebooks."""

import torch
from transformers import PreTrainedConfig, PreTrainedModel

from gir_hf import Codebooks, Codec


class FrameConfig(PreTrainedConfig):
    model_type = "frames"


class FrameModel(PreTrainedModel):
    config: FrameConfig

    def __init__(self, config):
        super().__init__(config)
        self.analyse = torch.nn.Linear(160, 8)
        self.synthesise = torch.nn.Linear(8, 160)
        self.table = torch.nn.Embedding(2 * 32, 8)
        self.post_init()


class FrameCodec(Codec):
    network_class = FrameModel

    def __init__(self, network):
        same = torch.eye(8).expand(2, 8, 8)
        vectors = network.table.weight.view(2, 32, 8)
        codebooks = Codebooks(vectors, in_weight=same, out_weight=same, distance="euclidean")
        super().__init__(network, codebooks, sampling_rate=16_000, hop=160, context=(0, 0))

    def encode_frames(self, waveform, count):
        return self.codebooks.quantize(self.network.analyse(waveform.unflatten(1, (-1, 160))).mT, stop=count)

    def decode_latent(self, latent):
        return self.network.synthesise(latent.mT).flatten(1)
'''


class QuietDac(DacCodec):
    def decode_latent(self, latent):
        return super().decode_latent(latent) / 2


@pytest.fixture(autouse=True)
def own_table(monkeypatch):
    monkeypatch.setattr(loading, "ADAPTERS", dict(loading.ADAPTERS))


def install(folder, entry_point):
    """What pip leaves behind for a package with one entry point."""
    record = folder / f"{entry_point.split(':')[0]}-1.0.dist-info"
    record.mkdir(parents=True)
    (record / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {record.name.split('-')[0]}\nVersion: 1.0\n")
    (record / "entry_points.txt").write_text(f"[gir_hf.codecs]\nmine = {entry_point}\n")


def test_a_codec_from_another_package_tokenises_trains_saves_and_reloads(gir, audio_folder, tmp_path, monkeypatch):
    install(tmp_path / "site", "frame_codec:FrameCodec")
    install(tmp_path / "site", "broken_package:Codec")
    (tmp_path / "site" / "frame_codec.py").write_text(PACKAGE)
    monkeypatch.syspath_prepend(tmp_path / "site")
    monkeypatch.delitem(sys.modules, "frame_codec", raising=False)
    from frame_codec import FrameCodec, FrameConfig, FrameModel

    FrameModel(FrameConfig()).save_pretrained("codec")
    gir("tokenize", audio_folder / "speaker0", "-o", "corpus", "--codec", "./codec")
    schedule = ["--size", "tiny", "--max-steps", 2, "--batch-size", 2, "--crop-frames", 8, "--validation-batches", 1]
    gir("train", "--data", "corpus", "-o", "run", *schedule, "--calibration-clips", 0)
    trained = Resynthesizer.from_pretrained("./run")
    trained.save_pretrained("saved")
    assert json.loads((tmp_path / "saved" / "config.json").read_text())["codec_adapter"] == "FrameCodec"

    del loading.ADAPTERS["frames"]  # as in a new process
    loaded = Resynthesizer.from_pretrained("./saved")
    assert type(loaded.codec) is FrameCodec
    codes = tiny.codes(count=1, size=32)
    assert torch.equal(loaded.decode(codes), trained.decode(codes))
    with pytest.raises(GIRError, match="broken_package:Codec failed"):
        Codec.from_pretrained("./codec", adapter="Absent")


@pytest.mark.parametrize("codec_is_copied", [True, False])
def test_a_subclass_comes_back_as_itself_or_not_at_all(codec_is_copied, tmp_path, monkeypatch):
    codec = QuietDac.wrap(tiny.dac())
    if not codec_is_copied:  # named by the checkpoint, as one on the Hub is, and knowing nothing of the adapter
        monkeypatch.chdir(tmp_path)
        tiny.dac().save_pretrained("stock")
        codec.name = "stock"
    Resynthesizer(tiny.model("gir", codec.codebooks.first(2)), codec).save_pretrained(tmp_path / "saved")
    with pytest.raises(GIRError, match=r"register_codec\(QuietDac\)"):
        Resynthesizer.from_pretrained(tmp_path / "saved")
    assert gir_hf.register_codec(QuietDac) is QuietDac
    assert type(Resynthesizer.from_pretrained(tmp_path / "saved").codec) is QuietDac
    assert type(Codec.wrap(tiny.dac())) is DacCodec


def test_only_adapters_with_a_name_of_their_own_register():
    with pytest.raises(GIRError, match="no adapter"):
        gir_hf.register_codec(MimiModel)
    with pytest.raises(GIRError, match="is taken"):
        gir_hf.register_codec(type("MimiCodec", (DacCodec,), {}))
    with pytest.raises(GIRError, match="Wrong codec"):
        QuietDac.wrap(tiny.mimi())


@pytest.mark.parametrize("build", [tiny.mimi, tiny.dac, tiny.encodec])
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float32])
def test_a_live_codec_is_accepted_in_any_precision_and_left_alone(build, dtype):
    exact = Codec.wrap(build())
    model = tiny.lively("gir", exact.codebooks.first(3))
    live = build().to(dtype).train()
    before = copy.deepcopy(live.state_dict())
    gir = Resynthesizer(model, live, device="cpu")
    assert gir.codec.codebooks.fingerprint == exact.codebooks.fingerprint
    codes = tiny.codes(count=3, frames=10, size=1024)
    expected = exact.decode(codes)
    assert (gir.decode(codes) - expected).norm() < 0.1 * expected.norm()
    assert all(module.training for module in live.modules())
    assert all(parameter.requires_grad for parameter in live.parameters())
    torch.testing.assert_close(live.state_dict(), before, atol=0, rtol=0)


@pytest.mark.parametrize("num_quantizers", [2, 6])
def test_a_mimi_with_fewer_quantisers_is_the_same_codec(num_quantizers, tmp_path):
    tiny.mimi().save_pretrained(tmp_path / "whole")
    whole = Codec.from_pretrained(tmp_path / "whole")
    model = tiny.lively("gir", whole.codebooks.first(4))
    gir = Resynthesizer(model, MimiModel.from_pretrained(tmp_path / "whole", num_quantizers=num_quantizers))
    gir.save_pretrained(tmp_path / "saved")
    codes = tiny.codes(count=1, size=2048)
    expected = Resynthesizer(model, whole).decode(codes)
    assert torch.equal(gir.decode(codes), expected)
    assert torch.equal(Resynthesizer.from_pretrained(tmp_path / "saved").decode(codes), expected)


def test_codebooks_that_moved_more_than_rounding_are_another_codec():
    exact = Codec.wrap(tiny.dac())
    tuned = tiny.dac()
    vectors = tuned.quantizer.quantizers[2].codebook.weight.data
    vectors += 0.02 * torch.randn_like(vectors)
    with pytest.raises(GIRError, match="Wrong codec"):
        Resynthesizer(tiny.model("gir", exact.codebooks), tuned)


@pytest.mark.parametrize("build", [tiny.mimi, tiny.dac, tiny.encodec])
def test_neither_autocast_nor_a_cast_changes_what_a_codec_gives(build):
    codec = Codec.wrap(build())
    waveform = 0.3 * torch.randn(1, 10 * codec.hop, generator=torch.Generator().manual_seed(0))
    codes = codec.encode(waveform)
    sound = codec.decode(codes)
    torch.nn.Sequential(codec).half()
    with torch.autocast("cpu", torch.bfloat16):
        assert torch.equal(codec.encode(waveform), codes)
        assert torch.equal(codec.decode(codes), sound)


@pytest.mark.parametrize("build", [tiny.mimi, tiny.dac, tiny.encodec])
def test_dtype_changes_only_the_decoders_arithmetic(build, tmp_path):
    build().save_pretrained(tmp_path)
    exact = Codec.from_pretrained(tmp_path)
    waveform = 0.3 * torch.randn(1, 10 * exact.hop, generator=torch.Generator().manual_seed(0))
    codes = exact.encode(waveform)
    expected = exact.decode(codes)
    for options in ({"dtype": "bf16"}, {"dtype": "bfloat16"}, {"torch_dtype": torch.bfloat16}):
        codec = Codec.from_pretrained(tmp_path, **options)
        assert codec.codebooks.fingerprint == exact.codebooks.fingerprint
        assert torch.equal(codec.encode(waveform), codes)
        assert 0 < (codec.decode(codes) - expected).norm() < 0.1 * expected.norm()


def test_a_loading_mistake_is_named_for_what_it_is(tmp_path):
    with pytest.raises(GIRError, match=r"no keyword 'revison'.*'revision'"):
        Codec.from_pretrained("owner/name", revison="main")
    with pytest.raises(GIRError, match="cannot run in int8"):
        Codec.from_pretrained("pocket", dtype="int8")
    tiny.dac().save_pretrained(tmp_path)
    (tmp_path / "model.safetensors").write_bytes(b"cut")
    with pytest.raises(GIRError, match="is damaged"):
        Codec.from_pretrained(tmp_path)
