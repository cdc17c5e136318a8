"""Speaker similarity by the weights of Resemblyzer's speaker encoder (Apache-2.0).

Only the weights are read. The package itself imports librosa and a compiled voice detector, which it uses to
shorten long pauses. Pauses stay here, so that every system is judged on the same stretch of sound.
"""

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F
from transformers.audio_utils import mel_filter_bank

from gir_hf.core.locations import HubOptions
from gir_hf.metrics.base import Scorer, Sound, package_folder

RATE = 16_000
FFT_SIZE = 400
HOP = 160
BANDS = 40
WIDTH = 256
WINDOW = 160  # frames in each stretch that is embedded
STRIDE = 77  # frames from one stretch to the next
LEAST_COVER = 0.75  # the share of the last stretch that must be sound
LEAST_LEVEL = 10 ** (-30 / 20)  # a quieter clip is raised to this root mean square


def _window_starts(num_samples: int) -> list[int]:
    num_frames = num_samples // HOP + 1
    starts = list(range(0, max(1, num_frames - WINDOW + STRIDE + 1), STRIDE))
    cover = (num_samples - starts[-1] * HOP) / (WINDOW * HOP)
    return starts[:-1] if cover < LEAST_COVER and len(starts) > 1 else starts


class SpeakerSimilarity(Scorer[Tensor]):
    """The cosine between the two clips' speaker embeddings."""

    def __init__(self, device: str, hub: HubOptions) -> None:
        super().__init__(device, hub)
        folder = package_folder("resemblyzer", install="--no-deps resemblyzer==0.1.4")
        weights = torch.load(folder / "pretrained.pt", map_location="cpu", weights_only=True)["model_state"]
        with torch.random.fork_rng(devices=[]):  # loading a judge must not change a seeded run
            self.lstm = nn.LSTM(BANDS, WIDTH, num_layers=3, batch_first=True)
            self.linear = nn.Linear(WIDTH, WIDTH)
        network = nn.ModuleDict({"lstm": self.lstm, "linear": self.linear})
        network.load_state_dict({name: weights[name] for name in network.state_dict()})
        network.to(device).eval()
        filters = mel_filter_bank(FFT_SIZE // 2 + 1, BANDS, 0, RATE / 2, RATE, norm="slaney", mel_scale="slaney")
        self.filters = torch.from_numpy(filters).float()

    @torch.inference_mode()
    def embed(self, sound: Sound) -> Tensor:
        """The voice as a unit vector: the mean over overlapping stretches of 1.6 s."""
        samples = torch.tensor(sound.at(RATE))
        level = float(samples.square().mean().sqrt())
        if 0 < level < LEAST_LEVEL:
            samples = samples * (LEAST_LEVEL / level)
        starts = _window_starts(len(samples))
        samples = F.pad(samples, (0, max(0, (starts[-1] + WINDOW) * HOP - len(samples))))
        window = torch.hann_window(FFT_SIZE)
        spectrum = torch.stft(samples, FFT_SIZE, HOP, window=window, pad_mode="constant", return_complex=True)
        mel = spectrum.abs().square().T @ self.filters
        stretches = torch.stack([mel[start : start + WINDOW] for start in starts])
        _, (hidden, _) = self.lstm(stretches.to(self.device))
        embeddings = F.normalize(self.linear(hidden[-1]).relu(), dim=1)
        return F.normalize(embeddings.mean(dim=0), dim=0)

    def prepare(self, reference: Sound) -> Tensor:
        """The reference's embedding."""
        return self.embed(reference)

    def score(self, estimate: Sound, reference: Tensor) -> float:
        """From 0 to 1."""
        return float(np.clip((self.embed(estimate) * reference).sum().item(), 0, 1))
