import numpy as np
import pytest
import torch

from gir_hf.windows import Grid, Windowed, run_whole


@pytest.mark.parametrize("seed", range(60))
def test_any_cut_of_the_input_gives_the_whole_result(seed):
    rng = np.random.default_rng(seed)
    left, right, step, frames, batch = rng.integers([0, 0, 1, 1, 1], [6, 6, 9, 60, 4]).tolist()
    kernel = torch.arange(1.0, left + right + 2)[None, None]

    def blur(piece):
        return torch.nn.functional.conv1d(torch.nn.functional.pad(piece, (left, right)), kernel)

    signal = torch.from_numpy(rng.integers(9, size=(2, 1, frames))).float()
    pieces = signal.tensor_split(sorted(rng.integers(frames + 1, size=rng.integers(8)).tolist()), dim=2)
    grid = Grid(left, step, right, eager=bool(seed % 2))
    assert torch.equal(run_whole(Windowed(blur, grid, batch=batch), pieces), blur(signal))
    assert [frame for window in grid.cover(frames) for frame in range(window.first, window.last)] == list(range(frames))
