"""What a stream of mixed depths costs, beside one of a single depth."""

import argparse
import time

import numpy as np

from gir_hf.core.locations import BUNDLED
from gir_hf.inference.resynthesizer import Resynthesizer
from tools.benchmarks.measuring import print_header, print_row

PARTS = 4  # of the stream, each with its own figure


def mixed(options: argparse.Namespace) -> None:
    """Push frame by frame into all the streams in turn, and give each one's processor time a frame."""
    gir = Resynthesizer.from_pretrained(options.model, device="cpu")
    num_frames = PARTS * round(options.seconds * gir.codec.frame_rate / PARTS)
    sample = gir.codec.encode(BUNDLED / "samples" / "speech.flac", num_codebooks=gir.num_codebooks)
    codes = sample[..., np.arange(num_frames) % sample.shape[2]]
    depths = {
        "one codebook": np.ones(num_frames, int),
        "1, 2, 4, all or lost, at random": np.random.default_rng(0).choice([0, 1, 2, 4, gir.num_codebooks], num_frames),
    }
    streams = {name: gir.stream(look_ahead=options.look_ahead and options.look_ahead / 1000) for name in depths}
    seconds = {name: np.zeros(num_frames) for name in depths}
    for frame in range(num_frames):
        for name, stream in streams.items():
            start = time.process_time()
            stream.push(codes[..., frame, None], keep=depths[name][None, frame, None])
            seconds[name][frame] = time.process_time() - start
    print_header("Stream", *(f"Quarter {part + 1} (ms a frame)" for part in range(PARTS)))
    for name, taken in seconds.items():
        print_row([name, *(f"{1000 * part.mean():.1f}" for part in np.split(taken, PARTS))])
