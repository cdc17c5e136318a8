"""Judges: networks and models of the ear that stand in for listeners. Each is called with (estimate, reference)."""

import math
import sys
from collections.abc import Callable
from functools import partial
from importlib.metadata import distribution
from types import ModuleType

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F
from transformers.audio_utils import mel_filter_bank

from gir_hf.core.devices import fit_convolutions_to
from gir_hf.core.errors import GIRError, option
from gir_hf.core.locations import HubOptions, downloading, no_transformers_bars
from gir_hf.metrics.signals import Scorer, Sound

RATE = 16_000  # of all the networks
ENGLISH_RECOGNISER = "facebook/wav2vec2-base-960h"
OTHER_RECOGNISER = "openai/whisper-base"


class DistillMos:
    """Distill-MOS (Microsoft, MIT licence): the mean over segments of 7.68 s that start at most a second apart."""

    SEGMENT = 122_880  # the samples that the network takes
    FRAME = 320  # samples for each frame that its convolutions give
    REACH = 8  # frames; the convolutions see less far than this

    def __init__(self, device: str) -> None:
        # The package imports torchaudio only to read files, and PyPI's torchaudio fails beside a CPU-only torch.
        placeholder = ModuleType("torchaudio")
        sys.modules.setdefault("torchaudio", placeholder)
        try:
            from distillmos import sqa
        finally:
            if sys.modules["torchaudio"] is placeholder:
                del sys.modules["torchaudio"]
        self.device = device
        self.network = sqa.ConvTransformerSQAModel(load_weights=False)  # its own loading prints
        weights = torch.load(sqa.DEFAULT_WEIGHTS_CHKPT, map_location="cpu", weights_only=True)
        self.network.load_state_dict(weights["model"])
        self.network.to(device, memory_format=torch.channels_last).eval()
        fit_convolutions_to(torch.device(device), self.network)

    def _features(self, segment: Tensor) -> Tensor:
        """A short segment is filled with silence, whose frames are all alike, so only one is computed."""
        all_frames = self.SEGMENT // self.FRAME
        num_frames = min(math.ceil(len(segment) / self.FRAME) + 2 * self.REACH, all_frames)
        features = self.network.cnn(F.pad(segment, (0, num_frames * self.FRAME - len(segment)))[None]).mT
        silence = features[:, -self.REACH, None].expand(-1, all_frames - num_frames, -1)
        return torch.cat([features[:, : -self.REACH], silence, features[:, -self.REACH :]], dim=1)

    @torch.inference_mode()
    def __call__(self, estimate: Sound, reference: Sound) -> float:
        """From 1 to 5. The segments go one at a time, so that memory does not grow with the clip."""
        samples = torch.tensor(estimate.at(RATE), device=self.device)
        if not len(samples):
            return math.nan
        excess = max(0, len(samples) - self.SEGMENT)
        qualities = []
        for position in np.linspace(0, 1, math.ceil(excess / RATE) + 1):
            segment = samples[int(position * excess) :][: self.SEGMENT]
            features = self._features(segment / (segment.abs().max() + 1e-8))
            qualities.append(self.network.transformer_pool_attn(features).item())
        return 1 + 4 * float(np.mean(qualities))


def zimtohrli(estimate: Sound, reference: Sound) -> float:
    """Zimtohrli's distance (Google), mapped by its makers to a score from 1 to 5."""
    from zimtohrli import mos_from_signals

    rate = 48_000
    silence = max(0, rate // 10 - len(reference.at(rate)))  # it needs a tenth of a second
    return float(mos_from_signals(*(np.pad(sound.at(rate), (0, silence)) for sound in (reference, estimate))))


class SpeakerSimilarity:
    """The cosine between two speaker embeddings, by the weights of Resemblyzer's encoder (Apache-2.0).

    The package itself is not imported: it needs a compiled voice detector, to shorten long pauses.
    Pauses stay here, so that every system is judged on the same stretch of sound.
    """

    FFT_SIZE = 400
    HOP = 160
    BANDS = 40
    WIDTH = 256
    WINDOW = 160  # frames in each stretch that is embedded
    STRIDE = 77  # frames from one stretch to the next
    LEAST_COVER = 0.75  # the share of the last stretch that must be sound
    LEAST_LEVEL = 10 ** (-30 / 20)  # a quieter clip is raised to this root mean square

    def __init__(self, device: str) -> None:
        path = str(distribution("resemblyzer").locate_file("resemblyzer/pretrained.pt"))
        weights = torch.load(path, map_location="cpu", weights_only=True)["model_state"]
        self.device = device
        self.lstm = nn.LSTM(self.BANDS, self.WIDTH, num_layers=3, batch_first=True)
        self.linear = nn.Linear(self.WIDTH, self.WIDTH)
        network = nn.ModuleDict({"lstm": self.lstm, "linear": self.linear})
        network.load_state_dict({name: weights[name] for name in network.state_dict()})
        network.to(device).eval()
        num_bins = self.FFT_SIZE // 2 + 1
        filters = mel_filter_bank(num_bins, self.BANDS, 0, RATE / 2, RATE, norm="slaney", mel_scale="slaney")
        self.filters = torch.from_numpy(filters).float()

    def _window_starts(self, num_samples: int) -> list[int]:
        num_frames = num_samples // self.HOP + 1
        starts = list(range(0, max(1, num_frames - self.WINDOW + self.STRIDE + 1), self.STRIDE))
        cover = (num_samples / self.HOP - starts[-1]) / self.WINDOW
        return starts[:-1] if cover < self.LEAST_COVER and len(starts) > 1 else starts

    @torch.inference_mode()
    def embed(self, sound: Sound) -> Tensor:
        """The voice as a unit vector: the mean over overlapping stretches of 1.6 s."""
        samples = torch.tensor(sound.at(RATE))
        level = float(samples.square().mean().sqrt())
        if 0 < level < self.LEAST_LEVEL:
            samples = samples * (self.LEAST_LEVEL / level)
        starts = self._window_starts(len(samples))
        samples = F.pad(samples, (0, max(0, (starts[-1] + self.WINDOW) * self.HOP - len(samples))))
        window = torch.hann_window(self.FFT_SIZE)
        stft = torch.stft(samples, self.FFT_SIZE, self.HOP, window=window, pad_mode="constant", return_complex=True)
        mel = stft.abs().square().T @ self.filters
        stretches = torch.stack([mel[start : start + self.WINDOW] for start in starts])
        _, (hidden, _) = self.lstm(stretches.to(self.device))
        embeddings = F.normalize(self.linear(hidden[-1]).relu(), dim=1)
        return F.normalize(embeddings.mean(dim=0), dim=0)

    def __call__(self, estimate: Sound, reference: Sound) -> float:
        """From 0 to 1."""
        return float((estimate.once(self.embed) @ reference.once(self.embed)).clamp(0, 1))


def language_code(language: str | None) -> str | None:
    """As in `en`, from a code or an English name. One that the recognisers do not know is refused."""
    from transformers.models.whisper.tokenization_whisper import LANGUAGES, TO_LANGUAGE_CODE

    code = language and TO_LANGUAGE_CODE.get(language.lower(), language.lower())
    if code is not None and code not in LANGUAGES:
        raise GIRError(f"{option('language')} takes a code such as en, fr or zh, and {language!r} is none of them.")
    return code


def recogniser_for(language: str | None) -> str:
    """English gets wav2vec 2.0, which is quick and never invents a sentence."""
    return ENGLISH_RECOGNISER if language_code(language) == "en" else OTHER_RECOGNISER


class WordErrorRate:
    """A recogniser's errors against the reference's true text, or else against what it hears in the reference."""

    LONGEST = 30 * RATE  # Whisper's window; a longer clip is cut into equal parts
    SHORTEST = RATE // 10
    TOKENS_PER_SECOND = 12  # more than anyone says, so that only a transcript that loops is cut off

    def __init__(self, device: str, language: str | None, hub: HubOptions) -> None:
        from transformers import AutoModelForCTC, AutoModelForSpeechSeq2Seq, AutoProcessor

        self.language = language_code(language)
        name = recogniser_for(language)
        load = AutoModelForSpeechSeq2Seq.from_pretrained
        if self.language == "en":  # the masks serve training alone, and the checkpoint has no weights for them
            load = partial(AutoModelForCTC.from_pretrained, mask_time_prob=0.0)
        options = {key: value for key, value in hub.items() if value is not None}
        with downloading(name), no_transformers_bars():
            self.network = load(name, dtype=torch.float32, use_kernels=False, **options).to(device).eval()
            self.processor = AutoProcessor.from_pretrained(name, **options)
        fit_convolutions_to(torch.device(device), self.network)

    def _inputs(self, samples: np.ndarray) -> Tensor:
        samples = np.pad(samples, (0, max(0, self.SHORTEST - len(samples))))
        inputs = self.processor.feature_extractor(samples, sampling_rate=RATE, return_tensors="pt")
        return inputs[self.network.main_input_name].to(self.network.device)

    def _detect_language(self, sound: Sound) -> str:
        token = self.network.detect_language(self._inputs(sound.at(RATE)[: self.LONGEST]))
        return self.processor.tokenizer.convert_ids_to_tokens(int(token))

    def _transcribe(self, samples: np.ndarray, language: str) -> str:
        inputs = self._inputs(samples)
        if self.language == "en":
            return self.processor.decode(self.network(inputs).logits[0].argmax(dim=1))
        most = self.TOKENS_PER_SECOND * (1 + len(samples) // RATE)
        tokens = self.network.generate(inputs, language=language, task="transcribe", max_length=most)
        return self.processor.decode(tokens[0], skip_special_tokens=True, clean_up_tokenization_spaces=False)

    def hear(self, sound: Sound, language: str) -> str:
        """The greedy transcript."""
        samples = sound.at(RATE)
        parts = np.array_split(samples, max(1, math.ceil(len(samples) / self.LONGEST)))
        return " ".join(self._transcribe(part, language) for part in parts)

    @torch.inference_mode()
    def __call__(self, estimate: Sound, reference: Sound) -> float:
        """At most 1, so that one transcript that loops does not outweigh many clips."""
        from gir_hf.metrics.words import error_rate  # its packages are this judge's alone

        language = self.language or reference.once(self._detect_language)
        said = reference.text or reference.once(self.hear, language)
        rate = error_rate(estimate.once(self.hear, language), said, language.strip("<|>"))
        return float(np.minimum(rate, 1))


LOADERS: dict[str, Callable[[str, str | None, HubOptions], Scorer]] = {
    "distill_mos": lambda device, language, hub: DistillMos(device),
    "zimtohrli": lambda device, language, hub: zimtohrli,
    "speaker_similarity": lambda device, language, hub: SpeakerSimilarity(device),
    "wer": WordErrorRate,
}


def load_judge(name: str, device: str, language: str | None, hub: HubOptions) -> Scorer:
    """Load one, and leave the random state of a seeded run as it was."""
    with torch.random.fork_rng(devices=[]):
        return LOADERS[name](device, language, hub)
