"""The paper's whole study: train every recipe on one budget, then score them all by the paper's rule."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

from gir_hf.core.files import read_json
from gir_hf.core.locations import HubOptions
from gir_hf.evaluation.run import Protocol, evaluate
from gir_hf.training.settings import split_weight
from gir_hf.training.trainer import train

log = logging.getLogger(__name__)
SPENT = ("step", "seconds", "core_seconds", "optimizer", "dtype", "hardware", "processes")


def train_all(recipes: list[str], values: dict[str, Any], output: Path, hub: HubOptions) -> bool:
    """Finished runs are left alone, and an unfinished one resumes. False means that a signal stopped it."""
    for recipe in recipes:
        log.info("Recipe %d of %d: %s.", recipes.index(recipe) + 1, len(recipes), recipe)
        if not train(values | {"recipe": recipe, "calibration_clips": 0}, output / "runs" / recipe, hub=hub):
            return False
    return True


def report_on(
    recipes: list[str], corpora: list[str], protocol: Protocol, output: Path, loading: dict[str, Any], hub: HubOptions
) -> dict[str, Any]:
    """With no test sets in `protocol`, the validation splits of the training corpora serve, as in the paper."""
    names = tuple(split_weight(entry)[0] for entry in corpora)
    protocol = replace(protocol, decoding="nearest", data=protocol.data or (() if protocol.speech else names))
    runs = [output / "runs" / recipe for recipe in recipes]
    spent = {run.name: {key: read_json(run / "run.json")[key] for key in SPENT} for run in runs}
    models = [str(run) for run in runs]
    if "gir" in recipes and read_json(output / "runs" / "gir" / "config.json")["num_codebooks"] > 3:
        models.insert(recipes.index("gir") + 1, f"{output / 'runs' / 'gir'}@3")  # the paper's best K
    return evaluate(models, protocol, output / "report", loading=loading, hub=hub, training=spent)
