"""A baseline with no network, which shows what a network adds."""

import math

import torch
from torch import Tensor

from gir_hf.core.codebooks import Codebooks, check_same_codec
from gir_hf.core.errors import GIRError
from gir_hf.data.corpus import Corpus

MOST_FRAMES = 1 << 22  # of each corpus


def _training_codes(corpus: Corpus, codebooks: Codebooks) -> list[Tensor]:
    check_same_codec((f"the corpus {corpus.name}", corpus.codebooks.fingerprint), ("the model", codebooks.fingerprint))
    if corpus.codebooks.count < codebooks.count:
        raise GIRError(
            f"{corpus.name} holds {corpus.codebooks.count} codebooks, and the table needs {codebooks.count}."
        )
    rows = corpus.clips("train")
    stride = max(1, math.ceil(rows.frames.sum() / MOST_FRAMES))
    return [torch.tensor(rows.read(index)[: codebooks.count]) for index in range(0, len(rows), stride)]


class MeanTable:
    """The mean of all the missing codebooks, given the last known code alone."""

    def __init__(self, corpora: list[Corpus], codebooks: Codebooks) -> None:
        self.codebooks = codebooks
        size = codebooks.size
        clips = [clip for corpus in corpora for clip in _training_codes(corpus, codebooks)]
        codes = torch.cat(clips, dim=1).to(codebooks.vectors.device, torch.int32)
        self.tables = torch.zeros(codebooks.count - 1, size, codebooks.latent_size, device=codes.device)
        for known in range(codebooks.count - 1):
            for missing in range(known + 1, codebooks.count):
                pairs = codes[known] * size + codes[missing]
                counts = torch.bincount(pairs, minlength=size * size).view(size, size).float()
                counts += counts.sum(0) / counts.sum()  # one frame's worth of the overall mean, for codes never seen
                means = counts / counts.sum(1, keepdim=True) @ codebooks.table(missing)
                self.tables[known] += codebooks.project(missing, means)

    def latent(self, codes: Tensor) -> Tensor:
        """Given codes of (batch, codebooks, frames) -> the decoder's input."""
        return self.codebooks.latent(codes) + self.tables[codes.shape[1] - 1][codes[:, -1]].mT
