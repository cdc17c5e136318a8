"""Evaluate checkpoints, and write the report's folder."""

import csv
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from tqdm.auto import tqdm

from gir_hf.core.devices import processor_name
from gir_hf.core.errors import GIRError, option
from gir_hf.core.files import atomic, check_folder, write_json
from gir_hf.core.locations import HubOptions, for_other_repository
from gir_hf.core.locks import locked
from gir_hf.core.spreadsheets import cell
from gir_hf.core.version import __version__
from gir_hf.data.opening import open_corpus
from gir_hf.evaluation.clips import EvaluationSet, open_sets
from gir_hf.evaluation.mean_table import MeanTable
from gir_hf.evaluation.page import Example, write_page
from gir_hf.evaluation.report import POOLED, REPORT_FILE, Report, SystemRecord
from gir_hf.evaluation.scoring import Contest, SetTallies
from gir_hf.evaluation.summaries import SetSummary
from gir_hf.evaluation.systems import Checkpoint, open_checkpoints
from gir_hf.evaluation.verdict import counted
from gir_hf.metrics import signals
from gir_hf.metrics.embedders import DEFAULT_EMBEDDER, Embedder, load_embedder
from gir_hf.metrics.panel import Panel
from gir_hf.metrics.registry import JUDGES, METRICS, SIGNAL_METRICS, choose_judges

LONGEST_CLIP = 600  # seconds


@dataclass(frozen=True)
class Protocol:
    """How to evaluate. Each field is the flag of `gir evaluate` of the same name."""

    data: Sequence[str] = ()
    speech: Sequence[str] = ()
    table_data: Sequence[str] = ()
    baseline: str | None = None
    keep: Sequence[int] = (1,)
    codebooks: int | None = None
    decoding: str | None = None
    clips: int = 500
    seconds: float = 10.0
    seed: int = 42
    judges: Sequence[str] = JUDGES
    embedder: str = DEFAULT_EMBEDDER
    token_noise: float = 0.0
    progression: bool = True
    examples: int = 2

    def __post_init__(self) -> None:
        if not 0 <= self.token_noise <= 1:
            raise GIRError(f"{option('token_noise')} is a share from 0 to 1, not {self.token_noise:g}.")
        if not 0 < self.seconds <= LONGEST_CLIP:
            raise GIRError(f"{option('seconds')} is above 0 and at most {LONGEST_CLIP}, not {self.seconds:g}.")
        choose_judges(self.judges)


def _check_systems(checkpoints: list[Checkpoint], keep: list[int]) -> None:
    total = checkpoints[0].gir.num_codebooks
    if max(keep) >= total:
        raise GIRError(f"{option('keep')} {max(keep)} leaves nothing to predict. Choose 1 to {total - 1}.")
    for system in checkpoints:
        if unknown := set(system.usage.only_from or ()) - set(keep):
            raise GIRError(f"{system.name} starts from {min(unknown)} codebooks. Add that to {option('keep')}.")
        for num_given in filter(system.starts_from, keep):
            system.choice(num_given)


def _open_embedder(name: str, checkpoint: Checkpoint, hub: HubOptions) -> Embedder | None:
    try:
        return None if name == "none" else load_embedder(name, checkpoint.gir.codec.device, **hub)
    except GIRError as error:
        raise GIRError(f"{error} To leave FAD out, pass --embedder none.") from None


def _open_contest(
    models: Sequence[str], protocol: Protocol, loading: Mapping[str, object], hub: HubOptions
) -> tuple[Contest, list[EvaluationSet]]:
    """Load everything, so that whatever is wrong is refused before any clip is scored."""
    checkpoints = open_checkpoints(models, protocol.decoding, protocol.codebooks, baseline=protocol.baseline, **loading)
    gir = checkpoints[0].gir
    keep = list(dict.fromkeys(protocol.keep))
    _check_systems(checkpoints, keep)
    sets = open_sets(
        protocol.data,
        protocol.speech,
        gir.codec,
        gir.num_codebooks,
        clips=protocol.clips,
        seconds=protocol.seconds,
        seed=protocol.seed,
        hub=hub,
    )
    table_corpora = [open_corpus(name, **hub) for name in protocol.table_data]
    table_corpora = table_corpora or [clip_set.corpus for clip_set in sets if clip_set.corpus]
    speech = bool(protocol.speech)
    contest = Contest(
        checkpoints=checkpoints,
        keep=keep,
        table=MeanTable(table_corpora, gir.model.codebooks) if table_corpora else None,
        embedder=_open_embedder(protocol.embedder, checkpoints[0], hub),
        judges=Panel(choose_judges(protocol.judges), speech=speech, device=str(gir.codec.device), **hub),
        signal_metrics=Panel(SIGNAL_METRICS, speech=speech),
        token_noise=protocol.token_noise,
        progression=protocol.progression,
        seed=protocol.seed,
    )
    return contest, sets


def _score_all(contest: Contest, sets: list[SetTallies], csv_path: Path, num_examples: int) -> list[Example]:
    """Fill the tallies and clips.csv, and keep a few clips to show, evenly spread over each set."""
    metrics = [*SIGNAL_METRICS, *contest.judges.names]
    examples = []
    clips = ((tallies, clip) for tallies in sets for clip in tallies.clip_set.read())
    total = sum(tallies.clip_set.size for tallies in sets)
    with csv_path.open("w", encoding="utf-8-sig", errors="backslashreplace", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["set", "clip", "given", "system", *metrics])
        for number, (tallies, clip) in enumerate(tqdm(clips, "Scoring", total, unit=" clips", disable=None)):
            clip_set = tallies.clip_set
            position = len(tallies.full_decode.scores)
            scored = contest.score(clip, number, tallies)
            if scored is None:
                continue
            for (num_given, system), scores in scored.scores.items():
                row = [clip_set.name, clip.name, num_given, system, *(scores.get(name, "") for name in metrics)]
                writer.writerow(map(cell, row))
            shown = min(num_examples, clip_set.size)
            if position in {index * clip_set.size // shown for index in range(shown)}:
                examples.append(Example(clip_set.name, clip.name, scored.sounds, contest.codec.sampling_rate))
    return examples


def _check_scored(contest: Contest, sets: list[SetTallies]) -> None:
    for tallies in sets:
        clip_set = tallies.clip_set
        if clip_set.num_silent and not tallies.full_decode.scores:
            raise GIRError(f"Every clip that was drawn from {clip_set.name} is silent. Give audio with sound in it.")
        if not tallies.full_decode.scores:
            raise GIRError(f"No clip of {clip_set.name} could be read. {' '.join(clip_set.skipped[:3])}")
    scored = {name for tallies in sets for _, name in tallies.systems}
    for system in contest.checkpoints:
        if system.name not in scored:
            reason = next(iter(sets[0].without_prompt[system.name].values()))
            raise GIRError(f"No clip has a voice prompt for {system.name}. {reason}")


def _warnings(missing: dict[str, str], sets: list[SetTallies]) -> Iterator[str]:
    for name, reason in missing.items():
        yield f"{METRICS[name].label} is missing, so the others decide. {reason}"
    for tallies in sets:
        clip_set = tallies.clip_set
        for reason in clip_set.skipped:
            yield f"Skipped in {clip_set.name}: {reason}"
        for warning in clip_set.damaged:
            yield f"In {clip_set.name}: {warning}"
        for system, reasons in tallies.without_prompt.items():
            example = next(iter(reasons.values()))
            yield f"{system} has no voice prompt for {counted(len(reasons), 'clip')} of {clip_set.name}. {example}"


def _describe(system: Checkpoint) -> SystemRecord:
    model = system.gir.model
    return SystemRecord(
        name=system.name,
        parameters=model.num_parameters(),
        dtype=str(system.gir.dtype),
        weights=model.digest(),
        prompt_seconds=system.usage.prompt_seconds,
        tokens=system.usage.tokens,
    )


def _build_report(
    contest: Contest, sets: list[SetTallies], protocol: Protocol, training: Mapping[str, Mapping[str, object]]
) -> Report:
    summaries = [SetSummary(tallies.clip_set.name, [tallies], contest) for tallies in sets]
    if len(sets) > 1:
        summaries.append(SetSummary(POOLED, sets, contest))
    missing = contest.judges.missing | contest.signal_metrics.missing
    warnings = list(_warnings(missing, sets))
    if contest.embedder is not None:
        warnings += [f"{summary.name}: {text}" for summary in summaries if (text := summary.vectors.warning)]
    codec = contest.codec
    return Report.model_validate(
        {
            "format_version": Report.NEWEST_VERSION,
            "gir_hf": __version__,
            "protocol": {
                "keep": contest.keep,
                "clips": protocol.clips,
                "seconds": protocol.seconds,
                "seed": protocol.seed,
                "token_noise": protocol.token_noise,
            },
            "lsd": {"fft_size": signals.FFT_SIZE, "hop": signals.HOP, "floor": signals.FLOOR, "band": "the source's"},
            "embedder": contest.embedder and contest.embedder.name,
            "judges": contest.judges.names,
            "missing_metrics": missing,
            "hardware": processor_name(codec.device),
            "codec": {
                "name": Path(codec.name or "").name,
                "fingerprint": codec.codebooks.fingerprint,
                "num_codebooks": contest.num_codebooks,
            },
            "systems": [_describe(system) for system in contest.checkpoints],
            "sets": [summary.record() for summary in summaries],
            "results": [result for summary in summaries for result in summary.results()],
            "warnings": warnings,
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

    Args:
        models: Each is MODEL with any of the options in `systems`.
        protocol: The sets, and how to score them.
        output: The folder to write, which is locked meanwhile.
        loading: The keywords of `Resynthesizer.from_pretrained`.
        hub: For downloads of corpora and judges.
        overwrite: Whether the folder may hold files already, as a study's does when it resumes.
        training: For a study, what each recipe's run spent.
    """
    with locked(output):
        check_folder(output, overwrite=overwrite)
        contest, clip_sets = _open_contest(models, protocol, loading, for_other_repository(hub, None))
        sets = [SetTallies(clip_set) for clip_set in clip_sets]
        with atomic(output / "clips.csv") as csv_path:
            examples = _score_all(contest, sets, csv_path, protocol.examples)
            _check_scored(contest, sets)
            report = _build_report(contest, sets, protocol, training or {})
            write_page(output / "report.html", report, examples)
            write_json(output / REPORT_FILE, report.model_dump())
    return report
