"""Small random geometry, models and codecs for the tests."""

import torch
from transformers import DacConfig, DacModel, EncodecConfig, EncodecModel, MimiConfig, MimiModel

from gir_hf import Codebooks
from gir_hf.training.starting import build_model


def codebooks(count=4, size=16, dim=8, latent=24, distance="cosine", seed=0):
    """Unit rows in orthogonal subspaces while those last, so that a sum of codebooks can be taken apart again."""
    generator = torch.Generator().manual_seed(seed)
    vectors = torch.nn.functional.normalize(torch.randn(count, size, dim, generator=generator), dim=-1)
    basis = torch.linalg.qr(torch.randn(max(latent, count * dim), max(latent, count * dim), generator=generator))[0]
    out = basis[:, : count * dim].unflatten(1, (count, dim)).transpose(0, 1)
    return Codebooks(vectors, in_weight=out.mT, out_weight=out, distance=distance)


def model(recipe="gir", books=None, seed=0, **fields):
    torch.manual_seed(seed)
    size = {"hidden_size": 32, "intermediate_size": 64, "dropout": 0.0, "window": 24, "window_margin": 4}
    return build_model(recipe, "tiny", books or codebooks(), **size | fields).eval()


def lively(recipe="gir", books=None, **fields):
    """Weights large enough that every input visibly moves the output."""
    return model(recipe, books, initializer_range=0.3, **fields)


def with_refiner(books, codes, count=3):
    """A model of `count` of `books` with an untrained refiner whose every weight matters. `codes` give its scales."""
    refined = model("gir-plus", books.first(count))
    refined.add_voice(books.latent(codes[:, :2])[0].T, books.latent(codes)[0].T, width=64, layers=2)
    for parameter in refined.voice.parameters():
        parameter.data += 0.02 * torch.randn_like(parameter)
    refined.config.waveform_defaults = {
        "1": {"decoding": "soft", "num_codebooks": 2, "gains": {"gain": 1.25, "copy_weight": 0.5}},
        "2": {"decoding": "soft", "num_codebooks": 3},
    }
    return refined


def codes(batch=2, count=4, frames=20, size=16, seed=0):
    return torch.randint(size, (batch, count, frames), generator=torch.Generator().manual_seed(seed))


def _enliven(network):
    for name, parameter in network.named_parameters():
        if name.endswith("bias"):
            torch.nn.init.normal_(parameter, std=0.02)
    return network.eval()


def dac(strides=(2, 4, 8, 8), rate=44100, seed=0):
    torch.manual_seed(seed)
    config = DacConfig(encoder_hidden_size=2, decoder_hidden_size=32, downsampling_ratios=strides, sampling_rate=rate)
    network = DacModel(config)
    for module in network.modules():
        if isinstance(module, torch.nn.Conv1d | torch.nn.ConvTranspose1d | torch.nn.Embedding):
            module.reset_parameters()
    for name, parameter in network.encoder.named_parameters():
        parameter.data *= 0 if name.endswith("bias") else 1.6
    return _enliven(network)


def mimi(seed=0):
    torch.manual_seed(seed)
    config = MimiConfig(
        hidden_size=16,
        num_filters=2,
        upsample_groups=16,
        codebook_dim=8,
        vector_quantization_hidden_dimension=8,
        num_quantizers=12,
        num_hidden_layers=2,
        num_attention_heads=2,
        num_key_value_heads=2,
        intermediate_size=32,
        sliding_window=10,
        layer_scale_initial_scale=1.0,
        initializer_range=0.2,
    )
    network = MimiModel(config)
    for name, buffer in network.named_buffers():
        if name.endswith("embed_sum"):
            buffer.normal_(std=0.5)
    return _enliven(network)


def encodec(causal=True, seed=0):
    torch.manual_seed(seed)
    network = EncodecModel(EncodecConfig(hidden_size=8, num_filters=2, use_causal_conv=causal))
    with torch.no_grad():  # codebooks around what the encoder gives, so that the codes vary
        latent = _enliven(network).encoder(0.3 * torch.randn(1, 1, 32_000))[0]
    for index, layer in enumerate(network.quantizer.layers):  # even the last must stay far above fp32's rounding
        layer.codebook.embed.copy_(torch.randn(1024, 8) * latent.std(1) * 0.95**index + latent.mean(1) * (index == 0))
    return network
