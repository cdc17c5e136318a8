"""A run's folder: its record, its checkpoints, and at the end the model itself."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from safetensors import SafetensorError
from safetensors.torch import load_file, save_file

from gir_hf.core.errors import GIRError, first_line
from gir_hf.core.files import PARTIAL, atomic, is_vacant, read_record, remove, sweep, write_json
from gir_hf.models.base import ResynthesisModel
from gir_hf.training.optimizer import Optimizer
from gir_hf.training.settings import OPTIONS, Settings

FORMAT_VERSION = 1


@dataclass
class State:
    """All that a resumed run needs beside its tensors. Batches and dropout follow from the seed and the step."""

    step: int = 0
    seconds: float = 0.0
    core_seconds: float = 0.0
    history: list[dict[str, Any]] = field(default_factory=list)  # one entry for each validation

    @property
    def best_step(self) -> int | None:
        """The lowest validation loss of the newest phase; the two phases' losses do not compare."""
        scored = [
            e for e in self.history if e["validation_loss"] is not None and e["phase"] == self.history[-1]["phase"]
        ]
        return min(scored, key=lambda entry: entry["validation_loss"])["step"] if scored else None


class Run:
    def __init__(self, folder: Path) -> None:
        self.folder, self.record_path = folder, folder / "run.json"

    @property
    def finished(self) -> bool:
        return (self.folder / "config.json").exists()

    def checkpoints(self) -> list[Path]:
        return sorted(self.folder.glob("checkpoints/step-*"), key=lambda path: int(path.name[5:]))

    def differences(self, settings: Settings, data: list[dict[str, Any]]) -> list[str]:
        """How this call differs from the one that began the run. A corpus is known by content, so it may move."""
        if not self.record_path.exists():
            if not is_vacant(self.folder):
                raise GIRError(f"{self.folder} exists and is not a training run. Choose a new or empty folder.")
            return []
        record = read_record(self.record_path, FORMAT_VERSION)
        old, new = record["settings"], json.loads(json.dumps(asdict(settings)))
        names = [name for name, rules in OPTIONS.items() if not rules["free"] and name != "data"]
        if not settings.decoder_share:
            names.remove("decoder_depth")
        old = {name: old.get(name, getattr(Settings, name)) for name in names}
        changes = [f"{name} was {old[name]}, and is now {new[name]}" for name in names if old[name] != new[name]]
        if [(d["digest"], d["weight"]) for d in record["data"]] != [(d["digest"], d["weight"]) for d in data]:
            was, now = (
                ", ".join(f"{d['name']}:{d['weight']:g} ({d['digest']})" for d in x) for x in (record["data"], data)
            )
            changes.append(f"data was {was}, and is now {now}")
        return changes

    def write_record(self, settings: Settings, data: list[dict[str, Any]], **more: Any) -> None:
        record = {"format_version": FORMAT_VERSION, "settings": asdict(settings), "data": data, **more}
        write_json(self.record_path, record)

    def tidy(self) -> None:
        sweep(self.folder)
        sweep(self.folder / "checkpoints")

    def save(self, model: ResynthesisModel, optimizer: Optimizer, state: State, keep_last: int) -> Path:
        """The checkpoint appears whole or not at all, and older ones go only after that."""
        path = self.folder / "checkpoints" / f"step-{state.step:08d}"
        try:
            with atomic(path) as scratch:
                model.save_pretrained(scratch)
                save_file(optimizer.state(), scratch / "optimizer.safetensors")
                write_json(scratch / "state.json", {"format_version": FORMAT_VERSION, **asdict(state)})
        except (OSError, SafetensorError) as error:
            raise GIRError(
                f"The checkpoint of step {state.step} could not be written ({first_line(error)}). The earlier ones "
                "are whole: free some space, and run the same command to resume."
            ) from None
        for old in self.checkpoints()[:-keep_last]:
            if int(old.name[5:]) != state.best_step:
                remove(old.rename(old.with_name(PARTIAL + old.name)))  # renamed first, so never seen half deleted
        return path

    def resume(self, path: Path, optimizer: Optimizer) -> State:
        record = read_record(path / "state.json", FORMAT_VERSION)
        optimizer.load(load_file(path / "optimizer.safetensors"))
        return State(**{name: value for name, value in record.items() if name != "format_version"})

    def finish(self, model: ResynthesisModel) -> None:
        """Put the model at the top. config.json goes last, since it marks the run as finished."""
        scratch = self.folder / f"{PARTIAL}model"
        model.save_pretrained(scratch)
        for file in sorted(scratch.iterdir(), key=lambda path: path.name == "config.json"):
            with atomic(self.folder / file.name) as target:
                file.rename(target)
        scratch.rmdir()
