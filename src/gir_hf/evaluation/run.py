"""Evaluate models, and write the report's folder."""

import csv
import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import islice, product
from pathlib import Path

from tqdm.auto import tqdm

from gir_hf.core.devices import processor_name
from gir_hf.core.errors import GIRError
from gir_hf.core.files import atomic, check_folder, locked, write_json
from gir_hf.core.locations import HubOptions, for_other_repository
from gir_hf.core.tables import cell
from gir_hf.core.version import __version__
from gir_hf.evaluation.contest import Contest, Protocol, Turn
from gir_hf.evaluation.page import write_page
from gir_hf.evaluation.report import REPORT_FILE, ProtocolRecord, Report
from gir_hf.evaluation.results import Part
from gir_hf.evaluation.scoring import ClipId, hearings
from gir_hf.evaluation.systems import Shelf
from gir_hf.evaluation.tally import ScoredClip, Tally
from gir_hf.metrics import signals
from gir_hf.metrics.judges import recogniser_for
from gir_hf.metrics.registry import JUDGES, SIGNAL_METRICS

log = logging.getLogger(__name__)
CLIPS_PER_ROUND = 16  # they are held in memory, so that each model is loaded once for all of them


def _own_turns(contest: Contest, done: Mapping[ClipId, ScoredClip], process: int, processes: int) -> Iterator[Turn]:
    every_hearing = (hearing for clip_set in contest.sets for hearing in hearings(clip_set, contest.panel))
    for number, turn in enumerate(map(contest.receive, every_hearing)):
        known = done.get(turn.hearing.id)
        if known is not None and known.checksum != turn.checksum:
            raise GIRError(
                f"{turn.hearing.clip.name} has changed since it was scored. Delete the study's scores folder."
            )
        if known is None and number % processes == process:
            yield turn


def score_all(
    contest: Contest, tally: Tally, done: Mapping[ClipId, ScoredClip], process: int = 0, processes: int = 1
) -> Iterator[None]:
    """Score this process's share of the clips that are not `done`. It pauses whenever `tally` is fit to be saved."""
    turns = _own_turns(contest, done, process, processes)
    total = math.ceil((sum(clip_set.size for clip_set in contest.sets) - len(done)) / processes)
    has_one_model = len({entrant.source for entrant in contest.entrants}) == 1
    with tqdm(desc="Scoring", total=total, unit=" clips", disable=True if process else None) as bar:
        while some := list(islice(turns, 1 if has_one_model else CLIPS_PER_ROUND)):
            contest.score(some, tally)
            bar.update(len(some))
            if bar.disable and len(tally.clips) % CLIPS_PER_ROUND == 0:
                log.info("Scored %d of %d clips.", len(tally.clips), total)
            yield


def _write_clips(contest: Contest, tally: Tally, clips: list[ClipId], path: Path) -> None:
    metrics = [*SIGNAL_METRICS, *(name for name in contest.panel.names if name not in SIGNAL_METRICS)]
    with (
        atomic(path) as scratch,
        scratch.open("w", encoding="utf-8-sig", errors="backslashreplace", newline="") as file,
    ):
        writer = csv.writer(file)
        writer.writerow(["set", "clip", "given", "system", *metrics, "group"])
        for clip, key in product(clips, contest.keys):
            if scores := tally.scores.rows[key].get(clip):
                figures = (scores.get(name, "") for name in metrics)
                writer.writerow(map(cell, [clip.set_name, tally.clips[clip].name, *key, *figures, clip.group]))


def _build_report(contest: Contest, tally: Tally, training: Mapping[str, Mapping[str, object]]) -> Report:
    parts = [Part(contest, tally, [clip_set]) for clip_set in contest.sets]
    if len(parts) > 1:
        parts.append(Part(contest, tally, contest.sets))
    for system, *_ in contest.entrants:
        if not any(tally.scores.rows[count, system] for count in contest.keep):
            raise GIRError(f"No clip has a voice prompt for {system}. {parts[0].without_prompt(system)[0]}")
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
            "systems": contest.records,
            "sets": [part.record() for part in parts],
            "results": [part.result(*key) for part in parts for key in contest.keys if part.scores.rows[key]],
            "warnings": [*contest.panel.warnings, *(warning for part in parts for warning in part.warnings())],
            "training": {name: dict(spent) for name, spent in training.items()},
        }
    )


def write_report(
    contest: Contest, tally: Tally, output: Path, training: Mapping[str, Mapping[str, object]] | None = None
) -> Report:
    """Write report.json, clips.csv and report.html. `training` is what each run of a study spent."""
    report = _build_report(contest, tally, training or {})
    names = [clip_set.name for clip_set in contest.sets]
    clips = sorted(tally.clips, key=lambda clip: (names.index(clip.set_name), clip.number))
    _write_clips(contest, tally, clips, output / "clips.csv")
    write_page(output / "report.html", report, [found for clip in clips if (found := tally.clips[clip].example)])
    write_json(output / REPORT_FILE, report.model_dump())
    return report


def evaluate(
    models: Sequence[str],
    protocol: Protocol,
    output: Path,
    *,
    loading: Mapping[str, object],
    hub: HubOptions,
    overwrite: bool = True,
) -> Report:
    """Score systems beside the plain decode. `loading` has the keywords of `Resynthesizer.from_pretrained`."""
    with locked(output):
        check_folder(output, overwrite=overwrite)
        contest = Contest(models, protocol, Shelf(loading), for_other_repository(hub, None))
        tally = Tally()
        for _ in score_all(contest, tally, done={}):
            pass
        return write_report(contest, tally, output)
