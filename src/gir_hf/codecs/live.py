"""Use a model as its owner holds it, in any precision, and change nothing of theirs."""

import copy
from typing import TypeVar

from torch import Tensor, nn

from gir_hf.core.codebooks import Codebooks

# bf16 moves a number by at most 2**-8 of itself, and Mimi's vectors are quotients of two numbers.
MOST_ROUNDING = 2**-7

Network = TypeVar("Network", bound=nn.Module)


def _in_fp32(tensor: Tensor) -> Tensor:
    detached = tensor.detach().float() if tensor.is_floating_point() else tensor.detach()
    if isinstance(tensor, nn.Parameter):
        return nn.Parameter(detached, requires_grad=False)
    return detached


def frozen_copy(network: Network) -> Network:
    """A copy in fp32 that can be frozen and moved alone. It shares the memory of fp32 weights."""
    tensors = [*network.parameters(), *network.buffers()]
    for module in network.modules():
        tensors += [value for value in vars(module).values() if isinstance(value, Tensor)]
    return copy.deepcopy(network, {id(tensor): _in_fp32(tensor) for tensor in tensors})


def same_but_for_rounding(first: Codebooks, second: Codebooks) -> bool:
    """Whether the codebooks that both have hold the same vectors, up to half precision."""
    if (first.size, first.dim, first.latent_size) != (second.size, second.dim, second.latent_size):
        return False
    if first.distance != second.distance:
        return False
    for index in range(min(first.count, second.count)):
        vectors = first.table(index).cpu()
        difference = vectors - second.table(index).cpu()
        if not difference.norm() <= MOST_ROUNDING * vectors.norm():
            return False
    return True
