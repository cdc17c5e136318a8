"""A model's card, from what a run and a report recorded."""

import re
from collections.abc import Iterator
from pathlib import Path

from huggingface_hub import EvalResult, ModelCardData

from gir_hf.core.cards import Credits, is_hub_id, read_credits, render
from gir_hf.core.errors import GIRError
from gir_hf.core.files import JSONObject, write_text
from gir_hf.core.runs import RunRecord
from gir_hf.core.schemas import read_stored
from gir_hf.evaluation import tables
from gir_hf.evaluation.report import BASELINE, PLAIN, REPORT_FILE, Report, read_report
from gir_hf.evaluation.verdict import verdicts
from gir_hf.metrics.registry import METRICS
from gir_hf.models.base import ResynthesisModel

PRIVATE_SETTINGS = {"data", "codec", "init", "push_to", "private", "device", "report_to"}  # paths and accounts
REWRITTEN = "<!-- Training and calibration rewrite this card. To keep your own changes, delete this line. -->"


def card_for(model: ResynthesisModel, name: str, records: Path | None, report: Path | None, credits: Credits) -> str:
    """A card from the run in `records`, and from `report` or else one there that scored these very weights."""
    run = None
    if records and (records / "run.json").is_file():
        run = read_stored(records / "run.json", RunRecord[JSONObject])
    measured = None
    if report:
        measured = _part_on_weights(read_report(report), model.digest())
        if measured is None:
            raise GIRError(
                f"{report} did not score these weights, so its figures cannot go in their card. Evaluate again."
            )
    elif records and (records / REPORT_FILE).is_file():
        measured = _part_on_weights(read_report(records), model.digest())

    metadata = ModelCardData(
        model_name=name,
        library_name="gir_hf",
        license=credits.license,
        pipeline_tag="audio-to-audio",
        tags=["codec-resynthesis", "neural-audio-codec"],
        eval_results=list(_model_index(measured)) or None if measured else None,
        **_base_model(model.config.codec, run),
    )
    settings = run.settings if run else {}
    shown = {key: value for key, value in settings.items() if key not in PRIVATE_SETTINGS and value not in (None, [])}
    results = _results(measured) if measured else {"verdicts": [], "tables": [], "remarks": []}
    return render(
        "model.md", metadata, name=name, config=model.config, credits=credits, run=run, settings=shown, **results
    )


def write_card(model: ResynthesisModel, folder: Path, top: Path) -> None:
    """Give a run's folder its card, unless it has one that somebody made their own. `top` is the whole run's."""
    path = folder / "README.md"
    if not path.exists() or REWRITTEN.encode() in path.read_bytes():
        write_text(path, f"{card_for(model, top.resolve().name, folder, None, read_credits(top))}\n{REWRITTEN}\n")


def _part_on_weights(report: Report, digest: str) -> Report | None:
    systems = [system.name for system in report.systems if system.weights == digest]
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


def _results(report: Report) -> dict[str, list]:
    """What the card's section of results shows."""
    meanings = [f"{METRICS[name].label} is {METRICS[name].meaning}." for name in report.judges if name in METRICS]
    missing = [
        f"{METRICS[name].label} could not be loaded, and was left out."
        for name in report.missing_metrics
        if name in METRICS
    ]
    fad = ["FAD grows as the vectors get fewer, so compare it only within one table."] if report.embedder else []
    return {
        "verdicts": [verdict for verdict in verdicts(report) if verdict.num_given == report.protocol.keep[0]],
        "tables": [table for clip_set in report.sets for table in tables.set_tables(report, clip_set)],
        "remarks": [*tables.notes(report), *meanings, *missing, *tables.silence_notes(report), *fad],
    }


def _base_model(codec: str | None, run: RunRecord[JSONObject] | None) -> JSONObject:
    """The model on the Hub that this one was fine-tuned from, or else the codec there that it serves."""
    if run and run.base_model:
        return {"base_model": run.base_model, "base_model_relation": "finetune"}
    if codec and is_hub_id(codec):
        return {"base_model": codec, "base_model_relation": "adapter"}
    return {}
