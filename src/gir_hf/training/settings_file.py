"""Read the trainer's settings, and perhaps its stages, from YAML or JSON.

YAML's own types would make `5e-5` text and `no` false, so a scalar is typed by its key, and the file is read as nodes.
"""

import difflib
import io
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import yaml

from gir_hf.core.errors import GIRError, option
from gir_hf.core.files import check_input, check_legible, decode_text
from gir_hf.training.settings import PHASES, SHARES, Settings, Values, check_setting, check_values, overlay, whole_share

OF_ALL_STAGES = ("recipe", "size", "init", "codebooks", "device", *SHARES)
MAX_FILE_BYTES = 1 << 20
NULLS = ("~", "null", "Null", "NULL")


def _read_document(path: Path) -> yaml.Node:
    if check_input(path).stat().st_size > MAX_FILE_BYTES:
        raise GIRError(f"{path} is larger than 1 MB, the limit for settings. Is it the right file?")
    text = decode_text(path.read_bytes()).expandtabs(2).replace("\xa0", " ")
    check_legible(re.sub("#.*", "", text), path)
    stream = io.StringIO(text)
    stream.name = str(path)  # each node remembers it
    try:
        documents = [document for document in yaml.compose_all(stream, Loader=yaml.BaseLoader) if document.value]
    except (yaml.YAMLError, RecursionError) as error:
        raise GIRError(f"{path} is not valid YAML: {' '.join(str(error).split())[:300]}") from None
    if len(documents) != 1:
        raise GIRError(f"{path} must hold one set of `key: value` lines, such as `learning_rate: 5e-5`.")
    return documents[0]


def _where(node: yaml.Node) -> str:
    return f"{node.start_mark.name}, line {node.start_mark.line + 1}"


def _entries(mapping: yaml.Node) -> dict[str, yaml.Node]:
    if not isinstance(mapping, yaml.MappingNode) or not all(isinstance(key.value, str) for key, _ in mapping.value):
        raise GIRError(f"{_where(mapping)}: expected `key: value` lines, such as `learning_rate: 5e-5`.")
    entries = {}
    for key, node in mapping.value:
        name = key.value.strip().lower().replace("-", "_")
        if name in entries:
            raise GIRError(f"{_where(key)}: {name!r:.60} is set twice. Remove one.")
        entries[name] = node
    return entries


def _values(entries: dict[str, yaml.Node]) -> dict[str, Any]:
    values = {}
    for name, node in entries.items():
        if name not in Settings.model_fields:
            nearest = difflib.get_close_matches(name, [*Settings.model_fields, "stages"], n=1, cutoff=0)[0]
            raise GIRError(f"{_where(node)}: unknown setting {name!r:.60}. The nearest known one is '{nearest}'.")
        items = node.value if isinstance(node, yaml.SequenceNode) else [node]
        if not all(isinstance(item, yaml.ScalarNode) for item in items):
            raise GIRError(f"{_where(node)}: a setting is a single value or a list of them, with nothing nested.")
        if node.value == "":
            raise GIRError(f"{_where(node)}: '{name}' has no value. Give one, or remove the line.")
        if node.value not in NULLS:
            value = [item.value for item in items] if isinstance(node, yaml.SequenceNode) else node.value
            values[name] = check_setting(name, value, label=f"{_where(node)}: {name}")
    return values


def _stage(mapping: yaml.Node) -> dict[str, Any]:
    """A stage's own settings, in which its phase has the whole share."""
    entries = _entries(mapping)
    node = entries.pop("phase", None)
    phase = node.value.strip().lower() if isinstance(node, yaml.ScalarNode) else None
    if phase not in PHASES:
        raise GIRError(f"{_where(mapping)}: a stage needs `phase:` with one of {', '.join(PHASES)}.")
    if misplaced := [name for name in OF_ALL_STAGES if name in entries]:
        raise GIRError(f"{_where(entries[misplaced[0]])}: a stage cannot set '{misplaced[0]}'. Take it out.")
    return _values(entries) | whole_share(phase)


def read_settings(path: Path) -> dict[str, Any]:
    """Read a file of settings, perhaps with a list of `stages`."""
    entries = _entries(_read_document(path))
    stages = entries.pop("stages", None)
    values = _values(entries)
    if stages is None:
        return values
    if not isinstance(stages, yaml.SequenceNode) or not stages.value:
        raise GIRError(f"{_where(stages)}: `stages` is a list, whose items begin as `- phase: tokens`.")
    return values | {"stages": [_stage(stage) for stage in stages.value]}


def check_no_shares(values: Values) -> None:
    """Refuse shares for a run in stages."""
    if shares := [option(name) for name in SHARES if name in values]:
        raise GIRError(f"Each stage is one phase, with a limit of its own. Leave out {' and '.join(shares)}.")


def stage_values(shared: Values, stages: Sequence[Values], flags: Values) -> list[dict[str, Any]]:
    """The chosen settings of each stage of a file. A stage's own win over the `shared` ones, and flags over both."""
    check_no_shares({**shared, **flags})
    unheard = [{"calibration_clips": 0, **stage} for stage in stages[:-1]]  # only the last stage's sound matters
    return [check_values(overlay(overlay(shared, stage), flags)) for stage in [*unheard, stages[-1]]]
