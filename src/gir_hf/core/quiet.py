"""Keep transformers' own progress bars out of ours."""

from collections.abc import Iterator
from contextlib import contextmanager

from transformers.utils.logging import set_tqdm_hook


@contextmanager
def no_transformers_bars() -> Iterator[None]:
    """It draws one for each load and save of weights. Download bars stay."""
    previous = set_tqdm_hook(lambda make, args, kwargs: make(*args, **kwargs | {"disable": True}))
    try:
        yield
    finally:
        set_tqdm_hook(previous)
