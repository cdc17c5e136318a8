"""CSM: its depth decoder stops early, which is where most of its time goes."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from torch import Tensor, nn
from torch.nn import functional as F
from transformers.models.mimi.modeling_mimi import MimiDecoderOutput

from gir_hf.inference.generators.base import Hooks, Restore, replaced


class CsmHooks(Hooks):
    """For `CsmForConditionalGeneration`. A short frame is filled up with CSM's padding id."""

    codec_attribute = "codec_model"

    @property
    def num_codebooks(self) -> int:
        """All of Mimi's."""
        return self.generator.config.num_codebooks

    @property
    def streamed_layout(self) -> str:
        """One frame at a time."""
        return "csm"

    def _short_frame(self, stock_generate: Any, keep: int, *, input_ids: Tensor, **options: Any) -> Tensor:
        """The depth decoder's ids: a placeholder, then one for each codebook, of which it is given the first."""
        config = self.generator.config
        end_id = config.codebook_eos_token_id
        depth = keep
        if keep == 1 and (input_ids[:, 1] == end_id).any():
            depth = 2  # the end is a frame of zeros, and one zero alone may be a real code
        ids = input_ids
        if depth > 1:
            ids = stock_generate(input_ids=input_ids, min_new_tokens=depth - 1, max_new_tokens=depth - 1, **options)
        is_end = (ids[:, 1:] == end_id).all(dim=1, keepdim=True)
        padded = F.pad(ids[:, : 1 + keep], (0, self.num_codebooks - keep), value=config.codebook_pad_token_id)
        return padded.masked_fill(is_end, end_id)

    def _without_padding(self, keep: int, _: nn.Module, inputs: tuple[Tensor], embedded: Tensor) -> Tensor:
        """The backbone sums a frame's embeddings. Those of the skipped codebooks are left out."""
        config = self.generator.config
        is_skipped = inputs[0] % config.codebook_size == config.codebook_pad_token_id
        is_skipped[..., :keep] = False
        return embedded.masked_fill(is_skipped[..., None], 0)

    def _decode(self, restore: Restore, keep: int, audio_codes: Tensor) -> MimiDecoderOutput:
        """`generate` calls this on one item at a time, cut at its end."""
        codes = audio_codes[:, :keep]
        is_sound = (codes < self.generator.config.codec_config.codebook_size).flatten(0, 1).all(dim=0)
        return MimiDecoderOutput(audio_values=restore(codes[..., is_sound])[:, None])

    @contextmanager
    def installed(self, restore: Restore, keep: int) -> Iterator[None]:
        """Shorten each frame, hide the gap from the backbone, and restore at the end."""
        depth_decoder = self.generator.depth_decoder
        embeddings = self.generator.backbone_model.embed_tokens.embed_audio_tokens
        with (
            replaced(depth_decoder, "generate", partial(self._short_frame, depth_decoder.generate, keep)),
            embeddings.register_forward_hook(partial(self._without_padding, keep)),
            replaced(self.codec_network, "decode", partial(self._decode, restore, keep)),
        ):
            yield
