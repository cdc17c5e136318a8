"""A faster forward pass over the weights of transformers' `DebertaV2Model`.

The stock pass projects all 512 relative positions in every layer on every call, copies them for
each clip, and gathers its scores from them. Here only the distances that occur are projected, once
while the weights stand still, and the scores are read through a shifted view. The real frames of
all clips lie end to end, so padding costs nothing.
"""

import math
from itertools import groupby
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F
from torch.utils.checkpoint import checkpoint
from transformers import DebertaV2Config, DebertaV2Model
from transformers.models.deberta_v2.modeling_deberta_v2 import DebertaV2Layer, make_log_bucket_position

from gir_hf.core.products import Linear
from gir_hf.models.configuration_gir import EncoderConfig
from gir_hf.models.kernels import Pass

SCORES_IN_CACHE = 1 << 20  # beyond this many, a CPU waits for memory more than it computes
SHORTEST_REACH = 128  # positions are prepared for a power of two of frames, at least this


def build_deberta(config: EncoderConfig) -> DebertaV2Model:
    """A DeBERTa-v3 that takes embeddings, and so has no table of words."""
    settings = DebertaV2Config(
        **config.transformer_size,
        vocab_size=1,
        type_vocab_size=0,
        hidden_dropout_prob=config.dropout,
        attention_probs_dropout_prob=config.dropout,
        layer_norm_eps=1e-7,
        relative_attention=True,
        position_buckets=256,
        max_relative_positions=-1,
        max_position_embeddings=512,
        position_biased_input=False,
        share_att_key=True,
        pos_att_type=["p2c", "c2p"],
        norm_rel_ebd="layer_norm",
        conv_kernel_size=config.conv_kernel_size,
        conv_act="gelu",
    )
    deberta = DebertaV2Model(settings)
    deberta.embeddings.word_embeddings = None  # an unused parameter would stop DDP
    return deberta


class _Block(NamedTuple):
    """Neighbouring clips of one length, which attend together."""

    clips: int
    frames: int


class _Layer(NamedTuple):
    stock: DebertaV2Layer
    query_key_value: list[Linear]
    merge_heads: Linear
    widen: Linear  # with GELU
    narrow: Linear
    position_keys: Tensor  # (heads, head width, 2 * reach): distances reach - 1 down to -reach
    position_queries: Tensor  # the same, from 1 - reach up to reach


def _prepare_layer(layer: DebertaV2Layer, position_table: Tensor, run: Pass) -> _Layer:
    attention = layer.attention.self
    positions = attention.pos_dropout(position_table)
    scale = (3 * attention.attention_head_size) ** -0.5

    def by_head(projected: Tensor) -> Tensor:
        return (scale * projected.unflatten(1, (attention.num_attention_heads, -1)).permute(1, 2, 0)).contiguous()

    return _Layer(
        stock=layer,
        query_key_value=[run.linear(p) for p in (attention.query_proj, attention.key_proj, attention.value_proj)],
        merge_heads=run.linear(layer.attention.output.dense),
        widen=run.linear(layer.intermediate.dense, gelu=True),
        narrow=run.linear(layer.output.dense),
        position_keys=by_head(attention.key_proj(positions[:-1].flip(0))),
        position_queries=by_head(attention.query_proj(positions[1:])),
    )


def _prepare(deberta: DebertaV2Model, reach: int, run: Pass) -> list[_Layer]:
    encoder = deberta.encoder
    table = encoder.get_rel_embedding()
    buckets = encoder.position_buckets
    distances = torch.arange(-reach, reach + 1, device=table.device)
    rows = make_log_bucket_position(distances, buckets, encoder.max_relative_positions).long() + buckets
    table = table[rows.clamp(0, 2 * buckets - 1)]
    return [_prepare_layer(layer, table, run) for layer in encoder.layer]


def _layers(deberta: DebertaV2Model, frames: int, run: Pass) -> list[_Layer]:
    if run.must_use_own_forward(deberta):
        return _prepare(deberta, frames, run)
    reach = max(SHORTEST_REACH, 1 << (frames - 1).bit_length())
    return run.prepared(deberta, lambda: _prepare(deberta, reach, run), reach)


def _scores_by_distance(content: Tensor, positions: Tensor) -> Tensor:
    """Score (heads, batch, frames, width) against the positions, and put column frames - 1 + j - i at [i, j]."""
    frames = content.shape[2]
    reach = positions.shape[-1] // 2
    scores = content.flatten(1, 2) @ positions[..., reach - frames : reach + frames].to(content.dtype)
    shifted = scores.view(*content.shape[:2], -1)[..., frames - 1 : -1]
    return shifted.unflatten(-1, (frames, 2 * frames - 1))[..., :frames]


def _blocks(lengths: list[int], heads: int, most_scores: float) -> list[_Block]:
    blocks = []
    for frames, same in groupby(lengths):
        clips = len(list(same))
        per_block = int(min(clips, max(1, most_scores / (2 * heads * frames**2))))
        blocks += [_Block(min(per_block, clips - start), frames) for start in range(0, clips, per_block)]
    return blocks


def _attend(layer: _Layer, block: _Block, *projections: Tensor) -> Tensor:
    """A block's queries, keys and values, each (clips * frames, width) -> the same shape."""
    heads = len(layer.position_keys)
    query, key, value = (part.view(*block, heads, -1).permute(2, 0, 1, 3) for part in projections)
    bias = _scores_by_distance(query, layer.position_keys) + _scores_by_distance(key, layer.position_queries).mT
    scale = (3 * query.shape[-1]) ** -0.5
    if bias.requires_grad or layer.stock.training:  # the fused kernels fall back to slower code for a trained bias
        weights = (query * scale @ key.mT + bias).softmax(-1)
        attended = layer.stock.attention.self.dropout(weights) @ value
    else:
        attended = F.scaled_dot_product_attention(query, key, value, attn_mask=bias, scale=scale)
    return attended.permute(1, 2, 0, 3).reshape(projections[0].shape)


def _run_layer(layer: _Layer, hidden: Tensor, blocks: list[_Block]) -> Tensor:
    projections = [project(hidden) for project in layer.query_key_value]
    if len(blocks) == 1:
        attended = _attend(layer, blocks[0], *projections)
    else:
        sizes = [block.clips * block.frames for block in blocks]
        by_block = zip(blocks, *(projection.split(sizes) for projection in projections), strict=True)
        attended = torch.cat([_attend(layer, *block_and_parts) for block_and_parts in by_block])
    after_attention = layer.stock.attention.output
    hidden = after_attention.LayerNorm(hidden + after_attention.dropout(layer.merge_heads(attended)))
    after_feed_forward = layer.stock.output
    return after_feed_forward.LayerNorm(hidden + after_feed_forward.dropout(layer.narrow(layer.widen(hidden))))


def run_deberta(deberta: DebertaV2Model, embedded: Tensor, run: Pass, states: list[Tensor] | None = None) -> Tensor:
    """(batch, frames, width) -> the last hidden state, of the same shape. What padding holds is undefined.

    Each layer's input is added to `states`, and then the result.
    """
    if not run.lengths:  # the stock pass needs only the mask, so it can be traced
        return deberta(inputs_embeds=embedded, attention_mask=run.mask.long()).last_hidden_state
    # Unlike `nonzero`, a sort does not wait for a GPU.
    real_frames = run.mask.flatten().long().argsort(descending=True, stable=True)[: sum(run.lengths)]

    def pack(padded: Tensor) -> Tensor:
        return padded.flatten(0, 1).index_select(0, real_frames)

    def unpack(packed: Tensor) -> Tensor:
        zeros = packed.new_zeros(run.mask.numel(), packed.shape[1])
        return zeros.index_copy_(0, real_frames, packed).view_as(embedded)

    most_scores = SCORES_IN_CACHE if embedded.is_cpu else math.inf
    blocks = _blocks(run.lengths, deberta.config.num_attention_heads, most_scores)
    normalised = deberta.embeddings.dropout(deberta.embeddings.LayerNorm(pack(embedded)))
    hidden = normalised
    for index, layer in enumerate(_layers(deberta, embedded.shape[1], run)):
        if states is not None:
            states.append(unpack(hidden))
        if deberta.training and layer.stock.gradient_checkpointing:
            hidden = checkpoint(_run_layer, layer, hidden, blocks, use_reentrant=False)
        else:
            hidden = _run_layer(layer, hidden, blocks)
        if index == 0 and deberta.encoder.conv is not None:
            hidden = pack(deberta.encoder.conv(unpack(normalised), unpack(hidden), run.mask.long()))
    if states is not None:
        states.append(unpack(hidden))
    return unpack(hidden)
