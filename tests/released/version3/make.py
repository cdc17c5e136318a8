"""Write the files of this folder. Run it with release 7778836 on the path, as ../README.md says."""

import json
import os
import shutil
import signal
from pathlib import Path
from unittest import mock

import numpy as np
import soundfile
import torch

from gir_hf import Resynthesizer, decode_message, encode_message, read_message
from gir_hf.cli import main
from gir_hf.core.locations import BUNDLED
from gir_hf.inference.encoding import Depths, encode_live
from gir_hf.training.loop import Loop

TRAIN = (
    "train --init ./checkpoint --data corpus --output voice-run --voice-share 1 --voice-size 16 --max-steps 24 "
    "--learning-rate 0.02 --warmup-steps 2 --batch-size 2 --crop-frames 32 --dtype fp32 --validation-batches 1 "
    "--calibration-clips 0"
)
STOP_AT_STEP = 10
FRAMES = 24
LOST = [3, 9, 10, 11, 23]


def gir(command, code=0):
    assert main(command.split()) == code


def train():
    """Stop a run half-way and keep it. Then resume it, and keep the model that it ends with."""
    step = Loop.step

    def step_then_stop(loop):
        if loop.state.step + 1 == STOP_AT_STEP:
            signal.raise_signal(signal.SIGTERM)
        return step(loop)

    with mock.patch.object(Loop, "step", step_then_stop):
        gir(TRAIN, code=1)
    shutil.copytree("voice-run", "version3/voice-run", ignore=shutil.ignore_patterns("*.html", ".*"))
    for name in ("config.json", "model.safetensors"):
        Path("version3/voice-run", name).unlink(missing_ok=True)
    gir(TRAIN)
    Path("version3/checkpoint").mkdir()
    for name in ("config.json", "model.safetensors"):
        shutil.copy(Path("voice-run", name), "version3/checkpoint")
    shutil.rmtree("voice-run")
    Path("version3/run.command").write_text(TRAIN + "\n")


def choose_defaults():
    """One default with both gains and tokens, and one that names no gain."""
    config = json.loads(Path("version3/checkpoint/config.json").read_text())
    config["waveform_defaults"] = {
        "1": {
            "decoding": "soft",
            "num_codebooks": 2,
            "token_codebooks": 3,
            "gains": {"gain": 1.3, "copy_weight": 0.25},
        },
        "2": {"decoding": "soft", "num_codebooks": 3},
    }
    Path("version3/checkpoint/config.json").write_text(json.dumps(config, indent=1) + "\n")


def record_sounds(restorer, speech):
    codes = restorer.encode(speech[52_000 : 52_000 + FRAMES * 192], sampling_rate=16_000, keep=9)
    prompt = restorer.encode(speech[32_000:52_000], sampling_rate=16_000, keep=9)
    is_kept = ~np.isin(np.arange(FRAMES), LOST)[None]
    cases = {f"from_{keep}": {"keep": keep} for keep in (1, 2)}
    cases |= {f"lossy_{keep}": {"keep": keep * is_kept} for keep in (1, 3, 9)}
    cases["lossy_nearest"] = {"keep": 1 * is_kept, "decoding": "nearest"}
    cases["deep_first"] = {"keep": np.where(np.arange(FRAMES) < 8, 9, 1) * is_kept}
    sounds = {}
    for name, voice in (("alone", None), ("prompted", prompt)):
        for case, options in cases.items():
            sounds[f"{case}_{name}"] = restorer.decode(codes, prompt=voice, **options)
        stream = restorer.stream(look_ahead=0.15, prompt=voice)
        sounds[f"stream_{name}"] = torch.cat([stream.push(codes, keep=1 * is_kept), stream.flush()], dim=1)
    np.savez_compressed("version3/outputs.npz", codes=codes, prompt=prompt, is_kept=is_kept, **sounds)
    np.save("version3/prompt.npy", prompt.numpy().astype(np.int16))


def record_messages(restorer, speech):
    """A whole and a live .gir file of version 2, each with a voice."""
    talk = np.concatenate([speech[:3200], speech[52_000:62_000]])[None]
    messages = {
        "whole": encode_message(restorer, (talk, 16_000), keep=1, voice=0.2),
        "live": b"".join(encode_live(restorer.codec, [talk], 16_000, 1, Depths(restorer.codec, 1, 0.2))),
    }
    heard = {}
    for name, message in messages.items():
        Path(f"version3/{name}.gir").write_bytes(message)
        heard[f"{name}_codes"] = read_message(message).codes
        heard[f"{name}_sound"] = decode_message(restorer, message)[0]
    np.savez_compressed("version3/messages.npz", **heard)


if __name__ == "__main__":
    os.chdir(Path(__file__).parent.parent)
    train()
    choose_defaults()
    speech = soundfile.read(BUNDLED / "samples" / "speech.flac", dtype="float32")[0]
    restorer = Resynthesizer.from_pretrained("version3/checkpoint", dtype="fp32")
    record_sounds(restorer, speech)
    record_messages(restorer, speech)
    gir("restore tokens/speech.gir -o version3/tokens.npy --model version3/checkpoint --keep 1 --dtype fp32")
    gir("export version3/checkpoint --prompt version3/prompt.npy -o version3/exported-voice.npz")
    Path("version3/prompt.npy").unlink()
    gir(
        "evaluate version3/checkpoint --data corpus --clips 2 --examples 0 --embedder none --judges none "
        "-o version3/report"
    )
    Path("version3/report/report.html").unlink()
