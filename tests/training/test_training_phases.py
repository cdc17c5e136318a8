import pytest
import tiny
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from training_runs import quick_training, record, weights

from gir_hf import GIRError, load_model
from gir_hf.data.corpus import Mix
from gir_hf.data.opening import open_corpus
from gir_hf.training.loop import Loop
from gir_hf.training.losses import decoder_loss, sound_loss
from gir_hf.training.phases.base import TokenPhase
from gir_hf.training.trainer import PHASE_CLASSES


@pytest.fixture
def train(gir, corpus):
    return quick_training(gir, corpus, usual_steps=2)


@pytest.mark.parametrize("distance", ["magnitudes", "mixed", "contrast", "lsd"])
def test_fine_tuning_through_the_decoder_beats_the_plain_decode(distance, train, corpus, pocket):
    """With no token loss, only a gradient through the decoder can teach the model."""
    only_sound = ["--decoder-share", 1, "--decoder-token-weight", 0, "--decoder-focus", 20]
    train("run", *only_sound, "--decoder-loss", distance, "--learning-rate", 5e-3, "--save-steps", 40, steps=40)
    codec = pocket.codec
    codes, mask = Mix([open_corpus(str(corpus))], [1], frames=16, seed=1).draw("train", 0, range(32))
    with torch.no_grad():
        restored = decoder_loss(load_model("run"), codec, codes, mask, distance=distance, token_weight=0)
        latents = codec.codebooks.latent(codes[:, :1]), codec.codebooks.latent(codes)
        plain = sound_loss(codec, *latents, mask, distance=distance).mean()
    assert restored < plain - 0.02 * plain.abs()


def test_an_overshoot_is_taken_out_of_the_prediction_before_it_is_heard(pocket, speech):
    codec = pocket.codec
    codes = codec.encode(speech[16_000:22_000])
    given = codec.codebooks.latent(codes[:, :1])
    with torch.no_grad():
        predicted = pocket.model.complete(codes[:, :1], None, num_codebooks=2, decoding="soft").latent
        mask = torch.ones_like(codes[:, 0], dtype=torch.bool)
        expected = sound_loss(codec, given + predicted / 2, codec.codebooks.latent(codes), mask)
        found = decoder_loss(pocket.model, codec, codes, token_weight=0, overshoot=2)
    torch.testing.assert_close(found, expected[0], atol=1e-3, rtol=0)


class HeadOnly(TokenPhase):
    stored_counts = []  # noqa: RUF012

    def trains(self, parameter_name):
        return parameter_name.startswith("head.")

    def draw(self, request):
        self.stored_counts.append(self.mix.draw(request.split, request.step, request.rows)[0].shape[1])
        return super().draw(request)


def test_a_phase_chooses_its_batches_and_parameters_and_a_corpus_may_store_more(train, monkeypatch):
    train("first", "--codebooks", 2)
    assert load_model("first").config.num_codebooks == 2
    monkeypatch.setitem(PHASE_CLASSES, "decoder", HeadOnly)
    train("second", "--init", "first", "--decoder-share", 1)
    before, after = (weights(run) for run in ("first", "second"))
    assert {name for name in before if not torch.equal(before[name], after[name])} == {"head.weight", "head.bias"}
    assert set(HeadOnly.stored_counts) == {3}
    assert "Tokenise with --codebooks 4" in train("third", "--codebooks", 4, code=1).err
    assert "Leave out --codebooks" in train("third", "--init", "first", "--codebooks", 3, code=1).err


def test_a_finished_run_takes_more_steps_and_stays_in_its_last_phase(train):
    train("run", "--decoder-share", 0.5, "--save-steps", 1)
    assert "Resuming run from step 2" in train("run", "--save-steps", 1, steps=6).err
    assert (record("run")["step"], record("run")["finished"]) == (6, True)
    assert {entry["phase"] for entry in record("run")["history"][1:]} == {"decoder"}
    last = weights("run/checkpoints/step-00000006")
    torch.testing.assert_close(weights("run"), last, atol=0, rtol=0)
    assert "finished already" in train("run", steps=3).err
    assert "new --output" in train("run", "--learning-rate", 1, steps=9, code=1).err


def test_the_decoder_and_the_distance_run_in_fp32_under_autocast(pocket):
    generator = torch.Generator().manual_seed(0)
    codes = torch.randint(1024, (2, 9, 12), generator=generator)
    books = pocket.codec.codebooks
    arguments = (pocket.codec, books.latent(codes[:, :1]), books.latent(codes), torch.ones(2, 12, dtype=bool))
    with torch.autocast("cpu", torch.bfloat16):
        under_autocast = sound_loss(*arguments)
    torch.testing.assert_close(under_autocast, sound_loss(*arguments), atol=0, rtol=0)


def test_the_public_loss_names_mistakes(pocket):
    codes = torch.zeros(1, 9, 8, dtype=torch.long)
    for model, given, keywords, message in [
        (pocket.model, codes[:, :3], {}, "all the model's 9 codebooks"),
        (pocket.model, codes, {"num_given": 9}, "num_given= is 9"),
        (pocket.model, codes, {"distance": "l1"}, "one of magnitudes, mixed, contrast, lsd"),
        (pocket.model, codes, {"overshoot": 0}, "above 0"),
        (tiny.lively("gir"), codes, {}, "Wrong codec"),
        (tiny.lively("llama-ce"), codes, {}, "needs soft decoding"),
    ]:
        with pytest.raises(GIRError, match=message):
            decoder_loss(model, pocket.codec, given, **keywords)


class NoDoubles(TorchDispatchMode):
    """Refuses float64, as Apple's GPUs do."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        assert getattr(result, "dtype", None) not in (torch.float64, torch.complex128), function
        return result


@pytest.mark.parametrize("distance", ["magnitudes", "lsd"])
def test_no_step_or_validation_makes_a_float64(distance, train, monkeypatch):
    run = Loop.run

    def guarded(self, save):
        with NoDoubles():
            return run(self, save)

    monkeypatch.setattr(Loop, "run", guarded)
    train("run", "--decoder-share", 0.5, "--decoder-loss", distance)
    assert record("run")["history"][-1]["phase"] == "decoder"
