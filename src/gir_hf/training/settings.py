"""The trainer's settings: from the size, the recipe, the presets, a YAML file and flags, in rising priority.

Each field is a flag, with its description as the help, a key of the settings file and a key of run.json.
`gir --help` reads this file, so it imports no torch.
"""

import math
import re
from collections.abc import Mapping
from decimal import Decimal, InvalidOperation
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, TypeAdapter, ValidationError

from gir_hf.core.errors import GIRError, option
from gir_hf.models.recipes import RECIPES, SIZES

T = TypeVar("T")
Values = Mapping[str, object]  # some settings by name
LIMITS = ("max_steps", "max_hours", "max_core_minutes")
PHASES = ("tokens", "decoder", "voice", "pitch")  # in the order in which they come
SHARES = tuple(f"{phase}_share" for phase in PHASES[1:])  # the first phase gets what these leave
FREE_TO_CHANGE = object()  # marks a setting with no bearing on the weights, which may differ when a run resumes


def _parse_exponent(value: object) -> object:
    """Let `2e5` stand for a whole number."""
    try:
        number = Decimal(value) if isinstance(value, str) else None
    except InvalidOperation:
        return value
    return number if number is not None and number.adjusted() < 30 else value


def _fold_case(value: object) -> object:
    return value.strip().lower() if isinstance(value, str) else value


def _as_list(value: object) -> object:
    return value if isinstance(value, list | tuple) else [value]


Whole = Annotated[int, BeforeValidator(_parse_exponent)]
Size = Annotated[Whole, Field(ge=1, le=1 << 20)]
Share = Annotated[float, Field(ge=0, le=1)]
AnyCase = Annotated[T, BeforeValidator(_fold_case)]
OneOrMore = Annotated[tuple[T, ...], BeforeValidator(_as_list)]
Free = Annotated[T, FREE_TO_CHANGE]
RecipeName = Literal[*RECIPES]  # type: ignore[valid-type]
SizeName = Literal[*SIZES]  # type: ignore[valid-type]


class Job(BaseModel):
    """What to train, on what, and for how long. The presets are chosen by these settings."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, defer_build=True)

    data: OneOrMore[str] = Field((), description="corpora (folders or Hub ids) or audio, as NAME or NAME:WEIGHT")
    recipe: AnyCase[RecipeName] = Field("gir-plus", description="the method")
    init: str | None = Field(None, description="a checkpoint to fine-tune; its architecture replaces the size's")
    codebooks: Whole | None = Field(None, ge=2, description="a new model's codebooks, if fewer than the corpus stores")
    codec: Free[str | None] = Field(None, description="the codec, if neither the corpus nor the model says where it is")
    one_voice: bool | None = Field(
        None, description="the data is one person's speech, and their voice is to be learned"
    )
    column: str | None = Field(None, description="the (codebooks, frames) column of someone else's token data set")
    streaming: bool = Field(False, description="stream Hub corpora instead of downloading them")

    max_steps: Whole | None = Field(None, ge=1, description="stop after this many optimiser steps")
    max_hours: float | None = Field(None, gt=0, description="finish within this time")
    max_core_minutes: float | None = Field(None, gt=0, description="finish within this processor time")
    device: Free[str] = Field("auto", description="cpu, cuda, mps or auto")
    seed: Whole = Field(42, ge=0, le=(1 << 64) - 1, description="seed of the weights and the batches")
    calibration_clips: Free[Whole] = Field(
        24, ge=0, description="validation clips that choose the waveform defaults; 0 loads no codec"
    )
    report_to: Free[OneOrMore[AnyCase[Literal["tensorboard", "wandb"]]]] = Field((), description="trackers")


class Settings(Job):
    """All the settings of a run. Those without a default take it from the size, and a phase's begin with its name."""

    size: AnyCase[SizeName] = Field("small", description="the model's size, which also sets the schedule")
    batch_size: Size = Field(description="crops in one batch, over all processes")
    accumulate: Size = Field(1, description="batches in one optimiser step")
    crop_frames: Size = Field(ge=4, description="frames in a crop, and so the model's window")
    optimizer: AnyCase[Literal["adamw", "muon"]] = Field(
        "adamw", description="muon trains the inner matrices, and adamw the rest"
    )
    learning_rate: float = Field(gt=0, description="the peak rate")
    final_learning_rate: float = Field(1e-6, ge=0, description="the rate at the end of the cosine")
    warmup_steps: Whole = Field(ge=0, description="steps of linear warm-up")
    weight_decay: float = Field(0.05, ge=0, description="decay of the weight matrices")
    clip_norm: float = Field(1.0, ge=0, description="the largest gradient norm; 0 turns clipping off")
    dropout: float = Field(ge=0, le=0.9, description="the encoder's dropout")
    dtype: AnyCase[Literal["auto", "fp32", "bf16"]] = Field(
        "auto", description="auto is bf16 where the hardware has it, else fp32"
    )

    enough_steps: Size | None = Field(None, description="end after this many steps, even if the limits allow more")
    patience: Whole = Field(
        0, ge=0, description="stop after this many validations with no lower loss, and keep the best weights; 0 is off"
    )

    activation_checkpointing: Free[bool] = Field(False, description="trade a third more time for memory")
    save_steps: Free[Whole] = Field(500, ge=1, description="steps between validations and checkpoints")
    keep_last: Free[Whole] = Field(3, ge=1, description="recent checkpoints to keep, beside the best")
    validation_batches: Free[Whole] = Field(8, ge=1, description="batches in one validation")
    judge_speech: Free[bool] = Field(False, description="the corpora hold speech, so its judges may score them too")
    log_steps: Free[Whole] = Field(50, ge=1, description="steps between entries in the log and the trackers")
    push_to: Free[str | None] = Field(None, description="a Hub id that gets the model now and then, and at the end")
    push_minutes: Free[float | None] = Field(
        None, ge=0, description="the least time between uploads; by default an hour, or a tenth of the run if longer"
    )
    push_deletes: Free[bool] = Field(
        False, description="delete this run's earlier uploads from that repository's history, for good"
    )
    private: Free[bool] = Field(False, description="create that repository as a private one")

    decoder_share: Share = Field(
        0.0, description="share of the run, at its end, spent fine-tuning through the frozen decoder"
    )
    decoder_loss: AnyCase[Literal["magnitudes", "mixed", "contrast", "lsd"]] = Field(
        "magnitudes",
        description="magnitudes is for the ear, mixed for long runs, contrast for clear speech, lsd for LSD and SI-SDR",
    )
    decoder_depth: Size = Field(1, description="codebooks predicted in each step of that fine-tuning")
    decoder_batch_size: Size | None = Field(None, description="crops in one batch of that fine-tuning, if not as many")
    decoder_frames: Size | None = Field(None, description="decode only this many frames of each crop")
    decoder_focus: float = Field(
        1.5, ge=0, le=20, description="a step is given k codebooks with odds of k to the power -X"
    )
    decoder_overshoot: float = Field(
        1.0, ge=1, le=3, description="learn to go this many times as far from the plain decode as the loss asks"
    )
    decoder_token_weight: float = Field(
        0.3, ge=0, description="weight of the next codebook's cross-entropy in that fine-tuning"
    )

    voice_share: Share = Field(0.0, description="share of the run, after that, spent training the refiner")
    voice_size: Size = Field(256, description="width of a new refiner; a multiple of 4")
    voice_prompt_frames: Size = Field(
        38, description="frames in the prompt of each crop of that phase; 38 are 3 s of Mimi"
    )
    voice_focus: float = Field(
        1.2, ge=0, le=20, description="a step with prompts is given k codebooks with odds of k to the power -X"
    )
    voice_decoded_crops: int = Field(
        0, ge=0, description="crops of each batch with prompts that also go through the decoder, for its loss"
    )

    pitch_share: Share = Field(
        0.0, description="share of the run, at its very end, spent on the refiner's pitch network"
    )

    @property
    def shares(self) -> dict[str, float]:
        """The phases that this run has, in order, each with its share of the run."""
        later = [getattr(self, name) for name in SHARES]
        shares = [round(1 - sum(later), 12), *later]
        return {phase: share for phase, share in zip(PHASES, shares, strict=True) if share}

    def that_shape_weights(self) -> dict[str, object]:
        """The settings that a resumed run must share with its beginning."""
        names = set(Settings.model_fields) - FREE
        absent = tuple(f"{phase}_" for phase in PHASES if phase not in self.shares)
        names = {name for name in names if name in SHARES or not name.startswith(absent)}
        if self.voice_share and self.voice_decoded_crops:  # that phase then uses the decoder's loss
            names |= {"decoder_loss", "decoder_frames"}
        if self.patience:  # the validations then choose the weights
            names |= {"save_steps", "validation_batches"}
        return self.model_dump(include=names)


FREE = {name for name, field in Settings.model_fields.items() if FREE_TO_CHANGE in field.metadata}


def whole_share(phase: str) -> dict[str, float]:
    """The shares of a stage, which is all one phase."""
    return {name: float(name == f"{phase}_share") for name in SHARES}


# What a value must be, for each kind of pydantic's errors.
REQUIREMENTS = {
    "int": "a whole number such as 200",
    "float": "a number such as 5e-5",
    "finite": "a number such as 5e-5",
    "bool": "true or false",
    "literal": "one of {expected}",
    "greater_than_equal": "at least {ge}",
    "greater_than": "above {gt}",
    "less_than_equal": "at most {le}",
}


def check_setting(name: str, value: object, *, label: str) -> object:
    """Convert a value to its setting's type. An error calls the setting `label`."""
    field = Settings.model_fields[name]
    constrained_type: Any = Annotated[field.annotation, field]
    try:
        return TypeAdapter(constrained_type, config={"allow_inf_nan": False}).validate_python(value)
    except ValidationError as error:
        fault = error.errors()[0]
        wording = next((text for kind, text in REQUIREMENTS.items() if fault["type"].startswith(kind)), "text")
        requirement = wording.format(**fault.get("ctx", {})).replace("'", "")
        raise GIRError(f"{label} must be {requirement}, not {value!r:.60}.") from None


def check_values(values: Values) -> dict[str, Any]:
    """Convert what the user chose to the settings' types, and refuse what no run could do."""
    chosen: dict[str, Any] = {
        name: check_setting(name, value, label=option(name)) for name, value in values.items() if value is not None
    }
    if not chosen.get("data"):
        raise GIRError(
            "There is nothing to train on. Give --data with audio, or with a corpus that `gir tokenize` made."
        )
    if missing := [tracker for tracker in chosen.get("report_to", ()) if find_spec(tracker) is None]:
        raise GIRError(f"A tracker is missing. Run `pip install {missing[0]}`, or leave out {option('report_to')}.")
    return chosen


def overlay(lower: Values, upper: Values) -> dict[str, Any]:
    """Put `upper` over `lower`. A limit there replaces every limit here, of whatever kind."""
    replaced = LIMITS if any(name in upper for name in LIMITS) else ()
    return {name: value for name, value in lower.items() if name not in replaced} | dict(upper)


def resolve(chosen: Mapping[str, Any], defaults: Values | None = None) -> Settings:
    """Fill in what was not chosen: from `defaults`, the recipe and the size."""
    known = overlay(defaults or {}, chosen)
    size = SIZES[known.get("size", Settings.model_fields["size"].default)]
    recipe = RECIPES[known.get("recipe", Settings.model_fields["recipe"].default)]
    schedule = size.settings | recipe.settings
    if "max_steps" in chosen:  # a short run should not be all warm-up
        schedule["warmup_steps"] = min(size.warmup_steps, chosen["max_steps"] // 10)
    settings = Settings.model_validate(overlay(schedule, known))
    if settings.shares.get("tokens", 0) < 0:
        shares = " and ".join(f"{option(name)} {share:g}" for name in SHARES if (share := getattr(settings, name)))
        raise GIRError(f"{shares} add up to more than 1, the whole run. Lower one.")
    return settings


def split_weight(entry: str) -> tuple[str, float]:
    """Split CORPUS[:WEIGHT] into its name and its weight."""
    match = re.fullmatch(r"(.+):\s*([-+]?[\d.]+(?:e[-+]?\d+)?)", entry)
    if match is None or Path(entry).exists():
        return entry, 1.0
    name, weight = match.groups()
    if weight.count(".") > 1 or not any(map(str.isdigit, weight.split("e")[0])) or not 0 < float(weight) < math.inf:
        raise GIRError(f"The weight in '{entry}' must be a positive number, as in {name}:2.")
    return name, float(weight)
