"""Sum up codebooks 1..k of each frame in one vector."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from gir_hf.models.configuration import GIRConfig
from gir_hf.models.kernels import Pass

Memory = list[Tensor]  # what an aggregator keeps of the codebooks that it has seen


class AttentionAggregator(nn.Module):
    """The paper's: causal self-attention along the codebook axis, with a residual connection."""

    def __init__(self, config: GIRConfig) -> None:
        super().__init__()
        self.heads = config.aggregator_heads
        self.position = nn.Embedding(config.num_codebooks - 1, config.hidden_size)
        self.norm = nn.LayerNorm(config.hidden_size)
        self.query_key_value = nn.Linear(config.hidden_size, 3 * config.hidden_size)
        self.output = nn.Linear(config.hidden_size, config.hidden_size)

    def forward(self, embedded: Tensor, run: Pass, memory: Memory | None = None) -> Tensor:
        """(batch, frames, k, width) -> the same shape, where position k has seen codebooks 1..k.

        With `memory`, the codebooks follow those of earlier calls, and only the newest position is returned.
        """
        num_seen = memory[0].shape[-2] if memory else 0
        hidden = embedded + self.position.weight[num_seen : num_seen + embedded.shape[2]]
        projected = run.linear(self.query_key_value)(self.norm(hidden))
        query, key, value = projected.flatten(0, 1).unflatten(-1, (3, self.heads, -1)).permute(2, 0, 3, 1, 4)
        if memory is None:
            attended = F.scaled_dot_product_attention(query, key, value, is_causal=True)
        else:
            if memory:
                key = torch.cat([memory[0], key], dim=-2)
                value = torch.cat([memory[1], value], dim=-2)
            memory[:] = [key, value]
            hidden = hidden[:, :, -1:]
            scores = (query[:, :, -1:] * key).sum(-1, keepdim=True) * key.shape[-1] ** -0.5
            attended = (scores.softmax(-2) * value).sum(-2, keepdim=True)
        return hidden + run.linear(self.output)(attended.transpose(1, 2).reshape(hidden.shape))


class AdditiveAggregator(nn.Module):
    """The ablation: a running sum, with the same learned positions."""

    def __init__(self, config: GIRConfig) -> None:
        super().__init__()
        self.position = nn.Embedding(config.num_codebooks - 1, config.hidden_size)

    def forward(self, embedded: Tensor, run: Pass, memory: Memory | None = None) -> Tensor:
        """As `AttentionAggregator.forward`."""
        if memory is None:
            return embedded.cumsum(2) + self.position.weight[: embedded.shape[2]]
        memory.extend(embedded.unbind(2))
        return torch.stack(memory, dim=2).sum(2, keepdim=True) + self.position.weight[len(memory) - 1]


AGGREGATORS = {"attention": AttentionAggregator, "additive": AdditiveAggregator}
