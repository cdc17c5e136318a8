"""Mimi's causal layers, run piece by piece, for one stream or for several at once.

A layer holds only weights, which are those of transformers' modules. What it must remember of a stream is in that
stream's `Memory`. So pieces join exactly, streams of any ages can share a step, and an exported graph can hand the
memory to its caller.

With time before channels, a causal convolution is a sum of a few shifted matrix products, and so is a transposed one.
On a CPU that is about twice as fast as torch's own kernels at Mimi's sizes.
"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from transformers.models.mimi import modeling_mimi as mimi

from gir_hf.codecs.products import FrozenLinear, is_cpu_inference

Memory = dict[str, Tensor]  # by layer; it starts empty
# (batch, steps, channels) -> (batch, other steps, other channels). The memories share the batch out equally.
Layer = Callable[[Tensor, Sequence[Memory]], Tensor]
SPARE_STEPS = 64


def _joined(parts: Sequence[Tensor], dim: int = 0) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(list(parts), dim=dim)


def _shares(batch: Tensor, memories: Sequence[Memory]) -> Sequence[Tensor]:
    return [batch] if len(memories) == 1 else batch.chunk(len(memories))


def _after_past(rows: Tensor, memories: Sequence[Memory], name: str, first_past: Tensor) -> Tensor:
    """Put the remembered rows before these, and remember as many. A new stream's past is `first_past`."""
    firsts = _shares(first_past, memories)
    past = _joined([memory.get(name, first) for memory, first in zip(memories, firsts, strict=True)])
    rows = torch.cat([past, rows], dim=1)
    for memory, newest in zip(memories, _shares(rows[:, -past.shape[1] :], memories), strict=True):
        memory[name] = newest.clone()
    return rows


class Convolution:
    """A convolution as one matrix for each row that it looks at, the oldest first.

    A strided convolution's row is `stride` steps side by side, and so is a transposed one's output.
    """

    def __init__(self, layer: mimi.MimiConv1d | mimi.MimiConvTranspose1d, name: str, dtype: torch.dtype) -> None:
        convolution = layer.conv
        stride = convolution.stride[0]
        weight = convolution.weight.detach().unflatten(2, (-1, stride))
        bias = weight.new_zeros(convolution.out_channels) if convolution.bias is None else convolution.bias.detach()
        if isinstance(convolution, nn.ConvTranspose1d):
            matrices = weight.permute(2, 0, 3, 1).flatten(2).flip(0)
            bias = bias.repeat(stride)
        else:
            matrices = weight.permute(2, 3, 1, 0).flatten(1, 2)
        # Stored column by column, as a linear layer's are: with few rows, that is a third faster.
        by_output = matrices.permute(2, 0, 1).contiguous()
        self.matrices = by_output.permute(1, 2, 0).unbind()
        self.bias = bias
        self.all_at_once = FrozenLinear(by_output.flatten(1), bias, dtype)
        self.name = name
        self.row_width = matrices.shape[1]
        self.out_channels = convolution.out_channels
        self.dilation = convolution.dilation[0]
        self.reach = (len(matrices) - 1) * self.dilation  # rows that it looks back
        self.repeats_first_step = isinstance(layer, mimi.MimiConv1d) and layer.pad_mode == "replicate"

    def _first_past(self, hidden: Tensor) -> Tensor:
        if self.repeats_first_step:
            return hidden[:, :1].repeat(1, self.reach, self.row_width // hidden.shape[2])
        return hidden.new_zeros(hidden.shape[0], self.reach, self.row_width)

    def __call__(self, hidden: Tensor, memories: Sequence[Memory]) -> Tensor:
        batch_size = hidden.shape[0]
        rows = hidden.reshape(batch_size, -1, self.row_width)
        num_rows = rows.shape[1]
        if self.reach:
            rows = _after_past(rows, memories, self.name, self._first_past(hidden))
        starts = range(0, self.reach + 1, self.dilation)
        shifted = [rows[:, start : start + num_rows].flatten(0, 1) for start in starts]
        # The waveform itself is one wide, and so many narrow products would be slow.
        if self.row_width == 1 or self.all_at_once.has_shortcut_for(shifted[0]):
            output = self.all_at_once(_joined(shifted, dim=1))
        else:
            output = torch.addmm(self.bias, shifted[0], self.matrices[0])
            for part, matrix in zip(shifted[1:], self.matrices[1:], strict=True):
                output.addmm_(part.to(output.dtype), matrix.to(output.dtype))
        return output.view(batch_size, -1, self.out_channels)


def _elu(hidden: Tensor, _: Sequence[Memory]) -> Tensor:
    """On a CPU, torch's own ELU takes twice as long as these passes, and `exp` twice as long as `exp2`."""
    if not is_cpu_inference(hidden):
        return F.elu(hidden)
    below_zero = hidden.clamp(max=0).mul_(math.log2(math.e)).exp2_().sub_(1)
    return torch.maximum(hidden, below_zero, out=below_zero)


def chain(*layers: Layer) -> Layer:
    """The layers, one after another."""

    def run(hidden: Tensor, memories: Sequence[Memory]) -> Tensor:
        for layer in layers:
            hidden = layer(hidden, memories)
        return hidden

    return run


def convert(module: nn.Module, name: str, dtype: torch.dtype = torch.float32) -> Layer:
    """A module of Mimi's stacks of convolutions, whose weights are read as `dtype`. `name` is its key in a memory."""
    if isinstance(module, nn.ELU):
        return _elu
    if isinstance(module, nn.Identity):
        return chain()
    if isinstance(module, mimi.MimiResnetBlock):
        block = chain(*(convert(part, f"{name}_{index}", dtype) for index, part in enumerate(module.block)))
        shortcut = convert(module.shortcut, f"{name}_shortcut", dtype)
        return lambda hidden, memories: block(hidden, memories) + shortcut(hidden, memories)
    return Convolution(module, name, dtype)


def upsampling(module: mimi.MimiConvTranspose1d) -> Layer:
    """The transposed convolution before the decoder's transformer. It has groups, and looks back one frame."""
    stride = module.conv.stride[0]

    def run(latent: Tensor, memories: Sequence[Memory]) -> Tensor:
        frames = _after_past(latent, memories, "upsampling", torch.zeros_like(latent[:, :1]))
        return module(frames.mT).mT[:, stride:]

    return run


def in_short_pieces(layer: Layer, steps: int) -> Layer:
    """On a CPU, run a layer with few weights on one clip and `steps` at a time, which stay in the cache."""

    def run(hidden: Tensor, memories: Sequence[Memory]) -> Tensor:
        if not is_cpu_inference(hidden):
            return layer(hidden, memories)
        clips = zip(_shares(hidden, memories), memories, strict=True)
        return _joined([_joined([layer(part, [memory]) for part in clip.split(steps, 1)], 1) for clip, memory in clips])

    return run


def _with_remembered(new: Tensor, memory: Memory, name: str, most: int) -> Tensor:
    """Put the remembered (batch, heads, steps, width) before the new ones, and remember the last `most` steps."""
    past = memory.get(name, new[:, :, :0])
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

        def side_by_side(*linears: nn.Linear) -> FrozenLinear:
            bias = None if linears[0].bias is None else _joined([linear.bias for linear in linears])
            return FrozenLinear(_joined([linear.weight for linear in linears]), bias, dtype)

        self.module = module
        self.name = name
        self.into_heads = side_by_side(attention.q_proj, attention.k_proj, attention.v_proj)
        self.from_heads = side_by_side(attention.o_proj)
        self.widen = side_by_side(module.mlp.fc1)
        self.narrow = side_by_side(module.mlp.fc2)

    def _attend(self, queries: Tensor, keys_and_values: Tensor, memory: Memory, mask: Tensor) -> Tensor:
        attention = self.module.self_attn
        keys_and_values = _with_remembered(keys_and_values, memory, self.name, attention.sliding_window - 1)
        keys, values = (mimi.repeat_kv(half, attention.num_key_value_groups) for half in keys_and_values.chunk(2, 1))
        return F.scaled_dot_product_attention(queries, keys, values, mask)

    def __call__(
        self, hidden: Tensor, memories: Sequence[Memory], masks: Sequence[Tensor], cos: Tensor, sin: Tensor
    ) -> Tensor:
        module = self.module
        num_queries = module.self_attn.num_heads
        num_rotated = num_queries + module.self_attn.num_key_value_heads
        heads = self.into_heads(module.input_layernorm(hidden)).unflatten(2, (-1, cos.shape[-1])).transpose(1, 2)
        rotated = heads[:, :num_rotated] * cos + mimi.rotate_half(heads[:, :num_rotated]) * sin
        queries = _shares(rotated[:, :num_queries], memories)
        keys_and_values = _shares(torch.cat([rotated[:, num_queries:], heads[:, num_rotated:]], dim=1), memories)
        attended = _joined(list(map(self._attend, queries, keys_and_values, memories, masks)))
        mixed = self.from_heads(attended.transpose(1, 2).flatten(2))
        hidden = hidden.addcmul(module.self_attn_layer_scale.scale, mixed)
        wide = module.mlp.activation_fn(self.widen(module.post_attention_layernorm(hidden)))
        return hidden.addcmul(module.mlp_layer_scale.scale, self.narrow(wide))


class Transformer:
    """Mimi's transformer. A memory holds its age in steps, and each layer's keys and values within the window."""

    def __init__(self, module: mimi.MimiTransformerModel, dtype: torch.dtype = torch.float32) -> None:
        self.layers = [_TransformerLayer(layer, f"attention{i}", dtype) for i, layer in enumerate(module.layers)]
        self.rotary = module.rotary_emb
        self.window = module.config.sliding_window

    def _advance(self, hidden: Tensor, memory: Memory) -> tuple[Tensor, Tensor]:
        """The (batch, steps) positions of a stream's new steps, and the mask of what each may attend to."""
        batch_size, num_steps, _ = hidden.shape
        age = memory.get("age", hidden.new_zeros(batch_size, 1, dtype=torch.long))
        memory["age"] = age + num_steps
        past = memory.get(self.layers[0].name)
        positions = age + torch.arange(num_steps, device=age.device)
        seen = age + torch.arange(0 if past is None else -past.shape[2], num_steps, device=age.device)
        distance = positions[:, :, None] - seen[:, None]
        has_happened = seen[:, None] >= 0  # an exported graph starts with a whole window of zeros
        return positions, (has_happened & (distance >= 0) & (distance < self.window))[:, None]

    def __call__(self, hidden: Tensor, memories: Sequence[Memory]) -> Tensor:
        positions, masks = zip(*map(self._advance, _shares(hidden, memories), memories), strict=True)
        cos, sin = self.rotary(hidden, _joined(positions)[:, None])
        for layer in self.layers:
            hidden = layer(hidden, memories, masks, cos, sin)
        return hidden
