"""What report.json holds. Every key that was added since version 1 has a default."""

from collections.abc import Collection
from pathlib import Path
from typing import Annotated, ClassVar, Literal, Self

from pydantic import Field

from gir_hf.core.schemas import Count, PositiveCount, Schema, Stored, read_stored
from gir_hf.core.statistics import Summary

REPORT_FILE = "report.json"
POOLED = "pooled"  # the set of all the sets' clips
PLAIN = "plain"
TABLE = "table"
BASELINE = "baseline"
FULL = "full decode"
ORIGINAL = "original"

Summaries = dict[str, Summary]  # by the name of a metric, or by a number of codebooks


class Result(Schema):
    """One system on one set, from one number of given codebooks. Differences and shares are paired by clip."""

    set: str
    given: PositiveCount
    system: str
    decoding: str | None
    num_codebooks: PositiveCount
    scores: Summaries
    minus_plain: Summaries
    minus_table: Summaries
    minus_first: Summaries = Field(default_factory=dict)
    gap_closed: Summaries = Field(default_factory=dict)  # of the way from the plain decode to the full one
    gain_kept: Summaries = Field(default_factory=dict)  # by token output, of its waveform's gain over plain
    lsd_change: Summary | None = None  # as a share of the plain decode's
    fad: float | None
    fad_minus_plain: Summary | None = None
    accuracy: Summaries
    progression: dict[str, Summaries]
    seconds_per_second: float


class SetRecord(Schema):
    """One set of clips."""

    name: str
    clips: Count
    available_clips: Count | None = None  # how many there were to draw from
    silent_clips: Count = 0  # drawn, and left out
    clips_with_text: Count = 0  # their word errors count against the true text
    interval_over: str | None = None  # as in "34 speakers"; before version 3, intervals were normal ones over clips
    fad_vectors: Count
    judged_against: Literal["original", "full decode", "original or full decode"] | None = None
    full_decode: Summaries = Field(default_factory=dict)  # by the judges
    codec_against_original: Summaries


class SystemRecord(Schema):
    """One checkpoint, and how it was used."""

    name: str
    parameters: Count
    dtype: str
    weights: str  # their digest
    prompt_seconds: float | None = None
    tokens: bool = False


class ProtocolRecord(Schema):
    """How the clips were drawn and damaged."""

    keep: Annotated[list[PositiveCount], Field(min_length=1)]
    clips: Count
    seconds: float
    seed: int
    token_noise: float
    frame_loss: float = 0.0
    language: str | None = None


class CodecRecord(Schema):
    """The codec that all the systems share."""

    name: str
    fingerprint: str
    num_codebooks: PositiveCount


class TrainingRecord(Schema):
    """What one recipe got out of a study's budget."""

    step: Count
    core_seconds: float
    optimizer: str


class Report(Stored):
    """Everything that `gir evaluate` measured."""

    NEWEST_VERSION: ClassVar[int] = 3

    gir_hf: str
    protocol: ProtocolRecord
    lsd: dict[str, int | float | str]  # its settings
    embedder: str | None
    judges: list[str] = Field(default_factory=list)
    recogniser: str | None = None
    missing_metrics: dict[str, str] = Field(default_factory=dict)  # asked for, with why each could not be loaded
    hardware: str
    codec: CodecRecord
    systems: Annotated[list[SystemRecord], Field(min_length=1)]
    sets: Annotated[list[SetRecord], Field(min_length=1)]
    results: list[Result]
    warnings: list[str]
    training: dict[str, TrainingRecord] = Field(default_factory=dict)

    def results_on(self, set_name: str) -> list[Result]:
        """The results of one set."""
        return [result for result in self.results if result.set == set_name]

    def only(self, systems: Collection[str]) -> Self:
        """A copy that compares these systems with the plain decode alone, set by set."""
        results = [
            result.model_copy(update={"minus_table": {}, "minus_first": {}})
            for result in self.results
            if result.set != POOLED and (result.system == PLAIN or result.system in systems)
        ]
        sets = [clip_set for clip_set in self.sets if clip_set.name != POOLED]
        kept = [system for system in self.systems if system.name in systems]
        return self.model_copy(update={"results": results, "sets": sets, "systems": kept})


def read_report(path: Path) -> Report:
    """Open report.json, or the folder that holds it."""
    file = path / REPORT_FILE if path.is_dir() else path
    return read_stored(file, Report, remedy="Run `gir evaluate` again.")
