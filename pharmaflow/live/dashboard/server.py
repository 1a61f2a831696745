"""The dashboard's web server. It listens on loopback, and answers nothing but GET."""

import asyncio
import json
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, HTTPServer
from importlib.resources import files
from socketserver import ThreadingTCPServer

from pharmaflow.errors import InputError
from pharmaflow.live.dashboard.snapshot import take_snapshot
from pharmaflow.live.session import Session

HOST, USUAL_PORT = "127.0.0.1", 8765
SHORTEST_LIFE, MOST_OF_THE_TIME = 0.5, 0.1
"""A snapshot serves every viewer for at least so many seconds, and making them takes at most this share of the time."""
POLICY = "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src data:; frame-ancestors 'none'"
FILES = {
    "/": ("text/html", "pharmaflow.live.dashboard", "page.html"),
    "/page.js": ("text/javascript", "pharmaflow.live.dashboard", "page.js"),
    "/dashboard.css": ("text/css", "pharmaflow.live.dashboard", "dashboard.css"),
    "/page.css": ("text/css", "pharmaflow.report", "templates/page.css"),
    "/plotly.js": ("text/javascript", "plotly", "package_data/plotly.min.js"),
}


class _Server(ThreadingTCPServer):
    """Unlike `HTTPServer`, it looks up no host name."""

    daemon_threads, allow_reuse_address = True, HTTPServer.allow_reuse_address

    def __init__(self, port: int, session: Session) -> None:
        super().__init__((HOST, port), _Handler)
        self._session, self._loop = session, asyncio.get_running_loop()
        self._snapshot, self._expires = b"", 0.0

    async def _refresh(self) -> bytes:
        if (began := time.monotonic()) >= self._expires:
            self._snapshot = json.dumps(take_snapshot(self._session), allow_nan=False).encode()
            self._expires = began + max(SHORTEST_LIFE, min((time.monotonic() - began) / MOST_OF_THE_TIME, 2.0))
        return self._snapshot

    def snapshot(self) -> bytes:
        """Have the session's own thread describe it, between two steps."""
        return asyncio.run_coroutine_threadsafe(self._refresh(), self._loop).result(timeout=5)


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    timeout = 10

    def do_GET(self) -> None:
        path = self.path.partition("?")[0]
        # A web page elsewhere could otherwise read this one, by pointing a name of its own at loopback.
        if self.headers.get("Host", "").partition(":")[0] not in (HOST, "localhost"):
            self.send_error(HTTPStatus.FORBIDDEN)
        elif path in FILES:
            kind, package, name = FILES[path]
            self._send(kind, files(package).joinpath(name).read_bytes())
        elif path != "/state.json":
            self.send_error(HTTPStatus.NOT_FOUND)
        else:
            try:
                self._send("application/json", self.server.snapshot())
            except (TimeoutError, RuntimeError):
                self.send_error(HTTPStatus.SERVICE_UNAVAILABLE)

    def _send(self, kind: str, content: bytes) -> None:
        self.send_response(HTTPStatus.OK)
        self.send_header("Content-Type", f"{kind}; charset=utf-8")
        self.send_header("Content-Length", str(len(content)))
        self.send_header("Content-Security-Policy", POLICY)
        self.send_header("X-Content-Type-Options", "nosniff")
        self.send_header("Cache-Control", "no-store")
        self.end_headers()
        self.wfile.write(content)

    def handle(self) -> None:
        with suppress(ConnectionError):
            super().handle()

    def log_message(self, format: str, *args: object) -> None:
        """Requests are not logged."""


def _listen(session: Session, port: int) -> _Server:
    try:
        return _Server(port or USUAL_PORT, session)
    except (OSError, OverflowError):
        if port:
            raise InputError(f"cannot listen on port {port}; choose another", where="--port") from None
        return _Server(0, session)


@contextmanager
def serve_dashboard(session: Session, port: int, say: Callable[[str], None]) -> Iterator[None]:
    """Serve on a port or, for 0, on the usual one if that is free and otherwise on any."""
    with _listen(session, port) as server:
        threading.Thread(target=server.serve_forever, args=(0.1,), daemon=True).start()
        say(f"Dashboard: http://{HOST}:{server.server_address[1]}/")
        try:
            yield
        finally:
            server.shutdown()
