import math
import shutil
from functools import partial

import pytest
import tiny
import torch
from transformers import AutoModel, DebertaV2Model

from gir_hf import GIRConfig, GIRError, GIRForCodecResynthesis, Resynthesizer, load_model
from gir_hf.core.caching import TensorCache
from gir_hf.models import kernels
from gir_hf.models.auto import MODELS
from gir_hf.models.encoder import run_deberta
from gir_hf.models.objectives import whitened
from gir_hf.models.recipes import RECIPES, model_fields
from gir_hf.training.starting import build_model

ITERATIVE = [name for name, recipe in RECIPES.items() if recipe.model_type == "gir"]


@pytest.mark.parametrize("recipe", ITERATIVE)
def test_a_prediction_ignores_later_codebooks(recipe):
    model, codes = tiny.lively(recipe), tiny.codes()
    before = model(codes).predictions
    for changed in range(4):
        other = codes.clone()
        other[:, changed] = (other[:, changed] + 1) % 16
        after = model(other).predictions
        assert torch.equal(after[:, :changed], before[:, :changed])
        assert all(not torch.allclose(after[:, k], before[:, k], atol=1e-3) for k in range(changed, 3))


@pytest.mark.parametrize("recipe", ITERATIVE)
@pytest.mark.parametrize("given", [1, 2])
def test_one_pass_equals_step_by_step(recipe, given):
    model, steps = tiny.lively(recipe), []
    hook = model.head.register_forward_hook(lambda module, inputs, output: steps.append(output))
    generated = model.generate(tiny.codes()[:, :given], decoding="nearest")
    hook.remove()
    assert len(steps) == 4 - given
    torch.testing.assert_close(
        model(generated).predictions[:, given - 1 :], torch.stack(steps, 1), atol=1e-4, rtol=1e-4
    )


@pytest.mark.parametrize("distance", ["cosine", "euclidean"])
def test_contrastive_loss_equals_a_plain_loop_with_duplicates(distance):
    model = tiny.lively(books=tiny.codebooks(size=5, distance=distance))
    codes, mask = tiny.codes(frames=7, size=5), torch.arange(7) < torch.tensor([[7], [4]])
    with torch.no_grad():
        output = model(codes, mask)
    frames, total = [(b, t) for b in range(2) for t in range(7) if mask[b, t]], 0.0
    for k in range(1, 4):
        table = model.codebooks.vectors[k].double()

        def weight(i, j, k=k, table=table):
            guess, true = output.predictions[i[0], k - 1, i[1]].double(), table[codes[j[0], k, j[1]]]
            if distance == "cosine":
                return math.exp(guess @ true / (guess.norm() * true.norm()) / 0.07)
            spread = table.square().mean().sqrt()
            return math.exp(-(guess - true / spread).square().mean() / 0.07)

        for i in frames:
            copies = [j for j in frames if codes[j[0], k, j[1]] == codes[i[0], k, i[1]]]
            total -= math.log(sum(weight(i, j) for j in copies) / sum(weight(i, j) for j in frames))
            total -= math.log(sum(weight(j, i) for j in copies) / sum(weight(j, i) for j in frames))
    assert output.loss.item() == pytest.approx(total / (2 * 3 * len(frames)), rel=1e-4)


def planted(batch, seed):
    """Codebook 2 repeats the next frame's first code, and codebook 3 follows from the frame's own."""
    first = tiny.codes(batch, 1, 8, size=6, seed=seed)[:, 0]
    return torch.stack([first, torch.cat([first[:, 1:], first[:, -1:]], 1), (first + 2) % 6], dim=1)


def test_whitening_evens_out_the_strong_directions_and_spares_the_empty_ones():
    books = tiny.codebooks(size=4000, dim=16, distance="euclidean")
    books.vectors[1] = books.vectors[1] * torch.tensor([100.0, 30, 10, 10] + [1] * 6 + [0] * 6) + 5
    variances = whitened(books.table(1)).var(0)
    torch.testing.assert_close(variances, torch.tensor([1.0] * 4 + [0.5] * 6 + [0] * 6), atol=0.05, rtol=0)


def test_a_euclidean_model_follows_its_codebooks_and_trains_after_inference_mode():
    first, second = (tiny.lively("gir-plus", tiny.codebooks(distance="euclidean", seed=seed)) for seed in (0, 1))
    with torch.inference_mode():
        first.generate(tiny.codes(count=1))
    first(tiny.codes()).loss.backward()
    first.load_state_dict(second.state_dict())
    assert torch.equal(first(tiny.codes()).loss, second(tiny.codes()).loss)


@pytest.mark.parametrize(("recipe", "distance"), [*((r, "cosine") for r in RECIPES), ("gir-plus", "euclidean")])
def test_every_recipe_learns_a_rule_that_needs_a_neighbour(recipe, distance):
    books = tiny.codebooks(count=3, size=6, distance=distance)
    model = tiny.model(recipe, books, window=8, window_margin=1, initializer_range=0.1).train()
    optimizer, test = torch.optim.AdamW(model.parameters(), lr=4e-3), planted(64, seed=10_000)
    generate = partial(model.generate, decoding="nearest")
    accuracy = lambda: (generate(test[:, :1]) == test)[:, 1:].float().mean((0, 2)).min()  # noqa: E731
    assert accuracy() < 0.5
    for step in range(1000):
        model(planted(16, step)).loss.backward()
        optimizer.step()
        optimizer.zero_grad()
        if step % 50 == 49 and accuracy() > 0.98:
            break
    assert accuracy() > 0.95


@pytest.mark.parametrize("recipe", RECIPES)
def test_given_rows_stay_and_a_saved_model_generates_the_same(recipe, tmp_path):
    model, codes = tiny.lively(recipe), tiny.codes(frames=50)
    model.save_pretrained(tmp_path)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["config.json", "model.safetensors", "modeling_gir.py"]
    loaded = load_model(tmp_path)
    assert type(loaded) is type(model) is type(AutoModel.from_pretrained(tmp_path))
    assert loaded.codebooks.fingerprint == model.codebooks.fingerprint
    for given in range(1, 5):
        generated = model.generate(codes[:, :given])
        assert generated.shape == codes.shape
        assert torch.equal(generated[:, :given], codes[:, :given])
        assert torch.equal(loaded.generate(codes[:, :given]), generated)
    assert torch.equal(model.generate(codes[:, :1], num_codebooks=2), model.generate(codes[:, :1])[:, :2])


@pytest.mark.parametrize("recipe", RECIPES)
def test_a_padded_clip_gets_what_it_gets_alone(recipe):
    model, codes, lengths = tiny.lively(recipe), tiny.codes(4, 1, 70), [70, 25, 24, 3]
    mask = torch.arange(70) < torch.tensor(lengths)[:, None]
    together = model.generate(codes.masked_fill(~mask[:, None], -1), mask, decoding="nearest")
    for row, length in enumerate(lengths):
        assert torch.equal(together[row, :, :length], model.generate(codes[row, :, :length], decoding="nearest")[0])


@pytest.mark.parametrize("recipe", RECIPES)
def test_padding_does_not_reach_the_loss(recipe):
    model, codes = tiny.lively(recipe), tiny.codes()
    mask = (torch.arange(20) < 13).expand(2, -1)
    losses = model(codes, mask).loss, model(codes[..., :13]).loss
    torch.testing.assert_close(*losses, atol=1e-4, rtol=1e-4)
    slopes = [torch.autograd.grad(loss, list(model.parameters())) for loss in losses]
    torch.testing.assert_close(*slopes, atol=1e-4, rtol=1e-3)


def test_llama_cached_decoding_equals_uncached():
    model = tiny.lively("llama-ce", window=10, window_margin=2)
    codes = tiny.codes(frames=7)
    cached = model.generate(codes[:, :1])
    with torch.no_grad():
        for k in range(1, 4):
            for t in range(7):
                codes[:, k, t] = model(codes).predictions[:, k - 1, t].argmax(-1)
    assert torch.equal(cached, codes)


@pytest.mark.parametrize("recipe", ["gir", "gir-plus"])
@pytest.mark.parametrize("frames", [1, 24, 300])
@pytest.mark.parametrize("one_dnn", [False, True])
def test_fast_encoder_equals_the_stock_backbone(recipe, frames, one_dnn, monkeypatch):
    monkeypatch.setattr("gir_hf.core.products._has_avx512", lambda: one_dnn)
    model = tiny.lively(recipe)
    assert type(model.deberta) is DebertaV2Model
    embedded = torch.randn(6, frames, 32)  # at 300 frames, the first three clips are too many for one block
    mask = torch.arange(frames) < torch.tensor([frames, frames, frames, frames // 2 + 1, 1, frames])[:, None]

    def stock():
        return model.deberta(inputs_embeds=embedded, attention_mask=mask.long()).last_hidden_state[mask]

    batch = kernels.Pass(TensorCache(), mask, mask.sum(1).tolist())

    def fast():
        return run_deberta(model.deberta, embedded, batch)[mask]

    weights, direction = list(model.deberta.parameters()), torch.randn(32)
    slopes = [torch.autograd.grad((run() @ direction).mean(), weights) for run in (stock, fast)]
    torch.testing.assert_close(*slopes, atol=1e-4, rtol=1e-3)
    with torch.no_grad():
        for _ in range(2):  # the second time, what was cached is out of date
            torch.testing.assert_close(fast(), stock(), atol=1e-4, rtol=0)
            model.deberta.encoder.rel_embeddings.weight.normal_()


def test_soft_decoding_is_the_expected_vector_and_sampling_follows_the_same_odds():
    model, codes = tiny.model("gir-plus", initializer_range=0.1), tiny.codes(1, 4, 1)
    with torch.no_grad():
        odds = model.objective.logits(model.codebooks, 1, model(codes).predictions[0, 0, 0]).softmax(-1)
        soft = model.complete(codes[:, :1], num_codebooks=2, decoding="soft").vectors
    torch.testing.assert_close(soft[0, 0, 0], odds @ model.codebooks.vectors[1])
    many = codes[:, :1].expand(3000, 1, 1)
    drawn = model.generate(many, num_codebooks=2, decoding="sample", seed=1)
    assert (torch.bincount(drawn[:, 1, 0], minlength=16) / 3000 - odds).abs().max() < 0.03
    assert torch.equal(drawn, model.generate(many, num_codebooks=2, decoding="sample", seed=1))


def test_the_papers_configuration_builds():
    with torch.device("meta"):
        model = GIRForCodecResynthesis(GIRConfig())
    backbone = model.deberta.config
    assert (backbone.num_hidden_layers, backbone.hidden_size, backbone.position_buckets) == (12, 1536, 256)
    assert round(model.deberta.num_parameters() / 1e7) == 34
    assert model.embeddings.weight.shape == (9 * 1024, 1536)
    assert model.head.out_features == 8
    assert {name: getattr(GIRConfig(), name) for name in model_fields("gir", "paper")} == model_fields("gir", "paper")


@pytest.mark.parametrize("recipe", RECIPES)
def test_every_recipe_builds_at_the_papers_size(recipe):
    kind = MODELS[RECIPES[recipe].model_type]
    with torch.device("meta"):
        assert 340e6 < kind(kind.config_class(**model_fields(recipe, "paper"))).num_parameters() < 380e6


def test_geometry_stays_exact_when_the_weights_load_in_bf16(tmp_path):
    model = tiny.model()
    model.save_pretrained(tmp_path)
    loaded = GIRForCodecResynthesis.from_pretrained(tmp_path, dtype=torch.bfloat16)
    assert loaded.head.weight.dtype == torch.bfloat16
    assert torch.equal(loaded.codebooks.vectors, model.codebooks.vectors)
    assert loaded.generate(tiny.codes()[:, :1], decoding="soft").shape == (2, 4, 20)


def test_bad_requests_and_checkpoints_are_refused(tmp_path):
    model, codes = tiny.model("gir-cosine"), tiny.codes()
    with pytest.raises(GIRError, match="no decoding 'soft'"):
        model.generate(codes[:, :1], decoding="soft")
    with pytest.raises(GIRError, match="choose 2 to 4"):
        model.generate(codes[:, :2], num_codebooks=5)
    with pytest.raises(GIRError, match="pad on the right"):
        model.generate(codes, torch.arange(20).expand(2, -1) > 3)
    with pytest.raises(GIRError, match=r"'objective' is 'typo'.*'contrastive'"):
        GIRConfig(objective="typo")
    tiny.model("llama-ce").save_pretrained(tmp_path)
    with pytest.raises(GIRError, match="load_model"):
        GIRForCodecResynthesis.from_pretrained(tmp_path)
    (tmp_path / "model.safetensors").write_bytes(b"cut off")
    with pytest.raises(GIRError, match="damaged"):
        load_model(tmp_path)
    (tmp_path / "config.json").write_text('{"model_type": "gir", "format_version": 99}')
    with pytest.raises(GIRError, match="version 99"):
        load_model(tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("recipe", RECIPES)
def test_every_recipe_saves_loads_and_restores_at_the_papers_size(recipe, pocket, tmp_path):
    model = build_model(recipe, "paper", pocket.codec.codebooks, codec="pocket").eval()
    given = tiny.codes(1, 1, 2, size=1024)
    expected = pocket.codec.decode(model.generate(given, num_codebooks=3, decoding="nearest"))
    model.save_pretrained(tmp_path / "model")
    del model
    restored = Resynthesizer.from_pretrained(tmp_path / "model", dtype="fp32").decode(given, num_codebooks=3)
    shutil.rmtree(tmp_path / "model")
    torch.testing.assert_close(restored, expected, atol=1e-5, rtol=0)
