"""The settings that belong to no phase. Each becomes a flag, a key of the settings file and a key of run.json."""

from decimal import Decimal, InvalidOperation
from typing import Annotated, Literal, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from gir_hf.models.recipes import RECIPES, SIZES

T = TypeVar("T")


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


class FreeToChange:
    """Marks a setting with no bearing on the weights, which may differ when a run resumes."""


Whole = Annotated[int, BeforeValidator(_parse_exponent)]
Size = Annotated[Whole, Field(ge=1, le=1 << 20)]
Share = Annotated[float, Field(ge=0, le=1)]
AnyCase = Annotated[T, BeforeValidator(_fold_case)]
OneOrMore = Annotated[tuple[T, ...], BeforeValidator(_as_list)]
Free = Annotated[T, FreeToChange]
RecipeName = Literal[*RECIPES]  # type: ignore[valid-type]
SizeName = Literal[*SIZES]  # type: ignore[valid-type]


class SettingsGroup(BaseModel):
    """Some of the trainer's settings. A field's description is its line in `gir train --help`."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, defer_build=True)


class Job(SettingsGroup):
    """What to train, on what, and for how long. The presets are chosen by these settings."""

    data: OneOrMore[str] = Field((), description="corpora, each a folder or a Hub id, as CORPUS or CORPUS:WEIGHT")
    recipe: AnyCase[RecipeName] = Field("gir-plus", description="the method")
    init: str | None = Field(None, description="a checkpoint to fine-tune; its architecture replaces the size's")
    codebooks: Whole | None = Field(None, ge=2, description="a new model's codebooks, if fewer than the corpus stores")
    codec: Free[str | None] = Field(None, description="the codec, if the corpus does not say where it is")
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


class GeneralSettings(Job):
    """The settings that belong to no phase. Those without a default take it from the size."""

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

    activation_checkpointing: Free[bool] = Field(False, description="trade a third more time for memory")
    save_steps: Free[Whole] = Field(500, ge=1, description="steps between validations and checkpoints")
    keep_last: Free[Whole] = Field(3, ge=1, description="recent checkpoints to keep, beside the best")
    validation_batches: Free[Whole] = Field(8, ge=1, description="batches in one validation")
    judge_speech: Free[bool] = Field(False, description="the corpora hold speech, so its judges may score them too")
    log_steps: Free[Whole] = Field(50, ge=1, description="steps between tracker entries")
    push_to: Free[str | None] = Field(None, description="a Hub id that gets each checkpoint's model")
    private: Free[bool] = Field(False, description="create that repository as a private one")
