"""Where each of transformers' generators meets its codec, and what we do there in its place."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from transformers import Pipeline, ProcessorMixin
from transformers.models.dac.modeling_dac import DacDecoderOutput

from gir_hf.codecs.base import Codec
from gir_hf.core.codebooks import check_same_codec
from gir_hf.core.errors import GIRError, option
from gir_hf.inference.frames import Frames
from gir_hf.inference.plan import Plan
from gir_hf.tokens.layouts import from_generator

Generator: TypeAlias = nn.Module | ProcessorMixin | Pipeline


class Order(NamedTuple):
    """What a `with` block asks for."""

    plan: Plan
    keep: int

    def sound(self, codes: Tensor) -> Tensor:
        """(batch, codebooks, frames) -> (batch, samples), on the same device."""
        if codes.shape[-1] == 0:
            return torch.zeros(len(codes), 0, device=codes.device)
        frames = Frames.read(codes[:, : self.keep], self.plan.codec.codebooks)
        return torch.cat(list(self.plan.sound(frames.codes)), dim=1).to(codes.device)


class Hook(NamedTuple):
    """One method of one object, and what runs instead.

    `stand_in` gets the `with` block's order, the stock method, and then that method's arguments. A shared hook
    changes nothing for other callers, so it serves everyone, and gets no order.
    """

    owner: object
    name: str
    stand_in: Callable[..., Any]
    is_shared: bool = False


class Plug(NamedTuple):
    """What we know of one generator."""

    generator: Any
    num_codebooks: int  # that it emits for one channel
    hooks: list[Hook]
    streamed_layout: str | None = None  # of what `generate` hands to a streamer, if that is sound


def _decode(order: Order, stock: object, audio_codes: Tensor, **_: object) -> DacDecoderOutput:
    """Stands in for a codec's `decode`, of whose result the generators read only this."""
    return DacDecoderOutput(audio_values=order.sound(audio_codes)[:, None])


def _moshi(model: Any, network: nn.Module) -> Plug:
    return Plug(model, model.config.num_codebooks, [Hook(network, "decode", _decode)])


def _musicgen(model: Any, network: nn.Module) -> Plug:
    """MusicGen decodes each channel of stereo alone, from (1, batch, codebooks, frames)."""

    def decode(order: Order, stock: object, audio_codes: Tensor, **_: object) -> DacDecoderOutput:
        return _decode(order, stock, audio_codes[0])

    config = model.decoder.config
    return Plug(model, config.num_codebooks // config.audio_channels, [Hook(network, "decode", decode)])


def _dia(processor: Any, network: Any) -> Plug:
    """Dia's processor holds its codec, whose sound has no axis for channels."""

    def decode(order: Order, stock: object, audio_codes: Tensor, **_: object) -> DacDecoderOutput:
        return DacDecoderOutput(audio_values=order.sound(audio_codes))

    return Plug(processor, network.config.n_codebooks, [Hook(network, "decode", decode)], "dia")


def _bark(model: Any, network: nn.Module) -> Plug:
    """We take the place of Bark's fine stage, and restore the two codebooks of its coarse one."""

    def skip(order: Order, stock: object, coarse_output: Tensor, **_: object) -> Tensor:
        items = from_generator(coarse_output, "bark", size=order.plan.codec.codebooks.size, keep=order.keep)
        return torch.cat([torch.from_numpy(item) for item in items]).to(coarse_output.device)

    def decode(order: Order, stock: object, codes: Tensor, output_lengths: Tensor | None = None) -> object:
        if output_lengths is None:
            return order.sound(codes)
        items = zip(codes, output_lengths, strict=True)
        return [order.sound(item[None, :, :length])[0] for item, length in items]

    return Plug(model, 2, [Hook(model.fine_acoustics, "generate", skip), Hook(model, "codec_decode", decode)])


def _csm(model: Any, network: nn.Module) -> Plug:
    """CSM's depth decoder, where most of its time goes, stops early. A short frame is filled up with the padding id."""
    config = model.config
    end_id = config.codebook_eos_token_id
    padding_id = config.codebook_pad_token_id

    def short_frame(order: Order, stock: Callable[..., Tensor], input_ids: Tensor, **options: Any) -> Tensor:
        """Its ids are a placeholder, then one for each codebook, of which it is given the first."""
        depth = keep = order.keep
        if keep == 1 and (input_ids[:, 1] == end_id).any():
            depth = 2  # the end is a frame of zeros, and one zero alone may be a real code
        ids = input_ids
        if depth > 1:
            ids = stock(input_ids=input_ids, min_new_tokens=depth - 1, max_new_tokens=depth - 1, **options)
        is_end = (ids[:, 1:] == end_id).all(dim=1, keepdim=True)
        padded = F.pad(ids[:, : 1 + keep], (0, config.num_codebooks - keep), value=padding_id)
        return padded.masked_fill(is_end, end_id)

    def without_padding(stock: Callable[[Tensor], Tensor], ids: Tensor) -> Tensor:
        """The backbone sums a frame's embeddings, and those of the padding are left out. This may be compiled."""
        is_skipped = ids % config.codebook_size == padding_id
        is_skipped &= is_skipped[..., -1:] & ~is_skipped[..., :1]  # only in a short frame
        return stock(ids).masked_fill(is_skipped[..., None], 0)

    def decode(order: Order, stock: object, audio_codes: Tensor, **_: object) -> DacDecoderOutput:
        """`generate` decodes one item at a time, cut at its end."""
        is_sound = (audio_codes[0, : order.keep] < config.codec_config.codebook_size).all(dim=0)
        return _decode(order, stock, audio_codes[..., is_sound])

    hooks = [
        Hook(model.depth_decoder, "generate", short_frame),
        Hook(model.backbone_model.embed_tokens.embed_audio_tokens, "forward", without_padding, is_shared=True),
        Hook(network, "decode", decode),
    ]
    return Plug(model, config.num_codebooks, hooks, "csm")


# The attribute with its codec, and its plug. By class name, so that no generator's module is imported for another.
KINDS: dict[str, tuple[str, Callable[[Any, Any], Plug]]] = {
    "CsmForConditionalGeneration": ("codec_model", _csm),
    "BarkModel": ("codec_model", _bark),
    "MusicgenForConditionalGeneration": ("audio_encoder", _musicgen),
    "MusicgenMelodyForConditionalGeneration": ("audio_encoder", _musicgen),
    "MoshiForConditionalGeneration": ("audio_encoder", _moshi),
    "DiaProcessor": ("audio_tokenizer", _dia),
}


def find_generator(holder: object) -> tuple[object, str] | None:
    """A generator and its kind, also inside a pipeline or a wrapper such as torch.compile's or PEFT's."""
    parts = [holder.model, holder.processor] if isinstance(holder, Pipeline) else [holder]
    candidates = (inner for part in parts for inner in (part.modules() if isinstance(part, nn.Module) else [part]))
    for candidate in candidates:
        for kind in type(candidate).__mro__:
            if kind.__name__ in KINDS:
                return candidate, kind.__name__
    return None


def plug_for(holder: Generator, codec: Codec) -> Plug:
    """The plug of the generator in `holder`, which must use `codec`."""
    found = find_generator(holder)
    if found is None:
        raise GIRError(
            f"gir_hf cannot plug into a {type(holder).__name__}. Give one of: {', '.join(KINDS)}. For any other "
            f"generator, say how it arranges its codes with {option('layout')}, in decode or in streamer."
        )
    generator, kind = found
    attribute, make_plug = KINDS[kind]
    network = getattr(generator, attribute, None)
    if network is None:
        raise GIRError(f"This {kind} holds no codec. Load it with its {attribute}.")
    check_same_codec(
        (f"the {kind}", codec.fingerprint_of(network)),
        (f"the model for {codec.name or 'the given codec'}", codec.codebooks.fingerprint),
    )
    return make_plug(generator, network)
