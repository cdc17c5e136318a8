"""The model, as a user of transformers calls it."""

import json
import os
import subprocess
import sys

import huggingface_hub
import pytest
import tiny
import torch
import transformers

import gir_hf.pipeline  # noqa: F401
from gir_hf import Codec, GIRError, GIRForCodecResynthesis, Resynthesizer, load_model
from gir_hf.inference.request import Request


@pytest.fixture(scope="module")
def codes(pocket, speech):
    return pocket.encode(speech[48_000:60_000], sampling_rate=16_000)


@pytest.mark.parametrize("decoding", [None, "soft", "nearest", "sample"])
@pytest.mark.parametrize("kind", ["pocket", "refined", "paper"])
def test_generate_gives_what_token_output_gives(pocket, codes, kind, decoding):
    books = pocket.codec.codebooks
    model = {"pocket": lambda: pocket.model, "refined": lambda: tiny.with_refiner(books, codes)}.get(
        kind, lambda: tiny.lively("gir", books.first(4))
    )()
    gir = Resynthesizer(model, Codec.from_pretrained("pocket"), dtype="fp32")
    gir.codec.codebooks = model.codebooks  # a bundled model's are rounded
    for given, total in ((1, model.codebooks.count), (2, 3)):
        plan = gir.plan(Request(total, decoding, seed=1))
        expected = torch.cat(list(plan.tokens(codes[:, :given])), dim=2)
        assert torch.equal(model.generate(codes[:, :given], num_codebooks=total, decoding=decoding, seed=1), expected)


def test_generate_stands_for_the_default_sound_and_for_the_papers_model_that_is_the_papers_rule(pocket, codes):
    given, latent = codes[:, :1], pocket.codec.codebooks.latent
    heard = pocket.plan(Request()).latent(given)
    best, nearest = (pocket.model.generate(given, decoding=decoding) for decoding in (None, "nearest"))
    assert (latent(best) - heard).norm() < (latent(nearest) - heard).norm()

    paper = Resynthesizer(tiny.lively("gir", pocket.codec.codebooks.first(4)), pocket.codec)
    rows = paper.model.complete(given, decoding="nearest").codes
    assert torch.equal(paper.model.generate(given)[:, 1:], rows)
    assert torch.equal(next(paper.plan(Request(3)).tokens(given))[:, 1:], rows[:, :2])
    torch.testing.assert_close(paper.decode(given), pocket.codec.decode(paper.model.generate(given)))


def test_generate_pads_with_zeros(pocket, codes):
    mask = torch.arange(codes.shape[2]) < torch.tensor([[codes.shape[2]], [20]])
    together = pocket.model.generate(codes[:, :1].repeat(2, 1, 1), mask)
    assert not together[1, 1:, 20:].any()
    assert (together[1:, :, :20] == pocket.model.generate(codes[:, :1, :20])).float().mean() > 0.98


def test_sampling_follows_the_temperature():
    model, given = tiny.model("gir-plus", initializer_range=0.1), tiny.codes(1, 1, 1)
    logits = model.objective.logits(model.codebooks, 1, model(given).predictions[0, 0, 0])
    drawn = model.generate(given.expand(3000, 1, 1), num_codebooks=2, do_sample=True, temperature=0.3, seed=0)
    shares = torch.bincount(drawn[:, 1, 0], minlength=16) / 3000
    assert (shares - (logits / 0.3).softmax(-1)).abs().max() < 0.03 < (shares - logits.softmax(-1)).abs().max()
    for options, message in [
        ({"temperature": 0.7}, "do_sample=True"),
        ({"do_sample": True, "temperature": 0}, "above 0"),
        ({"do_sample": True, "decoding": "nearest"}, "disagree"),
        ({"do_sample": False, "decoding": "sample"}, "disagree"),
    ]:
        with pytest.raises(GIRError, match=message):
            model.generate(given, **options)


@pytest.mark.parametrize("recipe", ["gir", "gir-plus", "one-step-cosine"])
def test_forward_takes_coarse_codes_and_gives_the_stock_backbones_hidden_states(recipe):
    model, codes = tiny.lively(recipe), tiny.codes()
    whole, coarse = model(codes), model(audio_codes=codes[:, :2], output_hidden_states=True)
    assert coarse.loss is None
    assert whole.hidden_states is None
    torch.testing.assert_close(coarse.predictions[:, :2], whole.predictions[:, :2], atol=1e-4, rtol=1e-4)
    run = model._pass([20, 20], 20)
    is_iterative = isinstance(model, GIRForCodecResynthesis)
    embedded = (
        model._aggregate(model._embed(codes[:, :1]), run)[:, :, 0] if is_iterative else model.embeddings(codes[:, 0])
    )
    stock = model.deberta(inputs_embeds=embedded, output_hidden_states=True).hidden_states
    torch.testing.assert_close([state[:, 0] for state in coarse.hidden_states], list(stock), atol=1e-4, rtol=1e-4)
    torch.testing.assert_close(model(codes, return_dict=False), (whole.loss, whole.predictions))


def test_what_a_model_cannot_do_it_says(tmp_path):
    llama, codes = tiny.model("llama-ce"), tiny.codes()
    assert llama(codes, output_hidden_states=True).hidden_states[-1].shape == (2, 4, 20, 32)
    with pytest.raises(GIRError, match="call generate"):
        llama(codes[:, :1])
    with pytest.raises(GIRError, match="attention weights"):
        llama(codes, output_attentions=True)
    tiny.model().save_pretrained(tmp_path)
    GIRForCodecResynthesis.from_pretrained(tmp_path, attn_implementation="eager")
    for options, message in [
        ({"attn_implementation": "sdpa"}, "no attn_implementation='sdpa'"),
        ({"device_map": "nowhere"}, "could not load.*device_map"),
        ({"dtyep": "fp32"}, "nearest known one is 'dtype'"),
    ]:
        with pytest.raises(GIRError, match=message) as refusal:
            GIRForCodecResynthesis.from_pretrained(tmp_path, **options)
        assert "damaged" not in str(refusal.value)


def test_force_download_reaches_the_hub(tmp_path, monkeypatch):
    tiny.model().save_pretrained(tmp_path)
    asked = []
    monkeypatch.setattr(huggingface_hub, "snapshot_download", lambda name, **options: asked.append(options) or tmp_path)
    GIRForCodecResynthesis.from_pretrained("me/model", force_download=True)
    load_model("me/model", force_download=True)
    assert [options["force_download"] for options in asked] == [True, True]


def test_a_codec_that_has_moved_is_named_with_the_option_that_mends_it(pocket, gir, tmp_path):
    tiny.model("gir", pocket.codec.codebooks.first(2), codec=str(tmp_path / "gone")).save_pretrained("model")
    with pytest.raises(GIRError, match=r"model's codec.*gone.*codec="):
        Resynthesizer.from_pretrained("model")
    assert "--codec" in gir("export", "model", "-o", "model.onnx", code=1).err
    assert Resynthesizer.from_pretrained("model", codec="pocket").decode([[1, 2]]).shape == (1, 384)


def test_our_loaders_never_run_a_checkpoints_code(pocket, tmp_path):
    pocket.save_pretrained(tmp_path / "model")
    folder = str(tmp_path / "model")
    (tmp_path / "model/modeling_gir.py").write_text("raise SystemExit('it ran')")
    Resynthesizer.from_pretrained(folder)
    GIRForCodecResynthesis.from_pretrained(folder, trust_remote_code=True)
    transformers.pipeline("codec-resynthesis", model=folder, device="cpu")


WITH_NO_IMPORT_OF_OURS = """
import sys, transformers
restore = transformers.pipeline("codec-resynthesis", model="model", trust_remote_code=True, device="cpu")
by_default = transformers.pipeline(model="model", trust_remote_code=True, device="cpu")
codes = {"audio_codes": [[[17, 903, 44]]]}
assert restore(codes)["audio"].shape == by_default(codes)["audio"].shape == (1, 576)
model = transformers.AutoModel.from_pretrained("model", trust_remote_code=True)
model.save_pretrained("again")
print(model.generate(codes["audio_codes"]).tolist())
"""
MODEL_ALONE = """
import transformers
print(transformers.AutoModel.from_pretrained("again", trust_remote_code=True).generate([[[17, 903, 44]]]).tolist())
"""


@pytest.mark.slow
def test_transformers_opens_a_checkpoint_with_no_import_of_ours(pocket, tmp_path):
    pocket.save_pretrained(tmp_path / "model")
    environment = os.environ | {"HF_MODULES_CACHE": str(tmp_path / "modules")}
    for program in (WITH_NO_IMPORT_OF_OURS, MODEL_ALONE):
        done = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, env=environment, capture_output=True)
        assert done.returncode == 0, done.stderr.decode()
        assert json.loads(done.stdout) == pocket.model.generate([[[17, 903, 44]]]).tolist()
    for path in (tmp_path / "again").iterdir():
        assert path.name == "config.json" or path.read_bytes() == (tmp_path / "model" / path.name).read_bytes()
