"""A codec's codebooks: all that a model must know of the codec."""

import hashlib
import json
from collections.abc import Callable, Hashable, Sequence
from itertools import groupby
from pathlib import Path
from typing import Annotated, Literal

import torch
from pydantic import BaseModel, Field, ValidationError
from safetensors import SafetensorError, safe_open
from safetensors.torch import load_file, save_file
from torch import Tensor, nn
from torch.nn import functional as F

from gir_hf.core.caching import TensorCache
from gir_hf.core.errors import GIRError, first_line
from gir_hf.core.files import check_version

FORMAT_VERSION = 1
LARGEST_WEIGHT = 1e9  # beyond this a stored value is damage, which would overflow in use


def argmax(scores: Tensor) -> Tensor:
    """The index of the highest score on the last axis. On a CPU, NumPy's is several times as fast."""
    scores = scores.detach().float()
    if scores.is_cpu and not torch.compiler.is_compiling():
        return torch.from_numpy(scores.numpy().argmax(-1))
    return scores.argmax(-1)


def squared_distance(queries: Tensor, keys: Tensor) -> Tensor:
    """Every query against every key: (..., n, dim) and (m, dim) -> (..., n, m)."""
    query_norms = queries.square().sum(-1, keepdim=True)
    key_norms = keys.square().sum(-1).unsqueeze(-2)
    return query_norms - 2 * queries @ keys.mT + key_norms


def is_plausible(weights: Tensor) -> bool:
    """Whether stored weights hold no NaN, no infinity and nothing absurdly large."""
    return not weights.numel() or bool(torch.stack(weights.aminmax()).float().abs().max() < LARGEST_WEIGHT)


def fingerprint_of(vectors: Tensor, distance: str) -> str:
    """Name a codec by its codebooks. Half precision is hashed, so a copy stored in it is the same codec."""
    data = vectors.detach().cpu().half().numpy().astype("<f2").tobytes()
    return hashlib.sha256(f"{distance}{tuple(vectors.shape)}".encode() + data).hexdigest()[:16]


class _StoredTraits(BaseModel):
    """What a file of codebooks holds beside its tensors."""

    format_version: int
    groups: list[Annotated[int, Field(ge=0)]]
    distance: Literal["cosine", "euclidean"]
    fingerprint: str


class Codebooks(nn.Module):
    """Each codebook's vectors, its projections from and to the codec's latent, and its distance.

    They are saved with each corpus and checkpoint, so training and `generate` load no codec.

    Args:
        vectors (`torch.Tensor` of shape `(count, size, dim)`):
            The rows of each codebook.
        in_weight (`torch.Tensor` of shape `(projections, dim, latent_size)`):
            From the latent into a codebook's space.
        out_weight (`torch.Tensor` of shape `(projections, latent_size, dim)`):
            From a codebook's space to the latent.
        in_bias (`torch.Tensor` of shape `(projections, dim)`, *optional*):
            Zero if left out.
        out_bias (`torch.Tensor` of shape `(projections, latent_size)`, *optional*):
            Zero if left out.
        groups (`Sequence[int]`, *optional*):
            The projection of each codebook, so that a shared one is stored once. By default each has its own.
        distance (`str`, *optional*, defaults to `"cosine"`):
            How the codec finds the nearest row: `"cosine"` or `"euclidean"`.
        fingerprint (`str`, *optional*):
            The name of the whole codec. By default it is computed from `vectors`.

    Example:

    ```python
    >>> import torch
    >>> from gir_hf import Codebooks
    >>> same = torch.eye(4)[None]
    >>> codebooks = Codebooks(
    ...     torch.randn(3, 16, 4), in_weight=same, out_weight=same, groups=[0, 0, 0], distance="euclidean"
    ... )
    >>> codebooks.count, codebooks.size, codebooks.dim
    (3, 16, 4)
    ```
    """

    vectors: Tensor
    in_weight: Tensor
    in_bias: Tensor
    out_weight: Tensor
    out_bias: Tensor

    def __init__(
        self,
        vectors: Tensor,
        *,
        in_weight: Tensor,
        out_weight: Tensor,
        in_bias: Tensor | None = None,
        out_bias: Tensor | None = None,
        groups: Sequence[int] | None = None,
        distance: str = "cosine",
        fingerprint: str | None = None,
    ) -> None:
        super().__init__()
        if distance not in ("cosine", "euclidean"):
            raise GIRError(f"The distance must be 'cosine' or 'euclidean', not {distance!r}.")
        self.count, self.size, self.dim = vectors.shape
        self.latent_size = out_weight.shape[1]
        self.groups = list(groups or range(self.count))
        self.distance = distance
        self.fingerprint = fingerprint or fingerprint_of(vectors, distance)
        tensors = {
            "vectors": vectors,
            "in_weight": in_weight,
            "in_bias": torch.zeros_like(in_weight[..., 0]) if in_bias is None else in_bias,
            "out_weight": out_weight,
            "out_bias": torch.zeros_like(out_weight[..., 0]) if out_bias is None else out_bias,
        }
        for name, tensor in tensors.items():
            self.register_buffer(name, tensor.detach().float().clone(memory_format=torch.contiguous_format))
        self._cache: TensorCache[Tensor] = TensorCache()

    @classmethod
    def unprojected(cls, vectors: Tensor) -> "Codebooks":
        """Those of a plain residual quantiser, whose rows lie in the latent itself."""
        same = torch.eye(vectors.shape[-1], device=vectors.device)[None]
        return cls(vectors, in_weight=same, out_weight=same, groups=[0] * len(vectors), distance="euclidean")

    def cached(self, key: Hashable, compute: Callable[[], Tensor]) -> Tensor:
        """Compute something from the codebooks once, and again only after they are loaded, cast or moved."""

        def compute_for_any_mode() -> Tensor:
            with torch.inference_mode(False), torch.autocast(self.vectors.device.type, enabled=False):
                return compute()

        return self._cache.get(key, self.buffers(), compute_for_any_mode)

    def check_count(self, count: int) -> None:
        """Refuse a count of codebooks that there is not."""
        if not 1 <= count <= self.count:
            raise GIRError(f"{count} codebooks were asked for, and there are {self.count}. Choose 1 to {self.count}.")

    def first(self, count: int) -> "Codebooks":
        """Take the first few codebooks. They keep the whole codec's fingerprint."""
        self.check_count(count)
        groups = self.groups[:count]
        used = slice(max(groups) + 1)
        return Codebooks(
            self.vectors[:count],
            in_weight=self.in_weight[used],
            in_bias=self.in_bias[used],
            out_weight=self.out_weight[used],
            out_bias=self.out_bias[used],
            groups=groups,
            distance=self.distance,
            fingerprint=self.fingerprint,
        )

    def save(self, path: Path) -> None:
        """Write one safetensors file."""
        traits = {
            "format_version": FORMAT_VERSION,
            "groups": self.groups,
            "distance": self.distance,
            "fingerprint": self.fingerprint,
        }
        tensors = {name: tensor.cpu() for name, tensor in self.named_buffers()}
        save_file(tensors, path, metadata={"gir_hf": json.dumps(traits)})

    @classmethod
    def load(cls, path: Path) -> "Codebooks":
        """Read what `save` wrote."""
        try:
            with safe_open(path, framework="pt") as file:
                traits = _StoredTraits.model_validate_json((file.metadata() or {}).get("gir_hf", ""))
            tensors = load_file(path)
        except (OSError, SafetensorError, ValidationError) as error:
            raise GIRError(f"{path} is missing or damaged ({first_line(error)}). Copy it again.") from None
        check_version(traits.format_version, FORMAT_VERSION, path)
        if not _fit_together(tensors, traits.groups):
            raise GIRError(f"{path} is damaged: its tensors do not fit together, or are not finite. Copy it again.")
        return cls(**tensors, groups=traits.groups, distance=traits.distance, fingerprint=traits.fingerprint)

    def table(self, index: int) -> Tensor:
        """One codebook's (size, dim) rows, in fp32. Codebooks are counted from 0."""
        return self.vectors[index].float()

    def root_mean_square(self, index: int) -> Tensor:
        """Measure the typical entry of one codebook."""
        return self.cached(("root mean square", index), lambda: self.table(index).square().mean().sqrt())

    def similarity(self, index: int, queries: Tensor, keys: Tensor) -> Tensor:
        """(..., n, dim) against (m, dim): the cosine, or minus the squared distance over the mean squared row."""
        if self.distance == "cosine":
            return F.normalize(queries, dim=-1) @ F.normalize(keys, dim=-1).T
        return squared_distance(queries, keys) * (-1 / (self.dim * self.root_mean_square(index).square()))

    def nearest(self, index: int, queries: Tensor) -> Tensor:
        """Find the nearest row of one codebook, by the codec's own distance."""
        table = self.table(index)
        if self.distance == "cosine":
            return argmax(self.similarity(index, queries.float(), table))
        # Half the squared distance, negated, and less the query's own length, which is the same for every row.
        offsets = self.cached(("offsets", index), lambda: -0.5 * table.square().sum(1))
        return argmax(F.linear(queries.float(), table, offsets))

    def project(self, index: int, vectors: Tensor) -> Tensor:
        """Compute what vectors of one codebook add to the decoder's input."""
        group = self.groups[index]
        return F.linear(vectors, self.out_weight[group].float(), self.out_bias[group].float())

    def latent(self, codes: Tensor, *, start: int = 0) -> Tensor:
        """Sum the (batch, k, frames) codes of the codebooks from `start` on into a (batch, latent, frames) latent."""
        total = torch.zeros(codes.shape[0], codes.shape[2], self.latent_size, device=codes.device)
        indices = range(start, start + codes.shape[1])
        for group, members in groupby(indices, key=lambda index: self.groups[index]):
            # Codebooks that share a projection are summed first, and projected once.
            rows = [self.table(index)[codes[:, index - start]] for index in members]
            bias = len(rows) * self.out_bias[group].float()
            total += F.linear(sum(rows[1:], rows[0]), self.out_weight[group].float(), bias)
        return total.transpose(1, 2)

    def quantize(self, latent: Tensor, *, start: int = 0, stop: int | None = None, as_encoder: bool = False) -> Tensor:
        """The reverse of `latent`: greedily find the codes of codebooks `start` to `stop` that add up to it.

        A Euclidean codebook reads the latent through the inverse of its output projection. `as_encoder` follows the
        codec's encoder instead: through the input projection, once for the codebooks that share it.
        """
        remainder = latent.float().transpose(1, 2)
        rows = []
        for index in range(start, stop or self.count):
            shares_projection = index > start and self.groups[index] == self.groups[index - 1]
            if not (as_encoder and shares_projection):
                queries = self._into_codebook(index, remainder, as_encoder)
            rows.append(self.nearest(index, queries))
            vectors = self.table(index)[rows[-1]]
            queries = queries - vectors
            remainder = remainder - self.project(index, vectors)
        return torch.stack(rows, dim=1)

    def requantize(self, latent: Tensor, given: Tensor, count: int, *, as_encoder: bool = False) -> Tensor:
        """The (batch, count, frames) codes that stand for a latent, of which the first are `given`."""
        if count <= given.shape[1]:
            return given
        rest = latent.float() - self.latent(given)
        return torch.cat([given, self.quantize(rest, start=given.shape[1], stop=count, as_encoder=as_encoder)], dim=1)

    def _into_codebook(self, index: int, latent: Tensor, as_encoder: bool) -> Tensor:
        group = self.groups[index]
        if as_encoder or self.distance == "cosine":
            return F.linear(latent, self.in_weight[group].float(), self.in_bias[group].float())
        # Mimi's input projection reads the encoder's space, which is not the decoder's.
        weight = self.out_weight[group]
        inverse = self.cached(("inverse", group), lambda: torch.linalg.pinv(weight.float().cpu()).to(weight.device))
        return F.linear(latent, inverse)


def _fit_together(tensors: dict[str, Tensor], groups: list[int]) -> bool:
    shapes = {name: tuple(tensor.shape) for name, tensor in tensors.items()}
    if len(shapes.get("vectors", ())) != 3 or len(shapes.get("out_weight", ())) != 3:
        return False
    count, _, dim = shapes["vectors"]
    num_projections, latent_size, _ = shapes["out_weight"]
    expected = {
        "vectors": shapes["vectors"],
        "in_weight": (num_projections, dim, latent_size),
        "in_bias": (num_projections, dim),
        "out_weight": (num_projections, latent_size, dim),
        "out_bias": (num_projections, latent_size),
    }
    if shapes != expected or len(groups) != count or max(groups, default=num_projections) >= num_projections:
        return False
    return all(tensor.is_floating_point() and is_plausible(tensor) for tensor in tensors.values())


class Neighbours:
    """Swaps codes for one of their eight nearest, as a generator's small mistakes would."""

    def __init__(self, codebooks: Codebooks) -> None:
        nearest = []
        for index in range(codebooks.count):
            table = codebooks.table(index)
            scores = codebooks.similarity(index, table, table).fill_diagonal_(-torch.inf)
            nearest.append(scores.topk(min(8, codebooks.size - 1)).indices)
        self.nearest = torch.stack(nearest).cpu()

    def swap(self, codes: Tensor, share: float, generator: torch.Generator) -> Tensor:
        """Swap about `share` of the (batch, codebooks, frames) codes."""
        chosen = torch.rand(codes.shape, generator=generator) < share
        rank = torch.randint(self.nearest.shape[-1], codes.shape, generator=generator)
        others = self.nearest[torch.arange(codes.shape[1])[:, None], codes.cpu(), rank]
        return torch.where(chosen.to(codes.device), others.to(codes.device), codes)


def check_same_codec(first: tuple[object, str | None], second: tuple[object, str | None]) -> None:
    """Refuse two things of different codecs. Each is (what to call it, its fingerprint)."""
    first_name, first_fingerprint = first
    second_name, second_fingerprint = second
    if first_fingerprint != second_fingerprint:
        raise GIRError(
            f"Wrong codec: {first_name} has the codebooks {first_fingerprint}, and {second_name} has "
            f"{second_fingerprint}. Codes mean nothing to other codebooks, even of the same shape. "
            "Use a model and data of one codec."
        )
