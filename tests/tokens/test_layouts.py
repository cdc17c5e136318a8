"""Raw output built from each published pattern. test_generators.py reads that of real `generate` calls."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from transformers import DiaProcessor, MoshiForConditionalGeneration, MusicgenForCausalLM

from gir_hf import GIRError
from gir_hf.core.codes import MISSING
from gir_hf.tokens.layouts import LAYOUTS, Layout, LiveLayout, find_layout, from_generator


def staircase(codes, delays, before, end, after):
    """Each row is `before` up to its delay, then its codes, `end`, and `after`."""
    raw = np.full((len(codes), codes.shape[1] + max(delays[: len(codes)]) + 3), after)
    for row, (values, delay) in enumerate(zip(codes, delays, strict=False)):
        raw[row, : delay + len(values) + 1] = [before] * delay + [*values, end]
    return raw


def musicgen(rows, channels):
    decoder = SimpleNamespace(num_codebooks=len(rows), config=SimpleNamespace(audio_channels=channels))
    start = torch.from_numpy(np.pad(rows, ((0, 0), (1, 0)), constant_values=2048))
    length = start.shape[1] + len(rows) // channels - 1
    return MusicgenForCausalLM.build_delay_pattern_mask(decoder, start, 2048, length)[1].numpy()


def dia(codes):
    steps = np.pad(codes.T, ((1, 0), (0, 0)), constant_values=1026)
    steps = np.pad(np.pad(steps, ((0, 1), (0, 0)), constant_values=1024), ((0, 15), (0, 0)), constant_values=1025)
    indices = DiaProcessor.build_indices(1, len(steps), len(codes), [0, 8, 9, 10, 11, 12, 13, 14, 15][: len(codes)])
    return DiaProcessor.apply_audio_delay(torch.from_numpy(steps)[None], 1025, 1026, indices)[0].numpy()


def moshi(codes):
    delay = MoshiForConditionalGeneration.build_delay_pattern_mask
    audio = delay(None, torch.from_numpy(codes)[None], 2048, 2048, codes.shape[1] + 1)[1][0].numpy()
    return np.concatenate([np.full((1, audio.shape[1]), 31_000), audio])


def csm(codes):
    """What follows the end is arbitrary, but with one codebook only padding can be told from sound."""
    after = codes.T[:2] if len(codes) > 1 else np.full((2, 1), 2050)
    return np.concatenate([codes.T, 0 * codes.T[:1], after])


RAW = {
    "parler": lambda clip: staircase(clip[0], range(1, 10), 1025, 1024, 1024),
    "dia": lambda clip: dia(clip[0]),
    "zonos": lambda clip: staircase(clip[0], range(1, 10), 1025, 1024, -1),
    "musicgen": lambda clip: musicgen(clip[0], 1),
    "musicgen-stereo": lambda clip: musicgen(clip.swapaxes(0, 1).reshape(-1, clip.shape[2]), 2),
    "csm": lambda clip: csm(clip[0]),
    "moshi-transformers": lambda clip: clip[0],
    "moshi-step": lambda clip: np.pad(clip[0], ((1, 0), (0, 0)), constant_values=3),
    "moshi": lambda clip: moshi(clip[0]),
    "bark": lambda clip: np.pad(clip[0], ((0, 8 - clip.shape[1]), (0, 0)), constant_values=1024),
}


@pytest.mark.parametrize("name", LAYOUTS)
@pytest.mark.parametrize("seed", range(12))
def test_round_trip_whole_and_live(name, seed):
    layout = LAYOUTS[name]
    rng = np.random.default_rng(seed)
    count = rng.integers(1, len(layout.delays) + 1)
    clip = rng.integers(1, layout.size, size=(layout.channels, count, rng.integers(4, 40)))
    raw = RAW[name](clip)
    assert np.array_equal(from_generator(raw, name, size=layout.size), [clip])
    assert np.array_equal(from_generator(np.stack([raw, raw]), name, size=layout.size), [clip, clip])
    assert np.array_equal(from_generator(raw, name, size=layout.size, keep=1), [clip[:, :1]])
    live = LiveLayout(name, size=layout.size)
    axis = 0 if layout.time_first else 1
    pieces = np.split(raw, np.unique(rng.integers(1, raw.shape[axis], size=6)), axis=axis)
    assert np.array_equal(np.concatenate([live.push(piece) for piece in pieces], axis=2), clip)


def test_parlers_forms():
    codes = np.random.default_rng(0).integers(1024, size=(9, 30))
    short = np.pad(RAW["parler"](codes[None, :, :12]), ((0, 0), (0, 18)), constant_values=1024)
    folded = from_generator(np.concatenate([RAW["parler"](codes[None]), short]), "parler", size=1024)
    assert np.array_equal(folded[0][0], codes)
    assert np.array_equal(folded[1][0], codes[:, :12])
    aligned = np.pad(codes, ((0, 0), (0, 4)), constant_values=1024)
    aligned[5, 7] = 1087  # spoils its frame, and is never played as a code
    codes[:, 7] = MISSING
    assert np.array_equal(from_generator(aligned[None, None], "parler", size=1024)[0][0], codes)


def test_wrong_layouts_are_refused():
    for raw, name, size, message in [
        (np.ones((9, 20)), "parlor", 1024, "Choose from"),
        (np.ones((4, 20)), "musicgen", 1024, "2048 codes"),
        (np.ones((9, 20)), "dia", 1024, "batch, steps, rows"),
        (np.full((9, 20), 1025), "parler", 1024, "no sound"),
    ]:
        with pytest.raises(GIRError, match=message):
            from_generator(raw, name, size=size)


def random_codes(*shape, size=1024):
    return np.random.default_rng(0).integers(4, size, size=shape)


@pytest.mark.parametrize("name", ["musicgen", "musicgen-stereo", "parler"])
@pytest.mark.parametrize("count", [1, 2, 3, 4])
@pytest.mark.parametrize("batch_size", [1, 2, 4])
def test_a_folded_batch_of_few_codebooks_stays_a_batch(name, count, batch_size):
    layout = LAYOUTS[name]
    clips = random_codes(batch_size, layout.channels, count, 12)
    folded = np.concatenate([RAW[name](clip) for clip in clips])
    assert np.array_equal(from_generator(folded, name, size=layout.size), clips)


def test_aligned_rows_of_parler_may_end_one_after_the_other():
    codes = random_codes(2, 12)
    aligned = codes.copy()
    aligned[0, 10:] = aligned[1, 11:] = 1024
    assert np.array_equal(from_generator(aligned, "parler", size=1024)[0][0], codes[:, :10])


def test_csm_with_one_codebook_plays_a_real_zero():
    raw = np.array([5, 0, 0, 7, 2049, 9, 0, 2050, 2050])[:, None]
    expected = [[[5, 0, 0, 7, MISSING, 9]]]
    assert from_generator(raw, "csm", size=2048)[0].tolist() == expected
    live = LiveLayout("csm", size=2048)
    assert np.concatenate([live.push(step[None]) for step in raw], axis=2).tolist() == expected


def test_csm_as_a_list_of_frames_or_of_clips():
    clips = random_codes(2, 9, 32, size=2048)
    expected = clips.swapaxes(1, 2)[:, None]
    assert np.array_equal(from_generator(list(torch.from_numpy(clips).unbind(1)), "csm", size=2048), expected)
    assert np.array_equal(from_generator(list(clips), "csm", size=2048), expected)


def test_a_stray_id_spoils_a_frame_only_in_a_codebook_that_is_kept():
    raw = random_codes(6, 32, size=2048)
    raw[2, 20] = 2049
    raw[4, 1] = 2050
    padded = np.pad(raw, ((0, 2), (0, 0)), constant_values=2050)
    expected = raw.T.copy()
    expected[:, 4] = MISSING
    assert np.array_equal(from_generator(padded, "csm", size=2048, keep=4)[0][0], expected[:4])
    expected[:, 2] = MISSING
    assert np.array_equal(from_generator(padded, "csm", size=2048)[0][0], expected)


def test_moshis_steps_are_aligned_already():
    codes = random_codes(1, 8, 20, size=2048)
    steps = list(torch.from_numpy(np.pad(codes, ((0, 0), (1, 0), (0, 0)))).split(1, dim=2))
    assert np.array_equal(from_generator([None, *steps], "moshi-step", size=2048), [codes])


def test_moshi_points_to_the_other_forms_only_where_there_is_no_text():
    rows = random_codes(8, 20, size=2048)
    with pytest.raises(GIRError, match=r"moshi-transformers.*moshi-step"):
        from_generator(rows, "moshi", size=2048)
    live = LiveLayout("moshi", size=2048)
    with pytest.raises(GIRError, match="moshi-transformers"):
        [live.push(step) for step in np.split(rows, 20, axis=1)]
    for text in ([3] * 16 + [0, 262, 3, 1200], [*range(5, 24), 9000]):
        rows[0] = text
        assert np.array_equal(from_generator(rows, "moshi", size=2048)[0][0], rows[1:])


def test_barks_coarse_output_must_be_whole_pairs():
    for ids in ([10_000, 11_024, 10_001], [11_024, 10_000]):
        with pytest.raises(GIRError, match="pairs of ids"):
            from_generator([ids], "bark", size=1024)


def test_a_layout_of_ones_own():
    codes = random_codes(3, 10)
    layout = Layout(delays=[1, 4, 2], end_ids=[-1], time_first=True)
    raw = staircase(codes, layout.delays, 0, -1, -1).T
    assert np.array_equal(from_generator(raw, layout, size=1024)[0][0], codes)
    live = LiveLayout(layout, size=1024)
    assert np.array_equal(np.concatenate([live.push(step[None]) for step in raw], axis=2)[0], codes)
    for wrong in ({"delays": []}, {"delays": [0, -1]}, {"delays": [0.5]}, {"delays": [0], "end_ids": 1024}):
        with pytest.raises(GIRError, match="A layout"):
            Layout(**wrong)


def test_a_layout_knows_its_codec():
    LAYOUTS["parler"].check_codec("dac", 44_100)
    for name, codec in [("parler", ("dac", 16_000)), ("bark", ("dac", 24_000)), ("musicgen", ("mimi", 24_000))]:
        with pytest.raises(GIRError, match="Wrong codec"):
            LAYOUTS[name].check_codec(*codec)


LLAMA_MIMI = Layout(interleaved=4, first_id=128_256, code_stride=4, codebook_stride=1)


def llama_mimi_ids(codes):
    return [128_256 + 4 * code + codebook for frame in codes.T.tolist() for codebook, code in enumerate(frame)]


def whole_and_live(ids, layout, **options):
    whole = from_generator(ids, layout, size=2048, **options)[0]
    live = LiveLayout(layout, size=2048, **options)
    assert np.array_equal(np.concatenate([live.push(token) for token in ids], axis=2), whole)
    return whole[0]


def test_an_interleaved_sequence_among_text_with_a_last_frame_that_is_not_whole():
    codes = random_codes(4, 10, size=2048)
    codes[:, 0], codes[:, 1] = 0, 2047
    ids = [1, 128_255, *llama_mimi_ids(codes)[:-1], 128_256 + 4 * 2048, 17]
    assert np.array_equal(whole_and_live(ids, LLAMA_MIMI), codes[:, :9])
    assert np.array_equal(whole_and_live(ids, LLAMA_MIMI, keep=2), codes[:2, :9])
    clips = from_generator([ids, ids[:10], [1, 2]], LLAMA_MIMI, size=2048)
    assert [clip.shape for clip in clips] == [(1, 4, 9), (1, 4, 2), (1, 4, 0)]
    assert np.array_equal(from_generator(torch.tensor([ids, ids]), LLAMA_MIMI, size=2048)[1][0], codes[:, :9])


@pytest.mark.parametrize("order", ["013", "123", "01", "0213", "1023", "0323", "01123", "3210", "0t23", "1" * 12])
def test_tokens_out_of_order_cost_their_frames_and_no_others(order):
    codes = random_codes(4, 10, size=2048)
    ids = llama_mimi_ids(codes)
    num_lost = max(1, len(order) // 4)
    ids[12 : 12 + 4 * num_lost] = [7 if place == "t" else ids[12 + int(place)] for place in order]
    codes[:, 3 : 3 + num_lost] = MISSING
    assert np.array_equal(whole_and_live(ids, LLAMA_MIMI), codes)


@pytest.mark.parametrize("stride", [0, 2048])
def test_codebooks_in_ranges_of_ids_or_sharing_them(stride):
    codes = random_codes(3, 8, size=2048)
    ids = (codes + stride * np.arange(3)[:, None]).T.ravel().tolist()
    ids[4] = 9001
    codes[:, 1] = MISSING
    layout = f"interleaved=3, codebook_stride={stride}, end_ids=9000,8999, stray_ids=9001"
    assert np.array_equal(whole_and_live([9000, *ids, 9000, *ids], layout), codes)


def test_a_layout_from_a_tokenizer():
    from tokenizers import Tokenizer, models
    from transformers import PreTrainedTokenizerFast

    tokenizer = PreTrainedTokenizerFast(tokenizer_object=Tokenizer(models.WordLevel({"a": 0, "<audio>": 1}, "a")))
    with pytest.raises(GIRError, match="no tokens such as"):
        Layout.from_tokenizer(tokenizer)
    tokenizer.add_tokens([f"<{code}_{codebook}>" for code in range(2048) for codebook in range(4)])
    ids = tokenizer.encode("<audio><5_0><2047_1><0_2><9_3>")
    assert whole_and_live(ids, Layout.from_tokenizer(tokenizer)).tolist() == [[5], [2047], [0], [9]]
    tokenizer.add_tokens(["</audio>"])
    ids = tokenizer.encode("</audio><audio><5_0><7_1><0_2><9_3></audio>a<audio><1_0><1_1><1_2><1_3>")
    assert whole_and_live(ids, Layout.from_tokenizer(tokenizer)).tolist() == [[5], [7], [0], [9]]
    tokenizer.add_tokens(["<0_4>"])
    with pytest.raises(GIRError, match="not evenly spaced"):
        Layout.from_tokenizer(tokenizer)


def test_a_layout_in_words():
    assert find_layout("interleaved=4,first_id=128256,code_stride=4,codebook_stride=1") == LLAMA_MIMI
    assert find_layout("delays=1,4,end_ids=-1,time_first=1") == Layout(delays=[1, 4], end_ids=[-1], time_first=True)
    for text, message in {
        "interleaved=4": "codebook_stride=",
        "interleave=4": "with the fields",
        "interleaved=4,5": "FIELD=NUMBER",
        "interleaved=2,codebook_stride=0,delays=0,1": "no rows",
        "interleaved=4,codebook_stride=1": "the same id",
        "interleaved=4,codebook_stride=2048": "no sound",
    }.items():
        with pytest.raises(GIRError, match=message):
            from_generator(list(range(40)), text, size=2048)
