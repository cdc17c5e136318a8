"""Choose, on validation clips, how a checkpoint makes waveforms from each number of given codebooks."""

import logging
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from gir_hf.core.errors import GIRError
from gir_hf.core.statistics import Mean
from gir_hf.core.windows import run_whole
from gir_hf.evaluation.clips import EvaluationSet, Excerpt
from gir_hf.inference.resynthesizer import Resynthesizer
from gir_hf.metrics import lsd, si_sdr, stoi

log = logging.getLogger(__name__)
PASS_COST = 0.001  # the share of LSD that one more pass of the encoder must save
PHASELESS = -15.0  # below this SI-SDR the decoder invents the phase, and the metric says nothing


def render(gir: Resynthesizer, codes: Tensor, vectors: Tensor) -> np.ndarray:
    """The mono sound of given codes plus predicted vectors."""
    return run_whole(gir.codec.decoder(), [gir._latent(codes, vectors)])[0].cpu().numpy()


def _scores(sound: np.ndarray, reference: np.ndarray, clip: Excerpt, rate: int, speech: bool) -> np.ndarray:
    clarity = stoi(sound, reference, sampling_rate=rate) if speech else np.nan
    return np.array([lsd(sound, reference, band=clip.band), si_sdr(sound, reference), clarity])


def _candidates(gir: Resynthesizer, codes: Tensor) -> Iterator[tuple[str, int, np.ndarray]]:
    given, most = codes.shape[1], gir.num_codebooks
    for decoding in (name for name in ("nearest", "soft") if name in gir.model.decodings):
        vectors = gir.model.complete(codes, decoding=decoding).vectors
        for count in sorted({*range(given + 1, min(given + (5 if decoding == "soft" else 2), most)), most}):
            yield decoding, count, render(gir, codes, vectors[:, : count - given])


def _helps(plain: np.ndarray, restored: np.ndarray) -> bool:
    """Rows are clips of one set. LSD must fall beyond doubt, and SI-SDR and STOI must not fall on average."""
    distance, ratio, clarity = (Mean.of(column) for column in (restored - plain).T)
    phase_holds = ratio.mean >= 0 or Mean.of(plain[:, 1]).mean < PHASELESS
    return distance.interval is not None and distance.mean + distance.interval < 0 and phase_holds and clarity.mean >= 0


@torch.no_grad()
def calibrate(gir: Resynthesizer, sets: list[EvaluationSet]) -> dict[str, dict[str, Any]]:
    """The lowest LSD among the choices that help on every set. Where none does, nothing is predicted."""
    plain: dict[tuple[int, int], list[np.ndarray]] = defaultdict(list)
    tried: dict[tuple[int, str, int], dict[int, list[np.ndarray]]] = defaultdict(lambda: defaultdict(list))
    clips = ((index, clip) for index, clip_set in enumerate(sets) for clip in clip_set.read())
    for index, clip in tqdm(clips, "Choosing defaults", sum(s.size for s in sets), unit=" clips", disable=None):
        reference = gir.codec.decode(clip.codes[:, : gir.num_codebooks])[0].cpu().numpy()
        context = (reference, clip, gir.sampling_rate, sets[index].speech)
        for given in range(1, gir.num_codebooks):
            plain[given, index].append(_scores(gir.codec.decode(clip.codes[:, :given])[0].cpu().numpy(), *context))
            for decoding, count, sound in _candidates(gir, clip.codes[:, :given]):
                tried[given, decoding, count][index].append(_scores(sound, *context))
    if not plain:
        raise GIRError("There are no validation clips to choose on.")
    defaults = {}
    for given in range(1, gir.num_codebooks):
        ranked = [(1.0, "soft" if "soft" in gir.model.decodings else "nearest", given)]
        for (start, decoding, count), by_set in tried.items():
            pairs = [(np.array(plain[start, index]), np.array(rows)) for index, rows in by_set.items()]
            if start == given and all(_helps(*pair) for pair in pairs):
                ratio = np.mean([restored[:, 0].mean() / before[:, 0].mean() for before, restored in pairs])
                ranked.append((float(ratio) + PASS_COST * (count - given), decoding, count))
        _, decoding, count = min(ranked)
        defaults[str(given)] = {"decoding": decoding, "num_codebooks": count}
        log.info(
            "From %d: %s.", given, f"{decoding}, to {count}" if count > given else "nothing beats the plain decode"
        )
    return defaults
