"""Evaluate models, and write the report's folder."""

import csv
from collections.abc import Mapping, Sequence
from pathlib import Path

from tqdm.auto import tqdm

from gir_hf.core.devices import processor_name
from gir_hf.core.errors import GIRError
from gir_hf.core.files import atomic, check_folder, locked, write_json
from gir_hf.core.locations import HubOptions, for_other_repository
from gir_hf.core.tables import cell
from gir_hf.core.version import __version__
from gir_hf.evaluation.contest import Contest, Part, Protocol
from gir_hf.evaluation.page import Example, write_page
from gir_hf.evaluation.report import REPORT_FILE, ProtocolRecord, Report, SystemRecord
from gir_hf.evaluation.scoring import hearings
from gir_hf.evaluation.systems import System
from gir_hf.metrics import signals
from gir_hf.metrics.judges import recogniser_for
from gir_hf.metrics.registry import JUDGES, SIGNAL_METRICS


def _score_all(contest: Contest, csv_path: Path) -> list[Example]:
    """Score every clip into clips.csv, and keep a few to show, evenly spread over each set."""
    metrics = [*SIGNAL_METRICS, *(name for name in contest.panel.names if name not in SIGNAL_METRICS)]
    examples = []
    with csv_path.open("w", encoding="utf-8-sig", errors="backslashreplace", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["set", "clip", "given", "system", *metrics, "group"])
        for clip_set in contest.sets:
            shown = min(contest.protocol.examples, clip_set.size)
            for hearing in tqdm(
                hearings(clip_set, contest.panel), "Scoring", clip_set.size, unit=" clips", disable=None
            ):
                clip = hearing.clip
                sounds = contest.score(hearing)
                for key in contest.keys:
                    if scores := contest.scores.rows[key].get(hearing.id):
                        row = [clip_set.name, clip.name, *key, *(scores.get(name, "") for name in metrics), clip.group]
                        writer.writerow(map(cell, row))
                if hearing.id.number in {index * clip_set.size // shown for index in range(shown)}:
                    examples.append(Example(clip_set.name, clip.name, sounds, contest.codec.sampling_rate))
    return examples


def _describe(system: System) -> SystemRecord:
    return SystemRecord(
        name=system.name,
        parameters=system.gir.model.num_parameters(),
        dtype=str(system.gir.dtype),
        weights=system.gir.model.digest(),
        prompt_seconds=system.usage.prompt_seconds,
        tokens=system.usage.tokens,
    )


def _build_report(contest: Contest, training: Mapping[str, Mapping[str, object]]) -> Report:
    parts = [Part(contest, [clip_set]) for clip_set in contest.sets]
    if len(parts) > 1:
        parts.append(Part(contest, contest.sets))
    for system in contest.systems:
        if not any(contest.scores.rows[count, system.name] for count in contest.keep):
            reasons = contest.without_prompt[contest.sets[0].name, system.name]
            raise GIRError(f"No clip has a voice prompt for {system.name}. {reasons[0]}")
    protocol = contest.protocol
    codec = contest.codec
    return Report.model_validate(
        {
            "format_version": Report.NEWEST_VERSION,
            "gir_hf": __version__,
            "protocol": {name: getattr(protocol, name) for name in ProtocolRecord.model_fields}
            | {"keep": contest.keep},
            "lsd": {"fft_size": signals.FFT_SIZE, "hop": signals.HOP, "floor": signals.FLOOR, "band": "the source's"},
            "embedder": contest.embedder and contest.embedder.name,
            "judges": [name for name in contest.panel.names if name in JUDGES],
            "recogniser": recogniser_for(protocol.language) if "wer" in contest.panel.names else None,
            "missing_metrics": contest.panel.missing,
            "hardware": processor_name(codec.device),
            "codec": {
                "name": Path(codec.name or "").name,
                "fingerprint": codec.codebooks.fingerprint,
                "num_codebooks": contest.num_codebooks,
            },
            "systems": [_describe(system) for system in contest.systems],
            "sets": [part.record() for part in parts],
            "results": [part.result(*key) for part in parts for key in contest.keys if part.scores.rows[key]],
            "warnings": [*contest.panel.warnings, *(warning for part in parts for warning in part.warnings())],
            "training": {name: dict(spent) for name, spent in training.items()},
        }
    )


def evaluate(
    models: Sequence[str],
    protocol: Protocol,
    output: Path,
    *,
    loading: Mapping[str, object],
    hub: HubOptions,
    overwrite: bool = True,
    training: Mapping[str, Mapping[str, object]] | None = None,
) -> Report:
    """Score systems beside the plain decode, and write report.json, clips.csv and report.html.

    `loading` has the keywords of `Resynthesizer.from_pretrained`, and `training` what each run of a study spent.
    """
    with locked(output):
        check_folder(output, overwrite=overwrite)
        contest = Contest(models, protocol, loading, for_other_repository(hub, None))
        with atomic(output / "clips.csv") as csv_path:
            examples = _score_all(contest, csv_path)
            report = _build_report(contest, training or {})
            write_page(output / "report.html", report, examples)
            write_json(output / REPORT_FILE, report.model_dump())
    return report
