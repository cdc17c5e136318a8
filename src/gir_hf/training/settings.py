"""The trainer's settings: from the size, the recipe, a YAML file and flags, in rising priority."""

import difflib
import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

import yaml
from pydantic import Field, TypeAdapter, ValidationError

from gir_hf.core.errors import GIRError, option
from gir_hf.core.files import check_input, decode_text
from gir_hf.models.recipes import RECIPES, SIZES
from gir_hf.training.fields import AnyCase, Free, FreeToChange, OneOrMore, SettingsGroup, Size, Whole
from gir_hf.training.phases import PHASES

Values = Mapping[str, object]  # some settings by name, perhaps still as text
LIMITS = ("max_steps", "max_hours", "max_core_minutes")
MAX_FILE_BYTES = 1 << 20

RecipeName = Literal[*RECIPES]  # type: ignore[valid-type]
SizeName = Literal[*SIZES]  # type: ignore[valid-type]


class GeneralSettings(SettingsGroup):
    """The settings that belong to no phase. Those without a default take it from the size."""

    data: OneOrMore[str] = Field((), description="corpora, each a folder or a Hub id, as CORPUS or CORPUS:WEIGHT")
    recipe: AnyCase[RecipeName] = Field("gir-plus", description="the method")
    size: AnyCase[SizeName] = Field("small", description="the model's size, which also sets the schedule")
    init: str | None = Field(None, description="a checkpoint to fine-tune; its architecture replaces the size's")
    codebooks: Whole | None = Field(None, ge=2, description="a new model's codebooks, if fewer than the corpus stores")
    codec: Free[str | None] = Field(None, description="the codec, if the corpus does not say where it is")
    column: str | None = Field(None, description="the (codebooks, frames) column of someone else's token data set")
    streaming: bool = Field(False, description="stream Hub corpora instead of downloading them")

    max_steps: Whole | None = Field(None, ge=1, description="stop after this many optimiser steps")
    max_hours: float | None = Field(None, gt=0, description="finish within this time")
    max_core_minutes: float | None = Field(None, gt=0, description="finish within this processor time")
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
    seed: Whole = Field(42, ge=0, le=(1 << 64) - 1, description="seed of the weights and the batches")
    dtype: AnyCase[Literal["auto", "fp32", "bf16"]] = Field(
        "auto", description="auto is bf16 where the hardware has it, else fp32"
    )

    device: Free[str] = Field("auto", description="cpu, cuda, mps or auto")
    activation_checkpointing: Free[bool] = Field(False, description="trade a third more time for memory")
    save_steps: Free[Whole] = Field(500, ge=1, description="steps between validations and checkpoints")
    keep_last: Free[Whole] = Field(3, ge=1, description="recent checkpoints to keep, beside the best")
    validation_batches: Free[Whole] = Field(8, ge=1, description="batches in one validation")
    calibration_clips: Free[Whole] = Field(
        24, ge=0, description="validation clips that choose the waveform defaults; 0 loads no codec"
    )
    judge_speech: Free[bool] = Field(False, description="the corpora hold speech, so its judges may score them too")
    log_steps: Free[Whole] = Field(50, ge=1, description="steps between tracker entries")
    report_to: Free[OneOrMore[AnyCase[Literal["tensorboard", "wandb"]]]] = Field((), description="trackers")
    push_to: Free[str | None] = Field(None, description="a Hub id that gets each checkpoint's model")
    private: Free[bool] = Field(False, description="create that repository as a private one")


class Settings(*reversed(PHASES.values()), GeneralSettings):  # type: ignore[misc]
    """All the settings of a run: the general ones, and each phase's."""

    @property
    def shares(self) -> dict[str, float]:
        """The phases that this run has, in order, each with its share of the run."""
        first, *later = PHASES
        shares = {name: getattr(self, f"{name}_share") for name in later}
        shares = {first: round(1 - sum(shares.values()), 12)} | shares
        return {name: share for name, share in shares.items() if share}

    def that_shape_weights(self) -> dict[str, object]:
        """The settings that a resumed run must share with its beginning."""
        names = {name for name, field in Settings.model_fields.items() if FreeToChange not in field.metadata}
        for phase, group in PHASES.items():
            if phase not in self.shares:
                names -= set(group.model_fields) - {f"{phase}_share"}
        return dict(self.model_dump(include=names))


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


def _read_mapping(path: Path) -> yaml.MappingNode:
    if check_input(path).stat().st_size > MAX_FILE_BYTES:
        raise GIRError(f"{path} is larger than 1 MB, the limit for settings. Is it the right file?")
    text = decode_text(path.read_bytes()).expandtabs(2).replace("\xa0", " ")
    try:
        documents = [document for document in yaml.compose_all(text, Loader=yaml.BaseLoader) if document.value]
    except (yaml.YAMLError, RecursionError) as error:
        raise GIRError(f"{path} is not valid YAML: {' '.join(str(error).split())[:300]}") from None
    if len(documents) != 1 or not isinstance(documents[0], yaml.MappingNode):
        raise GIRError(f"{path} must hold one set of `key: value` lines, such as `learning_rate: 5e-5`.")
    return documents[0]


def _read_entry(key: yaml.Node, node: yaml.Node) -> tuple[str, object]:
    items = node.value if isinstance(node, yaml.SequenceNode) else [node]
    if not all(isinstance(item, yaml.ScalarNode) for item in [key, *items]):
        raise GIRError("a setting is a single value or a list of them, with nothing nested.")
    name = key.value.strip().lower().replace("-", "_")
    if name not in Settings.model_fields:
        nearest = difflib.get_close_matches(name, Settings.model_fields, n=1, cutoff=0)[0]
        raise GIRError(f"unknown setting '{key.value}'. The nearest known one is '{nearest}'.")
    if node.value == "":
        raise GIRError(f"'{name}' has no value. Give one, or remove the line.")
    if node.value in ("~", "null", "Null", "NULL"):
        return name, None
    value = [item.value for item in items] if isinstance(node, yaml.SequenceNode) else node.value
    return name, check_setting(name, value, label=name)


def read_settings(path: Path) -> dict[str, object]:
    """Read a flat YAML or JSON mapping. Each scalar is typed by its key, so 5e-5 is a number."""
    values = {}
    for key, node in _read_mapping(path).value:
        where = f"{path}, line {key.start_mark.line + 1}"
        try:
            name, value = _read_entry(key, node)
        except GIRError as error:
            raise GIRError(f"{where}: {error}") from None
        if name in values:
            raise GIRError(f"{where}: '{name}' is set twice. Remove one.")
        values[name] = value
    return {name: value for name, value in values.items() if value is not None}


def overlay(lower: Values, upper: Values) -> dict[str, object]:
    """Put `upper` over `lower`. A limit there replaces every limit here, of whatever kind."""
    replaced = LIMITS if any(name in upper for name in LIMITS) else ()
    return {name: value for name, value in lower.items() if name not in replaced} | dict(upper)


def resolve(values: Values, defaults: Values | None = None) -> Settings:
    """Check the chosen `values`, and fill in the rest: from `defaults`, the recipe and the size."""
    chosen = {
        name: check_setting(name, value, label=option(name)) for name, value in values.items() if value is not None
    }
    known = overlay(defaults or {}, chosen)
    size = SIZES[str(known.get("size", Settings.model_fields["size"].default))]
    recipe = RECIPES[str(known.get("recipe", Settings.model_fields["recipe"].default))]
    schedule = size.settings | recipe.settings
    if isinstance(max_steps := chosen.get("max_steps"), int):  # a short run should not be all warm-up
        schedule["warmup_steps"] = min(size.warmup_steps, max_steps // 10)
    settings = Settings.model_validate(overlay(schedule, known))
    if not settings.data:
        raise GIRError("There is nothing to train on. Give --data CORPUS, made by `gir tokenize AUDIO -o CORPUS`.")
    if min(settings.shares.values()) < 0:
        names = " and ".join(option(f"{name}_share") for name, share in settings.shares.items() if share > 0)
        raise GIRError(f"{names} add up to more than 1, the whole run. Lower one.")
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
