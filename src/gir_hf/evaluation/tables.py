"""A report's figures as tables of text, for the terminal, the page and the cards alike."""

from collections.abc import Iterator
from typing import Any

from gir_hf.core.tables import Table, as_text, figure

LABELS = {"lsd": ("LSD ↓", 2), "si_sdr": ("SI-SDR ↑", 2), "stoi": ("STOI ↑", 3), "pesq": ("PESQ ↑", 2)}


def _what(result: dict[str, Any]) -> list[str]:
    predicts = result["decoding"] and result["num_codebooks"] > result["given"]
    return [
        result["system"],
        f"{result['given']} → {result['num_codebooks']}" + f", {result['decoding']}" * bool(predicts),
    ]


def set_tables(report: dict[str, Any], clip_set: dict[str, Any]) -> Iterator[Table]:
    """The scores, then the paired differences."""
    results = [result for result in report["results"] if result["set"] == clip_set["name"]]
    counts = {metric: summary["count"] for metric, summary in results[0]["scores"].items()}
    # Pooled with music, STOI and PESQ would repeat the speech sets under another heading.
    metrics = [m for m in LABELS if m in counts and (clip_set["name"] != "pooled" or m in ("lsd", "si_sdr"))]
    header, rows = ["System", "Codebooks", *(LABELS[metric][0] for metric in metrics)], []
    for result in results:
        fad = ["" if result["fad"] is None else f"{result['fad']:.2f}"] if report["embedder"] else []
        scores = [figure(result["scores"].get(metric), LABELS[metric][1]) for metric in metrics]
        rows.append([*_what(result), *scores, *fad, f"{1000 * result['seconds_per_second']:.1f}"])
    title = f"{clip_set['name']}: {clip_set['clips']} clips, against the full decode"
    yield Table(title, [*header, *["FAD ↓"] * bool(report["embedder"]), "ms per s"], rows, 2)
    for kind, base in {"plain": "plain", "table": "table", "first": report["systems"][0]["name"]}.items():
        paired = [(result, differences) for result in results if (differences := result.get(f"minus_{kind}"))]
        rows = [[*_what(result), *(figure(d.get(m), LABELS[m][1], "+") for m in metrics)] for result, d in paired]
        if rows:
            yield Table(f"{clip_set['name']}: paired differences to {base}", header, rows, 2)


def accuracy_table(report: dict[str, Any], name: str) -> Table:
    results = [result for result in report["results"] if result["set"] == name and result["accuracy"]]
    rows = [[r["system"], *(f"{100 * summary['mean']:.2f}" for summary in r["accuracy"].values())] for r in results]
    return Table(f"{name}: token accuracy in %, by codebook", ["System", *results[0]["accuracy"]], rows)


def training_tables(report: dict[str, Any]) -> list[Table]:
    """What each recipe got out of a study's budget. Other reports have no such table."""
    sizes = {system["name"]: f"{system['parameters'] / 1e6:.1f}M" for system in report["systems"]}
    rows = [
        [name, run["optimizer"], sizes[name], f"{run['step']:,}", f"{run['core_seconds'] / 60:.1f}"]
        for name, run in report.get("training", {}).items()
    ]
    return [Table("Training", ["Recipe", "Optimiser", "Parameters", "Steps", "Core-minutes"], rows, 2)] if rows else []


def notes(report: dict[str, Any]) -> list[str]:
    lines = ["Each figure is a mean with the half-width of its 95% interval. LSD and SI-SDR are in dB."]
    if report["embedder"]:
        vectors = ", ".join(f"{found['fad_vectors']} in {found['name']}" for found in report["sets"])
        lines.append(f"FAD's embedder is {report['embedder']}; vectors: {vectors}.")
    else:
        lines.append("FAD was left out: no embedder.")
    if share := report["protocol"]["token_noise"]:
        lines.append(f"{share:.0%} of the given tokens were replaced by near neighbours.")
    for found in report["sets"]:
        if (own := found["codec_against_original"]) and found["name"] != "pooled":
            shown = ", ".join(f"{LABELS[m][0][:-2]} {figure(own[m], LABELS[m][1])}" for m in LABELS if m in own)
            lines.append(f"The full decode against the original, on {found['name']}: {shown}.")
    return [*lines, f"Times include the codec's decoder, on {report['hardware']}."]


def terminal_report(report: dict[str, Any]) -> str:
    tables = training_tables(report) + [table for found in report["sets"] for table in set_tables(report, found)]
    warnings = [f"warning: {text}" for text in report["warnings"]]
    return "\n\n".join([*map(as_text, tables), "\n".join(notes(report) + warnings)])
