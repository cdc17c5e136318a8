"""Decide whether a command may go on with the run that its folder holds."""

from pathlib import Path

from gir_hf.core.errors import GIRError, option
from gir_hf.training.records import CorpusUse, RunRecord
from gir_hf.training.settings import LIMITS, Settings

# These are built into the checkpoints, so they are beyond --allow-changes.
FIXED = {"recipe", "size", "codebooks", "crop_frames", "dropout", "init"}


def differences(record: RunRecord, settings: Settings, data: list[CorpusUse]) -> dict[str, str]:
    """Say, for each setting that differs from the run's beginning, how it does."""
    changes = {
        name: f"{name} was {old}, and is now {new}"
        for name, new in settings.that_shape_weights().items()
        if name != "data" and (old := getattr(record.settings, name)) != new
    }
    if [(use.digest, use.weight) for use in record.data] != [(use.digest, use.weight) for use in data]:
        old_data, new_data = (", ".join(map(str, uses)) for uses in (record.data, data))
        changes["data"] = f"data was {old_data}, and is now {new_data}"
    return changes


def check_changes(folder: Path, record: RunRecord, changes: dict[str, str], *, allowed: bool) -> None:
    """Refuse changes that cannot be made, or were not asked for. A finished run may get a new limit."""
    if not changes or (record.finished and set(changes) <= set(LIMITS)):
        return
    what = f"{folder} was begun otherwise: {'; '.join(changes.values())}."
    if record.finished or FIXED & set(changes):
        raise GIRError(
            f"{what} Choose a new {option('output')}; {option('init')} {folder} starts it from this run's weights."
        )
    if not allowed:
        raise GIRError(
            f"{what} Pass {option('allow_changes')} to resume with the changes, or choose a new {option('output')}."
        )
