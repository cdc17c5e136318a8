"""A faster forward pass over the weights of transformers' `DebertaV2Model`.

The stock pass projects all 512 relative positions in every layer on every call, copies them for each clip, and
gathers its scores from them. Here only the distances that occur are projected, once while the weights stand still,
and the scores are read through a shifted view. The real frames of all clips lie end to end, so padding costs nothing.
"""

import math
from itertools import groupby
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F
from torch.utils.checkpoint import checkpoint
from transformers import DebertaV2Model
from transformers.models.deberta_v2.modeling_deberta_v2 import make_log_bucket_position

from gir_hf.models.configuration import EncoderConfig
from gir_hf.models.precision import Derived, Linear

CACHED_SCORES = 1 << 20  # beyond this many, a CPU waits for memory more than it computes
_Block = tuple[int, int]  # clips, and the frames of each


def build_deberta(config: EncoderConfig) -> DebertaV2Model:
    deberta = DebertaV2Model(config.deberta())
    deberta.embeddings.word_embeddings = None  # unused, which would stop DDP
    return deberta


class _Layer(NamedTuple):
    stock: Any
    linears: list[Linear]  # query, key, value, attention output, feed-forward in (with GELU) and out
    position_keys: Tensor  # (heads, head width, 2 * reach): distances reach - 1 down to -reach
    position_queries: Tensor  # the same, from 1 - reach up to reach


def _prepare(deberta: Any, reach: int, derived: Derived) -> list[_Layer]:
    encoder, layers = deberta.encoder, []
    table, buckets = encoder.get_rel_embedding(), encoder.position_buckets
    distances = torch.arange(-reach, reach + 1, device=table.device)
    rows = make_log_bucket_position(distances, buckets, encoder.max_relative_positions).long() + buckets
    table = table[rows.clamp(0, 2 * buckets - 1)]
    for layer in encoder.layer:
        attention = layer.attention.self
        positions, heads = attention.pos_dropout(table), (attention.num_attention_heads, -1)
        scale = (3 * attention.attention_head_size) ** -0.5
        keys = scale * attention.key_proj(positions[:-1].flip(0)).unflatten(1, heads).permute(1, 2, 0)
        queries = scale * attention.query_proj(positions[1:]).unflatten(1, heads).permute(1, 2, 0)
        parts = [attention.query_proj, attention.key_proj, attention.value_proj]
        parts += [layer.attention.output.dense, layer.intermediate.dense, layer.output.dense]
        linears = [derived.linear(part, gelu=part is layer.intermediate.dense) for part in parts]
        layers.append(_Layer(layer, linears, keys.contiguous(), queries.contiguous()))
    return layers


def _by_distance(content: Tensor, positions: Tensor) -> Tensor:
    """Score (heads, batch, frames, width) against the positions, and put column frames - 1 + j - i at [i, j]."""
    frames, reach = content.shape[2], positions.shape[-1] // 2
    scores = content.flatten(1, 2) @ positions[..., reach - frames : reach + frames].to(content.dtype)
    shifted = scores.view(*content.shape[:2], -1)[..., frames - 1 : -1]
    return shifted.unflatten(-1, (frames, 2 * frames - 1))[..., :frames]


def _blocks(lengths: list[int], heads: int, budget: float) -> list[_Block]:
    """Neighbouring clips of one length attend together, as many as keep the position scores within `budget`."""
    blocks = []
    for frames, same in groupby(lengths):
        count = len(list(same))
        most = int(min(count, max(1, budget / (2 * heads * frames**2))))
        blocks += [(min(most, count - start), frames) for start in range(0, count, most)]
    return blocks


def _attend(layer: _Layer, block: _Block, *parts: Tensor) -> Tensor:
    """A block's queries, keys and values, each (clips * frames, width) -> the same shape."""
    shape = (*block, len(layer.position_keys), -1)
    query, key, value = (part.view(shape).permute(2, 0, 1, 3) for part in parts)
    bias = _by_distance(query, layer.position_keys) + _by_distance(key, layer.position_queries).mT
    scale, dropout = (3 * query.shape[-1]) ** -0.5, layer.stock.attention.self.dropout
    if bias.requires_grad or layer.stock.training:  # the fused kernels fall back to slower code for a trained bias
        attended = dropout((query * scale @ key.mT + bias).softmax(-1)) @ value
    else:
        attended = F.scaled_dot_product_attention(query, key, value, attn_mask=bias, scale=scale)
    return attended.permute(1, 2, 0, 3).reshape(parts[0].shape)


def _run_layer(layer: _Layer, hidden: Tensor, blocks: list[_Block]) -> Tensor:
    *projections, merge, widen, narrow = layer.linears
    if len(blocks) == 1:
        attended = _attend(layer, blocks[0], *(f(hidden) for f in projections))
    else:
        parts = (f(hidden).split([clips * frames for clips, frames in blocks]) for f in projections)
        attended = torch.cat([_attend(layer, *each) for each in zip(blocks, *parts, strict=True)])
    first, second = layer.stock.attention.output, layer.stock.output
    hidden = first.LayerNorm(hidden + first.dropout(merge(attended)))
    return second.LayerNorm(hidden + second.dropout(narrow(widen(hidden))))


class Encoder:
    """Runs a `DebertaV2Model`. It holds no weights of its own, only what can be derived from the model's."""

    def __init__(self, window: int) -> None:
        self.window, self.derived = window, Derived()

    def _layers(self, deberta: DebertaV2Model, frames: int) -> list[_Layer]:
        if self.derived.is_live(deberta):
            return _prepare(deberta, frames, self.derived)
        reach = max(frames, self.window)
        layers: list[_Layer] = self.derived.get(deberta, lambda: _prepare(deberta, reach, self.derived), reach)
        return layers

    def __call__(self, deberta: DebertaV2Model, embedded: Tensor, mask: Tensor) -> Tensor:
        """(batch, frames, width), padded on the right as `mask` says -> the stock last hidden state, 0 in padding."""
        lengths = mask.sum(1).tolist()
        real = None if min(lengths) == mask.shape[1] else mask.nonzero(as_tuple=True)

        def pack(padded: Tensor) -> Tensor:
            return padded.flatten(0, 1) if real is None else padded[real]

        def unpack(packed: Tensor) -> Tensor:
            if real is None:
                return packed.view_as(embedded)
            return packed.new_zeros(embedded.shape).index_put_(real, packed)

        budget = CACHED_SCORES if embedded.is_cpu else math.inf
        blocks = _blocks(lengths, deberta.config.num_attention_heads, budget)
        hidden = start = deberta.embeddings.dropout(deberta.embeddings.LayerNorm(pack(embedded)))
        for index, layer in enumerate(self._layers(deberta, embedded.shape[1])):
            if deberta.training and layer.stock.gradient_checkpointing:
                hidden = checkpoint(_run_layer, layer, hidden, blocks, use_reentrant=False)
            else:
                hidden = _run_layer(layer, hidden, blocks)
            if index == 0 and deberta.encoder.conv is not None:
                hidden = pack(deberta.encoder.conv(unpack(start), unpack(hidden), mask.long()))
        return unpack(hidden)
