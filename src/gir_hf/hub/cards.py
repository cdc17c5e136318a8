"""Fill the templates in hub_cards from what a run, a corpus or a report recorded."""

import re
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jinja2
from huggingface_hub import DatasetCardData, EvalResult, ModelCardData, SpaceCardData

from gir_hf.evaluation.tables import LABELS, notes, set_tables
from gir_hf.models.recipes import RECIPES

PACKAGE = Path(__file__).parents[1]
TEMPLATES = [PACKAGE / "hub_cards", PACKAGE.parents[1] / "hub_cards"]  # in a wheel, and in a checkout
PRIVATE = {"data", "codec", "init", "push_to", "private", "device", "report_to"}  # paths and accounts
OTHER_SYSTEMS: dict[str, Any] = {"minus_table": {}, "minus_first": {}}  # a card compares with the plain decode alone


def plain(value: object) -> str:
    """Users' text, kept from becoming Markdown or HTML."""
    text = " ".join(str(value).split())
    return re.sub(r"[\\`*\[\]<>&|$~]|(?<!\w)_|_(?!\w)|^[#+-](?!\d)", lambda mark: f"&#{ord(mark[0])};", text)


def public_name(name: object) -> str:
    """A Hub id as it is; of a path on the publisher's disk, the last part alone."""
    text = str(name)
    return text if re.fullmatch(r"\w[\w.-]*/\w[\w.-]*", text) and not Path(text).exists() else Path(text).name


def _render(template: str, metadata: Any, **values: Any) -> str:
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(TEMPLATES),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    templates.filters |= {"plain": plain, "public": public_name}
    return f"---\n{metadata.to_yaml()}\n---\n\n{templates.get_template(template).render(**values)}"


def _model_index(report: dict[str, Any], system: str) -> list[EvalResult]:
    entries = []
    for result in report["results"]:
        if result["system"] in ("plain", system) and result["given"] == report["protocol"]["keep"][0]:
            side = "plain" if result["system"] == "plain" else "restored"
            values = {metric: summary["mean"] for metric, summary in result["scores"].items()} | {"fad": result["fad"]}
            for metric, value in values.items():
                if value is not None:
                    label = LABELS[metric][0][:-2] if metric in LABELS else f"FAD, {report['embedder']}"
                    where = ("audio-to-audio", result["set"], result["set"], f"{metric}_{side}", round(float(value), 3))
                    entries.append(EvalResult(*where, metric_name=f"{label} ({side}, {result['given']} given)"))
    return entries


def model_card(
    name: str,
    config: Any,
    *,
    run: dict[str, Any] | None,
    report: dict[str, Any] | None,
    system: str | None,
    credits: dict[str, Any],
) -> str:
    """`system` is this model's name in `report`. `credits` may hold `license`, and lists of `sources` and `limits`."""
    tables, remarks, results = [], [], None
    if report is not None and system is not None:
        shown = report | {
            "results": [r | OTHER_SYSTEMS for r in report["results"] if r["system"] in ("plain", system)],
            "sets": [found for found in report["sets"] if found["name"] != "pooled"],
        }
        shown["results"] = [r for r in shown["results"] if r["set"] != "pooled"]
        tables = [table for found in shown["sets"] for table in set_tables(shown, found)]
        remarks, results = (
            notes(shown) + [w for w in report["warnings"] if "FAD rests" in w],
            _model_index(shown, system),
        )
    metadata = ModelCardData(
        model_name=name,
        library_name="gir_hf",
        license=credits.get("license"),
        pipeline_tag="audio-to-audio",
        tags=["codec-resynthesis", "neural-audio-codec"],
        eval_results=results or None,
    )
    recipe = RECIPES.get(run["settings"]["recipe"]) if run else None
    settings = {k: v for k, v in run["settings"].items() if k not in PRIVATE and v not in (None, [])} if run else {}
    values = {
        "config": config,
        "run": run,
        "recipe": recipe,
        "settings": settings,
        "tables": tables,
        "remarks": remarks,
    }
    return _render("model.md", metadata, name=name, credits=credits, **values)


def corpus_card(record: dict[str, Any], *, name: str, suffix: str, credits: dict[str, Any] | None = None) -> str:
    files = [
        {"split": split, "path": f"data/{split}-*.{suffix}"} for split, size in record["splits"].items() if size["rows"]
    ]
    metadata = DatasetCardData(
        pretty_name=name,
        license=(credits or {}).get("license"),
        task_categories=["audio-to-audio"],
        tags=["codec-resynthesis", "audio-tokens"],
        configs=[{"config_name": "default", "data_files": files}],
    )
    return _render("corpus.md", metadata, name=name, record=record, credits=credits or {})


def space_card() -> str:
    metadata = SpaceCardData(
        title="Codec resynthesis",
        sdk="gradio",
        sdk_version=version("gradio"),
        python_version="3.11",
        app_file="app.py",
        license="apache-2.0",
        short_description="Restore audio from a neural codec's first codebook",
    )
    return _render("space.md", metadata)
