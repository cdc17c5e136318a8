"""The Descript Audio Codec, through transformers' `DacModel`."""

import math

import torch
from torch import Tensor
from torch.nn import functional as F
from transformers import DacModel
from transformers.models.dac.modeling_dac import DacResidualVectorQuantizer

from gir_hf.codecs.base import Codec
from gir_hf.codecs.dac_layers import FastDac, decoder_context
from gir_hf.core.codebooks import Codebooks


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
        self._fast = FastDac()

    def encode_frames(self, waveform: Tensor, count: int) -> Tensor:
        return self.codebooks.quantize(self._fast.encode(self.network.encoder, waveform), stop=count)

    def decode_latent(self, latent: Tensor) -> Tensor:
        waveform = self._fast.decode(self.network.decoder, latent)
        missing = latent.shape[-1] * self.hop - waveform.shape[-1]  # a few, with an odd stride
        return F.pad(waveform, (0, missing))
