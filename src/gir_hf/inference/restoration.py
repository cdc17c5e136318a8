"""About to go: use `Resynthesizer.plan`."""

from collections.abc import Iterator

import torch
from torch import Tensor

from gir_hf.inference.plan import Plan
from gir_hf.models.batches import Completion
from gir_hf.models.treatment import seeded


class Restoration:
    """A plan under its former names."""

    def __init__(self, plan: Plan, num_given: int) -> None:
        self.plan = plan
        self.treatment = treatment = plan.check(num_given)
        self.num_given = num_given
        self.decoding, self.num_codebooks = treatment.decoding, treatment.num_codebooks
        self.predicts, self.refines = treatment.predicts, treatment.is_refined
        self.uses_prompt = plan.uses_prompt(num_given)
        self.sound, self.sound_of_clips, self.latent = plan.sound, plan.sound_of_clips, plan.latent
        self._codes = torch.zeros(1, num_given, 1, dtype=torch.long)

    def tokens(self, codes: Tensor) -> Iterator[Tensor]:
        """As the plan's."""
        self._codes = codes
        return self.plan.tokens(codes)

    @property
    def quantizes_again(self) -> bool:
        """As the plan's."""
        return self.plan.quantizes_again(self._codes)

    @property
    def num_token_codebooks(self) -> int:
        """As the plan's."""
        return self.plan.num_token_codebooks(self._codes)

    @torch.no_grad()
    def complete(self, codes: Tensor) -> Completion:
        """Use `model.complete`."""
        return self.treatment.restore(codes.long(), generator=seeded(self.plan.request.seed, self.plan.model.device))
