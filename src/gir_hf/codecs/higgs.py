"""Higgs Audio's tokeniser: X-Codec with a projection into and out of each codebook."""

import torch
from transformers import PreTrainedModel

from gir_hf.codecs.xcodec import XcodecCodec
from gir_hf.core.codebooks import Codebooks
from gir_hf.core.errors import GIRError, first_line

try:
    from transformers.models.higgs_audio_v2_tokenizer.modeling_higgs_audio_v2_tokenizer import (
        HiggsAudioV2TokenizerModel,
    )
except (ImportError, OSError) as error:  # OSError: a CUDA torchaudio beside a CPU torch
    raise GIRError(
        f"transformers needs torchaudio for Higgs Audio's tokeniser ({first_line(error)}). "
        "Install torchaudio from the same index as your torch."
    ) from error


class HiggsCodec(XcodecCodec):
    """The adapter for `HiggsAudioV2TokenizerModel`."""

    network_class = HiggsAudioV2TokenizerModel

    @staticmethod
    def _read_codebooks(network: PreTrainedModel) -> Codebooks:
        stages = network.quantizer.quantizers
        return Codebooks(
            torch.stack([stage.codebook.embed for stage in stages]),
            in_weight=torch.stack([stage.project_in.weight for stage in stages]),
            in_bias=torch.stack([stage.project_in.bias for stage in stages]),
            out_weight=torch.stack([stage.project_out.weight for stage in stages]),
            out_bias=torch.stack([stage.project_out.bias for stage in stages]),
            distance="euclidean",
        )
