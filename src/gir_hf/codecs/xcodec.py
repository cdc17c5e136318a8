"""X-Codec: DAC's encoder and HuBERT side by side, a plain residual quantiser, and DAC's decoder."""

import torch
from torch import Tensor
from transformers import PreTrainedModel, XcodecModel

from gir_hf.codecs.base import Codec
from gir_hf.codecs.dac_layers import FastDac, decoder_context
from gir_hf.core.codebooks import Codebooks
from gir_hf.core.windows import Stage

# HuBERT attends to all that it is given, so no chunks give exactly the codes of the whole.
SECONDS_ENCODED_WHOLE = 30


class XcodecCodec(Codec):
    """The adapter for `XcodecModel`."""

    network_class = XcodecModel
    encodes_in_exact_chunks = False
    requantizes_as_encoder = True

    def __init__(self, network: PreTrainedModel) -> None:
        config = network.config
        context = decoder_context(config.acoustic_model_config.upsampling_ratios)
        super().__init__(
            network,
            self._read_codebooks(network),
            sampling_rate=config.sample_rate,
            hop=config.hop_length,
            context=(context, context),
        )
        self._fast = FastDac()

    @staticmethod
    def _read_codebooks(network: PreTrainedModel) -> Codebooks:
        return Codebooks.unprojected(torch.stack([stage.codebook.embed for stage in network.quantizer.quantizers]))

    def encode_frames(self, waveform: Tensor, count: int) -> Tensor:
        return self.network.encode(waveform[:, None], return_dict=False)[:, :count]

    def decode_latent(self, latent: Tensor) -> Tensor:
        return self._fast.decode(self.network.acoustic_decoder, self.network.fc2(latent.mT).mT)

    def encoder(self, count: int, *, step: int | None = None) -> Stage:
        """Samples in, codes out, in chunks long enough that most clips are encoded whole."""
        return super().encoder(count, step=step or round(SECONDS_ENCODED_WHOLE * self.frame_rate))
