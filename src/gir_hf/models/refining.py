"""What the package knows of a refiner, and the one that every model has without training.

A refiner turns the paper's prediction into the decoder's input, in a prompt's voice. `refiner.py` has the network.
Latents here are (batch, frames, latent), and masks (batch, frames).
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from gir_hf.core.codebooks import squared_distance

Voice = tuple[Any, ...]  # what a refiner takes from a prompt: tensors, or tuples of them. Only that refiner looks in.
Gains = Mapping[str, float]  # those of a checkpoint's `waveform_defaults`, for one depth
Drafter = Callable[[Tensor], Tensor]  # from (1, depth, frames) codes to their `Draft.latent`
LOST = 0  # the depth of a lost frame


class Draft(NamedTuple):
    """Windows of one depth, as the paper's model leaves them."""

    given: Tensor  # the latent of the given codebooks
    predicted: Tensor  # that of the predicted ones
    mask: Tensor  # true for frames, and false for padding
    depth: int
    lost: Tensor  # true where the codes only stand in for a lost frame

    @property
    def latent(self) -> Tensor:
        """The decoder's input, if nothing refines it."""
        return self.given + self.predicted

    @property
    def depths(self) -> Tensor:
        """Each frame's depth."""
        return self.depth * ~self.lost


class Refiner(Protocol):
    """Nothing here may branch on a tensor's values but `listen`, since `refine` is traced for export."""

    context: int  # the later frames that a stream waits for; 0 means that each frame is refined alone

    def listen(self, codes: Tensor, true: Tensor, draft: Drafter) -> Voice:
        """Take in a prompt: its (1, depth, frames) first codes, and the latent of all its codebooks."""

    def refine(self, draft: Draft, voice: Voice | None, gains: Gains) -> Tensor:
        """The decoder's whole input."""


class TrainedRefiner(Refiner, Protocol):
    """A checkpoint's own. It reads one softly predicted codebook, and stands for all the later ones."""

    gain_choices: tuple[float, ...]  # the values of "gain" that calibration tries

    def serves(self, depth: int, num_codebooks: int | None = None) -> bool:
        """Whether it takes frames of that depth, which may be `LOST`, when they are decoded softly to that total."""

    def own_prompt(self, depth: int) -> tuple[Tensor, Tensor] | None:
        """The codes and the (1, latent, frames) latent of the prompt that such frames get when they are given none."""


def kernel(queries: Tensor, keys: Tensor, bandwidth: Tensor | float = 1.0) -> Tensor:
    """The Gaussian kernel between every query and every key."""
    return (-squared_distance(queries, keys).clamp(min=0) / bandwidth).exp()


class KernelRidge(NamedTuple):
    """Gives each restored frame the errors of the prompt's frames that resemble it."""

    keys: Tensor  # (prompt frames, latent)
    values: Tensor  # (prompt frames, latent)
    bandwidth: Tensor

    @classmethod
    def fit(cls, restored: Tensor, true: Tensor, ridge: float) -> "KernelRidge":
        """From a prompt's restored and true latents, both (frames, latent)."""
        distances = squared_distance(restored, restored).clamp(min=0)
        bandwidth = distances.median().clamp(min=1e-6 * restored.square().sum(1).mean()) + 1e-20
        system = (-distances / bandwidth).exp()
        system.diagonal().add_(ridge)
        values = torch.linalg.solve(system.cpu(), (true - restored).cpu())
        return cls(restored, values.to(restored.device), bandwidth)

    def correction(self, restored: Tensor) -> Tensor:
        """What to add to a latent. Each frame's depends on that frame alone."""
        return kernel(restored, self.keys, self.bandwidth) @ self.values


class PromptRegression:
    """The `Refiner` with nothing learned, for any model and any decoding. Without a prompt it changes nothing.

    With a `concealer`, it corrects that refiner's guess at lost frames.
    """

    def __init__(self, concealer: Refiner | None = None) -> None:
        self.concealer = concealer
        self.context = 0 if concealer is None else concealer.context

    def listen(self, codes: Tensor, true: Tensor, draft: Drafter) -> Voice:
        ridge = min(2.0 * codes.shape[1] - 1, 6.0)  # with more codebooks, less of the error is the voice
        return KernelRidge.fit(draft(codes)[0], true[0], ridge)

    def refine(self, draft: Draft, voice: Voice | None, gains: Gains) -> Tensor:
        latent = draft.latent if self.concealer is None else self.concealer.refine(draft, None, gains)
        return latent if voice is None else latent + KernelRidge(*voice).correction(latent)
