"""Kyutai's Mimi. Its transformers see too far back for overlapping chunks, so their caches are carried along."""

from typing import Any

import torch
from torch import Tensor
from transformers import MimiModel

from gir_hf.codecs.base import Codec
from gir_hf.core.codebooks import Codebooks
from gir_hf.core.windows import Chain, Grid, Stage, Windowed

CONV_CONTEXT = 8  # steps of the transformer's rate that the decoder's convolutions look back


def _projection(conv: Any, size: int) -> Tensor:
    return torch.eye(size) if conv is None else conv.weight[..., 0].cpu()


class MimiCodec(Codec):
    network_class = MimiModel
    usual_codebooks = 8

    def __init__(self, network: Any) -> None:
        config, split = network.config, network.quantizer
        halves = [split.semantic_residual_vector_quantizer, split.acoustic_residual_vector_quantizer]
        books = [layer.codebook for half in halves for layer in half.layers]
        for book in books:
            book._embed = None  # a cache that outlives a load, a cast or a move
        codebooks = Codebooks(
            torch.stack([book.embed.cpu() for book in books]),
            in_weight=torch.stack([_projection(half.input_proj, config.hidden_size) for half in halves]),
            out_weight=torch.stack([_projection(half.output_proj, config.hidden_size) for half in halves]),
            groups=[group for group, half in enumerate(halves) for _ in half.layers],
            distance="euclidean",
        ).to(network.device)
        super().__init__(network, codebooks, sampling_rate=config.sampling_rate, hop=config.frame_size, context=(0, 0))

    def _quantize(self, latent: Tensor, count: int) -> Tensor:
        """The semantic and the acoustic codebooks are separate chains, each fed the encoder's whole output."""
        books, rows = self.codebooks, []
        rest = [latent.mT @ weight.T for weight in books.in_weight]
        for index, group in enumerate(books.groups[:count]):
            rows.append(books.nearest(index, rest[group]))
            rest[group] = rest[group] - books.table(index)[rows[-1]]
        return torch.stack(rows, dim=1)

    def encode_frames(self, waveform: Tensor, count: int) -> Tensor:
        return self._quantize(self.network.encoder(waveform[:, None], use_streaming=False).latents, count)

    def decode_latent(self, latent: Tensor) -> Tensor:
        return self.network.decoder(latent).audio_values[:, 0]

    def encoder(self, count: int, *, step: int | None = None) -> Stage:
        caches: dict[str, Any] = {}

        def encode(piece: Tensor) -> Tensor:
            output = self.network.encoder(piece[:, None], use_streaming=True, **caches)
            caches.update(cache=output.cache, padding_cache=output.padding_cache)
            return self._quantize(output.latents, count)

        return Windowed(encode, self._grid(step), takes=self.hop)

    def decoder(self, *, step: int | None = None) -> Stage:
        parts, stride, step, cache = self.network.decoder, self.network.config.latent_stride, self._step(step), None

        def attend(piece: Tensor) -> Tensor:
            nonlocal cache
            output = parts.decoder_transformer(piece.mT, cache=cache, use_cache=True)
            cache = output.cache
            return output.last_hidden_state.mT

        last = Grid(CONV_CONTEXT, stride * step, 0, eager=True)
        return Chain(
            Windowed(parts.upsample, Grid(1, step, 0, eager=True), gives=stride),
            Windowed(attend, Grid(0, stride * step, 0)),
            Windowed(lambda piece: parts.decoder_seanet(piece)[:, 0], last, gives=self.hop // stride),
        )
