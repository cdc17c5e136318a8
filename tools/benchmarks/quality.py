"""What the sound loses to a short look-ahead, a reduced precision, or less overlap between windows."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gir_hf.core.statistics import Mean
from gir_hf.core.tables import figure
from gir_hf.evaluation.clips import EvaluationSet
from gir_hf.inference.resynthesizer import Resynthesizer
from gir_hf.metrics import lsd, si_sdr
from tools.benchmarks.measuring import print_header, print_row


def _live(gir: Resynthesizer, look_ahead: float, codes: Tensor) -> Tensor:
    stream = gir.stream(look_ahead=look_ahead)
    return torch.cat([*(stream.push(frame) for frame in codes.split(1, dim=2)), stream.flush()], dim=1)


def run(options: Any) -> None:
    """From one codebook. Each row changes one thing, and is paired with whole files in fp32."""
    gir = Resynthesizer.from_pretrained(options.model, device=options.device, dtype="fp32")
    sets = [
        EvaluationSet.from_folder(folder, gir.codec, gir.num_codebooks, clips=options.clips, seconds=10)
        for folder in options.audio
    ]
    clips = [(clip, gir.codec.decode(clip.codes)[0].cpu().numpy()) for found in sets for clip in found.read()]
    seconds = sum(len(reference) for _, reference in clips) / gir.sampling_rate

    def score(restore: Callable[[Tensor], Tensor]) -> tuple[np.ndarray, float]:
        began = time.perf_counter()
        sounds = [restore(clip.codes[:, :1])[0].numpy() for clip, _ in clips]
        speed, pairs = seconds / (time.perf_counter() - began), zip(sounds, clips, strict=True)
        return np.array([(lsd(x, full, band=clip.band), si_sdr(x, full)) for x, (clip, full) in pairs]), speed

    usual, speed = score(gir.decode)
    distance, config = usual[:, 0].mean(), gir.model.config

    def compare(name: str, restore: Callable[[Tensor], Tensor]) -> None:
        scores, speed = score(restore)
        changes = (scores - usual).T * [[100 / distance], [1]]
        print_row([name, *(figure(Mean.of(change).summary(), 2, "+") for change in changes), speed])

    print(f"{len(clips)} clips, {seconds:.0f} s.")
    print(f"Whole files, fp32, margin {config.window_margin}: LSD {distance:.3f}, {speed:.1f} times real time.\n")
    print_header("Change", "LSD (%)", "SI-SDR (dB)", "x real time")
    for milliseconds in options.look_ahead:
        waited = 1000 * gir.stream(look_ahead=milliseconds / 1000).look_ahead
        compare(f"live, {waited:.0f} ms", partial(_live, gir, milliseconds / 1000))
    for dtype in options.dtypes:
        gir.model.set_precision(dtype)
        compare(dtype, gir.decode)
    gir.model.set_precision("fp32")
    for margin in options.margins:
        config.window_margin = margin
        config.check()
        compare(f"margin {margin}", gir.decode)
