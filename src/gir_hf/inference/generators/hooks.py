"""Where each of transformers' generators meets its codec, and what we do there in its place."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, TypeAlias

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from transformers import Pipeline, ProcessorMixin
from transformers.models.dac.modeling_dac import DacDecoderOutput

from gir_hf.tokens.layouts import from_generator

Generator: TypeAlias = nn.Module | ProcessorMixin | Pipeline
Restore = Callable[[Tensor], Tensor]  # (batch, codebooks, frames) -> (batch, samples), on the same device


class Hook(NamedTuple):
    """One method of one object, and what runs instead. `stand_in` gets the stock method, and then its arguments."""

    owner: object
    name: str
    stand_in: Callable[..., Any]


class Hooks:
    """What we know of one kind of generator. Most generate as ever, and we take the place of their codec's `decode`."""

    codec_attribute: ClassVar[str] = "audio_encoder"
    streamed_layout: ClassVar[str | None] = None  # of what `generate` hands to a streamer, if that is sound

    def __init__(self, generator: Any) -> None:
        self.generator = generator
        self.codec_network = getattr(generator, self.codec_attribute, None)

    @property
    def num_codebooks(self) -> int:
        """How many codebooks it emits for one channel."""
        return self.generator.config.num_codebooks

    def _sound(self, codes: Tensor, restore: Restore, keep: int) -> Tensor:
        """What the codec's `decode` returns for what this generator gives it."""
        return restore(codes[:, :keep])[:, None]

    def private(self, restore: Restore, keep: int) -> list[Hook]:
        """The hooks that make its sound `restore` of the first `keep` codebooks. They serve one `with` block alone."""

        def decode(stock: object, audio_codes: Tensor, **_: object) -> DacDecoderOutput:
            return DacDecoderOutput(audio_values=self._sound(audio_codes, restore, keep))  # all that any of them reads

        return [Hook(self.codec_network, "decode", decode)]

    def shared(self) -> list[Hook]:
        """The hooks that change nothing for other callers, and so may serve everyone."""
        return []


class MusicgenHooks(Hooks):
    """MusicGen decodes each channel of stereo alone, from (1, batch, codebooks, frames)."""

    @property
    def num_codebooks(self) -> int:
        """Those of one channel."""
        config = self.generator.decoder.config
        return config.num_codebooks // config.audio_channels

    def _sound(self, codes: Tensor, restore: Restore, keep: int) -> Tensor:
        return super()._sound(codes[0], restore, keep)


class DiaHooks(Hooks):
    """Dia's processor holds its codec, whose sound has no axis for channels."""

    codec_attribute = "audio_tokenizer"
    streamed_layout = "dia"

    @property
    def num_codebooks(self) -> int:
        """All of DAC's."""
        return self.generator.audio_tokenizer.config.n_codebooks

    def _sound(self, codes: Tensor, restore: Restore, keep: int) -> Tensor:
        return restore(codes[:, :keep])


class BarkHooks(Hooks):
    """We take the place of Bark's fine stage."""

    codec_attribute = "codec_model"

    @property
    def num_codebooks(self) -> int:
        """Those of the coarse stage."""
        return 2

    def private(self, restore: Restore, keep: int) -> list[Hook]:
        """Pass the coarse codes by the fine stage, and restore them."""

        def skip_fine_stage(stock: object, coarse_output: Tensor, *, codebook_size: int, **_: object) -> Tensor:
            items = from_generator(coarse_output, "bark", size=codebook_size, keep=keep)
            return torch.cat([torch.from_numpy(item) for item in items]).to(coarse_output.device)

        def decode(stock: object, codes: Tensor, output_lengths: Tensor | None = None) -> Tensor | list[Tensor]:
            if output_lengths is None:
                return restore(codes)
            items = zip(codes, output_lengths, strict=True)
            return [restore(item[None, :, :length])[0] for item, length in items]

        fine_stage = self.generator.fine_acoustics
        return [Hook(fine_stage, "generate", skip_fine_stage), Hook(self.generator, "codec_decode", decode)]


class CsmHooks(Hooks):
    """CSM's depth decoder, where most of its time goes, stops early. A short frame is filled up with the padding id."""

    codec_attribute = "codec_model"
    streamed_layout = "csm"

    def _sound(self, codes: Tensor, restore: Restore, keep: int) -> Tensor:
        """`generate` decodes one item at a time, cut at its end."""
        is_sound = (codes[0, :keep] < self.generator.config.codec_config.codebook_size).all(dim=0)
        return super()._sound(codes[..., is_sound], restore, keep)

    def private(self, restore: Restore, keep: int) -> list[Hook]:
        """Shorten each frame, and restore at the end."""
        config = self.generator.config
        end_id = config.codebook_eos_token_id

        def short_frame(stock: Callable[..., Tensor], *, input_ids: Tensor, **options: Any) -> Tensor:
            """Its ids are a placeholder, then one for each codebook, of which it is given the first."""
            depth = keep
            if keep == 1 and (input_ids[:, 1] == end_id).any():
                depth = 2  # the end is a frame of zeros, and one zero alone may be a real code
            ids = input_ids
            if depth > 1:
                ids = stock(input_ids=input_ids, min_new_tokens=depth - 1, max_new_tokens=depth - 1, **options)
            is_end = (ids[:, 1:] == end_id).all(dim=1, keepdim=True)
            padded = F.pad(ids[:, : 1 + keep], (0, self.num_codebooks - keep), value=config.codebook_pad_token_id)
            return padded.masked_fill(is_end, end_id)

        return [Hook(self.generator.depth_decoder, "generate", short_frame), *super().private(restore, keep)]

    def shared(self) -> list[Hook]:
        """The backbone sums a frame's embeddings, and those of the padding are left out. This may be compiled."""
        config = self.generator.config

        def without_padding(stock: Callable[[Tensor], Tensor], ids: Tensor) -> Tensor:
            is_skipped = ids % config.codebook_size == config.codebook_pad_token_id
            is_skipped &= is_skipped[..., -1:] & ~is_skipped[..., :1]  # only in a short frame
            return stock(ids).masked_fill(is_skipped[..., None], 0)

        return [Hook(self.generator.backbone_model.embed_tokens.embed_audio_tokens, "forward", without_padding)]


# By class name, so that no generator's module is imported for another's sake.
HOOKS: dict[str, type[Hooks]] = {
    "CsmForConditionalGeneration": CsmHooks,
    "BarkModel": BarkHooks,
    "MusicgenForConditionalGeneration": MusicgenHooks,
    "MusicgenMelodyForConditionalGeneration": MusicgenHooks,
    "MoshiForConditionalGeneration": Hooks,
    "DiaProcessor": DiaHooks,
}


def find_hooks(holder: object) -> Hooks | None:
    """The hooks of a generator, or of the one inside a pipeline or a wrapper such as torch.compile's or PEFT's."""
    parts = [holder.model, holder.processor] if isinstance(holder, Pipeline) else [holder]
    candidates = (inner for part in parts for inner in (part.modules() if isinstance(part, nn.Module) else [part]))
    for candidate in candidates:
        for kind in type(candidate).__mro__:
            if kind.__name__ in HOOKS:
                return HOOKS[kind.__name__](candidate)
    return None
