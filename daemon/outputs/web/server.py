"""Serves the page and a snapshot of the daemon's state, on threads that polling never waits for."""

import ipaddress
import threading
from collections import deque
from collections.abc import Mapping
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from importlib.resources import files
from typing import Any
from urllib.parse import urlsplit

from calib import Quality
from daemon.outputs.base import Output
from daemon.payloads import Reading, encode
from daemon.settings import WebSettings

MOST_CLIENTS = 16
_TRAIL = 600
_ASSETS = {
    "/": ("index.html", "text/html"),
    "/app.js": ("app.js", "text/javascript"),
    "/style.css": ("style.css", "text/css"),
}


def _is_address(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return host == "localhost"
    return True


class _Handler(BaseHTTPRequestHandler):
    server: "_Server"
    timeout = 5

    def do_GET(self) -> None:
        # A foreign name that resolves to loopback is how another site would read this page.
        host = urlsplit(f"//{self.headers.get('Host', '')}").hostname or ""
        path = urlsplit(self.path).path
        if ipaddress.ip_address(self.server.socket.getsockname()[0]).is_loopback and not _is_address(host):
            self.send_error(HTTPStatus.MISDIRECTED_REQUEST)
        elif path == "/state.json":
            self._send(self.server.page.snapshot(), "application/json")
        elif path in _ASSETS:
            name, kind = _ASSETS[path]
            self._send(files(__package__).joinpath(name).read_bytes(), kind)
        else:
            self.send_error(HTTPStatus.NOT_FOUND)

    def _send(self, body: bytes, kind: str) -> None:
        self.send_response(HTTPStatus.OK)
        self.send_header("Content-Type", f"{kind}; charset=utf-8")
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Content-Security-Policy", "default-src 'self'; img-src data:")
        self.send_header("X-Content-Type-Options", "nosniff")
        self.send_header("Cache-Control", "no-store")
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: Any) -> None:
        """A line for each poll of the page would fill the journal."""


class _Server(ThreadingHTTPServer):
    def __init__(self, settings: WebSettings, page: "LivePage") -> None:
        super().__init__((settings.host, settings.port), _Handler)
        self.page = page
        self._seats = threading.Semaphore(MOST_CLIENTS)

    def verify_request(self, request: Any, client_address: Any) -> bool:
        return self._seats.acquire(blocking=False)

    def finish_request(self, request: Any, client_address: Any) -> None:
        try:
            super().finish_request(request, client_address)
        except (OSError, ValueError):
            pass  # a client that hangs up or talks nonsense is its own affair
        finally:
            self._seats.release()


class LivePage(Output):
    def __init__(self, settings: WebSettings, probe: str) -> None:
        self._probe = probe
        self._lock = threading.Lock()  # held to copy, never to encode or send
        self._trail: deque[Reading] = deque(maxlen=_TRAIL)
        self._latest: dict[int, Reading] = {}
        self._states: dict[str, Mapping[str, Any]] = {}
        try:
            self._server = _Server(settings, self)
        except OSError as error:
            raise OSError(
                f"web: cannot listen on {settings.host}:{settings.port}: {error.strerror}"
            ) from None
        threading.Thread(target=self._server.serve_forever, name="web", daemon=True).start()

    def reading(self, reading: Reading, now: float) -> None:
        with self._lock:
            self._trail.append(reading)
            self._latest[reading["freq_hz"]] = reading

    def state(self, topic: str, payload: Mapping[str, Any]) -> None:
        with self._lock:
            self._states[topic] = payload
            if topic == "health":
                for gone in set(self._latest) - set(payload["measure"]["frequencies_hz"]):
                    del self._latest[gone]

    def snapshot(self) -> bytes:
        with self._lock:
            copy = {"trail": list(self._trail), "latest": list(self._latest.values()), **self._states}
        return encode({"id": self._probe, "flags": {flag.name: flag.value for flag in Quality}, **copy})

    def close(self, now: float) -> None:
        self._server.shutdown()
        self._server.server_close()
