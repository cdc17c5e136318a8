"""Kyutai's Mimi. It is causal and sees far back, so each stream carries a memory along."""

import math
from collections import defaultdict
from collections.abc import Sequence
from itertools import zip_longest
from typing import Any, cast

import torch
from torch import Tensor, nn
from transformers import MimiModel

from gir_hf.codecs.base import Codec, in_precision
from gir_hf.codecs.causal import Transformer, convert, upsampling
from gir_hf.codecs.layers import Layer, Memory, chain, in_short_pieces, new_memories
from gir_hf.core.caching import TensorCache
from gir_hf.core.codebooks import Codebooks
from gir_hf.core.errors import GIRError
from gir_hf.core.windows import Grid, Stage, Windowed

# The layers next to the waveform have few weights and long inputs. On a CPU they take short
# pieces, which stay in its cache; long ones would come as fresh pages of memory each time.
NUM_OUTER_BLOCKS = 2
SAMPLES_PER_OUTER_PIECE = 7680
FRAMES_PER_MIDDLE_PIECE = 8  # for the encoder's next block, whose steps are fewer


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


class _Decoder:
    """A `Stage` from latents to sound, which can share its steps with others."""

    def __init__(self, layers: Layer, step: int) -> None:
        self.layers = layers
        self.steps = Windowed(lambda latent: latent, Grid(0, step, 0))  # only cuts the input
        self.memories: list[Memory] = []

    def push(self, piece: Tensor) -> list[Tensor]:
        return _decode_steps([self], [self.steps.push(piece)])[0]

    def flush(self) -> list[Tensor]:
        return _decode_steps([self], [[step for step in self.steps.flush() if step.numel()]])[0]


def _decode_steps(decoders: Sequence[_Decoder], steps: Sequence[list[Tensor]]) -> list[list[Tensor]]:
    """Each decoder's sound for its steps. In each round, steps of one shape go through the layers as one batch."""
    sounds: dict[_Decoder, list[Tensor]] = {decoder: [] for decoder in decoders}
    for one_round in zip_longest(*steps):
        batches: defaultdict[object, dict[_Decoder, Tensor]] = defaultdict(dict)
        for decoder, step in zip(decoders, one_round, strict=True):
            if step is not None:
                decoder.memories = decoder.memories or new_memories(step)
                batches[step.shape][decoder] = step
        for batch in batches.values():
            latent = torch.cat(list(batch.values()))
            memories = [memory for decoder in batch for memory in decoder.memories]
            with torch.inference_mode():
                sound = decoders[0].layers(latent.mT, memories)[..., 0]
            for decoder, own_sound in zip(batch, sound.chunk(len(batch)), strict=True):
                sounds[decoder].append(own_sound.clone())  # an ordinary tensor again
    return list(sounds.values())


class MimiCodec(Codec):
    """The adapter for `MimiModel`."""

    network_class = MimiModel
    usual_codebooks = 8
    has_int8_decoder = True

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
        self._layers = TensorCache[Layer]()
        outer_strides = config.upsampling_ratios[-NUM_OUTER_BLOCKS:]
        self._outer_hop = math.prod(outer_strides)
        # Each block is its residual layers, an ELU and a strided convolution.
        self._layers_in_block = config.num_residual_layers + 2
        self._layers_in_outer_blocks = len(outer_strides) * self._layers_in_block
        self._steps_per_outer_piece = max(1, SAMPLES_PER_OUTER_PIECE // self._outer_hop)

    def _encoder_layers(self) -> Layer:
        """(batch, samples, 1) -> (batch, frames, latent)."""
        parts = self.network.encoder

        def build() -> Layer:
            layers = [convert(module, f"layer{index}") for index, module in enumerate(parts.encoder_seanet.layers)]
            outer_end = 1 + self._layers_in_outer_blocks
            middle_end = outer_end + self._layers_in_block
            outer = in_short_pieces(chain(*layers[:outer_end]), self._steps_per_outer_piece * self._outer_hop)
            return chain(
                in_short_pieces(chain(outer, *layers[outer_end:middle_end]), FRAMES_PER_MIDDLE_PIECE * self.hop),
                *layers[middle_end:],
                Transformer(parts.encoder_transformer),
                convert(parts.downsample, "downsampling"),
            )

        return self._layers.get("encoder", parts.parameters(), build)

    def decoder_layers(self, dtype: torch.dtype = torch.float32) -> Layer:
        """(batch, frames, latent) -> (batch, samples, 1)."""
        parts = self.network.decoder

        @torch.inference_mode(False)  # the result is kept, and may later be used for gradients
        def build() -> Layer:
            *modules, last = parts.decoder_seanet.layers
            convolution_dtype = torch.float16 if dtype == torch.int8 else dtype  # int8 would add most of the noise
            layers = [convert(module, f"layer{index}", convolution_dtype) for index, module in enumerate(modules)]
            layers.append(convert(last, "waveform"))  # in fp32, since bf16 would leave the samples 8 bits
            outer_start = len(layers) - 2 - self._layers_in_outer_blocks
            return chain(
                upsampling(parts.upsample),
                Transformer(parts.decoder_transformer, dtype),
                *layers[:outer_start],
                in_short_pieces(chain(*layers[outer_start:]), self._steps_per_outer_piece),
            )

        return self._layers.get(("decoder", dtype), parts.parameters(), build)

    def _quantize(self, latent: Tensor, count: int) -> Tensor:
        """(batch, frames, latent) -> codes. Both halves of the quantiser read the whole latent."""
        num_semantic = min(count, self.codebooks.groups.count(0))
        halves = [(start, stop) for start, stop in [(0, num_semantic), (num_semantic, count)] if start < stop]
        rows = [self.codebooks.quantize(latent.mT, start=start, stop=stop, as_encoder=True) for start, stop in halves]
        return torch.cat(rows, dim=1)

    def encode_frames(self, waveform: Tensor, count: int) -> Tensor:
        return self._quantize(self._encoder_layers()(waveform[..., None], new_memories(waveform)), count)

    def decode_latent(self, latent: Tensor) -> Tensor:
        return self.decoder_layers()(latent.mT, new_memories(latent))[..., 0]

    def encoder(self, count: int, *, step: int | None = None) -> Stage:
        layers = self._encoder_layers()
        memories: list[Memory] = []

        def encode_piece(waveform: Tensor) -> Tensor:
            memories[:] = memories or new_memories(waveform)
            return self._quantize(layers(waveform[..., None], memories), count)

        return Windowed(in_precision(encode_piece), self._grid(step), takes=self.hop)

    def decoder(self, *, step: int | None = None) -> Stage:
        return _Decoder(in_precision(self.decoder_layers(self.decoder_dtype)), self._step(step))

    def push_together(self, decoders: Sequence[Stage], latents: Sequence[Tensor]) -> list[list[Tensor]]:
        """The streams share each reading of the weights, which is most of a short step's time."""
        own = cast(Sequence[_Decoder], decoders)
        return _decode_steps(own, [decoder.steps.push(latent) for decoder, latent in zip(own, latents, strict=True)])
