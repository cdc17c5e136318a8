"""What the sound loses to fewer codebooks, to a short look-ahead, and to rounding."""

import argparse
import copy
from collections.abc import Callable, Hashable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from gir_hf.core.tables import figure
from gir_hf.evaluation.clips import EvaluationSet, Excerpt
from gir_hf.evaluation.scoring import ClipId, Hearing, Scores
from gir_hf.inference.resynthesizer import Resynthesizer
from gir_hf.metrics.panel import Panel
from gir_hf.metrics.registry import METRICS
from tools.benchmarks.measuring import print_header, print_row

CLIP_SECONDS = 7.5
PROMPT_SECONDS = 3
DECIMALS = 3

Way = Callable[[Excerpt], Tensor]  # of playing a clip: (1, samples)


def _compare(gir: Resynthesizer, ways: dict[str, Way], options: argparse.Namespace) -> None:
    """Print the first way's scores against the originals, and each other's paired difference to it."""
    panel = Panel(options.judges)
    if panel.missing:
        raise SystemExit(" ".join(panel.missing.values()))
    total = gir.codec.codebooks.count
    clips = EvaluationSet(options.speech, gir.codec, total, clips=options.clips, seconds=CLIP_SECONDS)
    scores = Scores()

    def play(way: Way, clip: Excerpt) -> np.ndarray:
        return way(clip)[0].cpu().numpy()

    for number, clip in enumerate(clips.read()):
        conditions: dict[Hashable, Callable[[], np.ndarray]] = {
            name: partial(play, way, clip) for name, way in ways.items()
        }
        scores.add(Hearing(clip, ClipId("speech", clip.group, number), panel, speech=True), conditions)
    first, *others = ways
    print(f"{len(scores.rows[first])} clips. The first row gives scores, and the others their difference to it.\n")
    print_header("Sound", *(METRICS[judge].label for judge in panel.names))
    rows = {first: scores.mean(first)} | {name: scores.difference(name, first) for name in others}
    for name, row in rows.items():
        sign = "" if name == first else "+"
        print_row([name, *(figure(row[judge].model_dump(), DECIMALS, sign) for judge in panel.names)])


def _plain(gir: Resynthesizer, keep: int) -> Way:
    return lambda clip: gir.codec.decode(clip.codes[:, :keep])


def _restored(gir: Resynthesizer, keep: int, *, prompted: bool = False) -> Way:
    return lambda clip: gir.decode(clip.codes, keep=keep, prompt=clip.prompt(PROMPT_SECONDS) if prompted else None)


def _live(gir: Resynthesizer, keep: int, look_ahead: float | None = None) -> Way:
    def play(clip: Excerpt) -> Tensor:
        stream = gir.stream(keep=keep, look_ahead=look_ahead)
        return torch.cat([stream.push(clip.codes), stream.flush()], dim=1)

    return play


def codebooks(options: argparse.Namespace) -> None:
    """Fewer codebooks, plain and restored, beside all of the codec's."""
    gir = Resynthesizer.from_pretrained(options.model, device=options.device)
    total = gir.codec.codebooks.count
    ways = {f"{total}, plain": _plain(gir, total)}
    for keep in options.keep:
        ways[f"{keep}, plain"] = _plain(gir, keep)
        if keep < gir.num_codebooks:
            ways[f"{keep}, restored"] = _restored(gir, keep)
            ways[f"{keep}, with a {PROMPT_SECONDS} s prompt"] = _restored(gir, keep, prompted=True)
    _compare(gir, ways, options)


def delay(options: argparse.Namespace) -> None:
    """Streams at each look-ahead, and the plain decode, beside the whole clip restored."""
    gir = Resynthesizer.from_pretrained(options.model, device=options.device)
    ways = {"restored whole": _restored(gir, options.keep)}
    for milliseconds in options.look_ahead:
        waited = gir.stream(keep=options.keep, look_ahead=milliseconds / 1000).look_ahead
        ways[f"live, {1000 * waited:.0f} ms"] = _live(gir, options.keep, milliseconds / 1000)
    _compare(gir, ways | {"plain": _plain(gir, options.keep)}, options)


def rounding(options: argparse.Namespace) -> None:
    """A whole clip and a stream in a lower precision, beside the whole clip in fp32."""
    exact = Resynthesizer.from_pretrained(options.model, device="cpu", dtype="fp32")
    rounded = Resynthesizer(exact.model, copy.copy(exact.codec), device="cpu", dtype=options.dtype)
    if options.dtype == "bf16":
        rounded.codec.decoder_dtype = torch.bfloat16  # also where that is slow
    ways = {
        "fp32, whole": _restored(exact, options.keep),
        f"{options.dtype}, whole": _restored(rounded, options.keep),
        f"{options.dtype}, live": _live(rounded, options.keep),
    }
    _compare(exact, ways, options)
