"""The JSON files of a run: run.json at its top, and state.json in each checkpoint."""

from typing import Annotated, Generic, Literal, TypeVar

from pydantic import Field, field_validator, model_validator

from gir_hf.core.files import JSONObject
from gir_hf.core.schemas import Count, Schema, Stored

SettingsT = TypeVar("SettingsT")  # the trainer checks its settings, and a card only shows them
Seconds = Annotated[float, Field(ge=0)]
PLAIN = "the plain decode"  # the rival that every run has
Change = Literal["better", "worse", "no clear change"]


class Score(Schema):
    """One measure's means over the validation clips, from one given codebook."""

    rival: float
    restored: float
    interval: Annotated[float, Field(ge=0)] | None = None  # half of the paired 95% interval of their difference
    change: Change  # by that interval


class Validation(Schema):
    """What was measured at one checkpoint."""

    step: Count
    phase: str
    loss: float | None  # the mean training loss since the last checkpoint; None before the first step
    curve: list[float] = Field(default_factory=list)  # the same, over equal stretches of those steps
    validation_loss: float | None
    against: dict[str, dict[str, Score]] = Field(default_factory=dict)  # by rival, and by measure
    only_for_signal: bool = False  # an unbroken run has no such entry, so it decides nothing

    @model_validator(mode="before")
    @classmethod
    def _name_the_only_rival_of_older_runs(cls, stored: object) -> object:
        if not isinstance(stored, dict) or not isinstance(stored.get("scores"), dict):
            return stored
        rest = dict(stored)
        scores = {name: dict(score) for name, score in rest.pop("scores").items() if isinstance(score, dict)}
        for score in scores.values():
            score["rival"] = score.pop("plain", None)
        return rest | {"against": {PLAIN: scores} if scores else {}}


class State(Stored):
    """All that a resumed run needs beside its tensors. Batches and dropout follow from seed and step."""

    step: Count
    seconds: Seconds
    core_seconds: Seconds
    history: list[Validation]

    @classmethod
    def at_start(cls) -> "State":
        """The state before the first step."""
        return cls(format_version=cls.NEWEST_VERSION, step=0, seconds=0, core_seconds=0, history=[])

    @property
    def validation_losses(self) -> dict[int, float]:
        """Those of the newest phase, by step. Phases' losses do not compare."""
        return {
            entry.step: entry.validation_loss
            for entry in self.history
            if entry.validation_loss is not None and entry.phase == self.history[-1].phase and not entry.only_for_signal
        }

    @property
    def best_step(self) -> int | None:
        """The step with the lowest of them."""
        losses = self.validation_losses
        return min(losses, key=losses.__getitem__, default=None)


class SplitSize(Schema):
    """How much one split of a corpus holds."""

    rows: Count
    frames: Count


class CorpusUse(Schema):
    """A corpus in a run's mix. It is known by its digest, so it may move."""

    name: str
    weight: float
    digest: str | None
    splits: dict[str, SplitSize] | None
    frame_rate: float | None

    def __str__(self) -> str:
        return f"{self.name}:{self.weight:g} ({self.digest})"


class FinishedStage(Schema):
    """An earlier stage of a run. It holds no paths."""

    phase: str
    step: Count
    core_seconds: Seconds
    corpora: list[str]
    settings: JSONObject


class RunRecord(Stored, Generic[SettingsT]):
    """How a run was begun. At its end, the keys of its last `State` are added."""

    settings: SettingsT
    data: list[CorpusUse]
    hardware: str
    processes: Count
    optimizer: str
    dtype: str
    parameters: Count
    finished: bool | None = None  # absent from older runs, where a model at the top says so
    base_model: str | None = None  # what --init named, if that was on the Hub
    base_weights: str | None = None  # the digest of its weights
    step: Count | None = None
    best_step: Count | None = None
    seconds: Seconds | None = None
    core_seconds: Seconds | None = None
    earlier_stages: list[FinishedStage] = Field(default_factory=list)
    plan: list[JSONObject] = Field(default_factory=list)  # each stage's defaults, if a preset laid the stages out

    @field_validator("settings", mode="before")
    @classmethod
    def _name_the_only_loss_of_older_runs(cls, stored: object) -> object:
        return {"decoder_loss": "lsd"} | stored if isinstance(stored, dict) else stored
