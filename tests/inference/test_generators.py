"""Against the real `generate` of small random models of transformers' generators."""

import asyncio
import copy
import re
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from pathlib import Path

import numpy as np
import pytest
import soundfile
import tiny
import tiny_generators
import torch
from transformers import AutoModelForCausalLM, AutoProcessor, AutoTokenizer, TextToAudioPipeline

from gir_hf import Codec, GIRError, Layout, Resynthesizer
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


def test_musicgen_melody(monkeypatch):
    model, inputs, _, gir = setup("musicgen", 1, 4, "MusicgenMelody")
    decodes = record(monkeypatch, model.audio_encoder, "decode")
    generate(model, inputs)
    with gir.attach(model, keep=1):
        close(generate(model, inputs)[:, 0], gir.decode(decodes[0][0], keep=1))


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
        (gir, csm, {"keep": 33}, "1 to 32"),
        (gir, csm, {"keep": "1"}, "whole number"),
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
        output, pieces = listen(gir.streamer(model, look_ahead=0.1), model, inputs)
    assert len(pieces) > 3
    close(torch.cat(pieces, dim=1), streamed(gir, output[..., :2].mT, look_ahead=0.1))


def test_the_streamer_undoes_delays():
    model, inputs, processor, gir = setup("dia")
    output, pieces = listen(gir.streamer(processor, keep=2), model, inputs)
    close(torch.cat(pieces, dim=1), streamed(gir, from_generator(output, "dia", size=1024)[0][:, :2]))

    model, _, _, gir = setup("musicgen")
    inputs = {"inputs": torch.full((4, 1), 2048), "max_new_tokens": 14, "num_return_sequences": 1}
    codes, pieces = listen(gir.streamer("musicgen"), model.decoder, inputs)
    close(torch.cat(pieces, dim=1), streamed(gir, codes))


def test_a_streamer_takes_one_item_of_one_call_and_does_not_wait_for_ever():
    model, inputs, _, gir = setup("csm")
    streamer = gir.streamer("csm")
    with pytest.raises(GIRError, match="one item"):
        generate(model, inputs, input_ids=torch.tensor([[5, 6], [7, 8]]), streamer=streamer)
    with pytest.raises(GIRError, match="one item"):
        list(streamer)
    with pytest.raises(GIRError, match="Make another"):
        generate(model, inputs, streamer=streamer)
    with pytest.raises(GIRError, match="no step"):
        list(gir.streamer("csm", timeout=0.01))


# One generator, several users. A barrier's timeout only turns a hang into a failure.


def voice(seed):
    return tiny.codes(1, 8, 60, size=2048, seed=seed)


def speak(model):
    return model.generate(**setup("csm")[1], output_audio=True)[0]


def alone(seed, keep=1):
    model, _, _, gir = setup("csm")
    with gir.attach(model, keep=keep, prompt=voice(seed)):
        return speak(model)


def at_once(*users):
    with ThreadPoolExecutor(len(users)) as pool:
        return [future.result() for future in [pool.submit(user) for user in users]]


def test_each_thread_hears_its_own_voice_and_the_first_may_leave_first():
    model, _, _, gir = setup("csm")
    speak(model)  # transformers adds attributes of its own on first use
    before = own_state(model)
    first_is_in, both_are_in, first_is_out = (threading.Barrier(2, timeout=120) for _ in range(3))

    def first():
        with gir.attach(model, keep=1, prompt=voice(1)):
            first_is_in.wait()
            both_are_in.wait()
            sound = speak(model)
        first_is_out.wait()
        return sound

    def second():
        first_is_in.wait()
        with gir.attach(model, keep=2, prompt=voice(2)):
            both_are_in.wait()
            beside = speak(model)
            first_is_out.wait()
            return beside, speak(model)

    of_first, (beside, afterwards) = at_once(first, second)
    assert own_state(model) == before
    assert not torch.allclose(alone(1), alone(2), atol=1e-3)
    close(of_first, alone(1))
    close(beside, alone(2, keep=2))
    close(afterwards, beside)


def test_each_asyncio_task_hears_its_own_voice():
    model, _, _, gir = setup("csm")

    async def user(seed, barrier):
        with gir.attach(model, keep=1, prompt=voice(seed)):
            await barrier.wait()
            return await asyncio.to_thread(speak, model)

    async def both():
        barrier = asyncio.Barrier(2)
        return await asyncio.gather(user(1, barrier), user(2, barrier))

    for seed, sound in enumerate(asyncio.run(both()), 1):
        close(sound, alone(seed))


def test_a_block_that_is_left_from_another_thread_serves_nobody():
    model, _, _, gir = setup("csm")
    stock = speak(model)
    block = gir.attach(model, keep=1, prompt=voice(1))
    with ThreadPoolExecutor(1) as worker, gir.attach(model, keep=2):
        worker.submit(block.__enter__).result()
        block.__exit__(None, None, None)
        assert torch.equal(worker.submit(speak, model).result(), stock)


def test_all_but_the_blocks_own_generate_is_stock():
    model, _, _, gir = setup("csm")
    twin, _ = tiny_generators.csm(model.codec_model)
    wave = torch.randn(1, 1, 4000)
    codes = tiny.codes(1, 32, 3, size=2048)

    def others():
        codec = model.codec_model
        by_codec = [codec(wave).audio_values, codec.decode(codes, padding_mask=None).audio_values]
        return [*at_once(partial(speak, model)), speak(twin), speak(copy.deepcopy(model)), *by_codec]

    stock = others()
    bound_before = partial(model.generate, **setup("csm")[1], output_audio=True)
    with gir.attach(model, keep=1, prompt=voice(1)):
        torch.testing.assert_close(others(), stock, atol=0, rtol=0)
        (own,) = bound_before()
    close(own, alone(1))


@pytest.mark.parametrize("by_name", [False, True])
def test_a_streamer_takes_its_blocks_voice_into_another_thread_and_copies_nothing(by_name, monkeypatch):
    model, inputs, _, gir = setup("csm")
    speak(model)  # transformers adds attributes of its own on first use
    before = own_state(model)
    with gir.attach(model, keep=2, prompt=voice(1)):
        monkeypatch.setattr(type(model), "__deepcopy__", None, raising=False)
        monkeypatch.setattr(Codec, "wrap", None)
        streamer = gir.streamer("csm" if by_name else model)
    output, pieces = listen(streamer, model, inputs)
    assert (output[..., 2:] == PADDING).all()
    close(torch.cat(pieces, dim=1), streamed(gir, output[..., :2].mT, prompt=voice(1)))
    assert own_state(model) == before


def test_a_streamer_that_is_never_used_leaves_no_trace():
    model, _, _, gir = setup("csm")
    before = own_state(model)
    gir.streamer(model)
    assert own_state(model) == before


@pytest.mark.parametrize(
    ("knows_model", "good_steps", "expected"), [(True, 2, MemoryError), (True, None, ValueError), (False, 2, GIRError)]
)
def test_the_reader_learns_that_generate_failed(knows_model, good_steps, expected):
    model, inputs, _, gir = setup("csm")
    steps = []

    def fail_later(*_):
        steps.append(1)
        if len(steps) > good_steps:
            raise MemoryError

    if good_steps is None:  # it fails before it has handed anything over
        inputs = inputs | {"no_such_option": 1}
    streamer = gir.streamer(model if knows_model else "csm")
    with model.lm_head.register_forward_hook(fail_later), pytest.raises(expected) as failure:
        listen(streamer, model, inputs)
    assert failure.type is expected
    with pytest.raises(expected):
        list(streamer)


def compiled(model):
    return torch.compile(model, backend="eager")


def with_lora(model):
    peft = pytest.importorskip("peft")
    return peft.get_peft_model(model, peft.LoraConfig(target_modules=["up_proj"]))


@pytest.mark.parametrize("wrap", [compiled, with_lora])
def test_the_generator_is_found_inside_a_wrapper(wrap):
    model, _, _, gir = setup("csm")
    wrapped = wrap(copy.deepcopy(model))
    with gir.attach(wrapped, keep=1, prompt=voice(1)):
        sound = speak(wrapped)
    close(sound, alone(1))


def test_embeddings_that_were_compiled_before_still_leave_the_padding_out():
    model, _, _, gir = setup("csm")
    embed = model.backbone_model.embed_tokens
    fast = torch.compile(embed, backend="eager", fullgraph=True)
    short = tiny.codes(1, 5, 32, size=2048).index_fill(2, torch.arange(3, 32), PADDING)
    stock = fast(short)
    with gir.attach(model, keep=3):
        close(fast(short), embed(short))
        assert not torch.allclose(fast(short), stock)


def test_the_generator_is_found_inside_a_pipeline():
    model, _, _, gir = setup("musicgen")
    pipeline = TextToAudioPipeline(model=model, tokenizer=tiny_generators.llama_mimi()[1], device="cpu")
    options = {"max_new_tokens": 10, "do_sample": False}
    stock = pipeline("piano", generate_kwargs=options)["audio"]
    with gir.attach(pipeline, keep=1):
        ours = pipeline("piano", generate_kwargs=options)["audio"]
        close(torch.from_numpy(ours), model.generate(torch.tensor([[0]]), **options)[0, 0])
    assert not np.allclose(ours, stock, atol=1e-3 * abs(stock).max())


def test_a_language_models_tokens_play_whole_and_as_they_come():
    llama, tokenizer = tiny_generators.llama_mimi()
    gir = setup("csm")[3]
    layout = Layout.from_tokenizer(tokenizer)
    inputs = {"input_ids": tokenizer("<audio>", return_tensors="pt").input_ids, "max_new_tokens": 26, "do_sample": True}
    streamer = gir.streamer(llama, layout=layout)
    ids, pieces = listen(streamer, llama, inputs)
    spelled = re.findall(r"<(\d+)_\d>", tokenizer.decode(ids[0]))
    expected = gir.codec.decode(torch.tensor([int(code) for code in spelled[:24]]).view(6, 4).T)
    assert [piece.shape[1] for piece in pieces] == [gir.codec.hop] * 6  # nothing is predicted, so nothing waits
    close(torch.cat(pieces, dim=1), expected)
    close(gir.decode(ids, layout=layout), expected)
    stream = gir.stream(layout=layout)
    close(torch.cat([stream.push(token) for token in ids[0].tolist()], dim=1), expected)


def test_the_examples_in_the_docs_run(monkeypatch, tmp_path, speech):
    """Each `from_pretrained` gives the small random model of its kind."""
    monkeypatch.chdir(tmp_path)
    soundfile.write("voice.wav", speech[16_000:80_000], 16_000)

    def kind(name):
        words = {
            "mimi": "csm",
            "csm": "csm",
            "moshi": "moshi",
            "bark": "bark",
            "encodec": "bark",
            "musicgen": "musicgen",
        }
        return next((words[word] for word in words if word in name), "dia")

    def open_processor(name):
        _, inputs, holder, _ = setup(kind(name))
        return holder if kind(name) == "dia" else lambda *_, **__: inputs

    def open_restorer(name, codec=None):
        return setup(kind(name))[3] if codec is None else restorer(codec)

    for name in ("csm", "moshi", "bark", "musicgen", "dia"):
        monkeypatch.setattr(type(setup(name)[0]), "from_pretrained", lambda name: setup(kind(name))[0])
    monkeypatch.setattr(setup("dia")[0].generation_config, "max_new_tokens", 24)
    llama, tokenizer = tiny_generators.llama_mimi()
    monkeypatch.setattr(AutoModelForCausalLM, "from_pretrained", lambda name: llama)
    monkeypatch.setattr(AutoTokenizer, "from_pretrained", lambda name: tokenizer)
    monkeypatch.setattr(AutoProcessor, "from_pretrained", open_processor)
    monkeypatch.setattr(Resynthesizer, "from_pretrained", open_restorer)
    page = (Path(__file__).parents[2] / "docs" / "generators.md").read_text(encoding="utf-8")
    examples = re.findall(r"```py\n(.*?)```", page, re.DOTALL)
    assert len(examples) == 8
    names = {}
    for example in examples:
        exec(example, names)
        sound = torch.cat([piece.flatten() for piece in names.pop("audio")])
        assert len(sound) > 2000
        assert sound.std() > 0
