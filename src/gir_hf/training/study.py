"""The paper's whole study: train every recipe on the same batches, then score them by the paper's rule."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from gir_hf.core.errors import option
from gir_hf.core.files import locked
from gir_hf.core.locations import HubOptions
from gir_hf.core.processes import start_processes
from gir_hf.core.runs import RunRecord
from gir_hf.core.schemas import read_stored
from gir_hf.evaluation.contest import Protocol
from gir_hf.evaluation.report import Report
from gir_hf.evaluation.run import evaluate
from gir_hf.models.auto import load_model
from gir_hf.training.settings import Job, Values, split_weight
from gir_hf.training.trainer import train

log = logging.getLogger(__name__)
SPENT = {"step", "seconds", "core_seconds", "optimizer", "dtype", "hardware", "processes"}
PAPERS_BEST_COUNT = 3  # the number of codebooks at which the paper's metrics peak


def _score(runs: Mapping[str, Path], job: Job, protocol: Protocol, output: Path, hub: HubOptions) -> Report:
    if not protocol.data and not protocol.speech:  # the validation splits serve, as in the paper
        protocol = replace(protocol, data=[split_weight(entry)[0] for entry in job.data])
    systems = []
    spent = {}
    for recipe, run in runs.items():
        spent[recipe] = read_stored(run / "run.json", RunRecord).model_dump(include=SPENT)
        systems.append(str(run))
        if recipe == "gir" and load_model(run).codebooks.count > PAPERS_BEST_COUNT:
            systems.append(f"{run}@{PAPERS_BEST_COUNT}")
    loading = {"codec": job.codec, "device": job.device, **hub, "revision": None}
    return evaluate(systems, replace(protocol, decoding="nearest"), output, loading=loading, hub=hub, training=spent)


def run_study(
    recipes: Sequence[str], values: Values, protocol: Protocol, output: Path, hub: HubOptions
) -> tuple[bool, Report | None]:
    """Train each recipe into `output/runs`, then score them. Gives whether it ended, and the main process's report."""
    job = Job.model_validate(values)
    if job.max_hours or job.max_core_minutes:
        log.warning(
            "A limit on time gives the cheaper recipes more steps. To compare the methods, use %s alone.",
            option("max_steps"),
        )
    is_main = start_processes(job.device).is_main_process
    with locked(output, main_process=is_main):
        runs = {recipe: output / "runs" / recipe for recipe in recipes}
        for number, (recipe, run) in enumerate(runs.items(), 1):
            log.info("Recipe %d of %d: %s.", number, len(runs), recipe)
            if not train({**values, "recipe": recipe, "calibration_clips": 0}, run, hub=hub):
                return False, None
        return True, _score(runs, job, protocol, output / "report", hub) if is_main else None
