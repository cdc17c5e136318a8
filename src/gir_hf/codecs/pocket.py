"""`pocket`, a small codec that ships in the package: ConvNeXt blocks on STFT frames around DAC's quantiser."""

import math

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F
from transformers import DacConfig, PreTrainedConfig, PreTrainedModel
from transformers.models.dac.modeling_dac import DacResidualVectorQuantizer

from gir_hf.codecs.base import Codec
from gir_hf.codecs.dac import dac_codebooks
from gir_hf.core.files import check_version

FORMAT_VERSION = 1
COMPRESSION = 0.3  # the power that spectral magnitudes are raised to on the way in


class PocketConfig(PreTrainedConfig):
    """The sizes of `PocketNetwork`. The defaults are the bundled codec's."""

    model_type = "gir_pocket_codec"

    format_version: int = 1
    sampling_rate: int = 16_000
    hop_length: int = 192
    window_length: int = 576
    width: int = 192
    blocks: int = 4
    kernel_size: int = 5
    latent_size: int = 128
    num_codebooks: int = 9
    codebook_size: int = 1024
    codebook_dim: int = 8
    quantizer_dropout: float = 0.5  # DAC's: half of each batch is decoded from 1 to 9 codebooks

    @property
    def context(self) -> int:
        """Frames on each side that the encoder, or the decoder, can see."""
        overlap = math.ceil((self.window_length - self.hop_length) / (2 * self.hop_length))
        return self.blocks * (self.kernel_size // 2) + overlap


class Block(nn.Module):
    """A ConvNeXt block on (batch, frames, width)."""

    def __init__(self, width: int, kernel_size: int) -> None:
        super().__init__()
        self.mix = nn.Conv2d(width, width, (1, kernel_size), padding=(0, kernel_size // 2), groups=width)
        self.norm = nn.LayerNorm(width)
        self.up = nn.Linear(width, 2 * width)
        self.down = nn.Linear(2 * width, width)

    def forward(self, hidden: Tensor) -> Tensor:
        """Mix neighbouring frames, then each frame's channels."""
        # As a 2-D convolution this runs channels-last, with no copy on either side.
        mixed = self.mix(hidden.transpose(1, 2).unsqueeze(2)).squeeze(2).transpose(1, 2)
        return hidden + self.down(F.gelu(self.up(self.norm(mixed))))


def _stack(config: PocketConfig, inputs: int, outputs: int) -> nn.Sequential:
    blocks = [Block(config.width, config.kernel_size) for _ in range(config.blocks)]
    return nn.Sequential(
        nn.Linear(inputs, config.width), *blocks, nn.LayerNorm(config.width), nn.Linear(config.width, outputs)
    )


def _inverse_transform(real: Tensor, imaginary: Tensor, size: int) -> Tensor:
    """The inverse real FFT. In an exported graph it is a matrix product, which every runtime has."""
    if not torch.compiler.is_exporting():
        return torch.fft.irfft(torch.complex(real, imaginary), n=size)
    unit_spectra = np.eye(size // 2 + 1)
    basis = np.fft.irfft(np.concatenate([unit_spectra, 1j * unit_spectra]), n=size)
    return torch.cat([real, imaginary], dim=-1) @ torch.from_numpy(basis.astype(np.float32))


class PocketNetwork(PreTrainedModel):
    """An encoder, a quantiser and a decoder, which `PocketCodec` joins."""

    config: PocketConfig
    main_input_name = "waveform"

    def __init__(self, config: PocketConfig) -> None:
        super().__init__(config)
        features = 3 * (config.window_length // 2 + 1)
        self.encoder = _stack(config, features, config.latent_size)
        self.quantizer = DacResidualVectorQuantizer(
            DacConfig(
                encoder_hidden_size=config.latent_size,
                downsampling_ratios=(),
                n_codebooks=config.num_codebooks,
                codebook_size=config.codebook_size,
                codebook_dim=config.codebook_dim,
                quantizer_dropout=config.quantizer_dropout,
            )
        )
        self.decoder = _stack(config, config.latent_size, features)
        self.post_init()

    def _window(self, device: torch.device) -> Tensor:
        return torch.hann_window(self.config.window_length, device=device)

    def analyse(self, waveform: Tensor) -> Tensor:
        """(batch, frames * hop) samples -> (batch, frames, latent) before quantising."""
        size = self.config.window_length
        hop = self.config.hop_length
        frames = F.pad(waveform, ((size - hop) // 2,) * 2).unfold(-1, size, hop)
        spectrum = torch.fft.rfft(frames * self._window(waveform.device))
        power = spectrum.real.square() + spectrum.imag.square() + 1e-9
        magnitude = (power.log() * (COMPRESSION / 2)).exp()
        gain = magnitude * power.rsqrt()
        features = torch.cat([magnitude.log(), spectrum.real * gain, spectrum.imag * gain], dim=-1)
        return self.encoder(features).float()

    def synthesise(self, latent: Tensor) -> Tensor:
        """(batch, frames, latent) -> (batch, frames * hop) samples."""
        size = self.config.window_length
        hop = self.config.hop_length
        level, real, imaginary = self.decoder(latent).float().chunk(3, dim=-1)
        magnitude = (2 * level - 2).clamp(max=6.0).exp()
        gain = magnitude * (real.square() + imaginary.square() + 1e-2).rsqrt()
        window = self._window(latent.device)
        frames = _inverse_transform(real * gain, imaginary * gain, size) * window
        pieces = frames.unflatten(-1, (size // hop, hop)).unbind(2)
        last = len(pieces) - 1
        added = F.pad(pieces[0], (0, 0, 0, last))
        for shift in range(1, last + 1):
            added = added + F.pad(pieces[shift], (0, 0, shift, last - shift))
        trim = (size - hop) // 2
        return added.flatten(1)[:, trim:-trim] * (hop / window.square().sum())


class PocketCodec(Codec):
    """The adapter for `PocketNetwork`."""

    network_class = PocketNetwork

    def __init__(self, network: PocketNetwork) -> None:
        config = network.config
        check_version(config.format_version, FORMAT_VERSION, "The pocket codec")
        super().__init__(
            network,
            dac_codebooks(network.quantizer),
            sampling_rate=config.sampling_rate,
            hop=config.hop_length,
            context=(config.context, config.context),
        )

    def encode_frames(self, waveform: Tensor, count: int) -> Tensor:
        return self.codebooks.quantize(self.network.analyse(waveform).mT, stop=count)

    def decode_latent(self, latent: Tensor) -> Tensor:
        return self.network.synthesise(latent.mT)
