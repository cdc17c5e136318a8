"""A running listening test, for the tests that drive its page."""

import contextlib
import shutil
import threading
from pathlib import Path

import pytest
from serving import free_port

from gir_hf.listening.ratings import read_study
from gir_hf.listening.records import ListeningTest
from gir_hf.listening.server import make_server
from gir_hf.listening.sessions import SaveRequest, Sessions, StartRequest


class Site:
    """A test of two rounds with three sounds each, and its server."""

    def __init__(self, folder):
        self.folder = folder
        self.port = free_port()
        self.address = f"http://127.0.0.1:{self.port}/"
        self.running = contextlib.ExitStack()

    def start(self):
        server = self.running.enter_context(make_server(self.folder, "127.0.0.1", self.port))
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        self.running.callback(server.shutdown)

    def stop(self):
        self.running.close()

    def listeners(self):
        return ListeningTest(self.folder).listeners()

    def add_listener(self, name, finished=False):
        """Someone who began in another browser. Gives their own address."""
        sessions = Sessions(ListeningTest(self.folder))
        listener = sessions.start(StartRequest(name=name, key="k"))["listener"]
        answer = SaveRequest(scores=[99] * 3, done=True, comment="", milliseconds=5, revision="a", replaces=[""])
        for trial in (0, 1) if finished else ():
            sessions.save(listener, trial, answer)
        return f"{self.address}#{listener}"

    def sliders(self):
        """Every score that is saved, finished or not, by name."""
        records = map(ListeningTest(self.folder).read_listener, self.listeners())
        return {
            record.name: sorted(filter(None, (s for answer in record.answers.values() for s in answer.scores.values())))
            for record in records
        }

    def scores(self):
        """Of finished rounds, by name."""
        found = {}
        for rating in read_study(self.folder).ratings:
            found.setdefault(rating.name, []).append(rating.score)
        return {name: sorted(scores) for name, scores in found.items()}


@pytest.fixture
def site(tmp_path):
    released = Path(__file__).parents[1] / "released" / "listening"
    site = Site(shutil.copytree(released, tmp_path / "test", ignore=shutil.ignore_patterns("answers", "*.csv")))
    site.start()
    yield site
    site.stop()
