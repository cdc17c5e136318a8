"""Evaluate checkpoints, and write the report's folder."""

import csv
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from tqdm.auto import tqdm

from gir_hf.core.devices import processor_name
from gir_hf.core.errors import GIRError
from gir_hf.core.files import atomic, write_json
from gir_hf.core.locations import HubOptions, for_other_repository
from gir_hf.core.spreadsheets import cell
from gir_hf.core.version import __version__
from gir_hf.data.opening import open_corpus
from gir_hf.evaluation.clips import EvaluationSet, open_sets
from gir_hf.evaluation.page import Example, write_page
from gir_hf.evaluation.scoring import METRICS, POOLED, Scorer
from gir_hf.evaluation.systems import Checkpoint, MeanTable, open_checkpoints
from gir_hf.metrics import signals
from gir_hf.metrics.embedders import load_embedder

FORMAT_VERSION = 1
COLUMNS = ("set", "clip", "given", "system", *METRICS)


@dataclass(frozen=True)
class Protocol:
    data: tuple[str, ...] = ()
    speech: tuple[str, ...] = ()
    table_data: tuple[str, ...] = ()
    keep: tuple[int, ...] = (1,)
    codebooks: int | None = None
    decoding: str | None = None
    clips: int = 500
    seconds: float = 10.0
    seed: int = 42
    embedder: str = "openai/whisper-tiny"
    token_noise: float = 0.0
    examples: int = 2


def _describe(system: Checkpoint) -> dict[str, Any]:
    model = system.gir.model
    return {
        "name": system.name,
        "parameters": model.num_parameters(),
        "dtype": system.gir.dtype,
        "weights": model.digest(),
    }


def _score_all(
    scorer: Scorer, sets: list[EvaluationSet], csv_path: Path, examples: int
) -> tuple[dict[str, int], list[Example]]:
    counts, shown = {clip_set.name: 0 for clip_set in sets}, []
    with csv_path.open("w", encoding="utf-8-sig", errors="backslashreplace", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(COLUMNS)
        clips = ((clip_set, clip) for clip_set in sets for clip in clip_set.read())
        for clip_set, clip in tqdm(clips, "Scoring", sum(s.size for s in sets), unit=" clips", disable=None):
            rows, sounds = scorer.score(clip_set, clip)
            writer.writerows([cell(row.get(column, "")) for column in COLUMNS] for row in rows)
            if counts[clip_set.name] in {i * clip_set.size // examples for i in range(examples)}:
                shown.append(Example(clip_set.name, clip.name, sounds, scorer.rate))
            counts[clip_set.name] += 1
    if empty := [clip_set for clip_set in sets if not counts[clip_set.name]]:
        raise GIRError(f"No clip of {empty[0].name} could be read. {' '.join(empty[0].skipped[:3])}")
    return counts, shown


def evaluate(
    models: list[str], protocol: Protocol, output: Path, *, loading: dict[str, Any], hub: HubOptions, **more: Any
) -> dict[str, Any]:
    """Write report.json, clips.csv and report.html into `output`, and return the first. `more` goes into it too."""
    if not 0 <= protocol.token_noise <= 1 or not 0 < protocol.seconds <= 600:
        raise GIRError("--token-noise is a share from 0 to 1, and --seconds is above 0 and at most 600.")
    checkpoints = open_checkpoints(models, protocol.decoding, protocol.codebooks, **loading)
    gir, keep, others = checkpoints[0].gir, list(dict.fromkeys(protocol.keep)), for_other_repository(hub, None)
    if max(keep) >= gir.num_codebooks:
        raise GIRError(f"--keep {max(keep)} leaves nothing to predict. Choose 1 to {gir.num_codebooks - 1}.")
    for system in checkpoints:
        for given in keep:
            system.plan(given, protocol.seed)
    drawing: dict[str, Any] = {"clips": protocol.clips, "seconds": protocol.seconds, "seed": protocol.seed}
    sets = open_sets(list(protocol.data), list(protocol.speech), gir.codec, gir.num_codebooks, hub=others, **drawing)
    fitted_on = [open_corpus(name, **others) for name in protocol.table_data] or [s.corpus for s in sets if s.corpus]
    table = MeanTable(fitted_on, gir.model.codebooks) if fitted_on else None
    try:
        embedder = None if protocol.embedder == "none" else load_embedder(protocol.embedder, gir.codec.device, **others)
    except GIRError as error:
        raise GIRError(f"{error} To leave FAD out, pass --embedder none.") from None
    scorer = Scorer(checkpoints, keep, table, embedder, protocol.token_noise, protocol.seed)

    with atomic(output / "clips.csv") as csv_path:
        counts, examples = _score_all(scorer, sets, csv_path, protocol.examples)
        counts |= {POOLED: sum(counts.values())} if len(sets) > 1 else {}
        warnings = [f"Skipped in {s.name}: {reason}" for s in sets for reason in s.skipped]
        if embedder:
            warnings += [f"{name}: {text}" for name in counts if (text := scorer.references[name].vectors.warning)]
        report = {
            "format_version": FORMAT_VERSION,
            "gir_hf": __version__,
            "protocol": {key: asdict(protocol)[key] for key in ("keep", "clips", "seconds", "seed", "token_noise")},
            "lsd": {"fft_size": signals.FFT_SIZE, "hop": signals.HOP, "floor": signals.FLOOR, "band": "the source's"},
            "embedder": embedder and embedder.name,
            "hardware": processor_name(gir.codec.device),
            "codec": {
                "name": Path(gir.codec.name or "").name,
                "fingerprint": gir.codec.codebooks.fingerprint,
                "num_codebooks": gir.num_codebooks,
            },
            "systems": [_describe(system) for system in checkpoints],
            "sets": [
                {
                    "name": name,
                    "clips": clips,
                    "fad_vectors": scorer.references[name].vectors.count,
                    "codec_against_original": scorer.references[name].group("score"),
                }
                for name, clips in counts.items()
            ],
            "results": [result for name in counts for result in scorer.results(name)],
            "warnings": warnings,
            **more,
        }
        write_page(output / "report.html", report, examples)
        write_json(output / "report.json", report)
    return report
