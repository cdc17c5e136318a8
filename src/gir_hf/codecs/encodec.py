"""Meta's EnCodec: an LSTM between two stacks of convolutions, in the encoder and in the decoder.

Chunks are joined by overlapping the convolutions, and carrying the LSTM's state along.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import torch
from torch import Tensor, nn
from transformers import EncodecModel

from gir_hf.codecs.base import Codec, in_precision
from gir_hf.core.codebooks import Codebooks
from gir_hf.core.errors import GIRError
from gir_hf.core.windows import Chain, Grid, Stage, Windowed

FRAMES_BACK = 8
FRAMES_AHEAD_PER_STACK = 4  # unless the convolutions are causal


@contextmanager
def _without_cudnn() -> Iterator[None]:
    was_enabled = torch.backends.cudnn.enabled
    torch.backends.cudnn.enabled = False
    try:
        yield
    finally:
        torch.backends.cudnn.enabled = was_enabled


class _Recurrence:
    """EnCodec's LSTM layer on (batch, channels, frames), going on where the last piece ended."""

    def __init__(self, lstm: nn.Module) -> None:
        self.lstm = lstm
        self.state: tuple[Tensor, Tensor] | None = None

    def __call__(self, piece: Tensor) -> Tensor:
        steps = piece.permute(2, 0, 1).float()
        # cuDNN's LSTM has no backward pass in eval mode, and few CPUs have one in half precision.
        kernels = _without_cudnn() if piece.requires_grad else nullcontext()
        with kernels, torch.autocast(piece.device.type, enabled=False):
            output, self.state = self.lstm(steps, self.state)
        return (output + steps).permute(1, 2, 0)


def _split_at_lstm(layers: nn.ModuleList) -> tuple[nn.Module, _Recurrence, nn.Module]:
    middle = next(index for index, layer in enumerate(layers) if hasattr(layer, "lstm"))
    recurrence = _Recurrence(layers[middle].get_submodule("lstm"))
    return nn.Sequential(*layers[:middle]), recurrence, nn.Sequential(*layers[middle + 1 :])


class EncodecCodec(Codec):
    """The adapter for a mono `EncodecModel` without normalisation."""

    network_class = EncodecModel
    usual_codebooks = 8

    def __init__(self, network: EncodecModel) -> None:
        config = network.config
        if config.normalize or config.chunk_length_s or config.audio_channels != 1:
            raise GIRError(
                "This EnCodec (like the 48 kHz one) needs a scale for each chunk, which codes alone "
                "lack. Use a mono EnCodec without normalisation, such as facebook/encodec_24khz."
            )
        super().__init__(
            network,
            Codebooks.unprojected(torch.stack([layer.codebook.embed for layer in network.quantizer.layers])),
            sampling_rate=config.sampling_rate,
            hop=config.hop_length,
            context=(FRAMES_BACK, 0 if config.use_causal_conv else 2 * FRAMES_AHEAD_PER_STACK),
        )

    def encode_frames(self, waveform: Tensor, count: int) -> Tensor:
        return self.codebooks.quantize(self.network.encoder(waveform[:, None]), stop=count)

    def decode_latent(self, latent: Tensor) -> Tensor:
        before, recurrence, after = _split_at_lstm(self.network.decoder.layers)
        return after(recurrence(before(latent)))[:, 0]

    def delay(self, step: int) -> int:
        """The frames that the decoder holds back: each stack waits for whole steps."""
        return 2 * step * math.ceil(self._stack_grid(step).right / step)

    def _stack_grid(self, step: int | None) -> Grid:
        return Grid(FRAMES_BACK, self._step(step), self.context[1] // 2, eager=True)

    def encoder(self, count: int, *, step: int | None = None) -> Stage:
        before, recurrence, after = _split_at_lstm(self.network.encoder.layers)
        grid = self._stack_grid(step)
        return Chain(
            Windowed(in_precision(lambda piece: before(piece[:, None])), grid, takes=self.hop),
            Windowed(recurrence, Grid(0, grid.step, 0)),
            Windowed(in_precision(lambda piece: self.codebooks.quantize(after(piece), stop=count)), grid),
        )

    def decoder(self, *, step: int | None = None) -> Stage:
        before, recurrence, after = _split_at_lstm(self.network.decoder.layers)
        grid = self._stack_grid(step)
        return Chain(
            Windowed(in_precision(before, self.decoder_dtype), grid),
            Windowed(recurrence, Grid(0, grid.step, 0)),
            Windowed(in_precision(lambda piece: after(piece)[:, 0], self.decoder_dtype), grid, gives=self.hop),
        )
