"""Voice prompts: regression, the refiner and its training, and token output."""

import copy
import json
import logging
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import soundfile
import tiny
import torch
import transformers
from scipy.interpolate import RBFInterpolator

import gir_hf.pipeline  # noqa: F401
from gir_hf import Codec, GIRConfig, GIRError, Resynthesizer, load_model
from gir_hf.data.corpus import CodeRows
from gir_hf.data.format import as_table
from gir_hf.inference.request import Request
from gir_hf.metrics import lsd
from gir_hf.models.batches import no_gather
from gir_hf.models.refiner import NEIGHBOUR_WEIGHT, Heard, RefinerNetwork, nearest_detail
from gir_hf.models.refining import KernelRidge
from gir_hf.models.version2 import RIDGE, Version2Refiner
from gir_hf.training.losses import sound_loss
from gir_hf.training.phases.base import Crops
from gir_hf.training.phases.voice import VoiceBatch, VoicePhase
from gir_hf.training.phases.voice_pairs import SpeakerRows
from gir_hf.training.settings import Settings

RATE = 16_000


def close(first, second):
    torch.testing.assert_close(first, second, atol=1e-4, rtol=0)


@pytest.fixture(scope="module")
def prompt(speech):
    return speech[8_000:40_000]


@pytest.fixture(scope="module")
def codes(pocket, speech):
    return pocket.encode(speech[48_000:72_000], sampling_rate=RATE)


@pytest.fixture(scope="module")
def with_network(pocket, codes):
    return Resynthesizer(tiny.with_refiner(pocket.codec.codebooks, codes), pocket.codec)


@pytest.fixture(params=["retrieval", "network"])
def either(request, pocket, with_network):
    return pocket if request.param == "retrieval" else with_network


def kernel_ridge(keys, values, ridge, queries):
    """SciPy's regression with a Gaussian kernel, as wide as the keys' median distance."""
    bandwidth = torch.cdist(keys, keys).square().median().item()
    settings = {"kernel": "gaussian", "epsilon": bandwidth**-0.5, "smoothing": ridge, "degree": -1}
    return torch.from_numpy(RBFInterpolator(keys, values, **settings)(queries)).float()


def test_retrieval_is_kernel_ridge_regression():
    restored, true, clip = torch.randn(3, 6, 40, generator=torch.Generator().manual_seed(0))
    expected = kernel_ridge(restored.T, (true - restored).T, 2.0, clip.T)
    close(KernelRidge.fit(restored.T, true.T, 2.0).correction(clip.T), expected)


def test_the_nearest_prompt_frames_equal_a_plain_loop():
    restored, true, detail = torch.randn(3, 1, 9, 4, generator=torch.Generator().manual_seed(0))

    def cost(frame, candidate):
        def distance(shift):
            other = true[0, min(max(candidate + shift, 0), 8)]
            return (restored[0, frame + shift] - other).square().sum() if 0 <= frame + shift < 7 else 0

        return distance(0) + NEIGHBOUR_WEIGHT * (distance(-1) + distance(1))

    expected = [min(range(9), key=lambda candidate: cost(frame, candidate)) for frame in range(7)]
    found = nearest_detail(restored, torch.arange(9)[None] < 7, Heard(None, None, None, true, detail))
    assert torch.equal(found[0, :7], detail[0, expected])


def test_each_gain_does_what_it_names(with_network, codes):
    model = copy.deepcopy(with_network.model).requires_grad_(False)
    given = codes[:, :1, : model.config.window]
    voice = model.listen(codes[:, :1, 60:], with_network.codec.codebooks.latent(codes[..., 60:]))

    def missing(voice, **gains):
        return model.complete(given, num_codebooks=2, decoding="soft", voice=voice, gains=gains).latent[0].T

    close(missing(None, gain=1.5, copy_weight=1.0), 1.5 * missing(None))
    close(missing(voice, gain=1.5) - missing(voice), 0.5 * missing(None))
    step = model.soft_steps(given, torch.ones_like(given[:, 0], dtype=torch.bool), 2)[0].latent[0].T
    mean = missing(None) - step
    detail = missing(voice, copy_weight=1.0) - missing(voice, copy_weight=0.0) - mean
    close(missing(voice), missing(voice, copy_weight=0.4))  # a new refiner's, from one codebook
    assert (detail[:, None] - voice.detail).abs().amax(-1).amin(-1).max() < 1e-4


def test_asking_for_more_codebooks_keeps_the_default_sound(either, prompt, codes):
    for voice in (None, (prompt, RATE)):
        default = either.decode(codes, keep=1, prompt=voice)
        assert torch.equal(either.decode(codes, keep=1, prompt=voice, num_codebooks=either.num_codebooks), default)


def test_soft_decoding_ends_in_the_refiner_whatever_the_total(with_network, codes):
    close(with_network.decode(codes, keep=1, decoding="soft", num_codebooks=3), with_network.decode(codes, keep=1))


def test_each_part_of_a_stored_blend_does_what_it_names(with_network, codes):
    model = load_model(Path(__file__).parents[1] / "released/version2/checkpoint").requires_grad_(False)
    given = codes[:, :1, : model.config.window]
    voice = model.listen(codes[:, :1, 60:], with_network.codec.codebooks.latent(codes[..., 60:]))

    def missing(voice, **parts):
        nothing = {"copy_weight": 0.0, "copy_directions": None, "step_overshoot": 0.0, "mean_overshoot": 0.0}
        model.config.voice_blends = {"1": nothing | parts}
        return model.complete(given, num_codebooks=2, decoding="soft", voice=voice).latent[0].T

    step = model.soft_steps(given, torch.ones_like(given[:, 0], dtype=torch.bool), 2)[0].latent[0].T
    unblended = missing(voice)
    close(missing(voice, step_overshoot=0.5) - unblended, 0.5 * step)
    close(missing(voice, mean_overshoot=0.5) - unblended, 0.5 * (missing(None) - step))
    detail = missing(voice, copy_weight=1.0) - unblended
    heard, _ = voice
    assert (detail[:, None] - heard.detail).abs().amax(-1).amin(-1).max() < 1e-4
    strongest = model.voice.error_directions[:, :5]
    nearest_there = (strongest @ torch.linalg.lstsq(strongest, detail.T).solution).T
    close(missing(voice, copy_weight=1.0, copy_directions=5) - unblended, nearest_there)
    assert torch.equal(missing(None, copy_weight=1.0, step_overshoot=1.0, mean_overshoot=1.0), missing(None))

    close(missing(None, unprompted_weight=0.25) - step, 0.25 * (missing(None) - step))
    assert torch.equal(missing(voice, unprompted_weight=0.25), unblended)

    keys = (heard.true - heard.detail)[0]
    queries = model.codebooks.latent(given)[0].T + missing(None)
    close(missing(voice, plain_retrieval=True) - missing(None), kernel_ridge(keys, heard.detail[0], RIDGE, queries))
    assert torch.equal(missing(None, plain_retrieval=True), missing(None))


def test_a_new_network_reads_further_narrow_codebooks_at_a_usual_scale(with_network, codes):
    """It measures two codebooks, which span only 16 of pocket's 128 directions."""
    books = with_network.codec.codebooks
    network = RefinerNetwork(copy.copy(with_network.model.config))
    network.start(books.latent(codes[:, :2])[0].T, books.latent(codes)[0].T)
    whitened = (books.latent(codes)[0].T - network.input_mean) @ network.input_whitening
    assert 0.3 < whitened.std() < 5


def test_the_clip_itself_as_its_prompt_brings_the_sound_nearer(pocket, codes):
    full = pocket.decode(codes)[0]
    assert lsd(pocket.decode(codes, keep=1, prompt=codes)[0], full) < lsd(pocket.decode(codes, keep=1)[0], full)


def test_every_form_of_a_prompt_and_every_way_of_restoring_agree(either, prompt, codes, speech, gir):
    soundfile.write("voice.wav", prompt, RATE, "FLOAT")
    gir("encode", "voice.wav", "-o", "voice.gir")
    given, prompt_codes = codes[:, :1], either.encode(prompt, sampling_rate=RATE, keep=9)
    expected = either.decode(given, prompt=prompt_codes)
    assert (expected - either.decode(given)).abs().max() > 1e-3
    forms = ["voice.wav", Path("voice.gir"), (prompt, RATE), {"array": prompt, "sampling_rate": 16000.0}]
    for form in (*forms, prompt_codes[0].tolist(), either.prepare_prompt("voice.wav")):
        close(either.decode(given, prompt=form), expected)
    at_its_level = either.resynthesize(speech[48_000:72_000], sampling_rate=RATE, prompt="voice.wav")
    close(at_its_level * expected.norm() / at_its_level.norm(), expected)
    restore = transformers.pipeline("codec-resynthesis", model=either.model, codec=either.codec, device="cpu")
    for output in restore([{"audio_codes": codes}] * 2, keep=1, prompt="voice.gir", batch_size=2):
        close(torch.from_numpy(output["audio"]), expected)


def test_a_prompted_clip_does_not_depend_on_its_batch_or_its_pieces(either, prompt, codes):
    voice, given = either.prepare_prompt((prompt, RATE)), codes[:, :1, :70]
    mask = torch.arange(70) < torch.tensor([[70], [31]])
    together = either.decode(given.expand(2, -1, -1), attention_mask=mask, prompt=voice)
    close(together[:1], either.decode(given, prompt=voice))
    close(together[1:, : 31 * 192], either.decode(given[..., :31], prompt=voice))

    def streamed(size, **options):
        stream = either.stream(**options)
        return torch.cat([*map(stream.push, given.split(size, dim=2)), stream.flush()], dim=1)

    assert torch.equal(streamed(3, prompt=voice), streamed(70, prompt=voice))
    assert (streamed(70, prompt=voice) - streamed(70)).abs().max() > 1e-3


def test_a_prompt_is_worked_on_once_until_it_or_the_model_changes(pocket, prompt, codes, tmp_path, monkeypatch):
    own, fits, fit = copy.deepcopy(pocket), [], KernelRidge.fit
    monkeypatch.setattr(KernelRidge, "fit", lambda *arguments: fits.append(1) or fit(*arguments))
    soundfile.write(tmp_path / "voice.wav", prompt, RATE)

    def count_after_a_call():
        own.decode(codes[:, :1, :9], prompt=tmp_path / "voice.wav")
        return len(fits)

    assert [count_after_a_call(), count_after_a_call()] == [1, 1]
    soundfile.write(tmp_path / "voice.wav", prompt[::-1], RATE)
    assert count_after_a_call() == 2
    with torch.no_grad():
        own.model.head.bias += 0.1
    assert count_after_a_call() == 3


def test_bad_prompts_are_refused(pocket, prompt, codes, dac_model, gir):
    soundfile.write("voice.wav", prompt, RATE)
    gir("encode", "voice.wav", "-o", "other.gir", "--model", dac_model)
    for bad, message in [
        ("other.gir", "Wrong codec"),
        (Resynthesizer.from_pretrained(dac_model).prepare_prompt("voice.wav"), "Wrong codec"),
        ("missing.wav", "missing"),
        ((np.zeros(3 * RATE), RATE), "silent"),
        (pocket.encode(np.zeros(3 * RATE), sampling_rate=RATE), "silent"),
        ((prompt[:8000], RATE), "0.50 s, too short"),
        (codes[..., :20], "too short"),
        ((np.resize(prompt, 62 * RATE), RATE), "longer than 60 s"),
        (prompt, r"\(waveform, rate\)"),
        (codes.expand(3, -1, -1), "one speaker"),
    ]:
        with pytest.raises(GIRError, match=message):
            pocket.decode(codes[:, :1], prompt=bad)


def test_a_prompt_with_fewer_codebooks_serves_until_it_has_nothing_to_add(pocket, codes, caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("gir_hf"), "propagate", True)
    assert not torch.equal(pocket.decode(codes, keep=2, prompt=codes[:, :4]), pocket.decode(codes, keep=2))
    assert torch.equal(pocket.decode(codes, keep=4, prompt=codes[:, :4]), pocket.decode(codes, keep=4))
    assert "prompt is not used" in caplog.text


def test_codebooks_beyond_the_models_pass_through():
    codec = Codec.wrap(tiny.mimi())
    gir, codes = Resynthesizer(tiny.model("gir-plus", codec.codebooks.first(3)), codec), tiny.codes(1, 12, size=2048)
    for count in (3, 5, 12):
        close(gir.decode(codes, keep=count), codec.decode(codes[:, :count]))
    with pytest.raises(GIRError, match="at most 12"):
        gir.decode(tiny.codes(1, 13))


def test_tokens_are_the_heard_latent_in_all_the_codecs_codebooks(either, prompt, codes):
    plan, given = either.plan(Request(prompt=(prompt, RATE))), codes[:, :1]
    tokens = torch.cat(list(plan.tokens(given)), dim=2)
    rest, expected = plan.latent(given) - either.codec.codebooks.latent(given), [given[:, 0]]
    for stage in either.codec.network.quantizer.quantizers[1:]:  # the codec's own quantiser
        quantized, *_, row, _ = stage(rest)
        rest, expected = rest - quantized, [*expected, row]
    assert (tokens == torch.stack(expected, dim=1)).float().mean() > 0.99
    fewer = either.plan(Request(num_codebooks=3, prompt=(prompt, RATE))).tokens(given)
    assert torch.equal(torch.cat(list(fewer), dim=2), tokens[:, :3])


def test_picked_rows_are_as_many_as_announced_where_the_checkpoints_sound_uses_fewer(with_network, codes):
    entry = {"decoding": "nearest", "num_codebooks": 1}
    plan = with_network.plan(Request(decoding="nearest", entry=entry))
    tokens = torch.cat(list(plan.tokens(codes[:, :1])), dim=2)
    assert tokens.shape[1] == plan.num_token_codebooks(codes[:, :1])
    assert torch.equal(tokens, with_network.model.generate(codes[:, :1], decoding="nearest"))


def test_a_refiner_is_saved_as_version_four_and_works_in_half_precision(with_network, prompt, codes, tmp_path):
    with_network.save_pretrained(tmp_path / "model")
    assert json.loads((tmp_path / "model" / "config.json").read_text())["format_version"] == 4
    loaded, options = Resynthesizer.from_pretrained(tmp_path / "model"), {"keep": 1, "prompt": (prompt, RATE)}
    expected = with_network.decode(codes, **options)
    close(loaded.decode(codes, **options), expected)
    with torch.autocast("cpu", torch.bfloat16):
        close(loaded.decode(codes, **options), expected)
    assert loaded.half().decode(codes, **options).isfinite().all()
    # Rounding can flip a tie between two prompt frames, so the comparison leaves their detail out.
    exact = Resynthesizer.from_pretrained(tmp_path / "model")
    for model in (exact.model, loaded.model):
        model.config.waveform_defaults["1"]["gains"]["copy_weight"] = 0.0
    assert lsd(loaded.decode(codes, **options)[0], exact.decode(codes, **options)[0]) < 0.1


def test_a_configuration_builds_todays_refiner_unless_it_was_stored_with_the_older(with_network, tmp_path):
    def kind(**fields):
        return type(tiny.model("gir-plus", voice_size=16, **fields).refiner)

    assert kind() is kind(voice_layers=2) is RefinerNetwork
    assert kind(format_version=2) is kind(format_version=1, voice_layers=0) is Version2Refiner
    assert GIRConfig(voice_size=256).format_version == with_network.model.config.format_version
    load_model(Path(__file__).parents[1] / "released/version2/checkpoint").save_pretrained(tmp_path)
    assert type(load_model(tmp_path).refiner) is Version2Refiner


def test_a_prompt_is_the_same_speakers_and_never_overlaps_its_crop():
    speakers, variants = ["a", "a", "b", "a", "c"], [0, 0, 0, 1, 0]
    rows = [
        {"group": speaker, "variant": variant, "codes": np.stack([np.full(length, row), np.arange(length)])}
        for row, (speaker, variant, length) in enumerate(zip(speakers, variants, [30, 9, 50, 40, 9], strict=True))
    ]
    pool, pairs = SpeakerRows(CodeRows(as_table(rows), 2)), set()
    for seed in range(200):
        crop, prompt = pool.draw(np.random.default_rng(seed), 20, 15)
        pairs.add((crop[0, 0], prompt[0, 0]))
        assert crop[0, 0] != prompt[0, 0] or not set(crop[1]) & set(prompt[1])
    assert pairs == {(0, 1), (1, 0), (2, 2), (3, 3)}


def test_training_with_prompts_learns_and_leaves_the_rest_of_the_model(gir, corpus):
    quick = ["--data", corpus, "--batch-size", 4, "--crop-frames", 16, "--calibration-clips", 0, "--dtype", "fp32"]
    gir("train", *quick, "--size", "tiny", "--max-steps", 1, "-o", "base")
    voice = ["--init", "base", "--voice-share", 1, "--voice-prompt-frames", 16, "--voice-focus", 20, "--voice-size", 64]
    schedule = ["--max-steps", 48, "--save-steps", 4, "--learning-rate", 5e-3, "--validation-batches", 1]
    gir("train", *quick, *voice, *schedule, "-o", "run")
    history = json.loads(Path("run/run.json").read_text())["history"]
    assert history[-1]["validation_loss"] < 0.97 * history[0]["validation_loss"]
    gir("train", *quick, "--init", "run", *voice[2:], "--voice-decoded-crops", 2, "--max-steps", 1, "-o", "heard")
    trained = load_model("heard").state_dict()
    assert all(torch.equal(trained[name], value) for name, value in load_model("base").state_dict().items())


def test_decoded_crops_add_the_loss_of_their_sound_with_and_without_the_prompt(with_network, codes):
    model, codec = copy.deepcopy(with_network.model).eval(), with_network.codec
    pieces = torch.cat(codes[..., :80].split(16, dim=2))
    crops, prompts = (Crops(part, torch.ones_like(part[:, 0], dtype=torch.bool)) for part in (pieces[:3], pieces[2:]))
    mix = SimpleNamespace(corpora=[SimpleNamespace(codebooks=codec.codebooks)])

    def loss(decoded_crops):
        settings = Settings.model_construct(voice_decoded_crops=decoded_crops)
        return VoicePhase(model, codec, mix, settings, no_gather).loss(VoiceBatch(crops, prompts, 1, ~crops.mask))

    def heard(row, voice):
        given = pieces[row : row + 1, :1]
        missing = model.complete(given, num_codebooks=2, decoding="soft", voice=voice, gains={"copy_weight": 0}).latent
        true = codec.codebooks.latent(pieces[row : row + 1])
        return sound_loss(codec, codec.codebooks.latent(given) + missing, true, crops.mask[:1])[0]

    sound_only = loss(2) - loss(0)
    with torch.no_grad():
        voice = model.listen(pieces[2:3, :1], codec.codebooks.latent(pieces[2:3]))
        torch.testing.assert_close(sound_only, (heard(0, voice) + heard(1, None)) / 2, atol=1e-3, rtol=0)
        assert loss(3) == loss(50)
    assert torch.autograd.grad(sound_only, model.voice.mean.weight)[0].abs().max() > 1e-4
