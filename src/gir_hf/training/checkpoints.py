"""A run's folder: its record, its checkpoints, and at the top the newest model."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from safetensors import SafetensorError
from safetensors.torch import load_file, save_file

from gir_hf.core.errors import GIRError, first_line
from gir_hf.core.files import PARTIAL, atomic, is_vacant, remove, write_json
from gir_hf.core.schemas import read_stored
from gir_hf.models.base import ResynthesisModel
from gir_hf.training.optimizer import Optimizer
from gir_hf.training.records import RunRecord, State

CHECKPOINT_NAME = re.compile(r"step-([0-9]{8,})")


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


class Run:
    """The files of one run."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.record_path = folder / "run.json"

    def read_record(self) -> RunRecord | None:
        """Read run.json. A folder that is absent or empty has none."""
        if is_vacant(self.folder):
            return None
        if not self.record_path.exists():
            raise GIRError(f"{self.folder} exists and is not a training run. Choose a new or empty folder.")
        remedy = "Restore it from a copy, or start a new run with --init and one of this run's checkpoints."
        record = read_stored(self.record_path, RunRecord, remedy=remedy)
        if record.finished is None:
            record.finished = (self.folder / "config.json").exists()
        return record

    def write_record(self, record: RunRecord, final_state: State | None = None) -> None:
        """Write run.json. With `final_state`, it marks the run as finished."""
        content = record.model_dump(mode="json") | {"finished": final_state is not None}
        if final_state is not None:
            content = final_state.model_dump() | content | {"best_step": final_state.best_step}
        write_json(self.record_path, content)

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
            optimizer.load(load_file(path))
        except (OSError, SafetensorError, GIRError) as error:
            raise GIRError(f"{path} is damaged ({first_line(error)}). {_remedy(checkpoint)}") from None
        return state

    def save_model(self, model: ResynthesisModel) -> None:
        """Put the model at the top. config.json goes last, since a loader looks for it first."""
        scratch = self.folder / f"{PARTIAL}model"
        with _writing("The model"):
            try:
                model.save_pretrained(scratch)
                for file in sorted(scratch.iterdir(), key=lambda path: path.name == "config.json"):
                    with atomic(self.folder / file.name) as target:
                        file.rename(target)
            finally:
                remove(scratch)
