"""Evaluate models, and write the report's folder."""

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
from gir_hf.core.tables import cell
from gir_hf.core.version import __version__
from gir_hf.data.opening import open_corpus
from gir_hf.evaluation.clips import EvaluationSet, open_sets
from gir_hf.evaluation.contest import Contest, Tally
from gir_hf.evaluation.page import Example, write_page
from gir_hf.evaluation.report import FULL, POOLED, REPORT_FILE, Report, SystemRecord
from gir_hf.evaluation.systems import MeanTable, System, open_systems
from gir_hf.evaluation.verdict import counted
from gir_hf.metrics import signals
from gir_hf.metrics.embedders import DEFAULT_EMBEDDER, Embedder, load_embedder
from gir_hf.metrics.judges import language_code, recogniser_for
from gir_hf.metrics.panel import Panel
from gir_hf.metrics.registry import JUDGES, LEVEL, SIGNAL_METRICS, choose_judges

LONGEST_CLIP = 600  # seconds


@dataclass(frozen=True)
class Protocol:
    """How to evaluate. Each field is the flag of `gir evaluate` of the same name."""

    data: Sequence[str] = ()
    speech: Sequence[str] = ()
    column: str | None = None
    language: str | None = None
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
    frame_loss: float = 0.0
    progression: bool = True
    examples: int = 2

    def __post_init__(self) -> None:
        for name, share in (("token_noise", self.token_noise), ("frame_loss", self.frame_loss)):
            if not 0 <= share <= 1:
                raise GIRError(f"{option(name)} is a share from 0 to 1, not {share:g}.")
        if not 0 < self.seconds <= LONGEST_CLIP:
            raise GIRError(f"{option('seconds')} is above 0 and at most {LONGEST_CLIP}, not {self.seconds:g}.")
        choose_judges(self.judges)
        language_code(self.language)


def _check_systems(systems: list[System], keep: list[int], frame_loss: float) -> None:
    most = systems[0].gir.num_codebooks - (0 if frame_loss else 1)
    if max(keep) > most:
        raise GIRError(f"{option('keep')} {max(keep)} leaves nothing to predict. Choose 1 to {most}.")
    for system in systems:
        if unknown := set(system.usage.only_from or ()) - set(keep):
            raise GIRError(f"{system.name} starts from {min(unknown)} codebooks. Add that to {option('keep')}.")
        if frame_loss and system.usage.tokens:
            raise GIRError(f"{option('frame_loss')} is for waveforms. Leave out {system.name}.")
        for num_given in filter(system.starts_from, keep):
            system.choice(num_given)


def _open_embedder(name: str, system: System, hub: HubOptions) -> Embedder | None:
    try:
        return None if name == "none" else load_embedder(name, system.gir.codec.device, **hub)
    except GIRError as error:
        raise GIRError(f"{error} To leave FAD out, pass --embedder none.") from None


def _open_contest(
    models: Sequence[str], protocol: Protocol, loading: Mapping[str, object], hub: HubOptions
) -> tuple[Contest, list[EvaluationSet]]:
    """Load everything, so that whatever is wrong is refused before any clip is scored."""
    systems = open_systems(models, protocol.decoding, protocol.codebooks, baseline=protocol.baseline, **loading)
    gir = systems[0].gir
    keep = list(dict.fromkeys(protocol.keep))
    _check_systems(systems, keep, protocol.frame_loss)
    sets = open_sets(
        protocol.data,
        protocol.speech,
        gir.codec,
        gir.num_codebooks,
        column=protocol.column,
        clips=protocol.clips,
        seconds=protocol.seconds,
        seed=protocol.seed,
        text=True,
        hub=hub,
    )
    table_corpora = [open_corpus(name, column=protocol.column, codec=gir.codec, **hub) for name in protocol.table_data]
    table_corpora = table_corpora or [clip_set.corpus for clip_set in sets if clip_set.corpus]
    metrics = [*choose_judges(protocol.judges), LEVEL, *SIGNAL_METRICS]
    speech = any(clip_set.speech for clip_set in sets)
    contest = Contest(
        systems=systems,
        keep=keep,
        table=MeanTable(table_corpora, gir.model.codebooks) if table_corpora else None,
        embedder=_open_embedder(protocol.embedder, systems[0], hub),
        panel=Panel(metrics, speech=speech, language=protocol.language, device=str(gir.codec.device), **hub),
        token_noise=protocol.token_noise,
        frame_loss=protocol.frame_loss,
        progression=protocol.progression,
        seed=protocol.seed,
    )
    return contest, sets


def _score_all(contest: Contest, tallies: list[Tally], csv_path: Path, num_examples: int) -> list[Example]:
    """Fill the tallies and clips.csv, and keep a few clips to show, evenly spread over each set."""
    metrics = [*SIGNAL_METRICS, *(name for name in contest.panel.names if name not in SIGNAL_METRICS)]
    examples = []
    clips = ((tally, clip) for tally in tallies for clip in tally.sets[0].read())
    total = sum(tally.sets[0].size for tally in tallies)
    with csv_path.open("w", encoding="utf-8-sig", errors="backslashreplace", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["set", "clip", "given", "system", *metrics, "group"])
        for number, (tally, clip) in enumerate(tqdm(clips, "Scoring", total, unit=" clips", disable=None)):
            sounds = contest.score(clip, number, tally)
            *earlier, clip_id = tally.clips
            for condition in contest.conditions_in(tally):
                if scores := tally.scores.rows[condition].get(clip_id):
                    row = [tally.name, clip.name, *condition, *(scores.get(name, "") for name in metrics), clip.group]
                    writer.writerow(map(cell, row))
            size = tally.sets[0].size
            shown = min(num_examples, size)
            if len(earlier) in {index * size // shown for index in range(shown)}:
                examples.append(Example(tally.name, clip.name, sounds, contest.codec.sampling_rate))
    return examples


def _check_scored(contest: Contest, tallies: list[Tally]) -> None:
    for tally in tallies:
        if tally.sets[0].num_silent and not tally.clips:
            raise GIRError(f"Every clip that was drawn from {tally.name} is silent. Give audio with sound in it.")
        if not tally.clips:
            raise GIRError(f"No clip of {tally.name} could be read. {' '.join(tally.sets[0].skipped[:3])}")
    scored = {name for tally in tallies for _, name in contest.conditions_in(tally)}
    for system in contest.systems:
        if system.name not in scored:
            raise GIRError(f"No clip has a voice prompt for {system.name}. {tallies[0].without_prompt[system.name][0]}")


def _warnings(contest: Contest, tallies: list[Tally]) -> Iterator[str]:
    yield from contest.panel.warnings
    for tally in tallies:
        if tally.name != POOLED:
            yield from tally.sets[0].warnings()
        for system, reasons in tally.without_prompt.items():
            yield f"{system} has no voice prompt for {counted(len(reasons), 'clip')} of {tally.name}. {reasons[0]}"
        if contest.embedder is not None and (too_few := tally.moments(FULL).warning):
            yield f"{tally.name}: {too_few}"


def _describe(system: System) -> SystemRecord:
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
    contest: Contest, tallies: list[Tally], protocol: Protocol, training: Mapping[str, Mapping[str, object]]
) -> Report:
    if len(tallies) > 1:
        tallies = [*tallies, Tally.pooled(POOLED, tallies)]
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
                "frame_loss": protocol.frame_loss,
                "language": protocol.language,
            },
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
            "sets": [tally.record() for tally in tallies],
            "results": [contest.result(tally, *key) for tally in tallies for key in contest.conditions_in(tally)],
            "warnings": list(_warnings(contest, tallies)),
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
        tallies = [Tally(clip_set.name, [clip_set]) for clip_set in clip_sets]
        with atomic(output / "clips.csv") as csv_path:
            examples = _score_all(contest, tallies, csv_path, protocol.examples)
            _check_scored(contest, tallies)
            report = _build_report(contest, tallies, protocol, training or {})
            write_page(output / "report.html", report, examples)
            write_json(output / REPORT_FILE, report.model_dump())
    return report
