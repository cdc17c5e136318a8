"""The cards of a model and of the Space, from what a run and a report recorded."""

import re
from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING

from huggingface_hub import EvalResult, ModelCardData, SpaceCardData

from gir_hf.core.cards import Credits, is_hub_id, render
from gir_hf.core.errors import GIRError
from gir_hf.core.files import JSONObject
from gir_hf.core.runs import RunRecord
from gir_hf.core.schemas import read_stored
from gir_hf.evaluation import tables
from gir_hf.evaluation.report import BASELINE, PLAIN, REPORT_FILE, Report, read_report
from gir_hf.evaluation.verdict import verdicts
from gir_hf.metrics.registry import METRICS

if TYPE_CHECKING:
    from transformers import PreTrainedConfig

PRIVATE_SETTINGS = {"data", "codec", "init", "push_to", "private", "device", "report_to"}  # paths and accounts


def read_run(folder: Path | None) -> RunRecord[JSONObject] | None:
    """The record of the run in `folder`, if it is one."""
    if folder is None or not (folder / "run.json").is_file():
        return None
    return read_stored(folder / "run.json", RunRecord[JSONObject])


def report_on_weights(digest: str, folder: Path | None, asked: Path | None) -> Report | None:
    """The part of a report that scored these very weights.

    The report is the one that was `asked` for, which must have scored them, or else the one in `folder`, if any.
    """
    path = asked or folder
    if path is None or (asked is None and not (path / REPORT_FILE).is_file()):
        return None
    report = read_report(path)
    systems = [system.name for system in report.systems if system.weights == digest]
    if not systems and asked is not None:
        raise GIRError(f"{asked} did not score these weights, so its figures cannot go in their card. Evaluate again.")
    systems = [name for name in systems if name != BASELINE] or systems
    return report.only(systems) if systems else None


def _model_index(report: Report) -> Iterator[EvalResult]:
    """The plain decode and the first system, from the first number of given codebooks."""
    sides = {PLAIN: "plain", report.systems[0].name: "restored"}
    for result in report.results:
        if result.system not in sides or result.given != report.protocol.keep[0]:
            continue
        side = sides[result.system]
        figures = [(m.name, m.label, result.scores[m.name].mean) for m in METRICS.values() if m.name in result.scores]
        for name, label, value in [*figures, ("fad", f"FAD, {report.embedder}", result.fad)]:
            if value is not None:
                yield EvalResult(
                    task_type="audio-to-audio",
                    dataset_type=re.sub(r"[^\w.-]+", "-", result.set, flags=re.ASCII),  # the Hub takes no other
                    dataset_name=result.set,
                    metric_type=f"{name}_{side}",
                    metric_value=round(value, 3),
                    metric_name=f"{label} ({side}, {result.given} given)",
                )


def _remarks(report: Report) -> list[str]:
    missing = [
        f"{METRICS[name].label} could not be loaded, and was left out."
        for name in report.missing_metrics
        if name in METRICS
    ]
    meanings = [f"{METRICS[name].label} is {METRICS[name].meaning}." for name in report.judges if name in METRICS]
    fad = ["FAD grows as the vectors get fewer, so compare it only within one table."] if report.embedder else []
    return [*tables.notes(report), *meanings, *missing, *tables.silence_notes(report), *fad]


def _base_model(config: "PreTrainedConfig", run: RunRecord[JSONObject] | None) -> JSONObject:
    """The model on the Hub that this one was fine-tuned from, or else the codec there that it serves."""
    if run and run.base_model:
        return {"base_model": run.base_model, "base_model_relation": "finetune"}
    if config.codec and is_hub_id(config.codec):
        return {"base_model": config.codec, "base_model_relation": "adapter"}
    return {}


def model_card(
    name: str, config: "PreTrainedConfig", *, run: RunRecord[JSONObject] | None, report: Report | None, credits: Credits
) -> str:
    """The card of a model. `report` must hold this model's systems alone."""
    metadata = ModelCardData(
        **_base_model(config, run),
        model_name=name,
        library_name="gir_hf",
        license=credits.license,
        pipeline_tag="audio-to-audio",
        tags=["codec-resynthesis", "neural-audio-codec"],
        eval_results=list(_model_index(report)) or None if report else None,
    )
    settings = run.settings if run else {}
    return render(
        "model.md",
        metadata,
        name=name,
        config=config,
        credits=credits,
        run=run,
        settings={
            key: value for key, value in settings.items() if key not in PRIVATE_SETTINGS and value not in (None, [])
        },
        verdicts=[v for v in verdicts(report) if v.num_given == report.protocol.keep[0]] if report else [],
        tables=[table for clip_set in report.sets for table in tables.set_tables(report, clip_set)] if report else [],
        remarks=_remarks(report) if report else [],
    )


def space_card() -> str:
    """The Space's README.md, which also tells the Hub how to run it."""
    metadata = SpaceCardData(
        title="Codec resynthesis",
        sdk="gradio",
        sdk_version=version("gradio"),
        python_version="3.12",
        app_file="app.py",
        models=["kyutai/mimi"],
        license="apache-2.0",
        short_description="Restore audio from a neural codec's first codebook",
    )
    return render("space.md", metadata)
