"""Differentiable distances between waveforms, for fine-tuning through a decoder and training a codec.

Waveforms are (batch, samples), and spectra (batch, frames, bins).
"""

from collections.abc import Callable
from functools import cache

import torch
from torch import Tensor
from torch.nn import functional as F
from transformers.audio_utils import mel_filter_bank

RESOLUTIONS = ((256, 20), (512, 48), (1024, 96))  # samples in a window, and mel bands
COMPRESSION = 0.2  # the exponent on power, which brings it near to loudness
SHORTEST_FOR_LSD = 2560  # samples: two of its frames
MIXED_LSD_WEIGHT = 0.04  # about the least that keeps LSD better than the plain decode's, on `pocket`
ENVELOPE_BINS = 17  # of a 1,024-sample window: in most voices, wider than the gap between two harmonics
CONTRAST_BAND_BINS = 32


def _spectrum(waveform: Tensor, size: int, hop: int) -> Tensor:
    """Hann-windowed frames that lie wholly inside the signal, with a last axis of real and imaginary."""
    window = torch.hann_window(size, device=waveform.device)
    return torch.view_as_real(torch.fft.rfft(waveform.unfold(-1, size, hop) * window))


def _power(spectrum: Tensor) -> Tensor:
    return spectrum[..., 0].square() + spectrum[..., 1].square()


def _floored_power(spectrum: Tensor) -> Tensor:
    size = 2 * (spectrum.shape[-2] - 1)
    return _power(spectrum) + size * 1e-9


def _compressed(power: Tensor) -> Tensor:
    return (COMPRESSION * power.log()).exp()


def _at_least(waveform: Tensor, num_samples: int) -> Tensor:
    return F.pad(waveform, (0, max(0, num_samples - waveform.shape[1])))


@cache
def _mel_filters(num_bins: int, num_bands: int, rate: int, device: torch.device) -> Tensor:
    filters = mel_filter_bank(num_bins, num_bands, 0.0, rate / 2, rate, mel_scale="slaney")
    filters = filters / filters.sum(axis=0).clip(min=1e-30)
    filled = filters[:, filters.any(axis=0)]  # at high rates, a low band can fall between two bins
    with torch.inference_mode(False):
        return torch.from_numpy(filled.astype("float32")).to(device)


def _mel_bands(power: Tensor, num_bands: int, rate: int) -> Tensor:
    return power @ _mel_filters(power.shape[-1], num_bands, rate, power.device)


def _log_distance(estimate: Tensor, target: Tensor) -> Tensor:
    return (estimate.log() - target.log()).abs().mean((1, 2))


def _relative_error(squared_error: Tensor, target: Tensor) -> Tensor:
    return ((squared_error.sum((1, 2)) + 1e-8) / target.square().sum((1, 2))).sqrt()


def magnitude_loss(estimate: Tensor, target: Tensor, rate: int) -> Tensor:
    """For each clip: distances of log-mel and of compressed magnitudes, at three resolutions.

    The mel term compares the energy in bands, so a dull estimate costs as much as a noisy one.
    """
    pair = [_at_least(waveform, RESOLUTIONS[-1][0]) for waveform in (estimate, target)]
    total = estimate.new_zeros(len(estimate))
    for size, num_bands in RESOLUTIONS:
        powers = [_floored_power(_spectrum(waveform, size, size // 2)) for waveform in pair]
        total = total + 0.5 * _log_distance(*(_mel_bands(power, num_bands, rate) for power in powers))
        ours, theirs = map(_compressed, powers)
        total = total + 2 * _relative_error((ours - theirs).square(), theirs)
    return total / len(RESOLUTIONS)


def _phase_loss(estimate: Tensor, target: Tensor) -> Tensor:
    """For each clip: the distance of complex spectra whose magnitudes are compressed."""
    spectra = [_spectrum(waveform, 512, 256) for waveform in (estimate, target)]
    powers = [_floored_power(spectrum) for spectrum in spectra]
    gains = [_compressed(power) * power.rsqrt() for power in powers]
    difference = spectra[0] * gains[0][..., None] - spectra[1] * gains[1][..., None]
    return _relative_error(_power(difference), _compressed(powers[1]))


def reconstruction_loss(estimate: Tensor, target: Tensor, rate: int, *, phase_weight: float = 1.0) -> Tensor:
    """The `pocket` codec's loss on a batch: magnitudes, and the phase at one resolution."""
    losses = magnitude_loss(estimate, target, rate)
    if phase_weight:
        losses = losses + phase_weight * _phase_loss(estimate, target)
    return losses.mean()


def _log_spectral_distance(estimate: Tensor, target: Tensor) -> Tensor:
    pair = [_at_least(waveform, SHORTEST_FOR_LSD) for waveform in (estimate, target)]
    ours, theirs = ((_power(_spectrum(waveform, 2048, 512)) + 1e-8).log() for waveform in pair)
    return ((ours - theirs).square().mean(-1) + 1e-4).sqrt().mean(-1)


def mixed_loss(estimate: Tensor, target: Tensor, rate: int) -> Tensor:
    """For each clip: `magnitude_loss`, and a little log-spectral distance.

    Magnitudes hardly weigh the quiet bins between harmonics, so long training on them alone lets those drift.
    """
    return magnitude_loss(estimate, target, rate) + MIXED_LSD_WEIGHT * _log_spectral_distance(estimate, target)


def _magnitudes(waveform: Tensor, size: int, hop: int) -> Tensor:
    return _compressed(_floored_power(_spectrum(_at_least(waveform, size), size, hop)))


def _contrast(waveform: Tensor) -> Tensor:
    """How far the spectrum swings about its own envelope, in each of some overlapping bands."""
    magnitudes = _magnitudes(waveform, 1024, 256)
    envelope = F.avg_pool1d(magnitudes, ENVELOPE_BINS, stride=1, padding=ENVELOPE_BINS // 2, count_include_pad=False)
    swing = (magnitudes - envelope).square()
    return (F.avg_pool1d(swing, CONTRAST_BAND_BINS, stride=CONTRAST_BAND_BINS // 2) + 1e-8).sqrt()


def _shortfall(estimate: Tensor, target: Tensor, size: int) -> Tensor:
    """For each clip: the distance of magnitudes, over the bins in which the estimate is too quiet."""
    ours, theirs = (_magnitudes(waveform, size, size // 2) for waveform in (estimate, target))
    return _relative_error((theirs - ours).relu().square(), theirs)


def contrast_loss(estimate: Tensor, target: Tensor, rate: int) -> Tensor:
    """For each clip: `mixed_loss`, and two terms that ask for peaks as clear as the target's.

    Bin by bin, a smear is the safest guess at harmonics whose place is unsure, but it makes a voice noisy.
    The first term asks how deep the harmonics are, and not where. The second makes a missing peak cost more.
    """
    ours, theirs = _contrast(estimate), _contrast(target)
    contrast = _relative_error((ours - theirs).square(), theirs)
    shortfall = _shortfall(estimate, target, 512) + _shortfall(estimate, target, 1024)
    return mixed_loss(estimate, target, rate) + 1.5 * contrast + 0.7 * shortfall


def lsd_loss(estimate: Tensor, target: Tensor, rate: int) -> Tensor:
    """For each clip: log-spectral distance, guarded by three terms that a dull or smeared estimate fails.

    Those are the energy in each mel band, the shape of each band's envelope over time, and the
    waveforms' correlation.
    """
    pair = [_at_least(waveform, SHORTEST_FOR_LSD) for waveform in (estimate, target)]
    distance = _log_spectral_distance(*pair)

    bands = [_mel_bands(_floored_power(_spectrum(waveform, 512, 256)), 24, rate) for waveform in pair]
    energy = _log_distance(*bands)
    ours, theirs = (band.sqrt() - band.sqrt().mean(1, keepdim=True) for band in bands)
    shape = 1 - F.cosine_similarity(ours, theirs, dim=1, eps=1e-4).mean(-1)

    correlation = F.cosine_similarity(pair[0], pair[1], dim=-1, eps=1e-4)
    # Below 0.3 the decoder invents the phase, and the gradient is only noise.
    correlation = torch.where(correlation > 0.3, correlation, correlation.detach())
    return 1.5 * distance + 0.3 * energy + 1.5 * shape + 1.8 * (1.02 - correlation).log()


DISTANCES: dict[str, Callable[[Tensor, Tensor, int], Tensor]] = {
    "magnitudes": magnitude_loss,
    "mixed": mixed_loss,
    "contrast": contrast_loss,
    "lsd": lsd_loss,
}
