"""The HTTP endpoints: metrics, liveness, readiness, and the state of one series."""

import contextlib
import json
import math
import socket
import threading
import time
import urllib.parse
from collections.abc import Callable, Iterator
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

from prometheus_client import (
    CollectorRegistry,
    Counter,
    Gauge,
    ProcessCollector,
    disable_created_metrics,
)
from prometheus_client.exposition import choose_encoder

from . import logs

READY_SECONDS = 10
ALIVE_SECONDS = 600

_KEYS = "/keys/"

LookUp = Callable[[str], tuple[HTTPStatus, dict[str, Any]]]


class Metrics:
    """A command's own metrics are added to those of its process."""

    def __init__(self) -> None:
        disable_created_metrics()  # type: ignore[no-untyped-call]
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)

    def _counter(self, name: str, meaning: str, *labels: str) -> Counter:
        return Counter(name, meaning, labels, "streamhsmm", registry=self.registry)

    def _gauge(self, name: str, meaning: str, *labels: str) -> Gauge:
        return Gauge(name, meaning, labels, "streamhsmm", registry=self.registry)


class Health:
    """A worker reports here as it goes. Silence makes it unready, and at last unhealthy."""

    def __init__(self) -> None:
        self.unready("starting")

    def ready(self) -> None:
        self._report: tuple[str | None, float] = None, time.monotonic()

    def unready(self, reason: str) -> None:
        self._report = reason, time.monotonic()

    def why_unready(self) -> str | None:
        reason, when = self._report
        return reason or _silence(when, READY_SECONDS)

    def why_unhealthy(self) -> str | None:
        return _silence(self._report[1], ALIVE_SECONDS)


def _silence(since: float, limit: float) -> str | None:
    return f"no progress for over {limit} seconds" if time.monotonic() - since > limit else None


def _finite(value: Any) -> Any:
    """JSON has no infinity."""
    if isinstance(value, dict):
        return {name: _finite(entry) for name, entry in value.items()}
    if isinstance(value, list):
        return list(map(_finite, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value


@contextlib.contextmanager
def listening(
    address: tuple[str, int] | None,
    registry: CollectorRegistry,
    health: Health | None = None,
    look_up: LookUp | None = None,
) -> Iterator[None]:
    """Answer requests while the block runs. Without `health`, only metrics are served."""
    if address is None:
        yield
        return
    host, port = address
    checks = {"/readyz": health.why_unready, "/healthz": health.why_unhealthy} if health else {}

    class Handler(BaseHTTPRequestHandler):
        timeout = 10

        def do_GET(self) -> None:
            path = self.path.partition("?")[0]
            if path == "/metrics":
                encode, content_type = choose_encoder(self.headers.get("Accept", ""))
                self._answer(HTTPStatus.OK, encode(registry), content_type)
            elif look_up and path.startswith(_KEYS):
                status, answer = look_up(urllib.parse.unquote(path.removeprefix(_KEYS)))
                self._answer(
                    status, f"{json.dumps(_finite(answer))}\n".encode(), "application/json"
                )
            elif path not in checks:
                self._answer(HTTPStatus.NOT_FOUND, b"not found\n")
            elif problem := checks[path]():
                self._answer(HTTPStatus.SERVICE_UNAVAILABLE, f"{problem}\n".encode())
            else:
                self._answer(HTTPStatus.OK, b"ok\n")

        def _answer(self, status: HTTPStatus, body: bytes, kind: str = "text/plain") -> None:
            self.send_response(status)
            self.send_header("Content-Type", kind)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *_: object) -> None:
            """Probes and scrapes would drown the log."""

    class Server(ThreadingHTTPServer):
        address_family = socket.AF_INET6 if ":" in host else socket.AF_INET

        def handle_error(self, *_: object) -> None:
            logs.warning("a monitoring request was cut short")

    try:
        server = Server(address, Handler)
    except OSError as error:
        raise OSError(error.errno, error.strerror, f"--listen {host}:{port}") from None
    with server:
        threading.Thread(target=server.serve_forever, args=[0.1], daemon=True).start()
        logs.info("listening", host=host, port=server.server_port)
        try:
            yield
        finally:
            server.shutdown()
