"""Mimi's causal layers, run piece by piece, for one stream or for several at once.

What a layer must remember of a stream is in that stream's `Memory`. So pieces join exactly, streams of any ages can
share a step, and an exported graph can hand the memory to its caller.
"""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from transformers.models.mimi import modeling_mimi as mimi

from gir_hf.codecs.layers import (
    ELU,
    Layer,
    Memory,
    chain,
    convolution,
    joined,
    residual,
    shares,
    transposed_convolution,
)
from gir_hf.core.products import Linear, Product

SPARE_STEPS = 64


def _after_past(name: str, steps: int, *, repeats_first: bool = False) -> Layer:
    """Put the last `steps` of a stream before its new ones. It begins with zeros, or with copies of its first step."""

    def first_past(hidden: Tensor) -> Tensor:
        shape = (hidden.shape[0], steps, *hidden.shape[2:])
        return hidden[:, :1].expand(shape) if repeats_first else hidden.new_zeros(shape)

    def run(hidden: Tensor, memories: Sequence[Memory]) -> Tensor:
        streams = zip(shares(hidden, memories), memories, strict=True)
        past = joined([memory[name] if name in memory else first_past(own) for own, memory in streams])
        hidden = torch.cat([past, hidden], dim=1)
        for memory, newest in zip(memories, shares(hidden[:, -steps:].clone(), memories), strict=True):
            memory[name] = newest
        return hidden

    return run if steps else chain()


def convert(module: nn.Module, name: str, dtype: torch.dtype = torch.float32) -> Layer:
    """A module of Mimi's stacks of convolutions, in `dtype`. `name` is its key in a memory."""
    if isinstance(module, mimi.MimiResnetBlock):
        block = chain(*(convert(part, f"{name}_{index}", dtype) for index, part in enumerate(module.block)))
        return residual(block, convert(module.shortcut, f"{name}_shortcut", dtype))
    if isinstance(module, mimi.MimiConvTranspose1d):
        return chain(_after_past(name, 1), transposed_convolution(module.conv, dtype))
    if isinstance(module, mimi.MimiConv1d):
        past = _after_past(name, int(module.padding_total), repeats_first=module.pad_mode == "replicate")
        return chain(past, convolution(module.conv, dtype))
    others: dict[type, Layer] = {nn.ELU: ELU, nn.Identity: chain()}
    return others[type(module)]


def upsampling(module: mimi.MimiConvTranspose1d) -> Layer:
    """The transposed convolution before the decoder's transformer. It has groups, and looks back one frame."""
    stride = module.conv.stride[0]
    return chain(_after_past("upsampling", 1), lambda frames, _: module(frames.mT).mT[:, stride:])


def _with_remembered(new: Tensor, memory: Memory, name: str, most: int) -> Tensor:
    """Put the remembered (batch, heads, steps, width) before the new ones, and remember the last `most` steps."""
    past = memory[name] if name in memory else new[:, :, :0]
    if torch.is_inference_mode_enabled():  # write into spare room, since copying the past would cost a tenth of a step
        num_steps = past.shape[2] + new.shape[2]
        room = memory.get(f"{name}_room", past)
        if room.shape[2] < num_steps:
            room = F.pad(past, (0, 0, 0, new.shape[2] + SPARE_STEPS))
        both = room[:, :, :num_steps]
        both[:, :, past.shape[2] :] = new
        memory[f"{name}_room"] = room[:, :, max(0, num_steps - most) :]
    else:
        both = torch.cat([past, new], dim=2)
        memory.pop(f"{name}_room", None)
    memory[name] = both[:, :, -most:]
    return both


class _TransformerLayer:
    """Its products take all the streams together. Each stream attends to its own past alone."""

    def __init__(self, module: mimi.MimiTransformerLayer, name: str, dtype: torch.dtype) -> None:
        attention = module.self_attn

        def side_by_side(*linears: nn.Linear) -> Product:
            bias = None if linears[0].bias is None else joined([linear.bias for linear in linears])
            return Product(joined([linear.weight for linear in linears]), bias, dtype)

        def as_function(norm: nn.LayerNorm) -> Linear:  # a call of the module takes a short step longer
            return partial(F.layer_norm, normalized_shape=norm.normalized_shape, eps=norm.eps, **norm.state_dict())

        self.name = name
        self.attention = attention
        self.before_attention = as_function(module.input_layernorm)
        self.into_heads = side_by_side(attention.q_proj, attention.k_proj, attention.v_proj)
        self.from_heads = side_by_side(attention.o_proj)
        self.attention_scale = module.self_attn_layer_scale.scale
        self.before_widening = as_function(module.post_attention_layernorm)
        self.widen = side_by_side(module.mlp.fc1)
        self.activation = module.mlp.activation_fn.forward
        self.narrow = side_by_side(module.mlp.fc2)
        self.narrowed_scale = module.mlp_layer_scale.scale

    def _attend(self, heads: Tensor, memory: Memory, mask: Tensor) -> Tensor:
        attention = self.attention
        queries, new = heads.split_with_sizes([attention.num_heads, 2 * attention.num_key_value_heads], dim=1)
        keys_and_values = _with_remembered(new, memory, self.name, attention.sliding_window - 1)
        keys, values = mimi.repeat_kv(keys_and_values, attention.num_key_value_groups).chunk(2, 1)
        return F.scaled_dot_product_attention(queries, keys, values, mask)

    def __call__(
        self, hidden: Tensor, memories: Sequence[Memory], masks: Sequence[Tensor], cos: Tensor, sin: Tensor
    ) -> Tensor:
        heads = self.into_heads(self.before_attention(hidden)).unflatten(2, cos.shape[2:])
        heads = torch.addcmul(heads * cos, heads.roll(cos.shape[3] // 2, 3), sin).transpose(1, 2)
        attended = joined(list(map(self._attend, shares(heads, memories), memories, masks)))
        hidden = hidden.addcmul(self.attention_scale, self.from_heads(attended.transpose(1, 2).flatten(2)))
        wide = self.activation(self.widen(self.before_widening(hidden)))
        return hidden.addcmul(self.narrowed_scale, self.narrow(wide))


class Transformer:
    """Mimi's transformer. A memory holds its age in steps, and each layer's keys and values within the window."""

    def __init__(self, module: mimi.MimiTransformerModel, dtype: torch.dtype = torch.float32) -> None:
        self.layers = [_TransformerLayer(layer, f"attention{i}", dtype) for i, layer in enumerate(module.layers)]
        self.rotary = module.rotary_emb
        self.window = module.config.sliding_window
        num_values = module.config.num_key_value_heads
        heads = torch.arange(module.config.num_attention_heads + 2 * num_values, device=self.rotary.inv_freq.device)
        self.is_rotated = heads[:, None] < len(heads) - num_values  # the queries and the keys

    def _advance(self, hidden: Tensor, memory: Memory) -> tuple[Tensor, Tensor]:
        """The (batch, steps) positions of a stream's new steps, and a mask, to add, of what each may attend to."""
        batch_size, num_steps, _ = hidden.shape
        age = memory.get("age", hidden.new_zeros(batch_size, 1, dtype=torch.long))
        memory["age"] = age + num_steps
        past = memory.get(self.layers[0].name)
        positions = age + torch.arange(num_steps, device=age.device)
        seen = age + torch.arange(0 if past is None else -past.shape[2], num_steps, device=age.device)
        distance = positions[:, :, None] - seen[:, None]
        has_happened = seen[:, None] >= 0  # an exported graph starts with a whole window of zeros
        is_seen = has_happened & (distance >= 0) & (distance < self.window)
        return positions, hidden.new_zeros(()).where(is_seen, -torch.inf)[:, None]

    def _rotation(self, hidden: Tensor, positions: Tensor) -> tuple[Tensor, Tensor]:
        """The (batch, steps, heads, width) factors of a head, and of that head with its halves swapped."""
        cos, sin = (table[:, :, None] for table in self.rotary(hidden, positions))
        first_half, second_half = sin.chunk(2, dim=3)
        return cos.where(self.is_rotated, 1), torch.cat([-first_half, second_half], dim=3).where(self.is_rotated, 0)

    def __call__(self, hidden: Tensor, memories: Sequence[Memory]) -> Tensor:
        positions, masks = zip(*map(self._advance, shares(hidden, memories), memories), strict=True)
        cos, sin = self._rotation(hidden, joined(positions))
        for layer in self.layers:
            hidden = layer(hidden, memories, masks, cos, sin)
        return hidden
