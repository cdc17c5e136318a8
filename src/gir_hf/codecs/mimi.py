"""Kyutai's Mimi. It is causal and sees far back, so chunks carry their state along."""

import math
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from transformers import Cache, MimiModel

from gir_hf.codecs.arithmetic import InPrecision
from gir_hf.codecs.base import Codec
from gir_hf.codecs.causal import Layer, Stack, Taps
from gir_hf.codecs.short_steps import MOST_ROWS, with_packed_linears
from gir_hf.core.caching import TensorCache
from gir_hf.core.codebooks import Codebooks
from gir_hf.core.errors import GIRError
from gir_hf.core.windows import Chain, Grid, Stage, Windowed

# The layers next to the waveform have few weights and long inputs. On a CPU they take short
# pieces, which stay in its cache; long ones would come as fresh pages of memory each time.
NUM_OUTER_BLOCKS = 2
SAMPLES_PER_OUTER_PIECE = 3840
FRAMES_PER_MIDDLE_PIECE = 8  # for the encoder's next block, whose steps are fewer
NUM_FIRST_LAYERS = 3  # the decoder's, up to its first upsampling: they have most of the weights, and few steps


def _read_codebooks(network: MimiModel) -> Codebooks:
    """The semantic and the acoustic codebooks each share one pair of projections."""
    halves = [
        network.quantizer.semantic_residual_vector_quantizer,
        network.quantizer.acoustic_residual_vector_quantizer,
    ]
    identity = torch.eye(network.config.hidden_size, device=network.device)

    def matrix(projection: nn.Conv1d | None) -> Tensor:
        return identity if projection is None else projection.weight[..., 0]

    def vectors(book: Any) -> Tensor:  # not `book.embed`, whose cache outlives a load or a cast
        return book.embed_sum / book.cluster_usage.clamp(min=book.epsilon)[:, None]

    return Codebooks(
        torch.stack([vectors(layer.codebook) for half in halves for layer in half.layers]),
        in_weight=torch.stack([matrix(half.input_proj) for half in halves]),
        out_weight=torch.stack([matrix(half.output_proj) for half in halves]),
        groups=[group for group, half in enumerate(halves) for _ in half.layers],
        distance="euclidean",
    )


def _attending(transformer: nn.Module) -> Layer:
    """A transformer that goes on where its last piece ended."""
    cache: Cache | None = None

    def attend(hidden: Tensor) -> Tensor:
        nonlocal cache
        output = transformer(hidden, cache=cache, use_cache=True)
        cache = output.cache
        return output.last_hidden_state

    return attend


def _in_short_pieces(layers: Layer, steps: int) -> Layer:
    """On a CPU, run layers that have a memory on so many steps at a time."""

    def run(hidden: Tensor) -> Tensor:
        if not hidden.is_cpu:
            return layers(hidden)
        return torch.cat([layers(piece) for piece in hidden.split(steps, dim=1)], dim=1)

    return run


def _clip_by_clip(start: Callable[[], Layer]) -> Layer:
    """On a CPU, give each clip of a batch its own layers. With few weights to share, a batch only adds copying."""
    layers: defaultdict[int, Layer] = defaultdict(start)

    def run(hidden: Tensor) -> Tensor:
        if not hidden.is_cpu:
            return layers[0](hidden)
        return torch.cat([layers[index](clip) for index, clip in enumerate(hidden.split(1))])

    return run


class MimiCodec(Codec):
    """The adapter for `MimiModel`."""

    network_class = MimiModel
    usual_codebooks = 8

    def __init__(self, network: MimiModel) -> None:
        config = network.config
        is_causal = config.use_causal_conv and config.trim_right_ratio == 1
        if not is_causal or config.pad_mode not in ("constant", "replicate"):
            raise GIRError(
                "This Mimi's convolutions look ahead, so it cannot run in chunks. "
                "Use a causal one, such as kyutai/mimi."
            )
        super().__init__(
            network,
            _read_codebooks(network),
            sampling_rate=config.sampling_rate,
            hop=config.frame_size,
            context=(0, 0),
        )
        self._taps = TensorCache[Taps]()
        self._twins = TensorCache[nn.Module]()
        outer_strides = config.upsampling_ratios[-NUM_OUTER_BLOCKS:]
        self._outer_hop = math.prod(outer_strides)
        # Each block is its residual layers, an ELU and a strided convolution.
        self._layers_in_block = config.num_residual_layers + 2
        self._layers_in_outer_blocks = len(outer_strides) * self._layers_in_block
        self._steps_per_outer_piece = max(1, SAMPLES_PER_OUTER_PIECE // self._outer_hop)

    def _quantize(self, latent: Tensor, count: int) -> Tensor:
        """(batch, frames, latent) -> codes. Both halves of the quantiser read the whole latent."""
        codebooks = self.codebooks
        residuals = [latent @ weight.T for weight in codebooks.in_weight]
        rows = []
        for index, half in enumerate(codebooks.groups[:count]):
            rows.append(codebooks.nearest(index, residuals[half]))
            residuals[half] = residuals[half] - codebooks.table(index)[rows[-1]]
        return torch.stack(rows, dim=1)

    def _start_encoding(self, count: int) -> Layer:
        """A function from the next whole frames of sound to their codes."""
        parts = self.network.encoder
        layers = parts.encoder_seanet.layers
        outer_end = 1 + self._layers_in_outer_blocks
        middle_end = outer_end + self._layers_in_block

        def start_clip() -> Layer:
            samples = self._steps_per_outer_piece * self._outer_hop
            outer = _in_short_pieces(Stack(layers[:outer_end], self._taps), samples)
            middle = Stack(layers[outer_end:middle_end], self._taps)
            return _in_short_pieces(lambda waveform: middle(outer(waveform)), FRAMES_PER_MIDDLE_PIECE * self.hop)

        light_layers = _clip_by_clip(start_clip)
        inner = Stack(layers[middle_end:], self._taps)
        attend = _attending(parts.encoder_transformer)
        downsample = Stack([parts.downsample], self._taps)

        def encode_piece(waveform: Tensor) -> Tensor:
            hidden = inner(light_layers(waveform[..., None]))
            return self._quantize(downsample(attend(hidden)), count)

        return encode_piece

    def encode_frames(self, waveform: Tensor, count: int) -> Tensor:
        """(batch, frames * hop) -> (batch, count, frames)."""
        return self._start_encoding(count)(waveform)

    def decode_latent(self, latent: Tensor) -> Tensor:
        """(batch, latent, frames) -> (batch, frames * hop)."""
        parts = self.network.decoder
        attended = parts.decoder_transformer(parts.upsample(latent).mT, use_cache=False)
        return Stack(parts.decoder_seanet.layers, self._taps)(attended.last_hidden_state)[..., 0]

    def encoder(self, count: int, *, step: int | None = None) -> Stage:
        """Samples in, codes out, `step` frames at a time."""
        return InPrecision(Windowed(self._start_encoding(count), self._grid(step), takes=self.hop))

    def _transformer_for_short_steps(self) -> nn.Module:
        transformer = self.network.decoder.decoder_transformer
        return self._twins.get("decoder", transformer.parameters(), lambda: with_packed_linears(transformer))

    def decoder(self, *, step: int | None = None) -> Stage:
        """Latents in, samples out, `step` frames at a time."""
        parts = self.network.decoder
        layers = parts.decoder_seanet.layers
        boundary = len(layers) - 2 - self._layers_in_outer_blocks
        frames = self._step(step)
        stride = self.network.config.latent_stride
        is_short = stride * frames <= MOST_ROWS
        attend = _attending(self._transformer_for_short_steps() if is_short else parts.decoder_transformer)
        first_end = min(NUM_FIRST_LAYERS, boundary)
        first = Stack(layers[:first_end], self._taps, packed=is_short)
        inner = Stack(layers[first_end:boundary], self._taps)
        outer = _clip_by_clip(
            lambda: _in_short_pieces(Stack(layers[boundary:], self._taps), self._steps_per_outer_piece)
        )

        def decode_piece(upsampled: Tensor) -> Tensor:
            return outer(inner(first(attend(upsampled.mT))))[..., 0]

        chain = Chain(
            Windowed(parts.upsample, Grid(1, frames, 0, eager=True), gives=stride),
            Windowed(decode_piece, Grid(0, stride * frames, 0), gives=self.hop // stride),
        )
        return InPrecision(chain, self.decoder_dtype)
