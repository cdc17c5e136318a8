"""Defaults that fit the default recipe to the budget, the codec and the data. What the user chose wins over them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch

from gir_hf.codecs.base import Codec
from gir_hf.core.files import read_json
from gir_hf.core.locations import BUNDLED
from gir_hf.data.corpus import Corpus
from gir_hf.models.configuration_gir import GIRConfig, ResynthesisConfig
from gir_hf.training.settings import SHARES, Job, Values

SHORT_MINUTES = 15
LARGE_CODEC = 5_000_000  # parameters; `pocket` has 2M, and EnCodec, DAC and Mimi have 15M or more
DECODED_SECONDS = 0.64  # of each crop, where the decoder costs more than the model
DECODED_SAMPLES = 1 << 16  # in one process's batch; for its gradient, DAC's decoder keeps about 25 kB a sample
MIMI_CODEBOOKS = 8  # that a new model knows; its refiner learns from all those that the corpora store
VOICE_STEPS = 160  # for VOICE_FRAMES of speech, which are 4.5 minutes of Mimi
VOICE_FRAMES = 3400
VOICE_STEPS_POWER = 0.7  # the more speech there is, the less often each frame needs to be seen

# A run takes all those that `presets_for` names, and a later one wins. A preset may list `stages`, as a settings file
# does. Their limits are all of one kind, and a limit that the user gives is shared out in their proportions.
PRESETS: dict[str, dict[str, Any]] = {
    "short run": {"size": "mini", "decoder_focus": 3.0},
    # A small decoder is cheap, and what it teaches is all that is heard.
    "small codec": {"decoder_share": 0.8, "decoder_depth": 2},
    # A short run learns only a cautious correction, so it takes long steps and overshoots.
    "small codec in a short run": {
        "decoder_share": 1.0,
        "decoder_depth": 1,
        "decoder_loss": "mixed",
        "decoder_overshoot": 1.25,
        "learning_rate": 8e-3,
    },
    "large codec": {"decoder_share": 0.5, "decoder_depth": 7},
    # On a CPU a step through a large decoder takes many times as long as one on tokens.
    "large codec by steps on a CPU": {"decoder_share": 0.1},
    # A model that was tuned through the decoder would forget that on tokens alone.
    "fine-tuning": {"decoder_share": 1.0},
    # A refiner fits only the weights beneath it, so those stay as they are. A higher rate forgets other voices.
    "fine-tuning a refiner": {"voice_share": 1.0, "learning_rate": 3e-5, "warmup_steps": 20},
    "fine-tuning its pitch network": {"voice_share": 0.7, "pitch_share": 0.3},
    # Minutes of speech are soon learned by heart, so the run is short, and held-out speech may end it sooner.
    "learning a voice": {
        "one_voice": True,
        "pitch_share": 1.0,
        "optimizer": "adamw",
        "learning_rate": 1.5e-3,
        "warmup_steps": 5,
        "weight_decay": 0.0,
        "batch_size": 12,
        "crop_frames": 36,
        "patience": 3,
        "save_steps": 20,
        "validation_batches": 3,
    },
    # The recipe of the bundled `mimi`. Through this decoder, training is slow and gains less than a refiner.
    "speech in Mimi's codes": {
        "size": "small",
        "crop_frames": 48,
        "warmup_steps": 40,
        "learning_rate": 3e-3,
        "weight_decay": 0.1,
        "validation_batches": 12,
        "stages": [
            {"phase": "tokens", "max_core_minutes": 7, "batch_size": 8, "save_steps": 300},
            {
                "phase": "voice",
                "max_core_minutes": 45,
                "batch_size": 32,
                "crop_frames": 36,
                "voice_prompt_frames": 32,
                "voice_focus": 1.5,
                "save_steps": 250,
            },
            {"phase": "pitch", "max_core_minutes": 14, "batch_size": 48, "crop_frames": 32, "save_steps": 250},
        ],
    },
}


@dataclass
class Situation:
    """What the presets of a new run are chosen by."""

    job: Job
    chosen: Values  # by the user
    corpora: list[Corpus]
    may_be_one_voice: Callable[[], bool]  # by the data alone
    codec: Codec | None  # None if the run is to load none, or cannot
    init: ResynthesisConfig | None  # of the model that it starts from
    device: torch.device
    processes: int = 1

    @property
    def has_large_codec(self) -> bool:
        """Whether the decoder costs more than a small model."""
        return self.codec is not None and sum(weight.numel() for weight in self.codec.parameters()) > LARGE_CODEC

    @property
    def is_mimi(self) -> bool:
        """Whether the codes are those of Kyutai's Mimi, wherever it was loaded from."""
        bundled = read_json(BUNDLED / "models" / "mimi" / "config.json")
        return bool(self.corpora[0].codebooks.fingerprint == bundled["codec_fingerprint"])

    @property
    def is_one_voice(self) -> bool:
        """Whether the run is to learn one person's voice."""
        return self.may_be_one_voice() if self.job.one_voice is None else self.job.one_voice


def presets_for(run: Situation) -> list[str]:
    """Name the presets that fit a new run."""
    if isinstance(run.init, GIRConfig) and run.init.voice_size:
        if run.is_one_voice and run.init.format_version > 2:  # an older refiner can grow no pitch network
            return ["learning a voice"]
        return ["fine-tuning a refiner"] + ["fine-tuning its pitch network"] * bool(run.init.pitch_layers)
    if run.init is None and run.is_mimi and not any(name in run.chosen for name in SHARES):
        return ["speech in Mimi's codes"]
    if run.codec is None:
        return []
    if run.init is not None:
        return ["fine-tuning"] if getattr(run.init, "correction_size", 0) else []
    job = run.job
    on_cpu = run.device.type == "cpu"
    minutes = [job.max_core_minutes, job.max_hours and 60 * job.max_hours]
    short = on_cpu and any(limit and limit <= SHORT_MINUTES for limit in minutes)
    by_steps = job.max_steps is not None or not any(minutes)  # with no limit, the size's steps are one
    large = run.has_large_codec
    fits = {
        "short run": short,
        "small codec": not large and not short,
        "small codec in a short run": not large and short,
        "large codec": large,
        "large codec by steps on a CPU": large and on_cpu and by_steps,
    }
    return [name for name in fits if fits[name]]


def preset_values(names: list[str], run: Situation) -> dict[str, Any]:
    """The settings of these presets, with those that are worked out from the codec and from the earlier model."""
    chosen = run.chosen
    values = {key: value for name in names for key, value in PRESETS[name].items()}
    if names and run.codec is not None and run.has_large_codec:
        values["decoder_frames"] = round(DECODED_SECONDS * run.codec.frame_rate)
        if "batch_size" not in chosen:
            each = DECODED_SAMPLES // (values["decoder_frames"] * run.codec.hop)
            values["decoder_batch_size"] = max(1, each) * run.processes
    if names and run.init is not None and (from_one := (run.init.waveform_defaults or {}).get("1")):
        values["decoder_depth"] = max(1, from_one["num_codebooks"] - 1)
    if "learning a voice" in names and "max_steps" not in chosen:
        num_frames = sum(corpus.clips("train").frames.sum() for corpus in run.corpora)
        values["enough_steps"] = max(1, round(VOICE_STEPS * (num_frames / VOICE_FRAMES) ** VOICE_STEPS_POWER))
    if "speech in Mimi's codes" in names:
        values["codebooks"] = min(MIMI_CODEBOOKS, *(corpus.codebooks.count for corpus in run.corpora))
        if not any(corpus.clips("train").has_pitch for corpus in run.corpora):
            values["stages"] = [stage for stage in values["stages"] if stage["phase"] != "pitch"]
    if "size" in chosen and "size" in values:  # a preset's rate is for the preset's size
        values.pop("learning_rate", None)
    if "max_steps" in chosen:  # the warm-up then follows from that
        values.pop("warmup_steps", None)
    if any(name in chosen for name in SHARES):  # the order of the phases is one choice
        values = {key: value for key, value in values.items() if key not in (*SHARES, "stages")}
    return values
