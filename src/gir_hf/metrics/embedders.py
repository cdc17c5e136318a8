"""Networks that turn 16 kHz mono audio into the vectors that FAD compares."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Unpack

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import nn
from torch.nn import functional as F

from gir_hf.audio import resample
from gir_hf.core.errors import GIRError, first_line
from gir_hf.core.files import check_input
from gir_hf.core.locations import HubOptions, downloading, no_transformers_bars

DEFAULT_EMBEDDER = "openai/whisper-tiny"
RATE = 16_000


@dataclass
class Embedder:
    """A network, called on one clip at a time."""

    name: str  # what a report calls it
    embed: Callable[[np.ndarray], torch.Tensor]

    @torch.no_grad()
    def __call__(self, waveform: ArrayLike, rate: int) -> np.ndarray:
        """(samples,) -> (vectors, width)."""
        samples = np.asarray(waveform, np.float32)
        if not np.isfinite(samples).all():
            raise GIRError("The clip holds NaN or infinite samples, so it has no FAD. Check what made it.")
        return self.embed(resample(samples[None], rate, RATE)[0]).float().cpu().numpy()


def vggish_network() -> nn.ModuleDict:
    """Laid out as in torchvggish's weights file, without the last ReLU."""
    layers: list[nn.Module] = []
    channels = 1
    for stage in ((64,), (128,), (256, 256), (512, 512)):
        for width in stage:
            layers += [nn.Conv2d(channels, width, 3, padding=1), nn.ReLU()]
            channels = width
        layers.append(nn.MaxPool2d(2))
    top = [nn.Linear(512 * 6 * 4, 4096), nn.ReLU(), nn.Linear(4096, 4096), nn.ReLU(), nn.Linear(4096, 128)]
    return nn.ModuleDict({"features": nn.Sequential(*layers), "embeddings": nn.Sequential(*top)})


def vggish_patches(waveform: np.ndarray) -> np.ndarray:
    """One 96 x 64 log-mel patch for each 0.96 s. A shorter clip is filled up to one with silence."""
    from transformers.audio_utils import mel_filter_bank

    filters = mel_filter_bank(257, 64, 125.0, 7500.0, RATE, mel_scale="htk", triangularize_in_mel_space=True)
    padded = np.pad(waveform, (0, max(0, 95 * 160 + 400 - len(waveform))))
    frames = np.lib.stride_tricks.sliding_window_view(padded, 400)[::160] * np.hanning(401)[:-1]
    mel = np.log(np.abs(np.fft.rfft(frames, 512)) @ filters + 0.01)
    return np.asarray(mel[: len(mel) // 96 * 96].reshape(-1, 96, 64), dtype=np.float32)


def _vggish(path: Path, device: torch.device) -> Embedder:
    with torch.device("meta"):
        network = vggish_network()
    check_input(path)
    try:
        network.load_state_dict(torch.load(path, map_location=device, weights_only=True), assign=True)
    except Exception as error:
        raise GIRError(f"{path} is not torchvggish's weights file ({first_line(error)}).") from None

    def embed(waveform: np.ndarray) -> torch.Tensor:
        maps = network.float()["features"](torch.from_numpy(vggish_patches(waveform))[:, None].to(device))
        return network["embeddings"](maps.permute(0, 2, 3, 1).flatten(1))

    return Embedder(f"VGGish ({path.name})", embed)


def _whisper(name: str, device: torch.device, hub: HubOptions) -> Embedder:
    from transformers import WhisperFeatureExtractor, WhisperModel

    options = {key: value for key, value in hub.items() if value is not None}
    with downloading(name), no_transformers_bars():
        model, info = WhisperModel.from_pretrained(
            name, dtype=torch.float32, use_kernels=False, output_loading_info=True, **options
        )
    if info["missing_keys"]:
        raise GIRError(f"{name} is not a Whisper model. Give --embedder a Whisper id, vggish:FILE or none.")
    encoder = model.encoder.to(device)
    features = WhisperFeatureExtractor(feature_size=model.config.num_mel_bins)

    def embed_part(waveform: np.ndarray) -> torch.Tensor:
        # The stock call pads every clip to 30 s, and the padding's vectors would swamp those of the sound.
        waveform = np.pad(waveform, (0, max(0, 800 - len(waveform))))
        mel = features(waveform, sampling_rate=RATE, padding=False, return_tensors="pt").input_features.to(device)
        hidden = F.gelu(encoder.conv2(F.gelu(encoder.conv1(mel)))).mT
        hidden = hidden + encoder.embed_positions.weight[: hidden.shape[1]]
        for layer in encoder.layers:
            hidden = layer(hidden, None)
        return encoder.layer_norm(hidden)[0]

    def embed(waveform: np.ndarray) -> torch.Tensor:
        parts = np.array_split(waveform, max(1, math.ceil(len(waveform) / (30 * RATE))))
        return torch.cat([embed_part(part) for part in parts])

    return Embedder(f"{Path(name).name if Path(name).exists() else name} (last encoder layer, unpadded)", embed)


def load_embedder(name: str, device: torch.device | None = None, **hub: Unpack[HubOptions]) -> Embedder:
    """`vggish:FILE`, or a Whisper model by Hub id or folder."""
    kind, _, file = name.partition(":")
    if kind != "vggish":
        return _whisper(name, device or torch.device("cpu"), hub)
    if not file:
        raise GIRError("VGGish's weights are not bundled. Give torchvggish's file: --embedder vggish:FILE.")
    return _vggish(Path(file), device or torch.device("cpu"))
