"""What CSM gains in speed when it emits fewer codebooks, with our restoring counted."""

import argparse
from contextlib import nullcontext
from functools import partial

import torch
from transformers import CsmConfig, CsmForConditionalGeneration
from transformers.initialization import no_init_weights

from gir_hf.core.devices import pick_device, processor_name
from gir_hf.inference.resynthesizer import Resynthesizer
from tools.benchmarks.measuring import SPEECH, in_turns, print_header, print_row

TEXT_TOKENS = 16
RANDOM_NUMBERS = 1_000_003


def _random_csm(gir: Resynthesizer) -> CsmForConditionalGeneration:
    """The sizes of sesame/csm-1b, on the real Mimi. Time does not depend on the weights."""
    with no_init_weights():
        model = CsmForConditionalGeneration(CsmConfig()).eval().requires_grad_(False)
    model.codec_model = None
    noise = 0.02 * torch.randn(RANDOM_NUMBERS, generator=torch.Generator().manual_seed(0))
    for parameter in model.parameters():
        for part in parameter.view(-1).split(RANDOM_NUMBERS):  # far quicker than drawing them all
            part.copy_(noise[: len(part)] + (parameter.ndim == 1))
    size = gir.codec.codebooks.size  # a trained model does not choose the ids that are no codes
    model.lm_head.weight[size:] = 0
    model.depth_decoder.codebooks_head.weight[..., size:] = 0
    model.codec_model = gir.codec.network
    return model.to(gir.codec.device)


def csm(options: argparse.Namespace) -> None:
    """Text in and sound out, greedily, in fp32. The attached model has a voice prompt."""
    device = pick_device(options.device)
    gir = Resynthesizer.from_pretrained("mimi", device=device)
    voice = gir.prepare_prompt(SPEECH)
    model = _random_csm(gir)
    text = torch.arange(TEXT_TOKENS, device=device)[None]

    def speak(keep: int | None, frames: int) -> None:
        with gir.attach(model, keep=keep, prompt=voice) if keep else nullcontext():
            (audio,) = model.generate(text, max_new_tokens=frames, output_audio=True)
        if len(audio) != frames * gir.codec.hop:
            raise SystemExit("The random model ended early, so its time says nothing.")

    speak(2, frames=1)  # warms up
    systems = {keep: partial(speak, keep, options.frames) for keep in [None, *options.keep]}
    took = in_turns(systems, options.repeats, device)
    print(f"{processor_name(device)}, {torch.get_num_threads()} threads, {options.frames} frames.\n")
    print_header("Codebooks", "Seconds a frame", "Times as fast")
    for keep, time in took.items():
        print_row([keep or "stock, 32", time / options.frames, took[None] / time])
