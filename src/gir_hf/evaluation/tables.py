"""A report's figures as tables and notes of text, for the terminal, the page and the cards alike."""

import textwrap
from collections.abc import Callable, Iterator, Sequence

from gir_hf.core.tables import Table, as_text, figure
from gir_hf.evaluation.report import FULL, PLAIN, POOLED, TABLE, Report, Result, SetRecord, Summaries, Summary
from gir_hf.evaluation.verdict import counted, verdicts
from gir_hf.metrics.registry import JUDGES, LEVEL, METRICS, SIGNAL_METRICS, Metric

NAMES = ["System", "Codebooks"]
TERMINAL_WIDTH = 110


def _figure(summary: Summary | None, digits: int, sign: str = "") -> str:
    return figure(summary.model_dump() if summary else None, digits, sign)


def _percent(summary: Summary | None, digits: int = 0, sign: str = "") -> str:
    if summary is None or summary.mean is None:
        return _figure(summary, digits)
    interval = None if summary.interval is None else 100 * summary.interval
    return figure({"mean": 100 * summary.mean, "interval": interval}, digits, sign)


def _figures(summaries: Summaries, metrics: Sequence[Metric], sign: str = "") -> list[str]:
    return [_figure(summaries.get(metric.name), metric.digits, sign) for metric in metrics]


def _names(result: Result) -> list[str]:
    if result.num_codebooks == result.given:
        return [result.system, str(result.given)]
    decoding = f", {result.decoding}" if result.decoding else ""
    return [result.system, f"{result.given} → {result.num_codebooks}{decoding}"]


def _metrics(report: Report, clip_set: SetRecord, names: Sequence[str]) -> list[Metric]:
    """Those that the set has. Pooled with music, the metrics of speech would only repeat the speech sets."""
    scored = {name for result in report.results_on(clip_set.name) for name in result.scores}
    metrics = [METRICS[name] for name in names if name in scored]
    return [metric for metric in metrics if clip_set.name != POOLED or not metric.speech_only]


def _bases(report: Report) -> dict[str, Callable[[Result], Summaries]]:
    return {
        PLAIN: lambda result: result.minus_plain,
        TABLE: lambda result: result.minus_table,
        report.systems[0].name: lambda result: result.minus_first,
    }


def judge_tables(report: Report, clip_set: SetRecord) -> Iterator[Table]:
    """The judges' scores, their paired differences, and the shares."""
    metrics = _metrics(report, clip_set, [*JUDGES, LEVEL])
    if not any(metric.is_judge for metric in metrics):
        return
    name = clip_set.name
    results = report.results_on(name)
    header = [*NAMES, *(metric.heading for metric in metrics)]
    rows = [[*_names(result), *_figures(result.scores, metrics)] for result in results]
    rows.append([FULL, str(report.codec.num_codebooks), *_figures(clip_set.full_decode, metrics)])
    title = f"{name}: {counted(clip_set.clips, 'clip')}, judged against the {clip_set.judged_against}"
    yield Table(title, header, rows, 2)

    for base, differences in _bases(report).items():
        rows = [[*_names(r), *_figures(differences(r), metrics, "+")] for r in results if differences(r)]
        if rows:
            yield Table(f"{name}: the judges' paired differences to {base}", header, rows, 2)

    shares: dict[str, Callable[[Result], Summaries]] = {
        "the gap from plain to the full decode that is closed": lambda result: result.gap_closed,
        "the waveform's gain that token output keeps": lambda result: result.gain_kept,
    }
    metrics = [metric for metric in metrics if metric.is_judge]
    header = [*NAMES, *(metric.label for metric in metrics)]
    for title, share in shares.items():
        rows = [[*_names(r), *(_percent(share(r).get(m.name)) for m in metrics)] for r in results if share(r)]
        if rows:
            yield Table(f"{name}: % of {title}", header, rows, 2)


def signal_tables(report: Report, clip_set: SetRecord) -> Iterator[Table]:
    """The other metrics' scores, then their paired differences."""
    name = clip_set.name
    results = report.results_on(name)
    metrics = _metrics(report, clip_set, SIGNAL_METRICS)
    header = [*NAMES, *(metric.heading for metric in metrics)]
    fad_header = ["FAD ↓"] if report.embedder else []
    rows = []
    for result in results:
        fad = ["" if result.fad is None else f"{result.fad:.2f}"] if report.embedder else []
        speed = f"{1000 * result.seconds_per_second:.1f}"
        rows.append([*_names(result), *_figures(result.scores, metrics), *fad, speed])
    title = f"{name}: {counted(clip_set.clips, 'clip')}, against the full decode"
    yield Table(title, [*header, *fad_header, "ms per s"], rows, 2)

    for base, differences in _bases(report).items():
        paired = [result for result in results if differences(result)]
        columns = {}
        if base == PLAIN:
            columns["FAD ↓"] = [_figure(result.fad_minus_plain, 2, "+") for result in paired]
            columns["LSD in % ↓"] = [_percent(result.lsd_change, 1, "+") for result in paired]
        columns = {heading: cells for heading, cells in columns.items() if any(cells)}
        rows = [
            [*_names(result), *_figures(differences(result), metrics, "+"), *more]
            for result, *more in zip(paired, *columns.values(), strict=True)
        ]
        if rows:
            yield Table(f"{name}: paired differences to {base}", [*header, *columns], rows, 2)


def set_tables(report: Report, clip_set: SetRecord) -> list[Table]:
    """The judges first."""
    return [*judge_tables(report, clip_set), *signal_tables(report, clip_set)]


def accuracy_tables(report: Report, set_name: str) -> list[Table]:
    """How often each predicted code is the true one. There is no table if that was not measured."""
    results = [result for result in report.results_on(set_name) if result.accuracy]
    if not results:
        return []
    numbers = max((list(result.accuracy) for result in results), key=len)
    header = ["System", *(f"Codebook {number}" for number in numbers)]
    hits = [{number: f"{100 * (found.mean or 0):.2f}" for number, found in r.accuracy.items()} for r in results]
    rows = [[r.system, *(own.get(number, "") for number in numbers)] for r, own in zip(results, hits, strict=True)]
    return [Table(f"{set_name}: token accuracy in %", header, rows)]


def training_tables(report: Report) -> list[Table]:
    """What each recipe got out of a study's budget. Other reports have no such table."""
    sizes = {system.name: f"{system.parameters / 1e6:.1f}M" for system in report.systems}
    rows = [
        [name, run.optimizer, sizes.get(name, ""), f"{run.step:,}", f"{run.core_seconds / 60:.1f}"]
        for name, run in report.training.items()
    ]
    return [Table("Training", ["Recipe", "Optimiser", "Parameters", "Steps", "Core-minutes"], rows, 2)] if rows else []


def silence_notes(report: Report) -> list[str]:
    """How many clips each set lost to silence."""
    return [
        f"Left out of {clip_set.name}, since no score against silence means anything: "
        f"{counted(clip_set.silent_clips, 'silent clip')}."
        for clip_set in report.sets
        if clip_set.silent_clips and clip_set.name != POOLED
    ]


def _interval_note(clip_set: SetRecord) -> str:
    if clip_set.interval_over is None:
        return f"On {clip_set.name}, the intervals are normal ones over clips."
    limit = "" if clip_set.interval_over.endswith("speakers") else ", so they do not speak for other speakers"
    return f"On {clip_set.name}, the intervals are Student's, over {clip_set.interval_over}{limit}."


def _text_note(clip_set: SetRecord, recogniser: str) -> str:
    heard = "what it hears in the reference"
    against = {0: heard, clip_set.clips: "the true text"}.get(
        clip_set.clips_with_text, f"the true text of {counted(clip_set.clips_with_text, 'clip')}, and else {heard}"
    )
    return f"On {clip_set.name}, word errors are those of {recogniser}, against {against}."


def notes(report: Report) -> list[str]:
    """What a reader must know to read the tables."""
    sets = [clip_set for clip_set in report.sets if clip_set.name != POOLED]
    lines = ["Each figure is a mean with the half-width of its 95% interval. LSD and SI-SDR are in dB."]
    if report.judges:
        lines.append("The judges are programs that stand in for listeners. No figure here is a listener's rating.")
        lines.append("A share is undefined where the whole, the gap or the gain, is not clearly above zero.")
    if report.embedder:
        vectors = ", ".join(f"{clip_set.fad_vectors} in {clip_set.name}" for clip_set in report.sets)
        lines.append(f"FAD's embedder is {report.embedder}; vectors: {vectors}.")
    else:
        lines.append("FAD was left out: no embedder.")
    if share := report.protocol.frame_loss:
        lines.append(f"{share:.0%} of the frames were lost at random. The plain decode repeats the last frame.")
    if share := report.protocol.token_noise:
        lines.append(f"{share:.0%} of the given tokens were replaced by near neighbours.")
    for system in report.systems:
        if system.prompt_seconds is not None:
            lines.append(f"{system.name} hears {system.prompt_seconds:g} s of the same speaker in other recordings.")
        if system.tokens:
            lines.append(f"{system.name} writes tokens, which are then decoded plainly.")
    for clip_set in sets:
        drawn = clip_set.clips + clip_set.silent_clips
        if drawn < (clip_set.available_clips or 0):
            lines.append(f"{drawn} of the {clip_set.available_clips} clips of {clip_set.name} were drawn.")
        lines.append(_interval_note(clip_set))
        if report.recogniser and "wer" in clip_set.full_decode:
            lines.append(_text_note(clip_set, report.recogniser))
        own = clip_set.codec_against_original
        if shown := [f"{m.label} {_figure(own[m.name], m.digits)}" for m in METRICS.values() if m.name in own]:
            lines.append(f"The full decode against the original, on {clip_set.name}: {', '.join(shown)}.")
    return [*lines, f"Times include the codec's decoder, on {report.hardware}."]


def _paragraph(text: str) -> str:
    printable = "".join(character if character.isprintable() else ascii(character)[1:-1] for character in text)
    return textwrap.fill(printable, TERMINAL_WIDTH, subsequent_indent="  ", break_on_hyphens=False)


def terminal_report(report: Report) -> str:
    """The tables and the notes, and last, where a terminal shows it, the verdict."""
    tables = training_tables(report) + [table for clip_set in report.sets for table in set_tables(report, clip_set)]
    remarks = [*notes(report), *silence_notes(report), *(f"warning: {text}" for text in report.warnings)]
    outcomes = [_paragraph(str(verdict)) for verdict in verdicts(report)]
    return "\n\n".join([*map(as_text, tables), "\n".join(remarks), "\n".join(outcomes)])
