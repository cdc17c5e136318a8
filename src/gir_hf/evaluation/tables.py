"""A report's figures as tables and notes of text, for the terminal, the page and the cards alike."""

import textwrap
from collections.abc import Iterator, Sequence

from gir_hf.core.errors import printable
from gir_hf.core.statistics import Summary
from gir_hf.core.tables import Table, as_text
from gir_hf.evaluation.report import FULL, PLAIN, POOLED, TABLE, Report, Result, SetRecord, Summaries
from gir_hf.evaluation.verdict import counted, verdicts
from gir_hf.metrics.registry import JUDGES, LEVEL, METRICS, SIGNAL_METRICS, Metric

TERMINAL_WIDTH = 110
SHARES = {  # by their fields in a result
    "gap_closed": "the way from the plain decode to the full one",
    "gain_kept": "the waveform's gain that token output keeps",
}

Cells = dict[str, str]  # one row, by heading


def _table(title: str, rows: list[Cells], names: int = 2) -> Iterator[Table]:
    """The table, if it has rows, without the columns that are empty."""
    headings = dict.fromkeys(heading for row in rows for heading in row)
    if header := [heading for heading in headings if any(row.get(heading) for row in rows)]:
        yield Table(title, header, [[row.get(heading, "") for heading in header] for row in rows], names)


def _text(summary: Summary | None, digits: int, sign: str = "", scale: int = 1) -> str:
    return summary.text(digits, sign, scale=scale) if summary else ""


def _figures(summaries: Summaries, metrics: Sequence[Metric], sign: str = "") -> Cells:
    return {metric.heading: _text(summaries.get(metric.name), metric.digits, sign) for metric in metrics}


def _names(result: Result) -> Cells:
    decoding = f", {result.decoding}" if result.decoding else ""
    predicted = "" if result.num_codebooks == result.given else f" → {result.num_codebooks}{decoding}"
    return {"System": result.system, "Codebooks": f"{result.given}{predicted}"}


def _metrics(report: Report, clip_set: SetRecord, names: Sequence[str]) -> list[Metric]:
    """Those that the set has. Pooled with music, the metrics of speech would only repeat the speech sets."""
    scored = {name for result in report.results_on(clip_set.name) for name in result.scores}
    metrics = [METRICS[name] for name in names if name in scored]
    return [metric for metric in metrics if clip_set.name != POOLED or not metric.speech_only]


def _differences(report: Report, set_name: str) -> Iterator[tuple[str, list[tuple[Result, Summaries]]]]:
    """Each system that others are paired with, and those others with their differences to it."""
    for base, field in {PLAIN: "minus_plain", TABLE: "minus_table", report.systems[0].name: "minus_first"}.items():
        yield base, [(result, found) for result in report.results_on(set_name) if (found := getattr(result, field))]


def judge_tables(report: Report, clip_set: SetRecord) -> Iterator[Table]:
    """The judges' scores, their paired differences, and the shares."""
    metrics = _metrics(report, clip_set, [*JUDGES, LEVEL])
    judges = [metric for metric in metrics if metric.is_judge]
    if not judges:
        return
    name = clip_set.name
    results = report.results_on(name)
    rows = [_names(result) | _figures(result.scores, metrics) for result in results]
    rows.append(
        {"System": FULL, "Codebooks": str(report.codec.num_codebooks)} | _figures(clip_set.full_decode, metrics)
    )
    yield from _table(f"{name}: {counted(clip_set.clips, 'clip')}, judged against the {clip_set.judged_against}", rows)

    for base, paired in _differences(report, name):
        rows = [_names(result) | _figures(differences, metrics, "+") for result, differences in paired]
        yield from _table(f"{name}: the judges' paired differences to {base}", rows)

    for field, title in SHARES.items():
        rows = [
            _names(result) | {judge.label: _text(shares.get(judge.name), 0, scale=100) for judge in judges}
            for result in results
            if (shares := getattr(result, field))
        ]
        yield from _table(f"{name}: % of {title}", rows)


def signal_tables(report: Report, clip_set: SetRecord) -> Iterator[Table]:
    """The other metrics' scores, then their paired differences."""
    name = clip_set.name
    metrics = _metrics(report, clip_set, SIGNAL_METRICS)
    rows = []
    for result in report.results_on(name):
        fad = "" if result.fad is None else f"{result.fad:.2f}"
        speed = f"{1000 * result.seconds_per_second:.1f}"
        rows.append(_names(result) | _figures(result.scores, metrics) | {"FAD ↓": fad, "ms per s": speed})
    yield from _table(f"{name}: {counted(clip_set.clips, 'clip')}, against the full decode", rows)

    for base, paired in _differences(report, name):
        rows = []
        for result, differences in paired:
            rows.append(_names(result) | _figures(differences, metrics, "+"))
            if base == PLAIN:
                rows[-1]["FAD ↓"] = _text(result.fad_minus_plain, 2, "+")
                rows[-1]["LSD in % ↓"] = _text(result.lsd_change, 1, "+", scale=100)
        yield from _table(f"{name}: paired differences to {base}", rows)


def set_tables(report: Report, clip_set: SetRecord) -> list[Table]:
    """The judges first."""
    return [*judge_tables(report, clip_set), *signal_tables(report, clip_set)]


def accuracy_tables(report: Report, set_name: str) -> Iterator[Table]:
    """How often each predicted code is the true one. There is no table if that was not measured."""
    rows = []
    for result in report.results_on(set_name):
        if hits := {f"Codebook {k}": f"{100 * (found.mean or 0):.2f}" for k, found in result.accuracy.items()}:
            rows.append({"System": result.system} | hits)
    return _table(f"{set_name}: token accuracy in %", rows, names=1)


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
        lines.append("A share is undefined where its whole is not clearly above zero.")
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
        if shown := [f"{m.label} {own[m.name].text(m.digits)}" for m in METRICS.values() if m.name in own]:
            lines.append(f"The full decode against the original, on {clip_set.name}: {', '.join(shown)}.")
    return [*lines, f"Times include the codec's decoder, on {report.hardware}."]


def terminal_report(report: Report) -> str:
    """The tables and the notes, and last, where a terminal shows it, the verdict."""
    tables = training_tables(report) + [table for clip_set in report.sets for table in set_tables(report, clip_set)]
    remarks = [*notes(report), *silence_notes(report), *(f"warning: {text}" for text in report.warnings)]
    wrapper = textwrap.TextWrapper(TERMINAL_WIDTH, subsequent_indent="  ", break_on_hyphens=False)
    outcomes = [wrapper.fill(str(verdict)) for verdict in verdicts(report)]
    return printable("\n\n".join([*map(as_text, tables), "\n".join(remarks), "\n".join(outcomes)]))
