"""Each generator's raw output is built here from its published pattern, or by transformers' own delay functions."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from transformers import DiaProcessor, MoshiForConditionalGeneration, MusicgenForCausalLM

from gir_hf import GIRError
from gir_hf.tokens.layouts import LAYOUTS, LiveLayout, from_generator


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


RAW = {
    "parler": lambda clip: staircase(clip[0], range(1, 10), 1025, 1024, 1024),
    "dia": lambda clip: dia(clip[0]),
    "zonos": lambda clip: staircase(clip[0], range(1, 10), 1025, 1024, -1),
    "musicgen": lambda clip: musicgen(clip[0], 1),
    "musicgen-stereo": lambda clip: musicgen(clip.swapaxes(0, 1).reshape(-1, clip.shape[2]), 2),
    "csm": lambda clip: np.concatenate([clip[0].T, 0 * clip[0].T[:1], clip[0].T[:2]]),
    "moshi": lambda clip: moshi(clip[0]),
    "bark": lambda clip: np.pad(clip[0], ((0, 8 - clip.shape[1]), (0, 0)), constant_values=1024),
}


@pytest.mark.parametrize("name", LAYOUTS)
@pytest.mark.parametrize("seed", range(12))
def test_round_trip_whole_and_live(name, seed):
    layout, rng = LAYOUTS[name], np.random.default_rng(seed)
    clip = rng.integers(1, layout.size, size=(layout.channels, rng.integers(1, layout.rows + 1), rng.integers(4, 40)))
    raw = RAW[name](clip)
    assert np.array_equal(from_generator(raw, name, size=layout.size), [clip])
    assert np.array_equal(from_generator(np.stack([raw, raw]), name, size=layout.size), [clip, clip])
    live, axis = LiveLayout(name, size=layout.size), 0 if layout.time_first else 1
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
    assert np.array_equal(from_generator(aligned[None, None], "parler", size=1024)[0][0], np.delete(codes, 7, axis=1))


def test_wrong_layouts_are_refused():
    for raw, name, size, message in [
        (np.ones((9, 20)), "parlor", 1024, "Choose from"),
        (np.ones((4, 20)), "musicgen", 1024, "2048 codes"),
        (np.ones((9, 20)), "dia", 1024, "batch, steps, rows"),
        (np.full((9, 20), 1025), "parler", 1024, "no sound"),
    ]:
        with pytest.raises(GIRError, match=message):
            from_generator(raw, name, size=size)
