"""The Descript Audio Codec, through transformers' `DacModel`."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional as F
from transformers import DacModel
from transformers.models.dac.modeling_dac import DacResidualVectorQuantizer

from gir_hf.codecs.base import Codec
from gir_hf.core.codebooks import Codebooks

KERNEL_REACH = 3  # steps on each side of a kernel of 7
UNITS_REACH = KERNEL_REACH * (1 + 3 + 9)  # of a block's three dilated units


def dac_codebooks(quantizer: DacResidualVectorQuantizer) -> Codebooks:
    """The vectors and projections of DAC's quantiser."""
    stages = quantizer.quantizers
    return Codebooks(
        torch.stack([stage.codebook.weight for stage in stages]),
        in_weight=torch.stack([stage.in_proj.weight[..., 0] for stage in stages]),
        in_bias=torch.stack([stage.in_proj.bias for stage in stages]),
        out_weight=torch.stack([stage.out_proj.weight[..., 0] for stage in stages]),
        out_bias=torch.stack([stage.out_proj.bias for stage in stages]),
    )


def decoder_context(upsampling_ratios: Sequence[int]) -> int:
    """How many frames DAC's decoder sees on each side."""
    frames = float(KERNEL_REACH)
    steps_per_frame = 1
    for stride in upsampling_ratios:
        frames += (1 + UNITS_REACH / stride) / steps_per_frame
        steps_per_frame *= stride
    return math.ceil(frames + KERNEL_REACH / steps_per_frame)


class DacCodec(Codec):
    """The adapter for `DacModel`."""

    network_class = DacModel

    def __init__(self, network: DacModel) -> None:
        strides = network.config.downsampling_ratios
        context = decoder_context(strides[::-1])  # the encoder sees less
        super().__init__(
            network,
            dac_codebooks(network.quantizer),
            sampling_rate=network.config.sampling_rate,
            hop=math.prod(strides),
            context=(context, context),
        )

    def encode_frames(self, waveform: Tensor, count: int) -> Tensor:
        return self.codebooks.quantize(self.network.encoder(waveform[:, None]), stop=count)

    def decode_latent(self, latent: Tensor) -> Tensor:
        waveform = self.network.decoder(latent)[:, 0]
        missing = latent.shape[-1] * self.hop - waveform.shape[-1]  # a few, with an odd stride
        return F.pad(waveform, (0, missing))
