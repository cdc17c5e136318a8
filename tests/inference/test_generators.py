"""Against the real `generate` of small random models of transformers' generators."""

import copy
import re
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import soundfile
import tiny
import tiny_generators
import torch
from transformers import AutoProcessor

from gir_hf import Codec, GIRError, Resynthesizer
from gir_hf.tokens.layouts import from_generator

CODEC_ATTRIBUTES = {"csm": "codec_model", "bark": "codec_model", "musicgen": "audio_encoder", "moshi": "audio_encoder"}
PADDING = 2050


def restorer(network):
    codec = Codec.wrap(network)
    model = tiny.lively("gir-plus", codec.codebooks.first(4))
    model.config.waveform_defaults = {str(given): {"decoding": "soft", "num_codebooks": 4} for given in (1, 2, 3)}
    return Resynthesizer(model, codec, device="cpu")


@cache
def setup(name, *arguments):
    """The generator, its inputs, what `attach` takes, and a Resynthesizer for its codec."""
    model, inputs, *processor = getattr(tiny_generators, name)(*arguments)
    holder = processor[0] if processor else model
    return model, inputs, holder, restorer(getattr(holder, CODEC_ATTRIBUTES.get(name, "audio_tokenizer")))


def generate(model, inputs, **options):
    torch.manual_seed(1)
    return model.generate(**inputs | options)


def record(monkeypatch, owner, name):
    """Note each call of a method, as (its first argument, its result)."""
    calls = []
    method = getattr(owner, name)

    def recording(*arguments, **options):
        calls.append(([*arguments, *options.values()][0], method(*arguments, **options)))
        return calls[-1][1]

    monkeypatch.setattr(owner, name, recording)
    return calls


def close(actual, expected):
    torch.testing.assert_close(actual, expected, atol=1e-4 * expected.abs().max().item(), rtol=0)


def own_state(*objects):
    modules = [module for one in objects for module in (one.modules() if hasattr(one, "modules") else [one])]
    return [(sorted(vars(module)), len(getattr(module, "_forward_hooks", ()))) for module in modules]


def test_csm_with_all_its_codebooks_is_the_stock_model():
    model, inputs, _, gir = setup("csm")
    stock = generate(model, inputs, output_audio=True, return_dict_in_generate=True)
    with gir.attach(model):
        ours = generate(model, inputs, output_audio=True, return_dict_in_generate=True)
    assert torch.equal(ours.sequences, stock.sequences)
    close(ours.audio[0], stock.audio[0])
    close(gir.decode(stock.sequences, layout="csm")[0], stock.audio[0])
    close(gir.decode(list(stock.sequences.unbind(1)), layout="csm")[0], stock.audio[0])


@pytest.mark.parametrize("keep", [1, 3])
def test_csms_depth_decoder_stops_early(keep):
    model, inputs, _, gir = setup("csm")
    stock = generate(model, inputs, max_new_tokens=1)
    passes = []
    with gir.attach(model, keep=keep), model.depth_decoder.register_forward_hook(lambda *_: passes.append(1)):
        output = generate(model, inputs, output_audio=True, return_dict_in_generate=True)
    assert len(passes) == 6 * (keep - 1)
    assert torch.equal(output.sequences[:, 0, :keep], stock[:, 0, :keep])
    assert (output.sequences[..., keep:] == PADDING).all()
    close(output.audio[0], gir.decode(output.sequences[..., :keep].mT)[0])
    close(output.audio[0], gir.decode(output.sequences, layout="csm")[0])


def test_csms_backbone_sums_only_the_codebooks_that_were_made():
    model, _, _, gir = setup("csm")
    embed = model.backbone_model.embed_tokens
    whole = tiny.codes(1, 5, 32, size=2048)
    short = whole.clone()
    short[..., 3:] = PADDING
    with gir.attach(model, keep=3):
        embedded = embed(torch.cat([short, whole]))
    close(embedded[0], embed.embed_audio_tokens.weight[whole[0, :, :3] + 2051 * torch.arange(3)].sum(1))
    assert torch.equal(embedded[1], embed(whole)[0])  # as are the frames of an audio prompt


@pytest.mark.parametrize("keep", [1, 2])
def test_csm_still_ends_at_a_frame_of_zeros_and_not_at_one_zero(keep):
    model, inputs, _, gir = setup("csm")
    frames = iter([(5, 6), (0, 9), (7, 8), (0, 0)])
    wanted = []

    def favour(row):
        def hook(module, arguments, logits):
            if row == 0:
                wanted[:] = next(frames)
            return logits.index_fill(-1, torch.tensor(wanted[row]), 1e4)

        return hook

    with (
        model.lm_head.register_forward_hook(favour(0)),
        model.depth_decoder.codebooks_head.register_forward_hook(favour(1)),
        gir.attach(model, keep=keep),
    ):
        (audio,) = generate(model, inputs, output_audio=True)
    close(audio, gir.decode([[5, 0, 7], [6, 9, 8]], keep=keep)[0])


def test_barks_fine_stage_is_replaced(monkeypatch):
    model, inputs, _, gir = setup("bark")
    coarse = record(monkeypatch, model.coarse_acoustics, "generate")
    fine = record(monkeypatch, model.fine_acoustics, "generate")
    stock = generate(model, inputs)
    codes = fine[0][1]
    assert np.array_equal(np.concatenate(from_generator(coarse[0][1], "bark", size=1024)), codes[:, :2])
    close(gir.decode(codes, layout="bark"), stock)
    with gir.attach(model):
        close(generate(model, inputs), gir.decode(codes[:, :2]))
    assert len(fine) == 1


def test_barks_items_keep_their_own_lengths(monkeypatch):
    model, inputs, _, gir = setup("bark")
    semantic = torch.tensor([[1, 2, 3, 4, 5, 6], [7, 8, 9, 10_000, 10_000, 10_000]])
    monkeypatch.setattr(model.semantic, "generate", lambda *_, **__: semantic.clone())
    fine = record(monkeypatch, model.fine_acoustics, "generate")
    stock, lengths = generate(model, inputs, return_output_lengths=True)
    with gir.attach(model, keep=1):
        ours, our_lengths = generate(model, inputs, return_output_lengths=True)
    assert (ours.shape, our_lengths) == (stock.shape, lengths)
    assert lengths[0] > lengths[1]
    close(ours[1, : lengths[1]], gir.decode(fine[0][1][1, :1, : lengths[1] // 320])[0])


@pytest.mark.parametrize(("channels", "codebooks"), [(1, 4), (1, 2), (2, 4)])
def test_musicgen(channels, codebooks, monkeypatch):
    model, inputs, _, gir = setup("musicgen", channels, codebooks)
    decodes = record(monkeypatch, model.audio_encoder, "decode")
    delayed = record(monkeypatch, model.decoder, "apply_delay_pattern_mask")
    stock = generate(model, inputs)
    codes = torch.stack([audio_codes[0] for audio_codes, _ in decodes], dim=1)  # batch, channels, codebooks, frames
    layout = "musicgen" if channels == 1 else "musicgen-stereo"
    assert np.array_equal(from_generator(delayed[-1][1], layout, size=2048), codes)
    close(gir.decode(decodes[0][0], num_codebooks=codebooks), stock[:, 0])
    with gir.attach(model, keep=1):
        close(generate(model, inputs), gir.decode(codes.flatten(0, 1)[:, :1]).view_as(stock))


def test_moshi():
    model, inputs, _, gir = setup("moshi")
    stock = generate(model, inputs, return_audio_codes=True)
    close(gir.decode(stock.audio_codes, layout="moshi-transformers"), stock.audio_sequences[:, 0])
    with pytest.raises(GIRError, match="moshi-transformers"):
        gir.decode(stock.audio_codes, layout="moshi")
    voice = tiny.codes(1, 8, 60, size=2048)
    with gir.attach(model, keep=2, prompt=voice):
        ours = generate(model, inputs).audio_sequences
    close(ours[:, 0], gir.decode(stock.audio_codes[:, :2], prompt=voice))
    assert not torch.allclose(ours[:, 0], gir.decode(stock.audio_codes[:, :2]), atol=1e-3)


def test_dia(monkeypatch):
    model, inputs, processor, gir = setup("dia")
    decodes = record(monkeypatch, processor.audio_tokenizer, "decode")
    output = generate(model, inputs)
    processor.batch_decode(output)
    codes = decodes[0][0]
    assert np.array_equal(from_generator(output, "dia", size=1024), [codes])
    with gir.attach(processor, keep=2):
        close(processor.batch_decode(output)[0], gir.decode(codes[:, :2])[0])


@pytest.mark.parametrize("name", ["csm", "bark", "musicgen", "moshi", "dia"])
def test_the_generator_is_as_it_was_even_after_an_error(name):
    *_, holder, gir = setup(name)
    parts = [holder, holder.audio_tokenizer] if name == "dia" else [holder]
    before = own_state(*parts)
    with pytest.raises(GIRError, match="attached already"), gir.attach(holder, keep=1):
        assert own_state(*parts) != before
        gir.attach(holder, keep=2).__enter__()
    assert own_state(*parts) == before
    with gir.attach(holder, keep=1):
        pass


def test_a_generator_in_bf16_is_accepted_and_left_in_bf16():
    model, inputs, _, gir = setup("csm")
    rounded = copy.deepcopy(model).bfloat16()
    with gir.attach(rounded, keep=2):
        output = generate(rounded, inputs, output_audio=True, return_dict_in_generate=True)
    close(output.audio[0], gir.decode(output.sequences, layout="csm")[0])
    assert {parameter.dtype for parameter in rounded.parameters()} == {torch.bfloat16}


def test_what_cannot_work_is_refused_before_anything_is_generated():
    csm, _, _, gir = setup("csm")
    for owner, generator, options, message in [
        (restorer(tiny.mimi(seed=1)), csm, {}, "Wrong codec"),
        (gir, setup("bark")[0], {}, "Wrong codec"),
        (gir, setup("dia")[0], {}, "DiaProcessor"),
        (gir, csm, {"keep": 33}, "from 1 to 32"),
        (gir, csm, {"keep": 2, "decoding": "best"}, "no decoding"),
    ]:
        with pytest.raises(GIRError, match=message), owner.attach(generator, **options):
            pass
    with pytest.raises(GIRError, match="does not hand its audio codes"):
        gir.streamer(setup("moshi")[0])
    with pytest.raises(GIRError, match="Wrong codec"):
        gir.streamer("musicgen")


def listen(streamer, model, inputs):
    """Generate in another thread. Returns the output, and the pieces of sound."""
    with ThreadPoolExecutor(1) as pool:
        output = pool.submit(generate, model, inputs, streamer=streamer)
        pieces = list(streamer)
    return output.result(), pieces


def streamed(gir, codes, **options):
    stream = gir.stream(**options)
    return torch.cat([stream.push(codes), stream.flush()], dim=1)


def test_the_streamer_yields_csms_sound_as_it_comes():
    model, inputs, _, gir = setup("csm")
    with gir.attach(model, keep=2):
        output, pieces = listen(gir.streamer(model, look_ahead=0.1, timeout=120), model, inputs)
    assert len(pieces) > 3
    close(torch.cat(pieces, dim=1), streamed(gir, output[..., :2].mT, look_ahead=0.1))


def test_the_streamer_undoes_delays():
    model, inputs, processor, gir = setup("dia")
    output, pieces = listen(gir.streamer(processor, keep=2, timeout=120), model, inputs)
    close(torch.cat(pieces, dim=1), streamed(gir, from_generator(output, "dia", size=1024)[0][:, :2]))

    model, _, _, gir = setup("musicgen")
    inputs = {"inputs": torch.full((4, 1), 2048), "max_new_tokens": 14, "num_return_sequences": 1}
    codes, pieces = listen(gir.streamer("musicgen", timeout=120), model.decoder, inputs)
    close(torch.cat(pieces, dim=1), streamed(gir, codes))


def test_a_streamer_takes_one_item_of_one_call_and_does_not_wait_for_ever():
    model, inputs, _, gir = setup("csm")
    streamer = gir.streamer("csm")
    with pytest.raises(GIRError, match="one item"):
        generate(model, inputs, input_ids=torch.tensor([[5, 6], [7, 8]]), streamer=streamer)
    assert list(streamer) == []
    with pytest.raises(GIRError, match="Make another"):
        generate(model, inputs, streamer=streamer)
    with pytest.raises(GIRError, match="no step"):
        list(gir.streamer("csm", timeout=0.01))


def test_the_examples_in_the_docs_run(monkeypatch, tmp_path, speech):
    """Each `from_pretrained` gives the small random model of its kind."""
    monkeypatch.chdir(tmp_path)
    soundfile.write("voice.wav", speech[16_000:80_000], 16_000)

    def kind(name):
        words = {"csm": "csm", "moshi": "moshi", "bark": "bark", "encodec": "bark", "musicgen": "musicgen"}
        return next((words[word] for word in words if word in name), "dia")

    def open_processor(name):
        _, inputs, holder, _ = setup(kind(name))
        return holder if kind(name) == "dia" else lambda *_, **__: inputs

    def open_restorer(name, codec=None):
        return setup(kind(name))[3] if codec is None else restorer(codec)

    for name in ("csm", "moshi", "bark", "musicgen", "dia"):
        monkeypatch.setattr(type(setup(name)[0]), "from_pretrained", lambda name: setup(kind(name))[0])
    monkeypatch.setattr(setup("dia")[0].generation_config, "max_new_tokens", 24)
    monkeypatch.setattr(AutoProcessor, "from_pretrained", open_processor)
    monkeypatch.setattr(Resynthesizer, "from_pretrained", open_restorer)
    page = (Path(__file__).parents[2] / "docs" / "generators.md").read_text(encoding="utf-8")
    examples = re.findall(r"```py\n(.*?)```", page, re.DOTALL)
    assert len(examples) == 6
    names = {}
    for example in examples:
        exec(example, names)
        sound = torch.cat([piece.flatten() for piece in names.pop("audio")])
        assert len(sound) > 2000
        assert sound.std() > 0
