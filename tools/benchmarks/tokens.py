"""How `generate`'s tokens sound through the codec's own decoder."""

import argparse
from collections.abc import Callable, Hashable
from functools import partial

import numpy as np
from torch import Tensor

from gir_hf.core.tables import figure
from gir_hf.evaluation.clips import EvaluationSet
from gir_hf.evaluation.scoring import Scores, hearings
from gir_hf.inference.resynthesizer import Resynthesizer
from gir_hf.metrics.panel import Panel
from gir_hf.metrics.registry import METRICS
from tools.benchmarks.measuring import print_header, print_row

CLIP_SECONDS = 4.0


def generate(options: argparse.Namespace) -> None:
    """From each count, the score of `generate`, and its paired differences to `decode` and to the plain decode."""
    gir = Resynthesizer.from_pretrained(options.model, device=options.device)
    ways: dict[str, Callable[[Tensor], Tensor]] = {
        "generate": lambda given: gir.codec.decode(gir.model.generate(given)),
        "decode": gir.decode,
        "plain": gir.codec.decode,
    }

    def play(way: str, given: Tensor) -> np.ndarray:
        return ways[way](given)[0].cpu().numpy()

    panel = Panel(options.judges)
    clips = EvaluationSet(options.speech, gir.codec, gir.num_codebooks, clips=options.clips, seconds=CLIP_SECONDS)
    clips.speech = True
    scores = Scores()
    for hearing in hearings(clips, panel):
        conditions: dict[Hashable, Callable[[], np.ndarray]] = {
            (keep, way): partial(play, way, hearing.clip.codes[:, :keep]) for keep in options.keep for way in ways
        }
        scores.add(hearing, conditions, panel.names)
    for judge in panel.names:
        print(f"\n{METRICS[judge].label}, on {len(scores.rows[options.keep[0], 'plain'])} clips.\n")
        print_header("Given", "generate", "less decode", "less plain")
        for keep in options.keep:
            ours = (keep, "generate")
            gaps = [scores.difference(ours, (keep, way))[judge].model_dump() for way in ("decode", "plain")]
            score = figure(scores.mean(ours)[judge].model_dump(), 2)
            print_row([str(keep), score, *(figure(gap, 2, "+") for gap in gaps)])
