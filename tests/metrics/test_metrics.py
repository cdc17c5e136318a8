import math

import numpy as np
import pytest
import scipy.linalg
import torch
from torchmetrics.functional.audio import scale_invariant_signal_distortion_ratio
from transformers import WhisperFeatureExtractor, WhisperModel

from gir_hf import GIRError
from gir_hf.core.statistics import Summary
from gir_hf.metrics import fad, lsd, module_path, pesq, si_sdr, stoi
from gir_hf.metrics.embedders import load_embedder, vggish_network, vggish_patches
from gir_hf.metrics.frechet import Moments, frechet

RNG = np.random.default_rng(0)
CLEAN = RNG.standard_normal(9000) + 0.3
NOISY = np.convolve(CLEAN, [0.7, 0.2], "same") + 0.2 * RNG.standard_normal(9000)


@pytest.mark.parametrize("band", [1.0, 0.5])
def test_lsd_equals_a_plain_loop(band):
    window = np.array([0.5 - 0.5 * math.cos(2 * math.pi * n / 2048) for n in range(2048)])
    padded, frames = [np.concatenate([np.zeros(1024), x, np.zeros(1024)]) for x in (NOISY, CLEAN)], []
    for start in range(0, 9001, 512):
        ours, theirs = (np.abs(np.fft.fft(x[start : start + 2048] * window)) for x in padded)
        bins = range(int(1024 * band) + 1)
        frames.append(
            math.sqrt(sum((20 * math.log10(max(ours[b], 1e-5) / max(theirs[b], 1e-5))) ** 2 for b in bins) / len(bins))
        )
    assert lsd(NOISY, CLEAN, band=band) == pytest.approx(np.mean(frames), abs=1e-6)
    assert lsd(2 * CLEAN, CLEAN) == pytest.approx(6.0206, abs=1e-3)


def test_si_sdr_equals_torchmetrics():
    oracle = scale_invariant_signal_distortion_ratio(torch.tensor(NOISY), torch.tensor(CLEAN), zero_mean=True)
    assert si_sdr(NOISY, CLEAN) == pytest.approx(oracle.item(), abs=1e-6)
    assert si_sdr(CLEAN + 0.1 * np.random.default_rng(1).standard_normal(9000), CLEAN) == pytest.approx(20, abs=0.2)


def test_fad_equals_scipys_matrix_root_and_sums_up_piece_by_piece():
    first, second = RNG.standard_normal((400, 16)), RNG.standard_normal((300, 16)) @ RNG.standard_normal((16, 16)) + 1
    ours, theirs = np.cov(first.T), np.cov(second.T)
    oracle = np.square(first.mean(0) - second.mean(0)).sum() + np.trace(
        ours + theirs - 2 * scipy.linalg.sqrtm(ours @ theirs).real
    )
    assert fad(first, second) == pytest.approx(oracle, abs=1e-6)
    one_each = sum(map(Moments.of, first), Moments())
    assert frechet(one_each, Moments.of(second)) == pytest.approx(oracle, abs=1e-6)
    assert 0 <= fad(first, first) < 1e-6


def test_fad_of_too_few_vectors_is_real_and_warns():
    few = RNG.standard_normal((2, 5, 128))
    with pytest.warns(UserWarning, match="5 vectors of 128"):
        assert 0 < fad(*few) < math.inf
    with pytest.warns(UserWarning, match="too few"):
        assert 0 <= fad(few[0], few[0]) < 1e-3


@pytest.mark.parametrize("bad", [math.nan, math.inf, 1e200])
def test_fad_refuses_what_is_not_finite(bad):
    vectors = np.random.default_rng(0).standard_normal((2, 50, 4))
    vectors[0, 7, 1] = bad
    for pair in (vectors, vectors[::-1]):
        with pytest.raises(GIRError, match="NaN or infinite"):
            fad(*pair)


def test_silence_is_finite_or_undefined_and_undefined_is_not_averaged(speech):
    silence = np.zeros(16_000)
    assert lsd(silence, silence) == 0
    assert all(math.isnan(x) for x in (si_sdr(silence, silence), stoi(silence, silence, sampling_rate=16_000)))
    assert math.isnan(pesq(silence, speech[:16_000], sampling_rate=16_000))
    assert math.isnan(pesq(speech[:100], speech[:100], sampling_rate=16_000))
    assert Summary.of([1, math.nan, 3]).text(3) == "2.000 ± 12.706"
    assert Summary.of([1, math.nan, 3]).count == 2
    with pytest.raises(GIRError, match="one length"):
        lsd(silence, silence[:5])


def test_the_whisper_embedder_is_the_stock_encoder_on_a_full_window(small_whisper):
    sound = RNG.standard_normal(30 * 16_000).astype(np.float32) / 10
    features = WhisperFeatureExtractor()(sound, sampling_rate=16_000, return_tensors="pt").input_features
    with torch.no_grad():
        stock = WhisperModel.from_pretrained(small_whisper).encoder(features).last_hidden_state[0]
    embed = load_embedder(str(small_whisper))
    np.testing.assert_allclose(embed(sound, 16_000), stock, atol=1e-4)
    assert len(embed(sound[:48_000], 48_000)) == 50


def test_vggish_from_a_file_of_random_weights(tmp_path):
    with torch.device("meta"):
        shapes = {name: value.shape for name, value in vggish_network().state_dict().items()}
    assert {name.rsplit(".", 1)[0] for name in shapes} == {
        *(f"features.{i}" for i in (0, 3, 6, 8, 11, 13)),
        *(f"embeddings.{i}" for i in (0, 2, 4)),
    }
    torch.save(
        {
            name: (0.03 * torch.randn(shape[:1] + (1,) * (len(shape) - 1))).expand(shape)
            for name, shape in shapes.items()
        },
        tmp_path / "v.pth",
    )
    tone = np.sin(np.arange(32_000) * 2 * np.pi * 1000 / 16_000)
    vectors = load_embedder(f"vggish:{tmp_path / 'v.pth'}")(tone, 16_000)
    assert vectors.shape == (2, 128)
    assert vectors.min() < 0  # no last ReLU
    centres = np.linspace(*(1127 * np.log1p(np.array([125, 7500]) / 700)), 66)[1:-1]
    assert vggish_patches(tone)[0, 9].argmax() == np.abs(centres - 1127 * np.log1p(1000 / 700)).argmin()
    with pytest.raises(GIRError, match="vggish:FILE"):
        load_embedder("vggish")


def test_evaluate_load_opens_the_modules(small_whisper, speech, tmp_path):
    import evaluate

    def compute(name, ours, theirs, **options):
        module = evaluate.load(module_path(name), keep_in_memory=True, cache_dir=tmp_path)
        return module.compute(predictions=ours, references=theirs, **options)[name]

    for name, function in {"lsd": lsd, "si_sdr": si_sdr}.items():
        expected = (function(NOISY, CLEAN) + function(NOISY[:4000], CLEAN[:4000])) / 2
        assert compute(name, [NOISY, NOISY[:4000]], [CLEAN, CLEAN[:4000]]) == pytest.approx(expected, abs=1e-3)
    embed, dull = load_embedder(str(small_whisper)), np.convolve(speech, np.ones(9) / 9, "same")
    found = compute("fad", [dull], [speech], sampling_rate=16_000, embedder=str(small_whisper))
    assert found == pytest.approx(fad(embed(dull, 16_000), embed(speech, 16_000)), abs=1e-3)
