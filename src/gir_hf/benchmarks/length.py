"""Long files and live streams: does memory stay flat, and what does a short look-ahead cost?"""

import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch

from gir_hf.audio import AudioReader, resample, write_audio
from gir_hf.benchmarks.measuring import in_new_process, peak_megabytes, print_header, print_row
from gir_hf.devices import pick_device
from gir_hf.evaluation.clips import ClipSet
from gir_hf.locations import BUNDLED
from gir_hf.metrics import lsd
from gir_hf.restoring.choice import Models
from gir_hf.restoring.job import Job, Request
from gir_hf.resynthesizer import Resynthesizer


def _restore(source: Path, options: Any) -> tuple[float, float]:
    models = Models(options.model, {"device": options.device})
    models.get()
    began = time.perf_counter()
    Job.load(source, ".wav", Request(), models).write(source.with_name("restored.wav"))
    return time.perf_counter() - began, peak_megabytes(pick_device(options.device))


def run_length(options: Any) -> None:
    """`gir restore` from file to file, on 44.1 kHz stereo, with loading left out of the time."""
    sample = AudioReader(BUNDLED / "samples" / "music.flac")
    block = np.repeat(resample(sample.read(), sample.rate, 44_100), 2, axis=0)
    print_header("Minutes", "Time (s)", "Seconds for each minute", "Peak MB")
    with tempfile.TemporaryDirectory() as folder:
        for minutes in options.minutes:
            source = Path(folder, "input.wav")
            write_audio(source, [block] * round(minutes * 60 * 44_100 / block.shape[1]), rate=44_100, channels=2)
            took, peak = in_new_process(_restore, source, options)
            print_row([minutes, took, took / minutes, peak])


def run_streaming(options: Any) -> None:
    """From one codebook, pushed a frame at a time. The last rows are whole files, in each precision."""
    gir = Resynthesizer.from_pretrained(options.model, device=options.device, dtype="fp32")
    sets = [
        ClipSet.from_folder(folder, gir.codec, gir.num_codebooks, clips=options.clips, seconds=10)
        for folder in options.audio
    ]
    clips = [(clip, gir.codec.decode(clip.codes)[0].cpu().numpy()) for found in sets for clip in found.read()]
    seconds = sum(len(reference) for _, reference in clips) / gir.sampling_rate

    def score(restore: Any) -> tuple[float, float]:
        began = time.perf_counter()
        sounds = [restore(clip.codes[:, :1])[0].numpy() for clip, _ in clips]
        speed = seconds / (time.perf_counter() - began)
        return float(
            np.mean([lsd(x, full, band=clip.band) for x, (clip, full) in zip(sounds, clips, strict=True)])
        ), speed

    def live(codes: torch.Tensor) -> torch.Tensor:
        stream = gir.stream(look_ahead=milliseconds / 1000)
        return torch.cat([*(stream.push(frame) for frame in codes.split(1, dim=2)), stream.flush()], dim=1)

    whole = score(gir.decode)[0]
    print(f"{len(clips)} clips, {seconds:.0f} s\n")
    print_header("Path", "LSD", "Against whole, fp32", "x real time")
    for milliseconds in options.look_ahead:
        distance, speed = score(live)
        waited = 1000 * gir.stream(look_ahead=milliseconds / 1000).look_ahead
        print_row([f"live, {waited:.0f} ms", f"{distance:.3f}", f"{distance / whole - 1:+.2%}", speed])
    for dtype in options.dtypes:
        gir.model.set_precision(dtype)
        distance, speed = score(gir.decode)
        print_row([f"whole, {dtype}", f"{distance:.3f}", f"{distance / whole - 1:+.2%}", speed])
