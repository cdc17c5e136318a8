"""The trainer's settings: from the size, the recipe, the presets, a YAML file and flags, in rising priority."""

import difflib
import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

import yaml
from pydantic import TypeAdapter, ValidationError

from gir_hf.core.errors import GIRError, option
from gir_hf.core.files import check_input, decode_text
from gir_hf.models.recipes import RECIPES, SIZES
from gir_hf.training.fields import FreeToChange, GeneralSettings
from gir_hf.training.phases import PHASES

Values = Mapping[str, object]  # some settings by name, perhaps still as text
LIMITS = ("max_steps", "max_hours", "max_core_minutes")
SHARES = tuple(f"{phase}_share" for phase in list(PHASES)[1:])  # the first phase gets what these leave
OF_ALL_STAGES = ("recipe", "size", "init", "codebooks", "device", *SHARES)
MAX_FILE_BYTES = 1 << 20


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


def check_values(values: Values) -> dict[str, Any]:
    """Convert what the user chose to the settings' types, and refuse what no run could do."""
    chosen: dict[str, Any] = {
        name: check_setting(name, value, label=option(name)) for name, value in values.items() if value is not None
    }
    if not chosen.get("data"):
        raise GIRError("There is nothing to train on. Give --data CORPUS, made by `gir tokenize AUDIO -o CORPUS`.")
    shares = {name: chosen[name] for name in SHARES if chosen.get(name)}
    if round(sum(shares.values()), 12) > 1:
        raise GIRError(f"{' and '.join(map(option, shares))} add up to more than 1, the whole run. Lower one.")
    return chosen


def overlay(lower: Values, upper: Values) -> dict[str, Any]:
    """Put `upper` over `lower`. A limit there replaces every limit here, of whatever kind."""
    replaced = LIMITS if any(name in upper for name in LIMITS) else ()
    return {name: value for name, value in lower.items() if name not in replaced} | dict(upper)


def resolve(values: Values, defaults: Values | None = None) -> Settings:
    """Check the chosen `values`, and fill in the rest: from `defaults`, the recipe and the size."""
    chosen = check_values(values)
    known = overlay(defaults or {}, chosen)
    size = SIZES[known.get("size", Settings.model_fields["size"].default)]
    recipe = RECIPES[known.get("recipe", Settings.model_fields["recipe"].default)]
    schedule = size.settings | recipe.settings
    if "max_steps" in chosen:  # a short run should not be all warm-up
        schedule["warmup_steps"] = min(size.warmup_steps, chosen["max_steps"] // 10)
    return Settings.model_validate(overlay(schedule, known))


def stage_values(shared: Values, stages: Sequence[Values], flags: Values) -> list[dict[str, Any]]:
    """The chosen settings of each stage of a file. A stage's own win over the `shared` ones, and flags over both."""
    if shares := [option(name) for name in SHARES if name in shared or name in flags]:
        raise GIRError(f"Each stage is one phase, with a limit of its own. Leave out {' and '.join(shares)}.")
    chosen = []
    for stage in stages:
        own = {name: value for name, value in stage.items() if name != "phase"}
        own |= {name: float(name == f"{stage['phase']}_share") for name in SHARES}
        if stage is not stages[-1]:  # only the last stage's sound matters
            own.setdefault("calibration_clips", 0)
        chosen.append(check_values(overlay(overlay(shared, own), flags)))
    return chosen


def _read_document(path: Path) -> yaml.Node:
    if check_input(path).stat().st_size > MAX_FILE_BYTES:
        raise GIRError(f"{path} is larger than 1 MB, the limit for settings. Is it the right file?")
    text = decode_text(path.read_bytes()).expandtabs(2).replace("\xa0", " ")
    try:
        documents = [document for document in yaml.compose_all(text, Loader=yaml.BaseLoader) if document.value]
    except (yaml.YAMLError, RecursionError) as error:
        raise GIRError(f"{path} is not valid YAML: {' '.join(str(error).split())[:300]}") from None
    if len(documents) != 1:
        raise GIRError(f"{path} must hold one set of `key: value` lines, such as `learning_rate: 5e-5`.")
    document: yaml.Node = documents[0]
    return document


def _read_setting(name: str, node: yaml.Node) -> object:
    if name not in Settings.model_fields:
        nearest = difflib.get_close_matches(name, [*Settings.model_fields, "stages"], n=1, cutoff=0)[0]
        raise GIRError(f"unknown setting {name!r:.60}. The nearest known one is '{nearest}'.")
    items = node.value if isinstance(node, yaml.SequenceNode) else [node]
    if not all(isinstance(item, yaml.ScalarNode) for item in items):
        raise GIRError("a setting is a single value or a list of them, with nothing nested.")
    if node.value == "":
        raise GIRError(f"'{name}' has no value. Give one, or remove the line.")
    if node.value in ("~", "null", "Null", "NULL"):
        return None
    value = [item.value for item in items] if isinstance(node, yaml.SequenceNode) else node.value
    return check_setting(name, value, label=name)


def _where(path: Path, node: yaml.Node) -> str:
    return f"{path}, line {node.start_mark.line + 1}"


def _entries(path: Path, mapping: yaml.Node) -> dict[str, yaml.Node]:
    if not isinstance(mapping, yaml.MappingNode) or not all(isinstance(key.value, str) for key, _ in mapping.value):
        raise GIRError(f"{_where(path, mapping)}: expected `key: value` lines, such as `learning_rate: 5e-5`.")
    entries = {}
    for key, node in mapping.value:
        name = key.value.strip().lower().replace("-", "_")
        if name in entries:
            raise GIRError(f"{_where(path, key)}: {name!r:.60} is set twice. Remove one.")
        entries[name] = node
    return entries


def _read_settings(path: Path, entries: dict[str, yaml.Node]) -> dict[str, Any]:
    values = {}
    for name, node in entries.items():
        try:
            values[name] = _read_setting(name, node)
        except GIRError as error:
            raise GIRError(f"{_where(path, node)}: {error}") from None
    return {name: value for name, value in values.items() if value is not None}


def _read_stage(path: Path, mapping: yaml.Node) -> dict[str, Any]:
    entries = _entries(path, mapping)
    node = entries.pop("phase", None)
    phase = node.value.strip().lower() if isinstance(node, yaml.ScalarNode) else None
    if phase not in PHASES:
        raise GIRError(f"{_where(path, mapping)}: a stage needs `phase:` with one of {', '.join(PHASES)}.")
    if misplaced := [name for name in OF_ALL_STAGES if name in entries]:
        raise GIRError(f"{_where(path, entries[misplaced[0]])}: a stage cannot set '{misplaced[0]}'. Take it out.")
    return {"phase": phase} | _read_settings(path, entries)


def read_settings(path: Path) -> dict[str, Any]:
    """Read a YAML or JSON file of settings, perhaps with a list of `stages`. A scalar is typed by its key."""
    entries = _entries(path, _read_document(path))
    stages = entries.pop("stages", None)
    values = _read_settings(path, entries)
    if stages is None:
        return values
    if not isinstance(stages, yaml.SequenceNode) or not stages.value:
        raise GIRError(f"{_where(path, stages)}: `stages` is a list, whose items begin as `- phase: tokens`.")
    return values | {"stages": [_read_stage(path, stage) for stage in stages.value]}


def split_weight(entry: str) -> tuple[str, float]:
    """Split CORPUS[:WEIGHT] into its name and its weight."""
    match = re.fullmatch(r"(.+):\s*([-+]?[\d.]+(?:e[-+]?\d+)?)", entry)
    if match is None or Path(entry).exists():
        return entry, 1.0
    name, weight = match.groups()
    if weight.count(".") > 1 or not any(map(str.isdigit, weight.split("e")[0])) or not 0 < float(weight) < math.inf:
        raise GIRError(f"The weight in '{entry}' must be a positive number, as in {name}:2.")
    return name, float(weight)
