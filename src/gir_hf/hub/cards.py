"""Fill the templates in hub_cards from what a run, a corpus or a report recorded."""

import re
from collections.abc import Iterator, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, cast

import jinja2
from huggingface_hub import CardData, DatasetCardData, EvalResult, ModelCardData, SpaceCardData

from gir_hf.core.files import JSONObject
from gir_hf.core.runs import RunRecord
from gir_hf.evaluation import tables
from gir_hf.evaluation.report import PLAIN, Report
from gir_hf.evaluation.verdict import verdicts
from gir_hf.hub.records import Credits, read_credits
from gir_hf.metrics.registry import METRICS

if TYPE_CHECKING:
    from transformers import PreTrainedConfig

PACKAGE = Path(__file__).parents[1]
TEMPLATES = [PACKAGE / "hub_cards", PACKAGE.parents[1] / "hub_cards"]  # in a wheel, and in a checkout
PRIVATE_SETTINGS = {"data", "codec", "init", "push_to", "private", "device", "report_to"}  # paths and accounts
MARKUP = re.compile(r"[\\`*\[\]<>&|$~]|(?<!\w)_|_(?!\w)|^[#+-](?!\d)")


def plain(value: object) -> str:
    """Users' text, kept from becoming Markdown or HTML."""
    text = " ".join(str(value).split())
    return MARKUP.sub(lambda mark: f"&#{ord(mark[0])};", text)


def public_name(name: object) -> str:
    """A Hub id as it is; of a path on the publisher's disk, the last part alone."""
    text = str(name)
    is_hub_id = re.fullmatch(r"\w[\w.-]{0,95}/\w[\w.-]{0,95}", text) and not Path(text).exists()
    return text if is_hub_id else Path(text).name


def _render(template: str, metadata: CardData, **values: object) -> str:
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(TEMPLATES),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    templates.filters |= {"plain": plain, "public": public_name}
    return f"---\n{metadata.to_yaml()}\n---\n\n{templates.get_template(template).render(**values)}"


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
                    dataset_type=result.set,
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
    too_few = [warning for warning in report.warnings if "FAD rests" in warning]  # the others may name private files
    return [*tables.notes(report), *meanings, *missing, *tables.silence_notes(report), *too_few]


def model_card(
    name: str, config: "PreTrainedConfig", *, run: RunRecord[JSONObject] | None, report: Report | None, credits: Credits
) -> str:
    """The card of a model. `report` must hold this model's systems alone."""
    metadata = ModelCardData(
        model_name=name,
        library_name="gir_hf",
        license=credits.license,
        pipeline_tag="audio-to-audio",
        tags=["codec-resynthesis", "neural-audio-codec"],
        eval_results=list(_model_index(report)) or None if report else None,
    )
    settings = run.settings if run else {}
    return _render(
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


def corpus_card(record: Mapping[str, object], *, name: str, suffix: str, credits: Credits | None = None) -> str:
    """The card of a corpus, from its corpus.json. `suffix` is that of its shards."""
    credits = credits or read_credits(None)
    splits = cast(Mapping[str, Mapping[str, int]], record["splits"])
    files = [{"split": split, "path": f"data/{split}-*.{suffix}"} for split, size in splits.items() if size["rows"]]
    metadata = DatasetCardData(
        pretty_name=name,
        license=credits.license,
        task_categories=["audio-to-audio"],
        tags=["codec-resynthesis", "audio-tokens"],
        configs=[{"config_name": "default", "data_files": files}],
    )
    return _render("corpus.md", metadata, name=name, record=record, credits=credits)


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
    return _render("space.md", metadata)
