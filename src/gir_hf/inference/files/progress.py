"""A progress bar in seconds of audio."""

from collections.abc import Iterable, Iterator

import numpy as np
from tqdm.auto import tqdm

BAR = "{desc} {percentage:3.0f}%|{bar}| {n:.0f}/{total:.0f} s of audio [{elapsed}<{remaining}]"


def with_progress(
    blocks: Iterable[np.ndarray],
    what: str,
    total: int,
    per_second: float,
) -> Iterator[np.ndarray]:
    """Pass blocks on, and show a bar on a terminal once the work has taken a second.

    `total` is a guess at the sum of their last axes. The bar grows if it was too low.
    """
    seconds = max(total, 1) / per_second
    with tqdm(desc=what, total=seconds, bar_format=BAR, delay=1, leave=False, disable=None) as bar:
        for block in blocks:
            step = block.shape[-1] / per_second
            bar.total = max(seconds, bar.n + step)
            bar.update(step)
            yield block
