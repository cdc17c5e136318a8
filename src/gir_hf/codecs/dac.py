"""The Descript Audio Codec, through transformers' `DacModel`."""

import math
from typing import Any

import torch
from torch import Tensor
from transformers import DacModel

from gir_hf.codecs.base import Codec
from gir_hf.core.codebooks import Codebooks


def dac_codebooks(quantizer: Any) -> Codebooks:
    """The geometry of a `DacResidualVectorQuantizer`."""
    stages = quantizer.quantizers
    return Codebooks(
        torch.stack([stage.codebook.weight for stage in stages]),
        in_weight=torch.stack([stage.in_proj.weight[..., 0] for stage in stages]),
        in_bias=torch.stack([stage.in_proj.bias for stage in stages]),
        out_weight=torch.stack([stage.out_proj.weight[..., 0] for stage in stages]),
        out_bias=torch.stack([stage.out_proj.bias for stage in stages]),
    )


class DacCodec(Codec):
    network_class = DacModel

    def __init__(self, network: DacModel) -> None:
        # In frames: the first convolution's 3, then each block's upsampling and its units' 3 * (1 + 3 + 9) steps.
        reach, hop = 3.0, 1
        for stride in reversed(network.config.downsampling_ratios):
            reach, hop = reach + (1 + 39 / stride) / hop, hop * stride
        context = math.ceil(reach + 3 / hop)
        codebooks, rate = dac_codebooks(network.quantizer), network.config.sampling_rate
        super().__init__(network, codebooks, sampling_rate=rate, hop=hop, context=(context, context))

    def encode_frames(self, waveform: Tensor, count: int) -> Tensor:
        return self.codebooks.quantize(self.network.encoder(waveform[:, None]), stop=count)

    def decode_latent(self, latent: Tensor) -> Tensor:
        waveform = self.network.decoder(latent)[:, 0]  # with an odd stride, a few samples short
        return torch.nn.functional.pad(waveform, (0, latent.shape[-1] * self.hop - waveform.shape[-1]))
