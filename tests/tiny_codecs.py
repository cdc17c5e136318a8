"""Narrow random codecs beyond those of `tiny`, and each network's own way to encode and decode."""

import pytest
import torch
import transformers
from huggingface_hub import hf_hub_download
from huggingface_hub.errors import HfHubHTTPError, LocalEntryNotFoundError

HAS_INT8 = "fbgemm" in torch.backends.quantized.supported_engines


def error(actual, expected):
    assert actual.shape == expected.shape
    return ((actual - expected).norm() / expected.norm()).item()


def skip_without(repository):
    """Skip if a codec's files cannot be downloaded, and for no other reason."""
    try:
        for file in ("config.json", "model.safetensors"):
            hf_hub_download(repository, file)
    except (HfHubHTTPError, LocalEntryNotFoundError):
        pytest.skip(f"{repository} could not be downloaded; without GIR_TEST_DOWNLOADS=1 only the cache is read")


def xcodec(name="Xcodec", strides=(8, 5, 4, 2), **fields):
    torch.manual_seed(0)
    acoustic = {"encoder_hidden_size": 2, "decoder_hidden_size": 32, "hidden_size": 8}
    acoustic |= {"downsampling_ratios": list(strides), "upsampling_ratios": list(strides)}
    semantic = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 1, "intermediate_size": 8}
    semantic |= {"conv_dim": [4] * 7, "num_conv_pos_embeddings": 4, "num_conv_pos_embedding_groups": 1}
    config = getattr(transformers, f"{name}Config")(
        acoustic_model_config={"model_type": "dac", **acoustic},
        semantic_model_config={"model_type": "hubert", **semantic},
        codebook_size=64,
        target_bandwidths=[1.2],
        **fields,
    )
    network = getattr(transformers, f"{name}Model")(config).eval()
    for module in network.modules():
        if isinstance(module, torch.nn.Conv1d | torch.nn.ConvTranspose1d | torch.nn.Linear):
            module.reset_parameters()
            if module.bias is not None:  # else the biases drown the input, and the codes hardly vary
                module.bias.data *= 0.2
    for stage in network.quantizer.quantizers:
        stage.codebook.embed.normal_(std=0.1)
    return network


def higgs():
    return xcodec("HiggsAudioV2Tokenizer", (8, 5, 4, 2, 3), codebook_dim=4)


def own_codes(network, waveform):
    kind = network.config.model_type
    if kind == "gir_pocket_codec":
        return network.quantizer(network.analyse(waveform).mT)[1]
    if kind == "encodec":
        return network.encode(waveform[:, None], bandwidth=24.0).audio_codes[0]
    return network.encode(waveform[:, None]).audio_codes


def own_latent(network, codes):
    kind = network.config.model_type
    if kind in ("dac", "gir_pocket_codec"):
        return network.quantizer.from_codes(codes)[0]
    return network.quantizer.decode(codes if kind == "mimi" else codes.transpose(0, 1))


def own_sound(network, codes):
    kind = network.config.model_type
    if kind == "gir_pocket_codec":
        return network.synthesise(own_latent(network, codes).mT)
    if kind == "encodec":
        return network.decode(codes[None], [None]).audio_values.flatten(1)
    return network.decode(audio_codes=codes).audio_values.flatten(1)
