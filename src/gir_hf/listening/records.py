"""What a listening test's folder holds, and the schemas that its files are checked against."""

import re
import wave
from pathlib import Path
from typing import Annotated, Self

from pydantic import Field, model_validator

from gir_hf.core.errors import GIRError
from gir_hf.core.files import write_json
from gir_hf.core.schemas import Schema, Stored, read_stored

FORMAT_VERSION = 1
TEST_FILE = "test.json"
RATINGS_FILE = "ratings.csv"

# These names are webMUSHRA's.
REFERENCE = "reference"
ANCHOR_CUTOFFS = {"anchor35": 3500, "anchor70": 7000}
PRACTICE = "practice"

LISTENER_ID = re.compile("L[0-9a-f]{24}")  # the letter keeps a spreadsheet from reading a number

Label = Annotated[str, Field(min_length=1)]
SoundFile = Annotated[str, Field(pattern=r"^[\w-]{1,100}\.wav$")]  # a name in audio/, never a path
Score = Annotated[int, Field(ge=0, le=100)]


class Trial(Schema):
    """One clip: the file of its open reference, and the file of each condition."""

    id: Label
    clip: str
    reference: SoundFile
    conditions: Annotated[dict[Label, SoundFile], Field(min_length=1)]


class TestRecord(Stored):
    """`test.json`, the only place that says which file is which."""

    secret: Label  # seeds each listener's order
    systems: dict[str, dict[str, int | str | None]]  # how each checkpoint restored
    trials: Annotated[list[Trial], Field(min_length=1)]

    @model_validator(mode="after")
    def _check_ids(self) -> Self:
        if len({trial.id for trial in self.trials}) < len(self.trials):
            raise ValueError("two trials have the same id")
        return self


class Answer(Schema):
    """One listener's scores in one trial, by condition."""

    scores: dict[str, Score | None]
    done: bool
    comment: str
    milliseconds: int | None
    revision: str = ""  # changes with each save, so that a stale tab can be told from a fresh one

    @model_validator(mode="after")
    def _check_complete(self) -> Self:
        if self.done and None in self.scores.values():
            raise ValueError("a finished trial lacks a score")
        return self


class ListenerRecord(Stored):
    """`answers/LISTENER.json`: a name, and the answers by trial."""

    name: str
    answers: dict[str, Answer]


class ListeningTest:
    """A test's folder. `answers/` is the truth, and `ratings.csv` only a copy for spreadsheets."""

    def __init__(self, folder: Path) -> None:
        if not (folder / TEST_FILE).is_file():
            raise GIRError(f"{folder} is not a listening test. Make one with `gir listen prepare`.")
        self.folder = folder
        self.record = read_stored(folder / TEST_FILE, TestRecord, remedy="Restore it from a copy.")
        self.trials = {trial.id: trial for trial in self.record.trials}

    def sound_path(self, file: str) -> Path:
        """Where the sound that a trial names lies."""
        return self.folder / "audio" / file

    def check_sounds(self) -> None:
        """Refuse a test with a missing or cut sound, before a listener gets stuck on it."""
        for trial in self.record.trials:
            for file in (trial.reference, *trial.conditions.values()):
                if not _is_whole_wav(self.sound_path(file)):
                    raise GIRError(f"{self.sound_path(file)} is missing or damaged. Restore it from a copy.")

    def listeners(self) -> list[str]:
        """The ids of all who have started."""
        names = (path.stem for path in self.folder.glob("answers/*.json"))
        return sorted(filter(LISTENER_ID.fullmatch, names))

    def read_listener(self, listener: str) -> ListenerRecord:
        """Read one listener's file, and check that it belongs to this test. An unknown id raises `LookupError`."""
        path = self.folder / "answers" / f"{listener}.json"
        if not LISTENER_ID.fullmatch(listener) or not path.exists():
            raise LookupError(listener)
        remedy = "Restore it from a copy, or move it out of the folder."
        record = read_stored(path, ListenerRecord, remedy=remedy)
        for name, answer in record.answers.items():
            if name not in self.trials or answer.scores.keys() != self.trials[name].conditions.keys():
                raise GIRError(f"{path} does not fit {TEST_FILE} in the trial {name!r:.40}. {remedy}")
        return record

    def write_listener(self, listener: str, record: ListenerRecord) -> None:
        """Replace one listener's file."""
        write_json(self.folder / "answers" / f"{listener}.json", record.model_dump())


def _is_whole_wav(path: Path) -> bool:
    try:
        with wave.open(str(path)) as sound:
            size = sound.getnframes() * sound.getnchannels() * sound.getsampwidth()
    except (OSError, EOFError, RuntimeError, wave.Error):
        return False
    return 0 < size < path.stat().st_size - 43  # the header takes at least 44 bytes
