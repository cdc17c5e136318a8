"""Meta's EnCodec. Chunks are joined by carrying the LSTM's state, between two overlapped stacks of convolutions."""

from typing import Any

import torch
from torch import Tensor, nn
from transformers import EncodecModel

from gir_hf.codecs.base import Codec
from gir_hf.core.codebooks import Codebooks
from gir_hf.core.errors import GIRError
from gir_hf.core.windows import Chain, Grid, Stage, Windowed


class EncodecCodec(Codec):
    network_class = EncodecModel
    usual_codebooks = 8

    def __init__(self, network: Any) -> None:
        config = network.config
        if config.normalize or config.chunk_length_s or config.audio_channels != 1:
            raise GIRError(
                "This EnCodec (like the 48 kHz one) needs a scale for each chunk, which codes alone lack. "
                "Use a mono EnCodec without normalisation, such as facebook/encodec_24khz."
            )
        vectors = torch.stack([layer.codebook.embed for layer in network.quantizer.layers])
        same = torch.eye(config.hidden_size, device=vectors.device)[None]
        codebooks = Codebooks(vectors, in_weight=same, out_weight=same, groups=[0] * len(vectors), distance="euclidean")
        context = (8, 0 if config.use_causal_conv else 8)  # 4 for each stack, where the convolutions look ahead
        super().__init__(network, codebooks, sampling_rate=config.sampling_rate, hop=config.hop_length, context=context)

    def encode_frames(self, waveform: Tensor, count: int) -> Tensor:
        return self.codebooks.quantize(self.network.encoder(waveform[:, None]), stop=count)

    def decode_latent(self, latent: Tensor) -> Tensor:
        return self.network.decoder(latent)[:, 0]

    def delay(self, step: int) -> int:
        return 2 * step * -(-self.context[1] // (2 * step))

    def _parts(self, layers: Any, step: int | None) -> tuple[nn.Module, Stage, nn.Module, Grid]:
        middle, state = next(index for index, layer in enumerate(layers) if hasattr(layer, "lstm")), None

        def recur(piece: Tensor) -> Tensor:
            nonlocal state
            output, state = layers[middle].lstm(piece.permute(2, 0, 1), state)
            return output.permute(1, 2, 0) + piece

        grid = Grid(self.context[0], self._step(step), self.context[1] // 2, eager=True)
        lstm = Windowed(recur, Grid(0, grid.step, 0))
        return nn.Sequential(*layers[:middle]), lstm, nn.Sequential(*layers[middle + 1 :]), grid

    def encoder(self, count: int, *, step: int | None = None) -> Stage:
        before, lstm, after, grid = self._parts(self.network.encoder.layers, step)
        return Chain(
            Windowed(lambda piece: before(piece[:, None]), grid, takes=self.hop),
            lstm,
            Windowed(lambda piece: self.codebooks.quantize(after(piece), stop=count), grid),
        )

    def decoder(self, *, step: int | None = None) -> Stage:
        before, lstm, after, grid = self._parts(self.network.decoder.layers, step)
        return Chain(Windowed(before, grid), lstm, Windowed(lambda piece: after(piece)[:, 0], grid, gives=self.hop))
