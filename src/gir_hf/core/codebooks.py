"""A codec's geometry: all that a model must know of it."""

import hashlib
import json
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import torch
from safetensors import safe_open
from safetensors.torch import save_file
from torch import Tensor, nn
from torch.nn import functional as F

from gir_hf.core.errors import GIRError
from gir_hf.core.files import check_version

FORMAT_VERSION = 1


def argmax(scores: Tensor) -> Tensor:
    """Argmax over the last axis. NumPy's is vectorised, and several times as fast as torch's on a CPU."""
    scores = scores.detach().float()
    return torch.from_numpy(scores.numpy().argmax(-1)) if scores.is_cpu else scores.argmax(-1)


def squared_distance(queries: Tensor, keys: Tensor) -> Tensor:
    return queries.square().sum(-1, keepdim=True) - 2 * queries @ keys.mT + keys.square().sum(-1).unsqueeze(-2)


def tensor_versions(tensors: Iterable[Tensor]) -> list[tuple[int, int]]:
    """Changes when any of them is written to, cast or moved."""
    return [(tensor.data_ptr(), 0 if tensor.is_inference() else tensor._version) for tensor in tensors]


class Codebooks(nn.Module):
    """Each codebook's vectors, its projections from and to the codec's latent, and its distance.

    Codebook k uses projection `groups[k]`, so codebooks that share one (Mimi's, EnCodec's) store it once.
    The fingerprint names the whole codec, and stays the same for its `first` few codebooks.
    """

    vectors: Tensor  # (codebooks, size, dim)
    in_weight: Tensor  # (projections, dim, latent)
    in_bias: Tensor  # (projections, dim)
    out_weight: Tensor  # (projections, latent, dim)
    out_bias: Tensor  # (projections, latent)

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
        self.groups, self.distance = list(groups or range(self.count)), distance
        for name, value in {
            "vectors": vectors,
            "in_weight": in_weight,
            "in_bias": torch.zeros_like(in_weight[..., 0]) if in_bias is None else in_bias,
            "out_weight": out_weight,
            "out_bias": torch.zeros_like(out_weight[..., 0]) if out_bias is None else out_bias,
        }.items():
            self.register_buffer(name, value.detach().float().clone(memory_format=torch.contiguous_format))
        if fingerprint is None:
            # Half precision, so that a copy stored in it is still the same codec.
            data = vectors.detach().cpu().half().numpy().astype("<f2").tobytes()
            fingerprint = hashlib.sha256(f"{distance}{tuple(vectors.shape)}".encode() + data).hexdigest()[:16]
        self.fingerprint = fingerprint
        self._derived: dict[object, tuple[object, Tensor]] = {}

    def derived(self, key: object, compute: Callable[[], Tensor]) -> Tensor:
        """What `compute` makes of the geometry alone, kept until that is loaded again, cast or moved."""
        state = tensor_versions(self.buffers())
        if key not in self._derived or self._derived[key][0] != state:
            with torch.inference_mode(False), torch.autocast(self.vectors.device.type, enabled=False):
                self._derived[key] = state, compute()
        return self._derived[key][1]

    def _traits(self) -> dict[str, Any]:
        return {"groups": self.groups, "distance": self.distance, "fingerprint": self.fingerprint}

    def first(self, count: int) -> "Codebooks":
        if not 1 <= count <= self.count:
            raise GIRError(f"{count} codebooks were asked for, and there are {self.count}. Choose 1 to {self.count}.")
        groups = self.groups[:count]
        parts: dict[str, Any] = {name: value[: max(groups) + 1] for name, value in self.named_buffers()}
        parts |= self._traits() | {"vectors": self.vectors[:count], "groups": groups}
        return Codebooks(**parts)

    def save(self, path: Path) -> None:
        metadata = {"gir_hf": json.dumps({"format_version": FORMAT_VERSION, **self._traits()})}
        save_file({name: value.cpu() for name, value in self.named_buffers()}, path, metadata=metadata)

    @classmethod
    def load(cls, path: Path) -> "Codebooks":
        with safe_open(path, framework="pt") as file:
            traits = json.loads(file.metadata()["gir_hf"])
            check_version(traits.pop("format_version"), FORMAT_VERSION, path)
            return cls(**{name: file.get_tensor(name) for name in file.keys()}, **traits)  # noqa: SIM118

    def table(self, index: int) -> Tensor:
        return self.vectors[index].float()

    def root_mean_square(self, index: int) -> Tensor:
        """The root mean square of a codebook's entries."""
        return self.derived(("spread", index), lambda: self.table(index).square().mean().sqrt())

    def whitened(self, index: int) -> Tensor:
        """The centred rows, with their strongest quarter of directions evened out to about unit variance.

        Four directions hold nine tenths of the variance of Mimi's second codebook, and would drown the others.
        """
        rows = self.table(index).double() - self.table(index).mean(0)
        variances, directions = torch.linalg.eigh(rows.T @ rows / self.size)
        floor = variances[-1 - self.dim // 4].clamp(min=1e-6 * variances[-1]) + 1e-30
        return (rows @ (directions * (variances + floor).rsqrt()) @ directions.T).float()

    def similarity(self, index: int, queries: Tensor, keys: Tensor) -> Tensor:
        """Every query against every key: the cosine, or minus the squared distance in units of the mean squared row."""
        if self.distance == "cosine":
            return F.normalize(queries, dim=-1) @ F.normalize(keys, dim=-1).T
        return squared_distance(queries, keys) * (-1 / (self.dim * self.root_mean_square(index).square()))

    def nearest(self, index: int, queries: Tensor) -> Tensor:
        """(..., dim) -> (...) codes."""
        return argmax(self.similarity(index, queries.float(), self.table(index)))

    def project(self, index: int, vectors: Tensor) -> Tensor:
        """(..., dim) -> (..., latent): what these vectors of one codebook add to the decoder's input."""
        group = self.groups[index]
        return F.linear(vectors, self.out_weight[group].float(), self.out_bias[group].float())

    def latent(self, codes: Tensor, *, start: int = 0) -> Tensor:
        """(batch, k, frames) codes of codebooks start..start+k -> their sum, (batch, latent, frames)."""
        total = torch.zeros(len(codes), codes.shape[2], self.latent_size, device=codes.device)
        for index, row in enumerate(codes.unbind(1), start):
            total += self.project(index, self.table(index)[row])
        return total.transpose(1, 2)

    def quantize(self, latent: Tensor, *, start: int = 0, stop: int | None = None) -> Tensor:
        """Greedily find the codes of codebooks start..stop whose sum is `latent`: the reverse of `self.latent`."""
        rest, rows = latent.float().transpose(1, 2), []
        for index in range(start, stop or self.count):
            group = self.groups[index]
            if self.distance == "cosine":
                query = F.linear(rest, self.in_weight[group].float(), self.in_bias[group].float())
            else:  # Mimi's input projection reads the encoder's space, which is not the decoder's.
                query = F.linear(rest, torch.linalg.pinv(self.out_weight[group].float()))
            rows.append(self.nearest(index, query))
            rest = rest - self.project(index, self.table(index)[rows[-1]])
        return torch.stack(rows, dim=1)


class Neighbours:
    """Swaps codes for one of their eight nearest, as a generator's small mistakes would."""

    def __init__(self, codebooks: Codebooks) -> None:
        tables = [codebooks.table(index) for index in range(codebooks.count)]
        scores = (codebooks.similarity(k, t, t).fill_diagonal_(-torch.inf) for k, t in enumerate(tables))
        self.nearest = torch.stack([score.topk(min(8, codebooks.size - 1)).indices for score in scores]).cpu()

    def swap(self, codes: Tensor, share: float, generator: torch.Generator) -> Tensor:
        chosen = torch.rand(codes.shape, generator=generator) < share
        rank = torch.randint(self.nearest.shape[-1], codes.shape, generator=generator)
        others = self.nearest[torch.arange(codes.shape[1])[:, None], codes.cpu(), rank]
        return torch.where(chosen.to(codes.device), others.to(codes.device), codes)


def check_same_codec(first: tuple[object, str | None], second: tuple[object, str | None]) -> None:
    """Each side is (what it is, its fingerprint)."""
    if first[1] != second[1]:
        raise GIRError(
            f"Wrong codec: {first[0]} has the codebooks {first[1]}, and {second[0]} has {second[1]}. "
            "Codes mean nothing to other codebooks, even of the same shape. Use a model and data of one codec."
        )
