"""The status page, the health route and the metrics. Nothing here can change the service."""

import json
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from importlib.resources import files
from typing import Any
from urllib.parse import urlsplit

from aggregator.core.errors import InputError, missing_extra
from aggregator.live.service.settings import HttpKeys
from aggregator.live.service.status import Status
from aggregator.live.settings import is_loopback

_GAUGES = {
    "healthy": "Whether the service is connected and taking its steps",
    "connected": "Whether it is connected to the broker",
    "loads": "Loads in the fleet",
    "silent_loads": "Loads that have stopped reporting",
    "unheard_loads": "Loads that have sent nothing since the service started",
    "setpoint_kw": "The set-point",
    "estimated_kw": "The fleet's expected power",
    "uncertainty_kw": "Its standard deviation",
    "metered_kw": "The power that the meters saw of the fleet",
    "read_share": "The share of the fleet's rating that they saw",
    "rmse_kw": "The tracking error of the last 360 steps",
    "up_kw": "How much more than its baseline the fleet can take",
    "down_kw": "How much less",
    "saturated": "Whether the set-point is out of reach",
    "latency_ms": "The time from the start of the last step to its broadcast",
}
_COUNTERS = {
    "steps": "Steps taken",
    "missed_steps": "Steps missed while the service ran",
    "solver_fallbacks": "Solves that failed, and fell back",
}
_BY_CAUSE = {
    "dropped": "Messages, or entries of them, that were dropped",
    "faults": "Faults that the service recovered from",
}
_FILES = {"/": ("status.html", "text/html"), "/status.js": ("status.js", "text/javascript")}
_POLICY = "default-src 'self'; style-src 'unsafe-inline'; img-src data:; frame-ancestors 'none'"


class _Metrics:
    def __init__(self, status: Status) -> None:
        try:
            import prometheus_client
        except ImportError:
            raise missing_extra("The [http] table", "live") from None
        self._status, self._client = status, prometheus_client
        self._causes: set[str] = set()  # that have been seen, so that an alarm that clears goes to 0
        self._registry = prometheus_client.CollectorRegistry()
        self._registry.register(self)  # type: ignore[arg-type]
        prometheus_client.ProcessCollector(registry=self._registry)

    def text(self) -> bytes:
        return self._client.generate_latest(self._registry)

    def collect(self) -> Iterator[Any]:
        from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

        now = self._status.now()
        for family, texts in ((GaugeMetricFamily, _GAUGES), (CounterMetricFamily, _COUNTERS)):
            for key, text in texts.items():
                if now.get(key) is not None:
                    yield family(f"tcl_{key}", text, float(now[key]))
        yield GaugeMetricFamily("tcl_alarms", "Alarms that stand", len(now["alarms"]))
        standing = {alarm["cause"] for alarm in now["alarms"]}
        self._causes = self._causes | standing
        by_cause = GaugeMetricFamily("tcl_alarm", "Whether the alarm of this cause stands", labels=["cause"])
        for cause in sorted(self._causes):
            by_cause.add_metric([cause], float(cause in standing))
        yield by_cause
        for key, text in _BY_CAUSE.items():
            counts = CounterMetricFamily(f"tcl_{key}", text, labels=["cause"])
            for cause, count in now[key].items():
                counts.add_metric([cause], count)
            yield counts


class _Server(ThreadingHTTPServer):
    def __init__(self, keys: HttpKeys, status: Status) -> None:
        self.status, self.metrics, self.private = status, _Metrics(status), is_loopback(keys.host)
        self.address_family = socket.AF_INET6 if ":" in keys.host else socket.AF_INET
        super().__init__((keys.host, keys.port), _Handler)


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    timeout = 10

    def handle(self) -> None:
        with suppress(ConnectionError):  # the reader has gone
            super().handle()

    def do_GET(self) -> None:
        code, kind, body = self._answer(self.path.partition("?")[0])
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

    def _answer(self, path: str) -> tuple[int, str, bytes]:
        if self.server.private and not self._is_called_loopback():
            return 403, "text/plain", b"Call this server localhost, or by its loopback address.\n"
        if path in _FILES:
            return (
                200,
                _FILES[path][1],
                files("aggregator.live.service").joinpath(_FILES[path][0]).read_bytes(),
            )
        if path == "/metrics":
            return 200, "text/plain; version=0.0.4", self.server.metrics.text()
        now = self.server.status.now()
        if path == "/status.json":
            return 200, "application/json", json.dumps(now).encode()
        if path == "/health":
            health = {key: now[key] for key in ("healthy", "connected", "state", "warnings", "alarms")}
            return 200 if now["healthy"] else 503, "application/json", json.dumps(health).encode()
        return 404, "text/plain", b"The routes are /, /status.json, /health and /metrics.\n"

    def _is_called_loopback(self) -> bool:
        """Otherwise any web page could read this one, by pointing its own name here."""
        try:
            return is_loopback(urlsplit("//" + self.headers.get("Host", "localhost")).hostname or "")
        except ValueError:
            return False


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
