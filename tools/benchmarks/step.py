"""Training: the time and the memory of one optimiser step."""

import argparse
import math
from unittest.mock import patch

import numpy as np
import torch
from torch import Tensor
from transformers import DebertaV2Model

from gir_hf.codecs.base import Codec
from gir_hf.core.codebooks import Codebooks
from gir_hf.core.devices import has_fast_bf16, pick_device, processor_name
from gir_hf.core.locations import BUNDLED
from gir_hf.models.batches import Pass
from gir_hf.training.optimizer import Optimizer
from gir_hf.training.settings import resolve
from gir_hf.training.starting import build_model
from tools.benchmarks.measuring import median_seconds, peak_megabytes

CROP_FRAMES = 128
SILENT_FRAMES = 32  # at the start of the speech sample


class Stepper:
    """Trains the `gir` recipe at its size's peak rate, with no warm-up."""

    def __init__(self, size: str, codebooks: Codebooks, device: torch.device) -> None:
        torch.manual_seed(0)
        self.device = device
        self.settings = resolve({"data": ["none"], "recipe": "gir", "size": size})
        model = build_model("gir", size, codebooks, window=self.settings.crop_frames, dropout=self.settings.dropout)
        self.model = model.to(device).train()
        self.optimizer = Optimizer(self.model, self.settings, device)
        self.losses: list[float] = []

    def step(self, codes: Tensor) -> None:
        """One step on (batch, codebooks, frames)."""
        with torch.autocast(self.device.type, torch.bfloat16, enabled=has_fast_bf16(self.device)):
            loss = self.model(codes.to(self.device)).loss
        loss.backward()
        torch.nn.utils.clip_grad_norm_(self.model.parameters(), self.settings.clip_norm)
        self.optimizer.step(self.settings.learning_rate)
        self.losses.append(float(loss.detach()))


def _stock_pass(deberta: DebertaV2Model, embedded: Tensor, padding: Pass) -> Tensor:
    return deberta(inputs_embeds=embedded, attention_mask=padding.mask.long()).last_hidden_state


def run(options: argparse.Namespace) -> None:
    """Real optimiser steps on one fixed batch of the speech sample's `pocket` codes, which have DAC's shape."""
    device = pick_device(options.device)
    codec = Codec.from_pretrained("pocket")
    codes = codec.encode(BUNDLED / "samples" / "speech.flac")[0]
    starts = np.linspace(SILENT_FRAMES, codes.shape[1] - CROP_FRAMES, options.batch_size, dtype=int)
    batch = torch.stack([codes[:, start : start + CROP_FRAMES] for start in starts])
    stepper = Stepper(options.size, codec.codebooks, device)
    millions = stepper.model.num_parameters() / 1e6
    print(f"{processor_name(device)}; {millions:.0f}M parameters; {len(batch)} x {CROP_FRAMES} frames")

    def measure(repeats: int) -> str:
        took = median_seconds(lambda: stepper.step(batch), device, repeats=repeats, patience=math.inf)
        return f"{took:.2f} s a step, {peak_megabytes(device):.0f} MB at the peak"

    with torch.profiler.profile() as profile:
        stepper.step(batch)
    print(measure(options.steps - 1))
    print("Losses:", " ".join(f"{loss:.3f}" for loss in stepper.losses))
    with patch("gir_hf.models.paper.run_deberta", _stock_pass):
        print(f"With the stock forward pass: {measure(2)}")
    events = sorted(profile.key_averages(), key=lambda event: -event.self_cpu_time_total)
    total = sum(event.self_cpu_time_total for event in events)
    shares = [f"{event.key} {event.self_cpu_time_total / total:.0%}" for event in events[:8]]
    print("The first step's profile:", ", ".join(shares))
