"""Small random models of transformers' generators, each with the inputs of a short `generate`."""

import tiny
import tokenizers
import torch
import transformers
from transformers.models.bark import generation_configuration_bark as bark_settings

LAYERS = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}


def mimi():
    """The narrow Mimi, with all 32 codebooks."""
    config = tiny.mimi().config
    config.num_quantizers = 32
    network = transformers.MimiModel(config).eval()
    for name, buffer in network.named_buffers():
        if name.endswith("embed_sum"):
            buffer.normal_(std=0.5)
    return network


def encodec(size=1024, **fields):
    torch.manual_seed(0)
    config = transformers.EncodecConfig(hidden_size=8, num_filters=2, codebook_size=size, **fields)
    network = transformers.EncodecModel(config).eval()
    for layer in network.quantizer.layers:
        layer.codebook.embed.normal_()
    return network


def csm(codec=None):
    codec = codec or mimi()
    torch.manual_seed(0)
    layers = LAYERS | {"intermediate_size": 16, "num_key_value_heads": 2, "initializer_range": 0.3}
    config = transformers.CsmConfig(
        **layers,
        text_vocab_size=32,
        pad_token_id=None,
        bos_token_id=1,
        audio_token_id=2,
        audio_eos_token_id=3,
        depth_decoder_config=layers | {"backbone_hidden_size": 16},
        codec_config=tiny.mimi().config,
    )
    model = transformers.CsmForConditionalGeneration(config).eval()
    model.codec_model = codec
    with torch.no_grad():  # a trained model does not choose the three ids that are no codes
        model.depth_decoder.codebooks_head.weight.normal_()[..., 2048:] = 0
        model.lm_head.weight[2048:] = 0
    return model, {"input_ids": torch.tensor([[5, 6, 7]]), "max_new_tokens": 6}


def bark():
    torch.manual_seed(0)
    layers = {"hidden_size": 8, "num_layers": 1, "num_heads": 1, "initializer_range": 0.3}
    codec = encodec()
    config = transformers.BarkConfig(
        semantic_config=layers | {"input_vocab_size": 129_600, "output_vocab_size": 10_048},
        coarse_acoustics_config=layers | {"input_vocab_size": 12_096, "output_vocab_size": 12_096},
        fine_acoustics_config=layers | {"input_vocab_size": 1056, "output_vocab_size": 1056},
        codec_config=codec.config.to_dict(),
    )
    model = transformers.BarkModel(config).eval()
    model.codec_model = codec
    model.generation_config = bark_settings.BarkGenerationConfig.from_sub_model_configs(
        bark_settings.BarkSemanticGenerationConfig(max_new_tokens=6, do_sample=True),
        bark_settings.BarkCoarseGenerationConfig(do_sample=True),
        bark_settings.BarkFineGenerationConfig(max_fine_history_length=16, max_fine_input_length=32),
    )
    for stage in ("semantic", "coarse_acoustics", "fine_acoustics"):  # as they are after loading
        settings = getattr(model.generation_config, f"{stage}_config")
        setattr(model.generation_config, f"{stage}_config", settings.to_dict())
    return model, {"input_ids": torch.randint(1000, (2, 256))}


def musicgen(channels=1, codebooks=4, name="Musicgen"):
    codec = encodec(2048, sampling_rate=32_000, upsampling_ratios=[8, 5, 4, 4], use_causal_conv=False)
    config = getattr(transformers, f"{name}Config")(
        text_encoder=transformers.T5Config(vocab_size=32, d_model=16, d_kv=8, d_ff=16, num_layers=1, num_heads=2),
        audio_encoder=codec.config,
        decoder=getattr(transformers, f"{name}DecoderConfig")(
            **LAYERS, ffn_dim=16, num_codebooks=codebooks * channels, audio_channels=channels
        ),
    )
    model = getattr(transformers, f"{name}ForConditionalGeneration")(config).eval()
    model.audio_encoder = codec
    for part in (model, model.decoder):
        part.generation_config.update(decoder_start_token_id=2048, bos_token_id=2048, pad_token_id=2048, do_sample=True)
    return model, {"input_ids": torch.tensor([[5, 6, 7], [8, 9, 10]]), "max_new_tokens": 14}


def moshi(codec=None):
    codec = codec or mimi()
    torch.manual_seed(0)
    layers = LAYERS | {"ffn_dim": 16, "initializer_range": 0.3}
    config = transformers.MoshiConfig(
        **layers, vocab_size=32, audio_encoder_config=tiny.mimi().config.to_dict(), depth_decoder_config=dict(layers)
    )
    model = transformers.MoshiForConditionalGeneration(config).eval()
    model.audio_encoder = codec
    return model, {**model.get_unconditional_inputs(), "max_new_tokens": 6, "concat_unconditional_inputs": False}


def dia():
    """The model, its inputs, and its processor."""
    processor = transformers.DiaProcessor(
        transformers.DiaFeatureExtractor(sampling_rate=44_100), transformers.DiaTokenizer(), audio_tokenizer=tiny.dac()
    )
    layers = LAYERS | {"intermediate_size": 16, "num_key_value_heads": 2, "head_dim": 8}
    across = {"cross_hidden_size": 16, "cross_num_attention_heads": 2, "cross_num_key_value_heads": 2}
    config = transformers.DiaConfig(encoder_config=layers, decoder_config=layers | across | {"cross_head_dim": 8})
    model = transformers.DiaForConditionalGeneration(config).eval()
    model.generation_config.do_sample = True
    return model, {**processor(text=["[S1] Hello."]), "max_new_tokens": 28}, processor


def llama_mimi():
    """A Llama with Llama-Mimi's audio vocabulary, and its tokenizer. Like a trained one, it keeps the order."""
    words = tokenizers.models.WordLevel({"<unk>": 0, "</s>": 1}, unk_token="<unk>")
    tokenizer = transformers.PreTrainedTokenizerFast(tokenizer_object=tokenizers.Tokenizer(words), eos_token="</s>")
    tokenizer.add_tokens([f"<{code}_{codebook}>" for code in range(2048) for codebook in range(4)])
    tokenizer.add_tokens(["<audio>", "</audio>"])
    torch.manual_seed(0)
    config = transformers.LlamaConfig(**LAYERS, intermediate_size=16, vocab_size=len(tokenizer), eos_token_id=1)
    model = transformers.LlamaForCausalLM(config).eval()
    codebook_of = torch.full((len(tokenizer),), -1)
    codebook_of[2:-2] = torch.arange(4).repeat(2048)

    def keep_order(module, arguments, options, output):
        output.logits[..., codebook_of != (codebook_of[options["input_ids"][0, -1]] + 1) % 4] = -1e4

    model.register_forward_hook(keep_order, with_kwargs=True)
    return model, tokenizer
