"""Bark: we take the place of its fine stage."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from gir_hf.inference.generators.base import Hooks, Restore, replaced
from gir_hf.tokens.layouts import from_generator


class BarkHooks(Hooks):
    """For `BarkModel`."""

    codec_attribute = "codec_model"

    @property
    def num_codebooks(self) -> int:
        """Those of the coarse stage."""
        return 2

    @contextmanager
    def installed(self, restore: Restore, keep: int) -> Iterator[None]:
        """Pass the coarse codes by the fine stage, and restore them."""

        def skip_fine_stage(coarse_output: Tensor, *, codebook_size: int, **_: object) -> Tensor:
            items = from_generator(coarse_output, "bark", size=codebook_size, keep=keep)
            return torch.cat([torch.from_numpy(item) for item in items]).to(coarse_output.device)

        def decode(codes: Tensor, output_lengths: Tensor | None = None) -> Tensor | list[Tensor]:
            if output_lengths is None:
                return restore(codes)
            items = zip(codes, output_lengths, strict=True)
            return [restore(item[None, :, :length])[0] for item, length in items]

        with (
            replaced(self.generator.fine_acoustics, "generate", skip_fine_stage),
            replaced(self.generator, "codec_decode", decode),
        ):
            yield
