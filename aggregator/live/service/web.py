"""The status page, the health route and the metrics. Nothing here can change the service."""

import json
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from importlib.resources import files
from typing import Any
from urllib.parse import parse_qs, urlsplit

from aggregator.core.errors import InputError
from aggregator.live.service.metrics import Metrics
from aggregator.live.service.settings import HttpKeys
from aggregator.live.service.status import Status
from aggregator.live.settings import is_loopback

_FILES = {"/": ("status.html", "text/html"), "/status.js": ("status.js", "text/javascript")}
_POLICY = "default-src 'self'; style-src 'unsafe-inline'; img-src data:; frame-ancestors 'none'"
_UNKNOWN_NAME = b"Call this server localhost, or add the name that you use to http.names.\n"
_UNKNOWN_ROUTE = b"The routes are /, /status.json, /home.json?load=NAME, /health and /metrics.\n"


class _Server(ThreadingHTTPServer):
    def __init__(self, keys: HttpKeys, status: Status) -> None:
        self.status, self.metrics, self.private = status, Metrics(status), is_loopback(keys.host)
        self.names = {name.lower() for name in keys.names}
        self.address_family = socket.AF_INET6 if ":" in keys.host else socket.AF_INET
        super().__init__((keys.host, keys.port), _Handler)


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    timeout = 10

    def handle(self) -> None:
        with suppress(ConnectionError):  # the reader has gone
            super().handle()

    def do_GET(self) -> None:
        code, kind, body = self._answer(*self.path.partition("?")[::2])
        self.send_response(code)
        self.send_header("Content-Type", f"{kind}; charset=utf-8")
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Content-Security-Policy", _POLICY)
        self.send_header("X-Content-Type-Options", "nosniff")
        self.send_header("Cache-Control", "no-store")
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(body)

    do_HEAD = do_GET

    def log_message(self, format: str, *args: Any) -> None:
        """A page that asks every second would flood the log."""

    def _answer(self, path: str, query: str) -> tuple[int, str, bytes]:
        if self.server.private and not self._is_called_by_its_name():
            return 403, "text/plain", _UNKNOWN_NAME
        if path in _FILES:
            name, kind = _FILES[path]
            return 200, kind, files("aggregator.live.service").joinpath(name).read_bytes()
        if path == "/metrics":
            return 200, "text/plain; version=0.0.4", self.server.metrics.text()
        if path == "/home.json":
            home = self.server.status.home(parse_qs(query).get("load", [""])[0])
            return 200, "application/json", json.dumps(home).encode()
        now = self.server.status.now()
        if path == "/status.json":
            return 200, "application/json", json.dumps(now).encode()
        if path == "/health":
            health = {key: now[key] for key in ("healthy", "connected", "state", "warnings", "alarms")}
            return 200 if now["healthy"] else 503, "application/json", json.dumps(health).encode()
        return 404, "text/plain", _UNKNOWN_ROUTE

    def _is_called_by_its_name(self) -> bool:
        """Otherwise any web page could read this one, by pointing its own name here."""
        try:
            name = urlsplit("//" + self.headers.get("Host", "localhost")).hostname or ""
        except ValueError:
            return False
        return is_loopback(name) or name in self.server.names


@contextmanager
def serving(keys: HttpKeys, status: Status) -> Iterator[str]:
    """Yields the page's address."""
    try:
        server = _Server(keys, status)
    except (OSError, TypeError) as error:
        raise InputError(
            f"Cannot listen on {keys.host}:{keys.port} ({error}). Choose another http.port or http.host."
        ) from None
    with server:
        threading.Thread(target=server.serve_forever, args=(0.1,), daemon=True).start()
        try:
            yield f"http://{f'[{keys.host}]' if ':' in keys.host else keys.host}:{server.server_port}/"
        finally:
            server.shutdown()
