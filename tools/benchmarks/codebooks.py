"""What a generator loses in sound when it emits fewer codebooks, plain and restored."""

import argparse
from collections import defaultdict

from torch import Tensor

from gir_hf.core.statistics import Mean
from gir_hf.core.tables import figure
from gir_hf.evaluation.clips import EvaluationSet, Excerpt
from gir_hf.inference.prompts import VoicePrompt
from gir_hf.inference.request import Request
from gir_hf.inference.resynthesizer import Resynthesizer
from gir_hf.metrics.panel import Panel
from gir_hf.metrics.registry import METRICS, choose_judges
from tools.benchmarks.measuring import print_header, print_row

CLIP_SECONDS = 7.5
PROMPT_SECONDS = 3
DECIMALS = 3


def _sounds(gir: Resynthesizer, clip: Excerpt, keep: int, voice: VoicePrompt) -> dict[str, Tensor]:
    """Each way of playing the clip's first codebooks. One that would change nothing is left out."""
    given = clip.codes[:, :keep]
    sounds = {"plain": gir.codec.decode(given)}
    if keep < gir.num_codebooks:
        sounds["restored"] = gir.decode(given)
    if gir.prepare(keep, Request(prompt=voice)).uses_prompt:
        sounds[f"with a {PROMPT_SECONDS} s prompt"] = gir.decode(given, prompt=voice)
    return sounds


def run(options: argparse.Namespace) -> None:
    """The judges compare with the original. Each row is paired with the decode of all the codec's codebooks."""
    gir = Resynthesizer.from_pretrained(options.model, device=options.device)
    total = gir.codec.codebooks.count
    panel = Panel(choose_judges(options.judges))
    if panel.missing:
        raise SystemExit(" ".join(panel.missing.values()))
    clips = EvaluationSet.from_folder(options.speech, gir.codec, total, clips=options.clips, seconds=CLIP_SECONDS)
    full_scores = []
    losses = defaultdict(list)
    for clip in clips.read():
        assert clip.original is not None
        reference = panel.against(clip.original, sampling_rate=gir.sampling_rate)
        full = reference.score(gir.codec.decode(clip.codes)[0].cpu())
        full_scores.append(full)
        voice = gir.prepare_prompt(clip.prompt(PROMPT_SECONDS))
        for keep in options.keep:
            for system, sound in _sounds(gir, clip, keep, voice).items():
                scores = reference.score(sound[0].cpu())
                losses[keep, system].append({judge: scores[judge] - full[judge] for judge in full})

    def figures(rows: list[dict[str, float]], sign: str) -> list[str]:
        return [figure(Mean.of([row[judge] for row in rows]).summary(), DECIMALS, sign) for judge in panel.names]

    print(f"{len(full_scores)} clips. The first row gives scores, and the others their difference to it.\n")
    print_header("Codebooks", "System", *(METRICS[judge].label for judge in panel.names))
    print_row([str(total), "plain", *figures(full_scores, "")])
    for (keep, system), rows in losses.items():
        print_row([str(keep), system, *figures(rows, "+")])
