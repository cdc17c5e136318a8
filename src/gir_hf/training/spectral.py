"""Differentiable spectral losses, for training a codec and for fine-tuning through its decoder."""

from functools import cache

import torch
from torch import Tensor
from torch.nn import functional as F


def spectrum(waveform: Tensor, size: int, hop: int) -> Tensor:
    """Hann-windowed frames that lie wholly inside the signal: (batch, frames, bins, real and imaginary)."""
    window = torch.hann_window(size, device=waveform.device)
    return torch.view_as_real(torch.fft.rfft(waveform.unfold(-1, size, hop) * window))


def power(frames: Tensor) -> Tensor:
    return frames[..., 0].square() + frames[..., 1].square()


@cache
def mel_filters(size: int, bands: int, rate: int) -> Tensor:
    from transformers.audio_utils import mel_filter_bank

    filters = mel_filter_bank(size // 2 + 1, bands, 0.0, rate / 2, rate, mel_scale="slaney")
    return torch.tensor(filters / filters.sum(axis=0), dtype=torch.float32)


def _relative(error: Tensor, reference: Tensor) -> Tensor:
    return ((error.sum((1, 2)) + 1e-8) / reference.sum((1, 2))).sqrt().mean()


def reconstruction_loss(estimate: Tensor, target: Tensor, rate: int, *, phase_weight: float = 1.0) -> Tensor:
    """Log-mel, compressed magnitude and compressed complex distances at three resolutions.

    The mel term compares the energy in bands, so a dull estimate costs as much as a noisy one.
    """
    total = estimate.new_zeros(())
    for size, bands in ((256, 20), (512, 48), (1024, 96)):
        ours, theirs = spectrum(estimate, size, size // 2), spectrum(target, size, size // 2)
        floor = size * 1e-9
        our_power, their_power = power(ours) + floor, power(theirs) + floor
        filters = mel_filters(size, bands, rate).to(estimate.device)
        total = total + 0.5 * ((our_power @ filters).log() - (their_power @ filters).log()).abs().mean()
        our_size, their_size = (0.2 * our_power.log()).exp(), (0.2 * their_power.log()).exp()
        reference = their_size.square()
        total = total + 2 * _relative((our_size - their_size).square(), reference)
        if phase_weight and size == 512:
            our_gain, their_gain = our_size * our_power.rsqrt(), their_size * their_power.rsqrt()
            difference = ours * our_gain[..., None] - theirs * their_gain[..., None]
            total = total + 3 * phase_weight * _relative(power(difference), reference)
    return total / 3


def _bands(frames: Tensor, size: int, bands: int, rate: int) -> Tensor:
    return (power(frames) + size * 1e-9) @ mel_filters(size, bands, rate).to(frames.device)


def restoration_loss(estimate: Tensor, target: Tensor, rate: int) -> Tensor:
    """For each clip: log-spectral distance, guarded by three terms that a dull or smeared estimate fails.

    Those are the energy in each mel band, the shape of each band's envelope over time, and the waveforms' correlation.
    """
    estimate, target = (F.pad(clip, (0, max(0, 2560 - clip.shape[1]))) for clip in (estimate, target))
    ours, theirs = ((power(spectrum(clip, 2048, 512)) + 1e-8).log() for clip in (estimate, target))
    distance = ((ours - theirs).square().mean(-1) + 1e-4).sqrt().mean(-1)

    ours, theirs = (_bands(spectrum(clip, 512, 256), 512, 24, rate) for clip in (estimate, target))
    energy = (ours.log() - theirs.log()).abs().mean((1, 2))
    ours, theirs = (band.sqrt() - band.sqrt().mean(1, keepdim=True) for band in (ours, theirs))
    shape = 1 - F.cosine_similarity(ours, theirs, dim=1, eps=1e-4).mean(-1)

    match = F.cosine_similarity(estimate, target, dim=-1, eps=1e-4)
    match = torch.where(match > 0.3, match, match.detach())  # below that the phase is invented, and only adds noise
    waveform = (1.02 - match).log()
    return 1.5 * distance + 0.3 * energy + 1.5 * shape + 1.8 * waveform
