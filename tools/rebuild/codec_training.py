"""Train the `pocket` codec. The same call on an unfinished run resumes it."""

import time
from functools import partial
from pathlib import Path

import numpy as np
import soundfile
import torch
from pesq import pesq
from pystoi import stoi
from torch import Tensor

from gir_hf.codecs.pocket import PocketConfig, PocketNetwork
from gir_hf.core.devices import has_fast_bf16
from gir_hf.training.optimizer import Muon
from gir_hf.training.spectral import reconstruction_loss
from tools.rebuild.augment import Crops

BATCH_SIZE = 32
CROP_FRAMES = 56
RATE = 2e-3


def _optimizers(network: PocketNetwork) -> list[torch.optim.Optimizer]:
    dtype = torch.bfloat16 if has_fast_bf16(torch.device("cpu")) else torch.float32
    inner = {name: p for name, p in network.named_parameters() if p.ndim == 2 and "quantizer" not in name}
    rest = [p for name, p in network.named_parameters() if name not in inner]
    return [
        Muon(inner.values(), lr=RATE, weight_decay=0.02, momentum=0.9, dtype=dtype),
        torch.optim.AdamW(rest, lr=RATE, betas=(0.8, 0.98), weight_decay=0.0, fused=True),
    ]


def _look_up(table: Tensor, projected: Tensor) -> tuple[Tensor, Tensor]:
    """The stock quantiser's choice without its four passes over the scores, which took a quarter of a step."""
    with torch.no_grad():
        directions = torch.nn.functional.normalize(table).T
        codes = torch.from_numpy(np.stack([(clip.T @ directions).numpy().argmax(-1) for clip in projected]))
    return torch.nn.functional.embedding(codes, table).transpose(1, 2), codes


@torch.no_grad()
def _revive(network: PocketNetwork, used: Tensor, projected: Tensor) -> None:
    """Move each code that nothing chose onto a frame of the current batch."""
    frames = projected.unflatten(1, (len(used), -1)).permute(1, 0, 3, 2).flatten(1, 2)
    for stage, seen, vectors in zip(network.quantizer.quantizers, used, frames, strict=True):
        stage.get_parameter("codebook.weight")[~seen] = vectors[torch.randperm(len(vectors))[: int((~seen).sum())]]
    used.zero_()


@torch.no_grad()
def _validate(network: PocketNetwork, folder: Path) -> str:
    config = network.eval().config
    scores = []
    for path in sorted(folder.glob("*.flac"))[:10]:
        audio = soundfile.read(path, dtype="float32", frames=400 * config.hop_length)[0]
        audio = audio[: len(audio) // config.hop_length * config.hop_length]
        latent = network.analyse(torch.from_numpy(audio)[None]).transpose(1, 2)
        for count in (1, config.num_codebooks):
            decoded = network.synthesise(network.quantizer(latent, count)[0].transpose(1, 2))[0].numpy()
            scores.append([stoi(audio, decoded, config.sampling_rate), pesq(config.sampling_rate, audio, decoded)])
    network.train()
    return f"STOI and PESQ from one codebook {np.mean(scores[::2], 0)}, from all {np.mean(scores[1::2], 0)}"


def train_codec(audio: Path, output: Path, *, steps: int, config: PocketConfig | None = None) -> None:
    """Train on `audio/train`, watch `audio/validation`, and save the codec in half precision."""
    torch.manual_seed(0)
    config = config or PocketConfig()
    network = PocketNetwork(config).train()
    for module in network.modules():
        if isinstance(module, torch.nn.Linear | torch.nn.Conv1d | torch.nn.Conv2d):
            module.reset_parameters()
    for stage in network.quantizer.quantizers:
        vars(stage)["decode_latents"] = partial(_look_up, stage.get_parameter("codebook.weight"))
    optimizers = _optimizers(network)
    crops = Crops(audio / "train")
    output.mkdir(parents=True, exist_ok=True)
    first = 0
    saved = output / "state.pt"
    if saved.exists():
        state = torch.load(saved, weights_only=True)
        first = state["step"]
        for part, values in zip([network, *optimizers], state["parts"], strict=True):
            part.load_state_dict(values)
    used = torch.zeros(config.num_codebooks, config.codebook_size, dtype=torch.bool)
    autocast = torch.autocast("cpu", enabled=has_fast_bf16(torch.device("cpu")))
    began = time.monotonic()
    for step in range(first, steps):
        rng = np.random.default_rng(step)
        torch.manual_seed(step)
        target = torch.from_numpy(
            np.stack([crops.draw(rng, CROP_FRAMES * config.hop_length) for _ in range(BATCH_SIZE)])
        )
        with autocast:
            latent = network.analyse(target)
        latent, codes, projected, commitment, codebook = network.quantizer(latent.transpose(1, 2))
        with autocast:
            estimate = network.synthesise(latent.transpose(1, 2))
        distance = reconstruction_loss(estimate, target, config.sampling_rate)
        (distance + (0.02 * commitment + 0.08 * codebook).mean()).backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0, error_if_nonfinite=True)
        for optimizer in optimizers:
            optimizer.param_groups[0]["lr"] = RATE * min((step + 1) / 50, 1.0, (steps - step) / (0.6 * steps))
            optimizer.step()
            optimizer.zero_grad()
        used.scatter_(1, codes.transpose(0, 1).flatten(1), True)
        if step % 50 == 0 and step < 0.8 * steps:
            _revive(network, used, projected.detach())
        if (step + 1) % 500 == 0 or step + 1 == steps:
            parts = [part.state_dict() for part in (network, *optimizers)]
            torch.save({"step": step + 1, "parts": parts}, saved.with_suffix(".partial"))
            saved.with_suffix(".partial").replace(saved)
            scores = _validate(network, audio / "validation" / "speech")
            print(
                f"step {step + 1}, {time.monotonic() - began:.0f} s, loss {distance.item():.3f}; {scores}", flush=True
            )
    network.half().save_pretrained(output / "codec")
