"""A run's folder, with its record, its checkpoints and at the top its newest model, and the rules for resuming it."""

import re
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from safetensors import SafetensorError
from safetensors.torch import load_file, save_file

from gir_hf.core.errors import GIRError, first_line, option
from gir_hf.core.files import PARTIAL, JSONObject, atomic, contents, is_vacant, remove, write_json
from gir_hf.core.runs import CorpusUse, FinishedStage, RunRecord, State
from gir_hf.core.schemas import read_stored
from gir_hf.evaluation.verdict import listed
from gir_hf.hub.publishing import local_name
from gir_hf.models.base import ResynthesisModel
from gir_hf.training.optimizer import Optimizer
from gir_hf.training.settings import LIMITS, Settings

CHECKPOINT_NAME = re.compile(r"step-([0-9]{8,})")
TOKENISED = "tokenised"  # the folder for corpora that the run makes of audio
# These are built into the checkpoints, so they are beyond --allow-changes.
FIXED = {"recipe", "size", "codebooks", "crop_frames", "dropout", "init"}


@contextmanager
def _writing(what: str) -> Iterator[None]:
    try:
        yield
    except (OSError, SafetensorError) as error:
        raise GIRError(
            f"{what} could not be written ({first_line(error)}). The earlier checkpoints are whole: "
            "free some space, and run the same command to resume."
        ) from None


def _remedy(checkpoint: Path) -> str:
    return f"Move {checkpoint} away, and the same command resumes from the checkpoint before it."


def _is_unused(folder: Path) -> bool:
    return is_vacant(folder) or [path.name for path in contents(folder)] == [TOKENISED]


def _transfer_model(source: Path, target: Path, transfer: Callable[[Path, Path], object]) -> None:
    """A loader looks for config.json first, and a resumed run for run.json, so those two go last."""
    files = [path for path in contents(source) if path.is_file()]
    for file in sorted(files, key=lambda path: (path.name == "run.json", path.name == "config.json")):
        with atomic(target / file.name) as scratch:
            transfer(file, scratch)


@dataclass
class Run:
    """The files of one run. In a run of several stages, each stage is a run of its own in a subfolder of `top`."""

    top: Path
    stage: int = 0  # counted from 1, if there are stages

    def __post_init__(self) -> None:
        self.folder = self.top / "stages" / str(self.stage) if self.stage else self.top
        self.record_path = self.folder / "run.json"
        self.tokenised = self.top / TOKENISED

    def read_record(self) -> RunRecord[Settings] | None:
        """Read run.json, or give `None` if the run is to begin. Refuses a folder that holds something else."""
        has_stages = (self.top / "stages").is_dir()
        if self.stage and not has_stages and not _is_unused(self.top):
            raise GIRError(f"{self.top} exists and is not a run in stages. Choose a new or empty folder.")
        if has_stages and not self.stage:
            raise GIRError(
                f"{self.top} is a run in stages. Give its {option('settings')} file, or choose a new folder."
            )
        if _is_unused(self.folder):
            return None
        if not self.record_path.exists():
            raise GIRError(f"{self.folder} exists and is not a training run. Choose a new or empty folder.")
        record = self._stored_record()
        if record.finished is None:
            record.finished = (self.folder / "config.json").exists()
        return record if record.finished or self.checkpoints() else None

    def _stored_record(self) -> RunRecord[Settings]:
        remedy = "Restore it from a copy, or start a new run with --init and one of this run's checkpoints."
        return read_stored(self.record_path, RunRecord[Settings], remedy=remedy)

    def read_plan(self) -> list[JSONObject]:
        """The defaults of each stage, if a preset laid this run out in stages."""
        return self._stored_record().plan if self.record_path.exists() else []

    def start_digest(self) -> str | None:
        """Names the weights that the whole run began from, if it is a fine-tune that has begun."""
        first = Run(self.top, min(self.stage, 1))
        return first._stored_record().base_weights if first.record_path.exists() else None

    def is_finished(self) -> bool:
        """Whether it has reached its end."""
        record = self.read_record()
        return bool(record and record.finished)

    def spent(self) -> dict[str, float]:
        """How much of each limit a finished run has used."""
        record = self._stored_record()
        amounts = (record.step or 0, (record.seconds or 0) / 3600, (record.core_seconds or 0) / 60)
        return dict(zip(LIMITS, amounts, strict=True))

    def check_changes(
        self, record: RunRecord[Settings], settings: Settings, data: list[CorpusUse], *, allowed: bool
    ) -> bool:
        """Whether anything differs from the run's beginning. Refuses what cannot change, or was not asked to."""
        changes = {
            name: f"{name} was {old}, and is now {new}"
            for name, new in settings.that_shape_weights().items()
            if name != "data" and (old := getattr(record.settings, name)) != new
        }
        if [(use.digest, use.weight) for use in record.data] != [(use.digest, use.weight) for use in data]:
            old_data, new_data = (", ".join(map(str, uses)) for uses in (record.data, data))
            changes["data"] = f"data was {old_data}, and is now {new_data}"
        if not changes:
            return False
        what = f"{self.folder} was begun otherwise: {'; '.join(changes.values())}."
        init = f"{option('init')} {local_name(self.folder)}"
        anew = f"Choose a new {option('output')}; {init} starts it from this run's weights."
        if FIXED & set(changes) or (record.finished and set(changes) - set(LIMITS)):
            raise GIRError(f"{what} {anew}")
        if record.finished and not self.checkpoints():
            raise GIRError(f"{self.folder} has no checkpoint left to go on from. {anew}")
        if not record.finished and not allowed:
            raise GIRError(
                f"{what} Pass {option('allow_changes')} to resume with the changes, or choose a new {option('output')}."
            )
        return True

    def check_no_later_stage(self) -> None:
        """Refuse to train a stage that others began from."""
        later = [path for path in self.top.glob("stages/*") if path.name.isdecimal() and int(path.name) > self.stage]
        if later:
            raise GIRError(
                f"Stage {self.stage} would train further, but later stages began from it as it is. "
                f"Move {listed(sorted(map(str, later)))} away, or give the stage its old limit."
            )

    def write_record(self, record: RunRecord[Settings], final_state: State | None = None) -> None:
        """Write run.json. With `final_state`, it marks the run as finished."""
        content = record.model_dump(mode="json", exclude=set(State.model_fields) - {"format_version"})
        content["finished"] = final_state is not None
        if final_state is not None:
            content = final_state.model_dump() | content | {"best_step": final_state.best_step}
        write_json(self.record_path, content)

    def as_finished_stage(self) -> FinishedStage:
        """What the record of a later stage keeps of this one."""
        record = self._stored_record()
        return FinishedStage(
            phase=next(iter(record.settings.shares)),
            step=record.step or 0,
            core_seconds=record.core_seconds or 0,
            corpora=[Path(use.name).name for use in record.data],
            settings={k: v for k, v in record.settings.that_shape_weights().items() if k not in ("data", "init")},
        )

    def show_at_top(self) -> None:
        """Copy a stage's model, page and record to the top, unless they are there."""
        shown = self.top / "run.json"
        if not shown.exists() or shown.read_bytes() != self.record_path.read_bytes():
            with _writing("The model"):
                _transfer_model(self.folder, self.top, shutil.copyfile)

    def checkpoints(self) -> dict[int, Path]:
        """The checkpoints by step, in order. Whatever else lies beside them is left alone."""
        found = {
            int(match[1]): path
            for path in self.folder.glob("checkpoints/step-*")
            if (match := CHECKPOINT_NAME.fullmatch(path.name)) and path.is_dir()
        }
        return dict(sorted(found.items()))

    def last_checkpoint(self) -> Path | None:
        """The checkpoint to resume from."""
        return next(reversed(self.checkpoints().values()), None)

    def best_checkpoint(self, state: State) -> Path:
        """The one with the lowest validation loss."""
        if state.best_step not in self.checkpoints():
            raise GIRError(
                f"The best checkpoint of {self.folder}, of step {state.best_step}, is gone. Put it back, or end with "
                f"the last weights: {option('patience')} 0 {option('allow_changes')}"
            )
        return self.checkpoints()[state.best_step]

    def save_checkpoint(self, model: ResynthesisModel, optimizer: Optimizer, state: State, keep_last: int) -> Path:
        """Write a checkpoint, whole or not at all, and only then delete older ones."""
        path = self.folder / "checkpoints" / f"step-{state.step:08d}"
        with _writing(f"The checkpoint of step {state.step}"), atomic(path) as scratch:
            model.save_pretrained(scratch)
            save_file(optimizer.state(), scratch / "optimizer.safetensors")
            write_json(scratch / "state.json", state.model_dump())
        for step, old in list(self.checkpoints().items())[:-keep_last]:
            if step != state.best_step:
                remove(old.rename(old.with_name(PARTIAL + old.name)))  # never seen half deleted
        return path

    def read_state(self, checkpoint: Path) -> State:
        """Read a checkpoint's state.json."""
        remedy = _remedy(checkpoint)
        state = read_stored(checkpoint / "state.json", State, remedy=remedy)
        if self.checkpoints().get(state.step) != checkpoint:
            raise GIRError(f"{checkpoint} is damaged: its state.json is that of step {state.step}. {remedy}")
        return state

    def resume(self, checkpoint: Path, optimizer: Optimizer) -> State:
        """Load a checkpoint's optimiser state into `optimizer`, and return the rest of its state."""
        state = self.read_state(checkpoint)
        path = checkpoint / "optimizer.safetensors"
        try:
            if state.step:  # before its first step, an optimiser has no state
                optimizer.load(load_file(path))
        except (OSError, SafetensorError, GIRError) as error:
            raise GIRError(f"{path} is damaged ({first_line(error)}). {_remedy(checkpoint)}") from None
        return state

    def save_model(self, model: ResynthesisModel) -> None:
        """Put the model in the run's own folder."""
        scratch = self.folder / f"{PARTIAL}model"
        with _writing("The model"):
            try:
                model.save_pretrained(scratch)
                _transfer_model(scratch, self.folder, Path.rename)
            finally:
                remove(scratch)
