"""Predicted quality of speech by Distill-MOS (Microsoft, MIT licence)."""

import math
import sys
from types import ModuleType

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from gir_hf.core.locations import HubOptions
from gir_hf.metrics.base import Scorer, Sound, package_folder

INSTALL = "--no-deps distillmos==0.9.1 xls-r-sqa==0.1.0"
RATE = 16_000
SEGMENT = 122_880  # the samples that the network takes, 7.68 s
FRAME = 320  # samples for each frame that its convolutions give
REACH = 8  # frames; the convolutions see less far than this


def _import_distillmos() -> ModuleType:
    """The package imports torchaudio only to read files, and PyPI's torchaudio fails beside a CPU-only torch."""
    placeholder = ModuleType("torchaudio")
    sys.modules.setdefault("torchaudio", placeholder)
    try:
        from distillmos import sqa
    finally:
        if sys.modules["torchaudio"] is placeholder:
            del sys.modules["torchaudio"]
    return sqa


class DistillMos(Scorer[None]):
    """The package's own score, the mean over segments of 7.68 s that start at most a second apart."""

    def __init__(self, device: str, hub: HubOptions) -> None:
        super().__init__(device, hub)
        package_folder("distillmos", INSTALL)
        package_folder("xls_r_sqa", INSTALL)
        sqa = _import_distillmos()
        with torch.random.fork_rng(devices=[]):  # loading a judge must not change a seeded run
            self.network = sqa.ConvTransformerSQAModel(load_weights=False)  # its own loading prints
        weights = torch.load(sqa.DEFAULT_WEIGHTS_CHKPT, map_location="cpu", weights_only=True)
        self.network.load_state_dict(weights["model"])
        self.network.to(device, memory_format=torch.channels_last).eval()

    def prepare(self, reference: Sound) -> None:
        """It hears the estimate alone."""

    def _features(self, segment: Tensor) -> Tensor:
        """A short segment is filled with silence, whose frames are all alike, so only one is computed."""
        num_frames = min(math.ceil(len(segment) / FRAME) + 2 * REACH, SEGMENT // FRAME)
        features = self.network.cnn(F.pad(segment, (0, num_frames * FRAME - len(segment)))[None]).mT
        silence = features[:, -REACH, None].expand(-1, SEGMENT // FRAME - num_frames, -1)
        return torch.cat([features[:, :-REACH], silence, features[:, -REACH:]], dim=1)

    @torch.inference_mode()
    def score(self, estimate: Sound, reference: None) -> float:
        """From 1 to 5. The segments go one at a time, so that memory does not grow with the clip."""
        samples = torch.tensor(estimate.at(RATE), device=self.device)
        if not len(samples):
            return math.nan
        excess = max(0, len(samples) - SEGMENT)
        qualities = []
        for position in np.linspace(0, 1, math.ceil(excess / RATE) + 1):
            segment = samples[int(position * excess) :][:SEGMENT]
            features = self._features(segment / (segment.abs().max() + 1e-8))
            qualities.append(self.network.transformer_pool_attn(features).item())
        return 1 + 4 * float(np.mean(qualities))
