"""The bundled model for Mimi. It carries the codebooks, so only sound needs the codec's download."""

import numpy as np
import pytest
import soundfile
import tiny
import torch

from gir_hf import load_model
from gir_hf.core.locations import BUNDLED
from gir_hf.metrics import Panel, lsd, stoi


@pytest.mark.parametrize("given", range(1, 8))
def test_it_completes_any_count_to_eight_without_the_codec(given):
    model, codes = load_model("mimi"), tiny.codes(count=given, size=2048)
    completed = model.generate(codes, decoding="nearest")
    assert completed.shape == (2, 8, 20)
    assert torch.equal(completed[:, :given], codes)
    with torch.no_grad():
        expected = model.complete(codes, decoding="soft").vectors[:, 0, :, :256]
    distances = torch.cdist(expected.double(), model.codebooks.vectors[given].double())
    assert torch.equal(completed[:, given], distances.argmin(-1))


@pytest.mark.downloads
def test_it_restores_a_voice_that_it_never_heard(mimi, speech):
    codes = mimi.encode(speech, sampling_rate=16_000)
    full, plain, restored = (
        mimi.decode(codes)[0],
        mimi.decode(codes[:, :1], num_codebooks=1)[0],
        mimi.decode(codes[:, :1])[0],
    )
    assert lsd(restored, full, band=2 / 3) < lsd(plain, full, band=2 / 3)
    reference = Panel(["distill_mos"]).against(full, sampling_rate=24_000)
    assert reference.score(restored)["distill_mos"] > reference.score(plain)["distill_mos"] + 1
    assert torch.equal(mimi.decode(codes[:, :1], num_codebooks=8)[0], restored)
    assert stoi(restored, full, sampling_rate=24_000) > stoi(plain, full, sampling_rate=24_000)


@pytest.mark.downloads
def test_it_conceals_lost_frames_better_than_repeating_them(mimi, speech):
    codes = mimi.encode(speech, sampling_rate=16_000)
    depths = torch.full_like(codes[:, 0], 8)
    depths[:, 3::6] = 0
    full = mimi.decode(codes)[0]
    concealed = mimi.decode(codes, keep=depths)[0]
    repeated = mimi.decode(codes, keep=depths, num_codebooks=8)[0]
    assert stoi(concealed, full, sampling_rate=24_000) > stoi(repeated, full, sampling_rate=24_000) + 0.03


@pytest.mark.downloads
def test_its_token_files_find_it_and_refuse_the_other_model(mimi, gir):
    sample = BUNDLED / "samples" / "speech.flac"
    gir("encode", sample, "-o", "coarse.gir", "--codec", "kyutai/mimi", "--keep", 2)
    gir("restore", "coarse.gir", "-o", "out.wav")
    expected = mimi.resynthesize(soundfile.read(sample)[0], sampling_rate=16_000, keep=2)[0]
    np.testing.assert_allclose(soundfile.read("out.wav")[0], expected, atol=1e-3)
    refusal = gir("restore", "coarse.gir", "-o", "wrong.wav", "--model", "pocket", code=1).err
    assert mimi.codec.codebooks.fingerprint in refusal
    assert load_model("pocket").codebooks.fingerprint in refusal
