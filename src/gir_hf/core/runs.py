"""The JSON files of a run: run.json at its top, and state.json in each checkpoint."""

from typing import Annotated, Generic, Literal, TypeVar

from pydantic import Field, field_validator

from gir_hf.core.files import JSONObject
from gir_hf.core.schemas import Count, Schema, Stored

SettingsT = TypeVar("SettingsT")  # the trainer checks its settings, and a card only shows them
Seconds = Annotated[float, Field(ge=0)]
Change = Literal["better", "worse", "no clear change"]


class Score(Schema):
    """One measure's mean over the validation clips, from one given codebook."""

    plain: float
    restored: float
    change: Change  # by the paired 95% interval


class Validation(Schema):
    """What was measured at one checkpoint."""

    step: Count
    phase: str
    loss: float  # the mean training loss since the last checkpoint
    curve: list[float] = Field(default_factory=list)  # the same, over equal stretches of those steps
    validation_loss: float | None
    scores: dict[str, Score] = Field(default_factory=dict)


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
    def best_step(self) -> int | None:
        """The step with the newest phase's lowest validation loss. Phases' losses do not compare."""
        losses = [
            (entry.validation_loss, entry.step)
            for entry in self.history
            if entry.validation_loss is not None and entry.phase == self.history[-1].phase
        ]
        return min(losses)[1] if losses else None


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
    step: Count | None = None
    core_seconds: Seconds | None = None
    earlier_stages: list[FinishedStage] = Field(default_factory=list)

    @field_validator("settings", mode="before")
    @classmethod
    def _name_the_only_loss_of_older_runs(cls, stored: object) -> object:
        return {"decoder_loss": "lsd"} | stored if isinstance(stored, dict) else stored
