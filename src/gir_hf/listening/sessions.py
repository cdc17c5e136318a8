"""Each listener's own order of trials and conditions, and their answers on disk."""

import hashlib
import logging
import re
import secrets
import threading
from pathlib import Path
from typing import Any

from gir_hf.core.errors import GIRError
from gir_hf.core.files import read_record, write_json
from gir_hf.listening.ratings import COLUMNS, FORMAT_VERSION, PRACTICE, RATINGS, RECORD, write_csv

log = logging.getLogger(__name__)
MAX_NAME, MAX_COMMENT, MAX_LISTENERS = 200, 2_000, 10_000


def _text(value: Any, most: int, what: str) -> str:
    if not isinstance(value, str) or len(value) > most:
        raise GIRError(f"The {what} must be text of at most {most} characters.")
    return value


class Sessions:
    """answers/ holds one file for each listener, and is the truth. ratings.csv is made from it."""

    def __init__(self, folder: Path) -> None:
        if not (folder / RECORD).is_file():
            raise GIRError(f"{folder} is not a listening test. Make one with `gir listen prepare`.")
        self.folder, self.test, self.lock = folder, read_record(folder / RECORD, FORMAT_VERSION), threading.Lock()

    def _shuffled(self, items: Any, *context: str) -> list[str]:
        return sorted(
            items, key=lambda item: hashlib.sha256(ascii((self.test["secret"], context, item)).encode()).digest()
        )

    def _trials(self, listener: str) -> list[tuple[dict[str, Any], list[str]]]:
        """The trials in this listener's order, each with its conditions in the order of the sliders."""
        trials = {trial["id"]: trial for trial in self.test["trials"]}
        order = sorted(self._shuffled(trials, listener), key=lambda name: name != PRACTICE)
        return [(trials[name], self._shuffled(trials[name]["conditions"], listener, name)) for name in order]

    def _path(self, listener: str) -> Path:
        return self.folder / "answers" / f"{listener}.json"

    def _load(self, listener: str) -> dict[str, Any]:
        if not re.fullmatch("L[0-9a-f]{24}", listener) or not self._path(listener).is_file():
            raise LookupError(listener)
        return read_record(self._path(listener), FORMAT_VERSION)

    def _listeners(self) -> list[str]:
        return sorted(path.stem for path in self.folder.glob("answers/L*.json"))

    def start(self, name: Any) -> dict[str, Any]:
        listener = f"L{secrets.token_hex(12)}"  # the letter keeps a spreadsheet from reading it as a number
        if len(self._listeners()) >= MAX_LISTENERS:
            raise GIRError(f"This test has {MAX_LISTENERS} listeners, the limit.")
        write_json(
            self._path(listener),
            {"format_version": FORMAT_VERSION, "name": _text(name, MAX_NAME, "name"), "answers": {}},
        )
        return self.view(listener)

    def view(self, listener: str) -> dict[str, Any]:
        """All that the page may know: positions and this listener's own answers, and no condition."""
        session, trials = self._load(listener), []
        for trial, conditions in self._trials(listener):
            answer = session["answers"].get(trial["id"], {})
            scores = [answer.get("scores", {}).get(condition) for condition in conditions]
            state = {"comment": answer.get("comment", ""), "done": answer.get("done", False)}
            trials.append({"practice": trial["id"] == PRACTICE, "scores": scores, **state})
        return {"listener": listener, "name": session["name"], "trials": trials}

    def audio(self, listener: str, index: int, slot: int) -> bytes:
        """Slot 0 is the open reference."""
        self._load(listener)
        trial, conditions = self._trials(listener)[index]
        return (
            self.folder / "audio" / (trial["conditions"][conditions[slot - 1]] if slot else trial["reference"])
        ).read_bytes()

    def answer(self, listener: str, index: int, given: dict[str, Any]) -> None:
        trial, conditions = self._trials(listener)[index]
        scores, done = given.get("scores"), given.get("done") is True
        valid = isinstance(scores, list) and len(scores) == len(conditions)
        if not valid or not all((s is None and not done) or (type(s) is int and 0 <= s <= 100) for s in scores or ()):
            raise GIRError("Give every sound a score from 0 to 100.")
        answer = {"scores": dict(zip(conditions, scores or (), strict=True)), "done": done}
        answer["comment"] = _text(given.get("comment", ""), MAX_COMMENT, "comment")
        answer["milliseconds"] = given["milliseconds"] if type(given.get("milliseconds")) is int else None
        with self.lock:
            session = self._load(listener)
            if session["answers"].get(trial["id"], {}).get("done") and not done:
                return  # a late save from a second tab must not reopen a finished trial
            session["answers"][trial["id"]] = answer
            write_json(self._path(listener), session)
            if done:
                self.export()

    def export(self) -> None:
        rows = []
        for listener in self._listeners():
            session = self._load(listener)
            for trial, answer in sorted(session["answers"].items()):
                if answer["done"] and trial != PRACTICE:
                    start, end = (
                        [self.folder.resolve().name, session["name"], listener, trial],
                        [answer["milliseconds"], answer["comment"]],
                    )
                    rows += [
                        [*start, name, score, *end, FORMAT_VERSION] for name, score in sorted(answer["scores"].items())
                    ]
        try:
            if rows:
                write_csv(self.folder / RATINGS, COLUMNS, rows)
        except OSError as error:  # as when a spreadsheet holds it open
            log.warning("%s was not updated (%s). The answers are saved, and the next one will retry.", RATINGS, error)
