"""The trainer's settings: from the size, the recipe, a YAML file and the command line, in rising priority."""

import difflib
import math
import re
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import yaml

from gir_hf.core.errors import GIRError
from gir_hf.core.files import check_input, decode_text
from gir_hf.models.recipes import RECIPES, SIZES

LIMITS = ("max_steps", "max_hours", "max_core_minutes")
MAX_FILE_BYTES = 1 << 20


def _option(kind: type, default: Any, text: str, *, free: bool = False, **rules: Any) -> Any:
    """A `free` setting has no bearing on the weights, so it may differ when a run resumes."""
    return field(default=default, metadata={"kind": kind, "help": text, "free": free, **rules})


@dataclass(frozen=True)
class Settings:
    data: tuple[str, ...] = _option(tuple, (), "corpora, each a folder or a Hub id, as CORPUS or CORPUS:WEIGHT")
    recipe: str = _option(str, "gir-plus", "the method", choices=tuple(RECIPES))
    size: str = _option(str, "small", "the model's size, which also sets the schedule", choices=tuple(SIZES))
    init: str | None = _option(str, None, "a checkpoint to fine-tune; its architecture replaces the size's")
    codec: str | None = _option(str, None, "the codec, if the corpus does not say where it is", free=True)
    column: str | None = _option(str, None, "the (codebooks, frames) column of someone else's token data set")
    streaming: bool = _option(bool, False, "stream Hub corpora instead of downloading them")

    max_steps: int | None = _option(int, None, "stop after this many optimiser steps", least=1)
    max_hours: float | None = _option(float, None, "stop after this much training time", above=0)
    max_core_minutes: float | None = _option(float, None, "stop after this much processor time", above=0)
    batch_size: int = _option(int, None, "crops in one batch, over all processes", least=1)
    accumulate: int = _option(int, 1, "batches in one optimiser step", least=1)
    crop_frames: int = _option(int, None, "frames in a crop, and so the model's window", least=4)
    optimizer: str = _option(
        str, "adamw", "muon trains the inner matrices, and adamw the rest", choices=("adamw", "muon")
    )
    learning_rate: float = _option(float, None, "the peak rate", above=0)
    final_learning_rate: float = _option(float, 1e-6, "the rate at the end of the cosine", least=0)
    warmup_steps: int = _option(int, None, "steps of linear warm-up", least=0)
    weight_decay: float = _option(float, 0.05, "decay of the weight matrices", least=0)
    clip_norm: float = _option(float, 1.0, "the largest gradient norm; 0 turns clipping off", least=0)
    dropout: float = _option(float, None, "the encoder's dropout", least=0, most=0.9)
    decoder_share: float = _option(
        float, 0.0, "share of the run, at its end, spent fine-tuning through the frozen decoder", least=0, most=1
    )
    decoder_depth: int = _option(int, 1, "codebooks predicted in each step of that fine-tuning", least=1)
    decoder_frames: int | None = _option(int, None, "decode only this many frames of each crop, to save time", least=1)
    seed: int = _option(int, 42, "seed of the weights and the batches", least=0)
    dtype: str = _option(str, "auto", "bf16 where the hardware has it, else fp32", choices=("auto", "fp32", "bf16"))

    device: str = _option(str, "auto", "cpu, cuda or auto", free=True)
    activation_checkpointing: bool = _option(bool, False, "trade a third more time for memory", free=True)
    save_steps: int = _option(int, 500, "steps between validations and checkpoints", free=True, least=1)
    keep_last: int = _option(int, 3, "recent checkpoints to keep, beside the best", free=True, least=1)
    validation_batches: int = _option(int, 8, "batches in one validation", free=True, least=1)
    calibration_clips: int = _option(
        int, 24, "validation clips that choose the waveform defaults; 0 loads no codec", free=True, least=0
    )
    log_steps: int = _option(int, 50, "steps between tracker entries", free=True, least=1)
    report_to: tuple[str, ...] = _option(tuple, (), "trackers", free=True, choices=("tensorboard", "wandb"))
    push_to: str | None = _option(str, None, "a Hub id that gets each checkpoint's model", free=True)
    private: bool = _option(bool, False, "create that repository as a private one", free=True)


OPTIONS = {option.name: option.metadata for option in fields(Settings)}
TRUTH = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


def _number(name: str, value: Any) -> int | float:
    rules = OPTIONS[name]
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    whole = rules["kind"] is int
    if not math.isfinite(number) or (whole and not number.is_integer()):
        raise GIRError(
            f"{name} must be a {'whole ' * whole}number such as {'200' if whole else '5e-5'}, not {value!r}."
        )
    if number < rules.get("least", -math.inf) or number <= rules.get("above", -math.inf):
        bound = f"at least {rules['least']}" if "least" in rules else f"above {rules['above']}"
        raise GIRError(f"{name} must be {bound}, not {value}.")
    if number > rules.get("most", math.inf):
        raise GIRError(f"{name} must be at most {rules['most']}, not {value}.")
    return int(number) if whole else number


def _convert(name: str, value: Any) -> Any:
    kind, choices = OPTIONS[name]["kind"], OPTIONS[name].get("choices")
    if kind in (int, float):
        return _number(name, value)
    if kind is bool:
        if str(value).lower() not in TRUTH:
            raise GIRError(f"{name} must be true or false, not {value!r:.60}.")
        return TRUTH[str(value).lower()]
    values = tuple(value) if kind is tuple and isinstance(value, list | tuple) else (value,)
    values = tuple(item.strip().lower() if choices and isinstance(item, str) else item for item in values)
    for item in values:
        if not isinstance(item, str) or (choices and item not in choices):
            raise GIRError(f"{name} must be {'one of ' + ', '.join(choices) if choices else 'text'}, not {item!r:.60}.")
    return values if kind is tuple else values[0]


def read_settings(path: Path) -> dict[str, Any]:
    """A flat YAML (or JSON) mapping. Every scalar is read as text and typed by its key, so 5e-5 is a number."""
    if check_input(path).stat().st_size > MAX_FILE_BYTES:
        raise GIRError(f"{path} is larger than 1 MB, the limit for settings. Is it the right file?")
    try:
        documents = list(
            yaml.compose_all(decode_text(path.read_bytes()).expandtabs(2).replace("\xa0", " "), Loader=yaml.BaseLoader)
        )
    except (yaml.YAMLError, RecursionError) as error:
        raise GIRError(f"{path} is not valid YAML: {' '.join(str(error).split())[:300]}") from None
    documents = [document for document in documents if document.value]
    if len(documents) != 1 or not isinstance(documents[0], yaml.MappingNode):
        raise GIRError(f"{path} must hold one set of `key: value` lines, such as `learning_rate: 5e-5`.")
    values = {}
    for key, node in documents[0].value:
        where, items = f"{path}, line {key.start_mark.line + 1}", node.value if node.id == "sequence" else [node]
        if any(item.id != "scalar" for item in [key, *items]):
            raise GIRError(f"{where}: a setting is a single value or a list of them, with nothing nested.")
        name = key.value.strip().lower().replace("-", "_")
        if name not in OPTIONS:
            nearest = difflib.get_close_matches(name, OPTIONS, n=1, cutoff=0)[0]
            raise GIRError(f"{where}: unknown setting '{key.value}'. The nearest known one is '{nearest}'.")
        if name in values:
            raise GIRError(f"{where}: '{name}' is set twice. Remove one.")
        value = [item.value for item in items] if node.id == "sequence" else node.value
        if value == "":
            raise GIRError(f"{where}: '{name}' has no value. Give one, or remove the line.")
        try:
            values[name] = None if value in ("~", "null", "Null", "NULL") else _convert(name, value)
        except GIRError as error:
            raise GIRError(f"{where}: {error}") from None
    return {name: value for name, value in values.items() if value is not None}


def resolve(values: dict[str, Any]) -> Settings:
    chosen = {name: _convert(name, value) for name, value in values.items() if value is not None}
    defaults = (
        SIZES[chosen.get("size", Settings.size)].settings | RECIPES[chosen.get("recipe", Settings.recipe)].settings
    )
    if any(name in chosen for name in LIMITS):
        del defaults["max_steps"]
    if "max_steps" in chosen:  # a short run should not be all warm-up
        defaults["warmup_steps"] = min(defaults["warmup_steps"], chosen["max_steps"] // 10)
    settings = Settings(**defaults | chosen)
    if not settings.data:
        raise GIRError("There is nothing to train on. Give --data CORPUS, made by `gir tokenize AUDIO -o CORPUS`.")
    return settings


def split_weight(entry: str) -> tuple[str, float]:
    """CORPUS[:WEIGHT]."""
    match = re.fullmatch(r"(.+):\s*([-+]?[\d.]+(?:e[-+]?\d+)?)", entry)
    if match is None or Path(entry).exists():
        return entry, 1.0
    if match[2].count(".") > 1 or match[2] == "." or not 0 < float(match[2]) < math.inf:
        raise GIRError(f"The weight in '{entry}' must be a positive number, as in {match[1]}:2.")
    return match[1], float(match[2])
