"""The distances between waveforms, on sounds whose likeness is known."""

import pytest
import torch

from gir_hf.training.spectral import DISTANCES, contrast_loss, mixed_loss

RATE = 16_000


def noise(num_samples=8000, seed=0):
    return 0.05 * torch.randn(1, num_samples, generator=torch.Generator().manual_seed(seed))


def buzz(pitch, seed):
    """Equal harmonics over the whole band, as loud as `noise`."""
    frequencies = torch.arange(pitch, RATE / 2, pitch)[:, None]
    phases = torch.rand(frequencies.shape, generator=torch.Generator().manual_seed(seed))
    sound = torch.sin(2 * torch.pi * (frequencies * torch.arange(8000) / RATE + phases)).sum(0, keepdim=True)
    return 0.05 * sound / sound.std() + 0.1 * noise(seed=seed)


def test_contrast_charges_a_smear_more_than_harmonics_in_the_wrong_place():
    target = buzz(150, seed=1)

    def surcharge(estimate):
        return contrast_loss(estimate, target, RATE) - mixed_loss(estimate, target, RATE)

    assert surcharge(target) < 0.001
    assert surcharge(buzz(150, seed=2)) < surcharge(buzz(157, seed=2)) < surcharge(noise())


@pytest.mark.parametrize("distance", DISTANCES)
@pytest.mark.parametrize("num_samples", [192, 4000])
@pytest.mark.parametrize("estimate_gain, target_gain", [(0, 0), (0, 1), (1, 0), (1, 1)])
def test_silent_and_short_clips_give_finite_gradients(distance, num_samples, estimate_gain, target_gain):
    estimate = (estimate_gain * noise(num_samples)).requires_grad_()
    loss = DISTANCES[distance](estimate, target_gain * noise(num_samples, seed=1), RATE)
    loss.backward()
    assert loss.shape == (1,)
    assert loss.isfinite().all()
    assert estimate.grad.isfinite().all()
