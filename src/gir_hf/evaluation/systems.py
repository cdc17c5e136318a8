"""What gets compared: the plain decode, a table with no network, and checkpoints."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from gir_hf.core.codebooks import Codebooks, check_same_codec
from gir_hf.core.errors import GIRError
from gir_hf.data.opening import Corpus
from gir_hf.inference.resynthesizer import Plan, Resynthesizer

PLAIN, TABLE = "plain", "table"
TABLE_FRAMES = 1 << 22  # of each corpus


@dataclass
class Checkpoint:
    """A model with its own choice of decoding and codebook count; None leaves each to the model."""

    name: str
    gir: Resynthesizer
    decoding: str | None = None
    count: int | None = None

    def plan(self, given: int, seed: int) -> Plan:
        return self.gir._plan(given, self.count and max(self.count, given), self.decoding, seed)


def open_checkpoints(specs: list[str], decoding: str | None, count: int | None, **loading: Any) -> list[Checkpoint]:
    """Each is MODEL[@DECODING][@K]. All must be for one codec, which is loaded once."""
    loaded: dict[str, Resynthesizer] = {}
    checkpoints: list[Checkpoint] = []
    for spec in dict.fromkeys(specs):
        match = re.fullmatch(r"(.+?)(?:@(nearest|soft|sample))?(?:@([1-9]\d*))?", spec, re.DOTALL)
        if match is None:
            raise GIRError("A model's name is empty. Give a bundled name, a folder or a Hub id.")
        source = match[1]
        if source not in loaded:
            shared: dict[str, Any] = {"codec": checkpoints[0].gir.codec} if checkpoints else {}
            try:
                loaded[source] = Resynthesizer.from_pretrained(source, **loading | shared)
            except GIRError as error:
                raise GIRError(f"{source}: {error}" if source not in str(error) else str(error)) from None
        if checkpoints and loaded[source].num_codebooks != checkpoints[0].gir.num_codebooks:
            raise GIRError(
                f"{source} and {checkpoints[0].name} restore different numbers of codebooks. Score them apart."
            )
        name = (Path(source).resolve().name if Path(source).exists() else source) + spec[len(source) :]
        while name in (PLAIN, TABLE, *(other.name for other in checkpoints)):
            name = f"{spec} (model)" if name == spec else spec if spec not in name else f"{name}'"
        checkpoints.append(Checkpoint(name, loaded[source], match[2] or decoding, int(match[3]) if match[3] else count))
    return checkpoints


class MeanTable:
    """The mean of all the missing codebooks, given the last known code alone. It shows what a network adds."""

    def __init__(self, corpora: list[Corpus], codebooks: Codebooks) -> None:
        self.codebooks, count, size = codebooks, codebooks.count, codebooks.size
        parts = []
        for corpus in corpora:
            check_same_codec(
                (f"the corpus {corpus.name}", corpus.codebooks.fingerprint), ("the model", codebooks.fingerprint)
            )
            if corpus.codebooks.count < count:
                raise GIRError(f"{corpus.name} holds {corpus.codebooks.count} codebooks, and the table needs {count}.")
            rows = corpus.clips("train")
            stride = max(1, -(-int(rows.frames.sum()) // TABLE_FRAMES))
            parts += [torch.tensor(rows.read(index)[:count]) for index in range(0, len(rows), stride)]
        codes = torch.cat(parts, dim=1).to(codebooks.vectors.device, torch.int32)
        self.tables = torch.zeros(count - 1, size, codebooks.latent_size, device=codes.device)
        for known in range(count - 1):
            for missing in range(known + 1, count):
                pairs = (
                    torch.bincount(codes[known] * size + codes[missing], minlength=size * size).view(size, size).float()
                )
                pairs += pairs.sum(0) / pairs.sum()  # one frame's worth of the overall mean, for codes never seen
                self.tables[known] += codebooks.project(
                    missing, pairs / pairs.sum(1, keepdim=True) @ codebooks.table(missing)
                )

    def latent(self, codes: Tensor) -> Tensor:
        return self.codebooks.latent(codes) + self.tables[codes.shape[1] - 1][codes[:, -1]].mT
