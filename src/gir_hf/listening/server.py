"""Serve the rating page. It is static files and four routes, so all that it sends can be checked for blindness."""

import json
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from socket import socket

from gir_hf.core.errors import GIRError, option
from gir_hf.core.files import locked, parse_json
from gir_hf.core.schemas import SchemaT, check_stored
from gir_hf.listening.records import ListeningTest
from gir_hf.listening.sessions import SaveRequest, Sessions, StaleAnswerError, StartRequest

TEMPLATES = Path(__file__).parents[1] / "templates"
STATIC_FILES = {
    "/": ("listening.html", "text/html"),
    "/listening.js": ("listening.js", "text/javascript"),
    "/listening-outbox.js": ("listening-outbox.js", "text/javascript"),
    "/listening-controls.js": ("listening-controls.js", "text/javascript"),
}
# /listeners, /listeners/ID, /listeners/ID/TRIAL and /listeners/ID/TRIAL/SLOT.wav
ROUTE = re.compile(r"/listeners(?:/(\w+)(?:/(\d{1,4})(?:/(\d{1,3})\.wav)?)?)?", re.ASCII)
MAX_BODY_BYTES = 1 << 15


class _Handler(BaseHTTPRequestHandler):
    timeout = 30

    def __init__(self, sessions: Sessions, request: socket, address: object, server: ThreadingHTTPServer) -> None:
        self.sessions = sessions
        super().__init__(request, address, server)

    def do_GET(self) -> None:
        try:
            self._route()
        except StaleAnswerError as error:
            self._send_json({"error": str(error)}, HTTPStatus.CONFLICT)
        except GIRError as error:
            self._send_json({"error": str(error)}, HTTPStatus.BAD_REQUEST)
        except LookupError:
            self._send_json({"error": "There is no such page or listener."}, HTTPStatus.NOT_FOUND)
        except ConnectionError:
            pass
        except OSError as error:
            message = f"The server could not read or save its files ({error.strerror})."
            self._send_json({"error": message}, HTTPStatus.INTERNAL_SERVER_ERROR)

    do_POST = do_GET

    def log_message(self, format: str, *args: object) -> None:
        pass

    def _route(self) -> None:
        path = self.path.split("?")[0]
        route = ROUTE.fullmatch(path)
        parts = [part for part in route.groups() if part] if route else None
        match self.command, parts:
            case "GET", None:
                file, content_type = STATIC_FILES[path]
                self._send((TEMPLATES / file).read_bytes(), f"{content_type}; charset=utf-8", cache="no-cache")
            case "POST", []:
                self._send_json(self.sessions.start(self._read_body(StartRequest)))
            case "GET", [listener]:
                self._send_json(self.sessions.view(listener))
            case "POST", [listener, trial]:
                self.sessions.save(listener, int(trial), self._read_body(SaveRequest))
                self._send_json({})
            case "GET", [listener, trial, slot]:
                self._send(self.sessions.sound(listener, int(trial), int(slot)), "audio/wav")
            case _:
                raise LookupError(path)

    def _read_body(self, schema: type[SchemaT]) -> SchemaT:
        length = self.headers.get("Content-Length", "")
        is_json = self.headers.get_content_type() == "application/json"
        if not is_json or not length.isdecimal() or int(length) > MAX_BODY_BYTES:
            raise GIRError(f"An answer is JSON of at most {MAX_BODY_BYTES} bytes.")
        text = self.rfile.read(int(length)).decode(errors="replace")
        return check_stored(parse_json(text, "The answer"), schema, "The answer", remedy="Reload the page.")

    def _send_json(self, value: Mapping[str, object], status: HTTPStatus = HTTPStatus.OK) -> None:
        self._send(json.dumps(value).encode(), "application/json", status)

    def _send(
        self, body: bytes, content_type: str, status: HTTPStatus = HTTPStatus.OK, cache: str = "no-store"
    ) -> None:
        self.send_response(status)
        self.send_header("Content-Type", content_type)
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Cache-Control", cache)
        self.end_headers()
        self.wfile.write(body)


@contextmanager
def make_server(folder: Path, host: str, port: int) -> Iterator[ThreadingHTTPServer]:
    """Check the test in `folder`, lock it against a second server, and yield a server for it."""
    test = ListeningTest(folder)
    test.check_sounds()
    with locked(folder):
        for listener in test.listeners():
            test.read_listener(listener)
        sessions = Sessions(test)
        sessions.export()  # in case the last server died between an answer and its export
        try:
            server = ThreadingHTTPServer((host, port), partial(_Handler, sessions))
        except (OSError, OverflowError) as error:
            raise GIRError(f"Cannot listen on {host}:{port} ({error}). Choose another {option('port')}.") from None
        with server:
            yield server
