"""Each listener's own order of trials and conditions, and the saving of their answers.

The page knows trials and sounds by position alone. This file turns positions into names.
"""

import hashlib
import logging
import threading
from collections.abc import Iterable
from typing import Annotated

from pydantic import Field

from gir_hf.core.errors import GIRError
from gir_hf.core.files import JSONObject
from gir_hf.core.schemas import Count, Schema
from gir_hf.listening.ratings import export_ratings
from gir_hf.listening.records import (
    FORMAT_VERSION,
    PRACTICE,
    REFERENCE,
    Answer,
    ListenerRecord,
    ListeningTest,
    Score,
    Trial,
)

log = logging.getLogger(__name__)
MAX_LISTENERS = 10_000
BESIDE_SCORES = {"comment", "done", "milliseconds", "revision"}  # the page's and the stored answer share these

Token = Annotated[str, Field(max_length=64)]


class StartRequest(Schema):
    """What the page sends to begin. Two requests with the same `key` make one listener."""

    name: Annotated[str, Field(max_length=200)]
    key: Token


class SaveRequest(Schema):
    """What the page sends after a change, with the scores in the order of its sliders."""

    scores: list[Score | None]
    done: bool
    comment: Annotated[str, Field(max_length=2_000)]
    milliseconds: Count
    revision: Token
    replaces: list[Token]  # the revisions that this tab has seen or sent. Any other is another tab's.


class StaleAnswerError(GIRError):
    """A save would replace an answer that its sender has not seen."""


class Sessions:
    """What the server does for listeners. An unknown listener, trial or sound raises `LookupError`."""

    def __init__(self, test: ListeningTest) -> None:
        self.test = test
        self._writing = threading.Lock()

    def start(self, request: StartRequest) -> JSONObject:
        """Add a listener."""
        listener = "L" + self._digest(("listener", request.name), request.key).hex()[:24]
        with self._writing:
            known = self.test.listeners()
            if listener not in known:
                if len(known) >= MAX_LISTENERS:
                    raise GIRError(f"This test has {MAX_LISTENERS} listeners, the limit.")
                record = ListenerRecord(format_version=FORMAT_VERSION, name=request.name, answers={})
                self.test.write_listener(listener, record)
        return self.view(listener)

    def view(self, listener: str) -> JSONObject:
        """All that the page may know: this listener's own answers by position, and no condition."""
        record = self._read(listener)
        trials = []
        for trial in self._trial_order(listener):
            answer = record.answers.get(trial.id, Answer(scores={}, done=False, comment="", milliseconds=0))
            trials.append(
                {
                    "practice": trial.id == PRACTICE,
                    "hides_original": REFERENCE in trial.conditions,
                    "scores": [answer.scores.get(name) for name in self._slider_order(listener, trial)],
                    **answer.model_dump(include=BESIDE_SCORES),
                }
            )
        return {"listener": listener, "name": record.name, "trials": trials}

    def sound(self, listener: str, position: int, slot: int) -> bytes:
        """Give one sound of the trial at `position`: the open reference in slot 0, then the sliders'."""
        self._read(listener)
        trial = self._trial_order(listener)[position]
        files = [trial.reference, *(trial.conditions[name] for name in self._slider_order(listener, trial))]
        return self.test.sound_path(files[slot]).read_bytes()

    def save(self, listener: str, position: int, request: SaveRequest) -> None:
        """Store the answer to the trial at `position`, unless a newer one is there."""
        with self._writing:
            record = self._read(listener)
            trial = self._trial_order(listener)[position]
            conditions = self._slider_order(listener, trial)
            if len(request.scores) != len(conditions) or (request.done and None in request.scores):
                raise GIRError("Give every sound a score from 0 to 100.")
            stored = record.answers.get(trial.id)
            if stored and (stored.revision not in request.replaces or (stored.done and not request.done)):
                raise StaleAnswerError("This round was changed in another tab or window.")
            scores = dict(zip(conditions, request.scores, strict=True))
            record.answers[trial.id] = Answer(scores=scores, **request.model_dump(include=BESIDE_SCORES))
            self.test.write_listener(listener, record)
            if request.done:
                self.export()

    def export(self) -> None:
        """Bring `ratings.csv` up to date, or warn if that fails, as when a spreadsheet holds it open."""
        try:
            export_ratings(self.test)
        except (OSError, GIRError) as error:
            log.warning("ratings.csv was not updated, but the answers are saved: %s", error)

    def _read(self, listener: str) -> ListenerRecord:
        """What is wrong with a file is for whoever runs the test, since it may name a condition."""
        try:
            return self.test.read_listener(listener)
        except (GIRError, OSError) as error:
            log.warning("%s", error)
            raise GIRError(
                f"The saved answers of listener {listener[-4:]} cannot be read. If they are yours, "
                "tell whoever runs the test."
            ) from None

    def _digest(self, context: tuple[str, ...], item: str) -> bytes:
        """Orders rest on this, and are not stored. Changing it would mix up unfinished listeners' sliders."""
        return hashlib.sha256(ascii((self.test.record.secret, context, item)).encode()).digest()

    def _shuffled(self, items: Iterable[str], *context: str) -> list[str]:
        return sorted(items, key=lambda item: self._digest(context, item))

    def _trial_order(self, listener: str) -> list[Trial]:
        practice_first = sorted(self._shuffled(self.test.trials, listener), key=lambda name: name != PRACTICE)
        return [self.test.trials[name] for name in practice_first]

    def _slider_order(self, listener: str, trial: Trial) -> list[str]:
        return self._shuffled(trial.conditions, listener, trial.id)
