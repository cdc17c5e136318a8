"""The stored files that a card is filled from: credits.json, run.json and report.json."""

from pathlib import Path

from pydantic import Field

from gir_hf.core.errors import GIRError
from gir_hf.core.files import JSONObject, check_input, decode_text
from gir_hf.core.runs import RunRecord
from gir_hf.core.schemas import Stored, read_stored
from gir_hf.evaluation.report import BASELINE, REPORT_FILE, Report, read_report


class Credits(Stored):
    """credits.json: the licence of the files, where the audio came from, and limits to state."""

    license: str | None = None
    sources: list[str] = Field(default_factory=list)
    limits: list[str] = Field(default_factory=list)


def read_credits(folder: Path | None, license: str | None = None, sources: Path | None = None) -> Credits:
    """A folder's credits.json, overridden by a licence id and by a text file with one source on each line."""
    credits = Credits(format_version=Credits.NEWEST_VERSION)
    if folder is not None and (folder / "credits.json").is_file():
        credits = read_stored(folder / "credits.json", Credits, remedy="Correct it, or delete it.")
    if license:
        credits.license = license
    if sources:
        lines = decode_text(check_input(sources).read_bytes()).splitlines()
        credits.sources = [line for line in lines if line.strip()]
    return credits


def read_run(folder: Path | None) -> RunRecord[JSONObject] | None:
    """The record of the run in `folder`, if it is one."""
    if folder is None or not (folder / "run.json").is_file():
        return None
    return read_stored(folder / "run.json", RunRecord[JSONObject])


def report_on_weights(digest: str, folder: Path | None, asked: Path | None) -> Report | None:
    """The part of a report that scored these very weights.

    The report is the one that was `asked` for, which must have scored them, or else the one in `folder`, if any.
    """
    path = asked or folder
    if path is None or (asked is None and not (path / REPORT_FILE).is_file()):
        return None
    report = read_report(path)
    systems = [system.name for system in report.systems if system.weights == digest]
    if not systems and asked is not None:
        raise GIRError(f"{asked} did not score these weights, so its figures cannot go in their card. Evaluate again.")
    systems = [name for name in systems if name != BASELINE] or systems
    return report.only(systems) if systems else None
