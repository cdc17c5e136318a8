"""What the sound loses to a short look-ahead, a reduced precision, or less overlap between windows."""

import argparse
import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gir_hf.core.statistics import Mean
from gir_hf.core.tables import figure
from gir_hf.evaluation.clips import EvaluationSet
from gir_hf.inference.resynthesizer import Resynthesizer
from gir_hf.metrics import lsd, si_sdr
from tools.benchmarks.measuring import print_header, print_row

CLIP_SECONDS = 10


class Scores(NamedTuple):
    """Each clip against its full decode, and how fast they were all restored."""

    lsd: np.ndarray
    si_sdr: np.ndarray
    times_real_time: float


def _live(gir: Resynthesizer, look_ahead: float, codes: Tensor) -> Tensor:
    stream = gir.stream(look_ahead=look_ahead)
    pieces = [stream.push(frame) for frame in codes.split(1, dim=2)]
    return torch.cat([*pieces, stream.flush()], dim=1)


def run(options: argparse.Namespace) -> None:
    """From one codebook. Each row changes one thing, and is paired with whole files in fp32."""
    gir = Resynthesizer.from_pretrained(options.model, device=options.device, dtype="fp32")
    open_set = partial(EvaluationSet.from_folder, clips=options.clips, seconds=CLIP_SECONDS)
    clips = [clip for folder in options.audio for clip in open_set(folder, gir.codec, gir.num_codebooks).read()]
    references = [gir.codec.decode(clip.codes)[0].cpu().numpy() for clip in clips]
    seconds = sum(map(len, references)) / gir.sampling_rate

    def score(restore: Callable[[Tensor], Tensor]) -> Scores:
        began = time.perf_counter()
        sounds = [restore(clip.codes[:, :1])[0].numpy() for clip in clips]
        took = time.perf_counter() - began
        triples = list(zip(sounds, references, clips, strict=True))
        return Scores(
            lsd=np.array([lsd(sound, reference, band=clip.band) for sound, reference, clip in triples]),
            si_sdr=np.array([si_sdr(sound, reference) for sound, reference, _ in triples]),
            times_real_time=seconds / took,
        )

    usual = score(gir.decode)

    def compare(name: str, restore: Callable[[Tensor], Tensor]) -> None:
        scores = score(restore)
        changes = [100 * (scores.lsd - usual.lsd) / usual.lsd.mean(), scores.si_sdr - usual.si_sdr]
        figures = [figure(Mean.of(change).summary(), 2, "+") for change in changes]
        print_row([name, *figures, scores.times_real_time])

    config = gir.model.config
    print(f"{len(clips)} clips, {seconds:.0f} s. Whole files, fp32, margin {config.window_margin}:")
    print(f"LSD {usual.lsd.mean():.3f}, {usual.times_real_time:.1f} times real time.\n")
    print_header("Change", "LSD (%)", "SI-SDR (dB)", "x real time")
    for milliseconds in options.look_ahead:
        waited = 1000 * gir.stream(look_ahead=milliseconds / 1000).look_ahead
        compare(f"live, {waited:.0f} ms", partial(_live, gir, milliseconds / 1000))
    for dtype in options.dtypes:
        compare(dtype, Resynthesizer(gir.model, gir.codec, device=options.device, dtype=dtype).decode)
    for margin in options.margins:
        config.window_margin = margin
        config.check()
        compare(f"margin {margin}", gir.decode)
