"""Training: a step at the paper's size, and whether a step's cost depends on the size of the corpus."""

import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import torch

from gir_hf.audio import AudioReader
from gir_hf.codecs.base import Codec
from gir_hf.core.codebooks import Codebooks
from gir_hf.core.devices import has_fast_bf16, pick_device, processor_name
from gir_hf.core.files import write_json
from gir_hf.core.locations import BUNDLED
from gir_hf.data import format as layout
from gir_hf.data.batches import Mix
from gir_hf.data.opening import open_corpus
from gir_hf.training.optimizer import Optimizer
from gir_hf.training.settings import resolve
from gir_hf.training.trainer import build_model
from tools.benchmarks.measuring import (
    in_new_process,
    median_seconds,
    peak_megabytes,
    print_header,
    print_row,
    status_megabytes,
)

FRAME_RATE, ROW_FRAMES = 44_100 / 512, 2_584  # DAC's, in rows of 30 s


def _stepper(size: str, codebooks: Codebooks, device: torch.device) -> tuple[Any, Callable[..., float]]:
    """The `gir` recipe at its size's peak rate, with no warm-up."""
    torch.manual_seed(0)
    settings = resolve({"data": ["none"], "recipe": "gir", "size": size})
    model = (
        build_model("gir", size, codebooks, window=settings.crop_frames, dropout=settings.dropout).to(device).train()
    )
    optimizer = Optimizer(model, settings, device)

    def step(codes: torch.Tensor) -> float:
        with torch.autocast(device.type, torch.bfloat16, enabled=has_fast_bf16(device)):
            loss = model(codes.to(device)).loss
        loss.backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), settings.clip_norm)
        optimizer.step(settings.learning_rate)
        return float(loss.detach())

    return model, step


def run_step(options: Any) -> None:
    """Real optimiser steps on one fixed batch of the speech sample's `pocket` codes, which have DAC's shape."""
    device, codec = pick_device(options.device), Codec.from_pretrained("pocket")
    codes = codec.encode(torch.from_numpy(AudioReader(BUNDLED / "samples" / "speech.flac").read()))[0]
    batch = torch.stack(
        [
            codes[:, start : start + 128]
            for start in np.linspace(32, codes.shape[1] - 128, options.batch_size, dtype=int)
        ]
    )
    model, step = _stepper(options.size, codec.codebooks, device)
    print(f"{processor_name(device)}; {model.num_parameters() / 1e6:.0f}M parameters; {len(batch)} x 128 frames")
    losses: list[float] = []
    timed: dict[str, Any] = {"device": device, "patience": float("inf")}
    with torch.profiler.profile() as profile:
        losses.append(step(batch))
    took = median_seconds(lambda: losses.append(step(batch)), repeats=options.steps - 1, **timed)[0]
    print("Losses:", " ".join(f"{loss:.3f}" for loss in losses))
    print(f"{took:.2f} s a step, {peak_megabytes(device):.0f} MB at the peak")
    model.encoder = lambda deberta, hidden, mask: (
        deberta(inputs_embeds=hidden, attention_mask=mask.long()).last_hidden_state
    )
    took = median_seconds(lambda: step(batch), repeats=2, **timed)[0]
    print(f"With the stock forward pass: {took:.2f} s a step, {peak_megabytes(device):.0f} MB at the peak")
    events = sorted(profile.key_averages(), key=lambda event: -event.self_cpu_time_total)
    total = sum(event.self_cpu_time_total for event in events)
    print("The first step's profile:", ", ".join(f"{e.key} {e.self_cpu_time_total / total:.0%}" for e in events[:8]))


def _synthetic(folder: Path, hours: float, codebooks: Codebooks) -> None:
    def tables(rows: int) -> Iterator[pa.Table]:
        rng = np.random.default_rng(0)
        for start in range(0, rows, 500):
            codes = rng.integers(
                codebooks.size, size=(min(500, rows - start), ROW_FRAMES, codebooks.count), dtype=np.int16
            )
            yield layout.as_table([{"id": str(start + i), "codes": row.T} for i, row in enumerate(codes)])

    rows = {"train": round(hours * 3600 * FRAME_RATE / ROW_FRAMES), "validation": 10}
    splits = {split: layout.write_split(folder, split, tables(count)) for split, count in rows.items()}
    codebooks.save(folder / layout.GEOMETRY)
    write_json(folder / layout.RECORD, {"format_version": layout.FORMAT_VERSION, "splits": splits})


def _train_on(folder: Path, options: Any) -> list[Any]:
    began, device = time.perf_counter(), pick_device(options.device)
    mix = Mix([open_corpus(str(folder))], [1.0], 64, 0)
    mix.draw("train", 0, range(8))
    opened, step, draws, steps = (
        time.perf_counter() - began,
        _stepper("small", mix.corpora[0].codebooks, device)[1],
        [],
        [],
    )
    for number in range(1, options.steps + 1):
        began = time.perf_counter()
        codes = mix.draw("train", number, range(8))[0]
        draws.append(time.perf_counter() - began)
        step(codes)
        steps.append(time.perf_counter() - began)
    return [opened, 1000 * float(np.median(steps)), f"{np.sum(draws) / np.sum(steps):.2%}", status_megabytes("RssAnon")]


def run_corpus(options: Any) -> None:
    """A `small` model on random codes. A thousand hours take 5.6 GB of temporary disk."""
    print_header("Hours", "Opening (s)", "Step (ms)", "Loading's share", "Memory less mapped pages (MB)")
    for hours in options.hours:
        with tempfile.TemporaryDirectory() as folder:
            _synthetic(Path(folder), hours, Codec.from_pretrained("pocket").codebooks)
            print_row([hours, *in_new_process(_train_on, Path(folder), options)])
