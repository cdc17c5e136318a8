"""A frame's sound follows from the frames and the request, however they are spelled, batched or cut."""

import io
import logging
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile
import tiny
import torch

from gir_hf import Codec, GIRError, Layout, Resynthesizer, decode_message, encode_message, read_message, write_message
from gir_hf.audio import loudness
from gir_hf.cli import main
from gir_hf.core.codes import MISSING
from gir_hf.core.errors import warn_once
from gir_hf.inference.encoding import Depths, encode_live
from gir_hf.inference.files.inputs import Loader
from gir_hf.inference.request import Request
from gir_hf.models.treatment import Treatment

RATE = 16_000


def close(first, second):
    torch.testing.assert_close(first, second, atol=1e-4 * max(second.abs().max(), 0.01), rtol=0)


@pytest.fixture(scope="module")
def small_mimi():
    codec = Codec.wrap(tiny.mimi())
    model = tiny.with_refiner(codec.codebooks, tiny.codes(1, 9, 300, size=2048), count=8)
    return Resynthesizer(model, codec, device="cpu")


@pytest.fixture(params=["pocket", "small_mimi"])
def either(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
def warnings(caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("gir_hf"), "propagate", True)
    warn_once.cache_clear()
    return caplog


def codes_of(frames, seed=0):
    return tiny.codes(1, 8, frames, size=1024, seed=seed)


def masked(codes, depths):
    return torch.where(torch.arange(codes.shape[1])[:, None] < torch.as_tensor(depths), codes, MISSING)


def voice_message(frames=30):
    return masked(codes_of(frames), [8] * 10 + [1] * (frames - 10))


def streamed(gir, pieces, **options):
    stream = gir.stream(**options)
    return torch.cat([*map(stream.push, pieces), stream.flush()], dim=1)


def interleaved(gir, count=8):
    return Layout(interleaved=count, first_id=5, codebook_stride=gir.codec.codebooks.size)


def as_ids(codes, layout):
    ids = codes[0] + layout.first_id + layout.codebook_stride * torch.arange(codes.shape[1])[:, None]
    return torch.where(codes[0] == MISSING, MISSING, ids).T.flatten()


def draw(seed):
    """Runs of one depth, of which some are lost, and a request."""
    rng = np.random.default_rng(seed)
    depths = np.repeat(rng.choice([0, 0, 1, 1, 2, 4, 8, 8], 8), rng.integers(1, 9, 8))
    depths[rng.integers(len(depths))] = 1
    options = {
        "prompt": codes_of(90, seed + 100) if rng.random() < 0.4 else None,
        "num_codebooks": [None, None, 1, 2, 4, 8][rng.integers(6)],
        "decoding": [None, None, "soft"][rng.integers(3)],
    }
    return codes_of(len(depths), seed), torch.from_numpy(depths), options, rng


@pytest.mark.parametrize("seed", range(6))
def test_all_spellings_of_the_same_frames_give_the_same_sound(either, seed, tmp_path):
    codes, depths, options, _ = draw(seed)
    given = masked(codes, depths)
    expected = either.decode(codes, keep=depths[None], **options)
    num_frames, layout = len(depths), interleaved(either)
    roomy = torch.cat([given, torch.full_like(given[:, :1], MISSING)], dim=1)
    other = codes_of(num_frames + 7, seed + 1)
    padded = torch.cat([torch.nn.functional.pad(given, (0, 7), value=-1), other])
    spellings = [
        (given, {}),
        (roomy.tolist(), {}),
        (read_message(write_message(either, given)).codes, {}),
        (given, {"layout": Layout(delays=[0] * 8)}),
        (as_ids(given, layout), {"layout": layout}),
        (as_ids(codes, layout), {"layout": layout, "keep": depths[None]}),
        (torch.cat([given, other[..., :num_frames]]), {}),
        (padded, {"attention_mask": padded[:, 0] != -1}),
        ([codes[0], other[0, :3]], {"keep": [depths, 2]}),
    ]
    for values, how in spellings:
        close(either.decode(values, **how, **options)[:1, : expected.shape[1]], expected)
    each = options | {"prompt": None, "prompts": [None, options["prompt"]]}
    close(either.decode([other[0, :1], given[0]], **each)[1:, : expected.shape[1]], expected)

    Path(tmp_path, "in.gir").write_bytes(write_message(either, given))
    request = Request(options["num_codebooks"], options["decoding"], prompt=options["prompt"])
    loader = Loader(model="this", request=request)
    loader.loaded["this"] = either
    blocks, _ = loader.load(tmp_path / "in.gir").sound()
    close(torch.from_numpy(np.concatenate(list(blocks), axis=1)), expected)


@pytest.mark.parametrize("seed", range(6))
def test_all_cuts_of_a_stream_give_the_same_sound_alone_or_among_others(either, seed):
    codes, depths, options, rng = draw(seed)
    options["look_ahead"] = [None, 0.24][seed % 2]
    given = masked(codes, depths)
    expected = streamed(either, [given], **options)
    assert expected.shape == (1, len(depths) * either.codec.hop)

    stream, pieces = either.stream(**options), []
    for frame, depth in zip(codes.split(1, dim=2), depths.tolist(), strict=True):
        pieces.append(stream.push(frame[:, :depth]) if depth else stream.lose(1))
    assert torch.equal(torch.cat([*pieces, stream.flush()], dim=1), expected)

    cuts = np.sort(rng.integers(len(depths), size=5)).tolist()
    other = masked(codes_of(len(depths), seed + 1), depths.flip(0))
    ours, theirs, pieces = either.stream(**options), either.stream(), []
    for piece, keep, others in zip(
        *(part.tensor_split(cuts, dim=-1) for part in (codes, depths[None], other)), strict=True
    ):
        pieces.append(either.push_streams({theirs: others, ours: piece}, keep={ours: keep})[ours])
    close(torch.cat([*pieces, ours.flush()], dim=1), expected)
    close(streamed(either, torch.cat([given, other]).tensor_split(cuts, dim=2), **options)[:1], expected)


@pytest.mark.parametrize("total", [None, 4, 8])
def test_a_stream_whose_first_frames_are_deeper_is_restored(either, total):
    message = voice_message()
    sound = streamed(either, message.split(5, dim=2), num_codebooks=total)
    assert torch.equal(sound, streamed(either, [message], num_codebooks=total))
    assert torch.equal(sound, streamed(either, [message]))  # a total is only a limit
    assert (sound - streamed(either, [message], num_codebooks=1)).abs().max() > 1e-3


@pytest.mark.parametrize("keep", [None, 8])
def test_a_stream_goes_on_with_fewer_codebooks_or_more(small_mimi, keep):
    codes = codes_of(18)
    pieces = [codes[..., :6], codes[:, :4, 6:12], codes[..., 12:]]
    expected = streamed(small_mimi, [masked(codes, [8] * 6 + [4] * 6 + [8] * 6)])
    assert torch.equal(streamed(small_mimi, pieces, keep=keep), expected)


def test_full_frames_never_wait_however_their_depth_is_spelled(small_mimi):
    for keep in (None, 8, [[8]]):
        assert small_mimi.stream().push(codes_of(1), keep=keep).shape[1] == small_mimi.codec.hop


def test_a_mixed_stream_does_the_work_of_an_even_one(small_mimi, monkeypatch):
    calls = {"restore": [], "listen": []}

    def count(name, method):
        monkeypatch.setattr(
            Treatment, name, lambda *given, **options: calls[name].append(1) or method(*given, **options)
        )

    count("restore", Treatment.restore)
    count("listen", Treatment.listen)
    stage = small_mimi.plan(Request()).stage(small_mimi.stream().grid)
    with torch.no_grad():
        steps = stage.push(masked(codes_of(200), [8, 1] * 100))
    assert len(calls["listen"]) < 15  # of the 95 sizes that its own prompt has
    assert len(calls["restore"]) < 1.2 * len(steps)


def test_a_loss_keeps_its_time_in_every_layout(small_mimi):
    codes, layout = codes_of(12)[:, :2], interleaved(small_mimi, 2)
    lossy = masked(codes, [2] * 5 + [0] * 2 + [2] * 5)
    expected, ids = streamed(small_mimi, [lossy]), as_ids(lossy, layout)
    assert torch.equal(streamed(small_mimi, ids.split(3), layout=layout), expected)

    def with_loss(before, after, layout):
        stream = small_mimi.stream(layout=layout)
        return torch.cat([stream.push(before), stream.lose(2), stream.push(after), stream.flush()], dim=1)

    assert torch.equal(with_loss(ids[:10], ids[14:], layout), expected)
    delayed = torch.stack([torch.nn.functional.pad(codes[0, row], (row, 1 - row)) for row in (0, 1)])
    expected = streamed(small_mimi, [masked(codes, [2] * 4 + [1, 0, 0] + [2] * 5)])
    assert torch.equal(with_loss(delayed[:, :5], delayed[:, 7:], Layout(delays=[0, 1])), expected)
    for count in (-1, 1.5, True, 10**9):
        with pytest.raises(GIRError, match="count of frames"):
            small_mimi.stream().lose(count)


def test_a_mask_holds_with_a_layout(pocket):
    codes, layout = codes_of(9)[:, :2], interleaved(pocket, 2)
    expected = pocket.decode([codes[0], codes[0, :, :4]])
    rows_mask = torch.arange(9) < torch.tensor([[9], [4]])
    close(pocket.decode(codes.repeat(2, 1, 1), layout=Layout(delays=[0, 0]), attention_mask=rows_mask), expected)
    ids, ids_mask = as_ids(codes, layout), rows_mask.repeat_interleave(2, dim=1)
    close(pocket.decode(ids.repeat(2, 1), layout=layout, attention_mask=ids_mask), expected)
    on_the_left = torch.stack([ids, ids.roll(10)])  # as language models pad
    close(pocket.decode(on_the_left, layout=layout, attention_mask=ids_mask.flip(1)), expected)
    with pytest.raises(GIRError, match=r"\(batch, steps\) = \(2, 18\)"):
        pocket.decode(on_the_left, layout=layout, attention_mask=rows_mask)


@pytest.mark.parametrize("frames", [2, 9])
def test_each_clip_may_have_a_keep_of_its_own(pocket, frames):
    first, second = codes_of(frames)[0], codes_of(frames, seed=1)[0]
    expected = torch.cat([pocket.decode(first[:1]), pocket.decode(second[:2])])
    for keep in ([1, 2], torch.tensor([1, 2])):
        close(pocket.decode([first, second], keep=keep), expected)
    if frames > 2:
        close(pocket.decode(torch.stack([first, second]), keep=[1, 2]), expected)


@pytest.mark.parametrize("is_live", [False, True])
def test_output_with_no_sound_is_refused_and_spoiled_output_or_an_unused_prompt_is_warned_of(pocket, warnings, is_live):
    def play(codes, **options):
        return streamed(pocket, [codes], **options) if is_live else pocket.decode(codes, **options)

    layout = interleaved(pocket, 2)
    with pytest.raises(GIRError, match="no sound"):
        play([0, 1, 2, 3], layout=layout)
    ids = as_ids(codes_of(6)[:, :2], layout)
    play(ids, layout=layout, prompt=codes_of(90))
    assert not warnings.text
    ids[3:10:2] = 5
    play(ids, layout=layout)
    assert "4 of this output's 6 frames are spoiled" in warnings.text
    play(tiny.codes(1, 9, 5), prompt=codes_of(90))
    assert "prompt is not used: the 9 codebooks" in warnings.text
    play(codes_of(5), prompt=codes_of(90))
    assert "no more codebooks than the 8 given" in warnings.text


def test_deeper_codes_are_kept_or_refused(pocket, gir):
    message = voice_message()
    with pytest.raises(GIRError, match="channels differ"):
        write_message(pocket, torch.cat([message, masked(message, [1] * 30)]))
    Path("in.gir").write_bytes(write_message(pocket, message))
    gir("restore", "in.gir", "-o", "out.npy")
    tokens = torch.from_numpy(np.load("out.npy")).long()
    assert tokens.min() >= 0
    assert torch.equal(masked(tokens, [8] * 10 + [1] * 20), message)


def live_blocks(gir, sound, voice=0):
    return list(encode_live(gir.codec, [sound[None]], RATE, 1, Depths(gir.codec, 1, voice)))


@pytest.fixture
def piped(monkeypatch, capsysbinary):
    def play(data, *options):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(data)))
        assert main(["restore", "-", "-o", "-", *map(str, options)]) == 0
        return soundfile.read(io.BytesIO(capsysbinary.readouterr().out))[0]

    return play


def test_a_live_message_whose_first_block_is_lost_plays(pocket, speech, piped):
    header, _, *rest = live_blocks(pocket, speech[48_000:64_000], voice=0.4)
    sound = piped(header + b"".join(rest), "--codebooks", 3)
    assert len(sound) == 84 * 192
    assert sound[:5000].std() < 0.02 * sound[7000:].std()


def test_a_live_sender_that_starts_again_is_heard_in_turn(pocket, speech, piped):
    first = b"".join(live_blocks(pocket, speech[48_000:56_000])[:2])  # it breaks off after a block
    second = b"".join(live_blocks(pocket, speech[20_000:36_000]))
    assert np.array_equal(piped(first + second), np.concatenate([piped(first), piped(second)]))


def test_joined_messages_each_keep_their_voice_length_and_level(pocket, speech):
    first = encode_message(pocket, (speech[40_000:60_001], RATE), voice=0.4)
    second = encode_message(pocket, (speech[20_000:30_001] / 10, RATE), keep=2)
    alone = [decode_message(pocket, message)[0] for message in (first, second)]
    close(decode_message(pocket, first + second)[0], torch.cat(alone, dim=1))


def test_audio_is_encoded_at_the_loudness_of_training_and_comes_back_at_its_own(pocket, speech, gir):
    model = tiny.lively("gir-plus", pocket.codec.codebooks, normalized_audio=True)
    model.config.waveform_defaults = {"1": {"decoding": "soft", "num_codebooks": 2}}
    restorer, quiet = Resynthesizer(model, pocket.codec), speech[40_000:60_000] / 20
    level, peak = loudness.measure([quiet[None]], RATE)
    expected = pocket.codec.encode(quiet * np.float32(loudness.dac_gain(level, peak)))
    assert not torch.equal(expected, pocket.encode(quiet, sampling_rate=RATE))
    assert torch.equal(restorer.encode(quiet, sampling_rate=RATE), expected)
    assert torch.equal(restorer.prepare_prompt((quiet, RATE)).codes, expected)
    message = encode_message(restorer, (quiet, RATE))
    assert np.array_equal(read_message(message).codes, expected[:, :1])

    sound = restorer.resynthesize(quiet, sampling_rate=RATE)
    assert loudness.measure([sound.numpy()], RATE)[0] == pytest.approx(level, abs=0.2)
    close(decode_message(restorer, message)[0], sound)
    restorer.save_pretrained("model")
    soundfile.write("quiet.wav", quiet, RATE, "FLOAT")
    gir("restore", "quiet.wav", "-o", "out.wav", "--model", "./model")
    np.testing.assert_allclose(soundfile.read("out.wav")[0], sound[0], atol=1e-4)
