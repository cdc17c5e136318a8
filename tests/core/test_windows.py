import numpy as np
import pytest
import torch

from gir_hf.core.windows import Grid, Windowed, run_whole


@pytest.mark.parametrize("seed", range(60))
def test_any_cut_of_the_input_gives_the_whole_result(seed):
    rng = np.random.default_rng(seed)
    left, right, step, frames = rng.integers([0, 0, 1, 1], [6, 6, 9, 60]).tolist()
    kernel = torch.arange(1.0, left + right + 2)[None, None]

    def blur(piece):
        return torch.nn.functional.conv1d(torch.nn.functional.pad(piece, (left, right)), kernel)

    signal = torch.from_numpy(rng.integers(9, size=(2, 1, frames))).float()
    pieces = signal.tensor_split(sorted(rng.integers(frames + 1, size=rng.integers(8)).tolist()), dim=2)
    grid = Grid(left, step, right, eager=bool(seed % 2))
    assert torch.equal(run_whole(Windowed(blur, grid), pieces), blur(signal))
    assert [frame for window in grid.cover(frames) for frame in range(window.first, window.last)] == list(range(frames))


@pytest.mark.parametrize("seed", range(40))
def test_a_grouped_grid_holds_the_same_windows(seed):
    margin, step, count, frames = np.random.default_rng(seed).integers([0, 1, 1, 1], [4, 7, 5, 90]).tolist()
    grid = Grid(margin, step, margin)

    def windows_of_frames(outer):
        """For each frame that is kept, the span that its window reads."""
        spans = [(outer.start + w.start, outer.start + w.stop, w) for w in grid.cover(outer.stop - outer.start)]
        assert len(spans) <= count
        kept = [(start, stop) for start, stop, w in spans for _ in range(w.first, w.last)]
        return kept[outer.first - outer.start : outer.last - outer.start]

    expected = [(w.start, w.stop) for w in grid.cover(frames) for _ in range(w.first, w.last)]
    assert [span for outer in grid.grouped(count).cover(frames) for span in windows_of_frames(outer)] == expected
