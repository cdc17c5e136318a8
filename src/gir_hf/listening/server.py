"""Serve the rating page. It is one static page and four routes, so that all it sends can be checked for blindness."""

import json
import re
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any

from gir_hf.core.errors import GIRError
from gir_hf.core.files import parse_json
from gir_hf.listening.sessions import Sessions

PAGE = Path(__file__).parents[1] / "templates" / "listening.html"
ROUTE = re.compile(r"/listeners(?:/(\w+)(?:/(\d{1,4})(?:/(\d{1,3})\.wav)?)?)?", re.ASCII)
MAX_BODY = 1 << 15


class Handler(BaseHTTPRequestHandler):
    sessions: Sessions
    timeout = 30

    def _send(self, status: int, body: bytes | dict[str, Any], kind: str = "application/json") -> None:
        data = body if isinstance(body, bytes) else json.dumps(body).encode()
        self.send_response(status)
        for header in {"Content-Type": kind, "Content-Length": str(len(data)), "Cache-Control": "no-store"}.items():
            self.send_header(*header)
        self.end_headers()
        self.wfile.write(data)

    def _body(self) -> dict[str, Any]:
        length = self.headers.get("Content-Length", "")
        if self.headers.get_content_type() != "application/json" or not length.isdecimal() or int(length) > MAX_BODY:
            raise GIRError(f"An answer is JSON of at most {MAX_BODY} bytes.")
        body = parse_json(self.rfile.read(int(length)).decode(errors="replace"), "The answer")
        return body if isinstance(body, dict) else {}

    def _route(self) -> None:
        path, posting = self.path.split("?")[0], self.command == "POST"
        if path == "/" and not posting:
            return self._send(200, PAGE.read_bytes(), "text/html; charset=utf-8")
        route = ROUTE.fullmatch(path)
        match posting, [part for part in route.groups() if part] if route else None:
            case True, []:
                self._send(200, self.sessions.start(self._body().get("name", "")))
            case True, [listener, trial]:
                self.sessions.answer(listener, int(trial), self._body())
                self._send(200, {})
            case False, [listener]:
                self._send(200, self.sessions.view(listener))
            case False, [listener, trial, slot]:
                self._send(200, self.sessions.audio(listener, int(trial), int(slot)), "audio/wav")
            case _:
                raise LookupError(path)

    def do_GET(self) -> None:
        try:
            self._route()
        except GIRError as error:
            self._send(400, {"error": str(error)})
        except LookupError:
            self._send(404, {"error": "There is no such page or listener."})
        except ConnectionError:
            pass
        except OSError as error:
            self._send(500, {"error": f"The server could not read or save its files ({error.strerror})."})

    do_POST = do_GET

    def log_message(self, format: str, *args: Any) -> None:
        pass


def make_server(folder: Path, host: str, port: int) -> ThreadingHTTPServer:
    sessions = Sessions(folder)
    sessions.export()  # in case the last server died between an answer and its export
    try:
        return ThreadingHTTPServer((host, port), type("Handler", (Handler,), {"sessions": sessions}))
    except (OSError, OverflowError) as error:
        raise GIRError(f"Cannot listen on {host}:{port} ({error}). Choose another --port.") from None
