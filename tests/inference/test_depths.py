"""A depth for each frame: lost frames, and a clip's deeper frames as its prompt."""

import pytest
import tiny
import torch

from gir_hf import GIRError, Resynthesizer
from gir_hf.core.codes import MISSING
from gir_hf.inference.request import Request

FRAMES = 120


def close(first, second):
    torch.testing.assert_close(first, second, atol=1e-4, rtol=0)


@pytest.fixture(scope="module")
def codes(pocket, speech):
    return pocket.encode(speech[48_000:72_000], sampling_rate=16_000)[..., :FRAMES]


@pytest.fixture(scope="module")
def refined(pocket, codes):
    return Resynthesizer(tiny.with_refiner(pocket.codec.codebooks, codes), pocket.codec)


@pytest.fixture(params=["pocket", "refined"])
def either(request):
    return request.getfixturevalue(request.param)


def lossy(depth, seed=0):
    depths = depth * (torch.rand(1, FRAMES, generator=torch.Generator().manual_seed(seed)) > 0.2)
    depths[0, 0] = depth
    return depths


def masked(codes, depths):
    return torch.where(torch.arange(codes.shape[1])[:, None] < depths[:, None], codes, MISSING)


def repeated(codes, depths):
    filled = codes.clone()
    for frame in range(1, codes.shape[2]):
        if depths[0, frame] == 0:
            filled[..., frame] = filled[..., frame - 1]
    return filled


def streamed(gir, codes, depths, size):
    stream = gir.stream()
    pieces = zip(codes.split(size, dim=2), depths.split(size, dim=1), strict=True)
    return torch.cat([*(stream.push(piece, keep=keep) for piece, keep in pieces), stream.flush()], dim=1)


def test_one_depth_for_every_frame_is_that_keep(either, codes):
    close(either.decode(codes, keep=torch.full((1, FRAMES), 2)), either.decode(codes, keep=2))


@pytest.mark.parametrize("depth", [1, 9])
def test_a_checkpoint_that_never_learned_lost_frames_repeats_the_last(pocket, codes, depth):
    depths = lossy(depth)
    depths[0, 50:90] = 0  # longer than a stream looks back
    depths[0, [49, 90]] = depth
    filled = repeated(codes, depths)
    close(pocket.decode(codes, keep=depths), pocket.decode(filled, keep=depth))
    close(streamed(pocket, codes, depths, 7), streamed(pocket, filled, torch.full_like(depths, depth), 7))


@pytest.mark.parametrize("depth", [1, 3, 9])
def test_what_was_lost_has_no_effect(either, codes, depth):
    depths = lossy(depth)
    scrambled = torch.where(masked(codes, depths) == MISSING, 5000, codes)
    assert torch.equal(either.decode(scrambled, keep=depths), either.decode(codes, keep=depths))


@pytest.mark.parametrize("depth", [3, 9])
def test_a_refiner_changes_only_the_lost_frames_of_full_codes(refined, codes, depth):
    depths = lossy(depth)
    latent = refined.plan(Request()).latent(masked(codes, depths))
    changes = (latent - refined.codec.codebooks.latent(repeated(codes, depths)[:, :depth])).abs().amax(1)
    assert torch.equal(changes > 1e-4, depths == 0)


def test_the_plain_decode_repeats_even_with_a_refiner(refined, codes):
    depths = lossy(2)
    close(refined.decode(codes, keep=depths, num_codebooks=2), refined.codec.decode(repeated(codes, depths)[:, :2]))


def test_a_long_gap_falls_silent(either, codes):
    depths = torch.where(torch.arange(FRAMES) < 20, 1, 0)[None]
    sound = either.decode(codes, keep=depths)
    assert sound[:, -30 * 192 :].std() < 0.02 * either.decode(codes, keep=1).std()
    assert either.decode(codes, keep=0 * depths).abs().max() < 0.01


def test_the_deeper_frames_are_the_prompt_of_the_rest(either, codes):
    depths = torch.where(torch.arange(FRAMES) < 90, 9, 1)[None]
    latent = either.plan(Request()).latent(masked(codes, depths))
    close(latent[..., :90], either.codec.codebooks.latent(codes[..., :90]))
    close(latent[..., 90:], either.plan(Request(prompt=codes[..., :90])).latent(codes[:, :1])[..., 90:])


def test_uneven_clips_depend_on_neither_their_batch_nor_their_pieces(either, codes):
    depths = torch.cat([lossy(1), lossy(2, seed=1)])
    depths[0, :30] = 9
    pair = torch.cat([codes, codes.flip(2)])
    alone = [either.decode(clip[None], keep=keep) for clip, keep in zip(pair, depths, strict=True)]
    close(either.decode(pair, keep=depths), torch.cat(alone))
    close(either.decode(pair, keep=depths, attention_mask=torch.ones(2, FRAMES)), torch.cat(alone))
    assert torch.equal(streamed(either, pair, depths, 5), streamed(either, pair, depths, FRAMES))


def test_tokens_keep_each_frames_own_codes_and_fill_the_rest(either, codes):
    depths = lossy(1)
    depths[0, :30] = 9
    given = masked(codes, depths)
    tokens = torch.cat(list(either.plan(Request(num_codebooks=3)).tokens(given)), dim=2)
    assert tokens[:, :3].min() >= 0
    assert ((tokens == given) | (given == MISSING)).all()
    assert torch.equal(tokens[:, 3:], given[:, 3:])


def test_a_stream_takes_a_keep_for_each_clip_however_it_is_cut(pocket, codes):
    pair = torch.cat([codes[..., :12], codes[..., 12:24]])
    expected = pocket.stream()
    expected = torch.cat([expected.push(masked(pair, torch.tensor([[1], [2]]))), expected.flush()], dim=1)
    for own, pushed in (([1, 2], None), (torch.tensor([1, 2]), None), (None, [1, 2])):
        stream = pocket.stream(keep=own)
        sounds = [stream.push(piece, keep=pushed) for piece in pair.split(2, dim=2)]  # as many frames as clips
        close(torch.cat([*sounds, stream.flush()], dim=1), expected)
    with pytest.raises(GIRError, match="each of 2 clips, and got 1"):
        pocket.stream(keep=[1, 2]).push(codes[..., :2])
    with pytest.raises(GIRError, match="each frame's to push"):
        pocket.stream(keep=lossy(1))


def test_a_stereo_stream_that_begins_with_a_loss_is_told_a_remedy_that_works(pocket, codes):
    pair = codes[:, :1, :20].repeat(2, 1, 1)
    stream = pocket.stream()
    stream.lose(2)
    with pytest.raises(GIRError, match=r"began with lost frames.*empty push"):
        stream.push(pair)
    stream = pocket.stream()
    pieces = [stream.push(pair[..., :0]), stream.lose(2), stream.push(pair), stream.flush()]
    assert torch.cat(pieces, dim=1).shape == (2, 22 * pocket.codec.hop)


def test_the_model_alone_says_what_a_missing_code_is(pocket, codes):
    with pytest.raises(GIRError, match="left out or lost") as refusal:
        pocket.model.generate(masked(codes[:, :2], lossy(1)))
    assert "layout" not in str(refusal.value)


def test_bad_depths_and_swapped_axes_are_refused(pocket, codes):
    for keep, message in [("1", "whole number"), (1.5, "whole number"), ([1, 1], "frames"), (lossy(10), "0, for a")]:
        with pytest.raises(GIRError, match=message):
            pocket.decode(codes, keep=keep)
    for restore in (lambda swapped: pocket.decode(swapped, keep=1), pocket.stream(keep=1).push):
        with pytest.raises(GIRError, match="transpose"):
            restore(codes.mT)
    with pytest.raises(GIRError, match="outside"):
        pocket.decode(torch.full_like(codes, -1))


def test_a_long_uneven_clip_sounds_the_same_in_a_ragged_list(refined, codes):
    long = codes.repeat(1, 1, 10)
    clip = masked(long, torch.where(torch.arange(10 * FRAMES) < 9 * FRAMES, 1, 9)[None])[0]  # deep after one pass
    close(refined.decode([clip, clip[:, :5]])[:1], refined.decode(clip))
