"""A faster forward pass over the weights of transformers' `DebertaV2Model`.

The stock pass projects all 512 relative positions in every layer on every call, copies them for each clip, and
gathers its scores from them. Here only the distances that occur are projected, once while the weights stand still,
and the scores are read through a shifted view.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F
from torch.utils.checkpoint import checkpoint
from transformers import DebertaV2Model
from transformers.models.deberta_v2.modeling_deberta_v2 import make_log_bucket_position

from gir_hf.configuration import EncoderConfig
from gir_hf.models.precision import Derived, Linear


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


def _run_layer(layer: _Layer, hidden: Tensor, padding: Tensor | None) -> Tensor:
    stock, (*projections, merge, widen, narrow) = layer.stock, layer.linears
    heads = (len(layer.position_keys), -1)
    query, key, value = (f(hidden).unflatten(-1, heads).permute(2, 0, 1, 3).contiguous() for f in projections)
    bias = _by_distance(query, layer.position_keys) + _by_distance(key, layer.position_queries).mT
    if padding is not None:
        bias = bias.masked_fill(padding, -torch.inf)
    scale, dropout = (3 * query.shape[-1]) ** -0.5, stock.attention.self.dropout
    if bias.requires_grad or stock.training:  # the fused kernels fall back to slower code for a trained bias
        attended = dropout((query * scale @ key.mT + bias).softmax(-1)) @ value
    else:
        attended = F.scaled_dot_product_attention(query, key, value, attn_mask=bias, scale=scale)
    first, second = stock.attention.output, stock.output
    hidden = first.LayerNorm(hidden + first.dropout(merge(attended.permute(1, 2, 0, 3).flatten(2))))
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
        """(batch, frames, width) and its (batch, frames) mask -> the stock model's last hidden state."""
        padding = None if mask.all() else ~mask[:, None, :]
        hidden = start = deberta.embeddings.dropout(deberta.embeddings.LayerNorm(embedded) * mask[..., None])
        for index, layer in enumerate(self._layers(deberta, embedded.shape[1])):
            if deberta.training and layer.stock.gradient_checkpointing:
                hidden = checkpoint(_run_layer, layer, hidden, padding, use_reentrant=False)
            else:
                hidden = _run_layer(layer, hidden, padding)
            if index == 0 and deberta.encoder.conv is not None:
                hidden = deberta.encoder.conv(start, hidden, mask.long())
        return hidden
