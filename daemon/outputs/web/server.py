"""Serves the page, what it asks for, and the metrics."""

import ipaddress
import socket
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from importlib.resources import files
from typing import Any, TypeVar
from urllib.parse import parse_qsl, urlsplit

from daemon.history.record import Record
from daemon.outputs.base import Output
from daemon.outputs.latest import Latest
from daemon.outputs.listener import Address, Served, TcpServer, is_address
from daemon.outputs.web.content import Content
from daemon.outputs.web.history import History
from daemon.payloads import Reading
from daemon.runtime.clock import Clock
from daemon.settings import Settings, WebSettings

MOST_CLIENTS = 16
_REST = 9  # times as long as an answer took to make, before the next is begun
_LONGEST_REST_S = 1.0  # or a large scrape on a slow machine would make the page seem lost
_SCRIPTS = (
    "app",
    "detail",
    "events",
    "feeder",
    "format",
    "leads",
    "plot",
    "smith",
    "status",
    "svg",
    "trend",
    "wording",
)
_ASSETS = {
    "/": ("index.html", "text/html"),
    "/style.css": ("style.css", "text/css"),
    **{f"/{name}.js": (f"{name}.js", "text/javascript") for name in _SCRIPTS},
}

_Made = TypeVar("_Made")
_Answer = tuple[bytes | Iterator[bytes], str]


def _bare(host: str) -> str:
    """Returns a Host's name in lower case, without a port or a final dot, or "" if it is malformed."""
    try:
        return (urlsplit(f"//{host}").hostname or "").removesuffix(".")
    except ValueError:
        return ""


def _refusal(host: str) -> bytes:
    """Returns the text that tells a client why its Host header is refused, and what to do."""
    said = f"This page does not answer to the Host {host!a}.\n"
    if name := _bare(host):
        said += f"If that name is yours, as behind a reverse proxy, add {name!a} to web.allow_names.\n"
    else:
        said += "Ask for localhost, an IP address, or a name in web.allow_names.\n"
    return said.encode()


class _Handler(BaseHTTPRequestHandler):
    server: "_Server"
    timeout = 5

    def do_GET(self) -> None:
        if not self.server.answers_to(host := self.headers.get("Host", "")):
            self._send(_refusal(host), "text/plain", HTTPStatus.MISDIRECTED_REQUEST)
            return
        url = urlsplit(self.path)
        query = dict(parse_qsl(url.query, keep_blank_values=True))
        try:
            answer = self.server.paced(lambda: self.server.answer(url.path, query))
        except KeyError:
            self.send_error(HTTPStatus.NOT_FOUND)
        else:
            self._send(*answer)

    def do_HEAD(self) -> None:
        self.do_GET()

    def _send(self, body: bytes | Iterator[bytes], kind: str, status: HTTPStatus = HTTPStatus.OK) -> None:
        """Writes a whole response, whose body of the media type `kind` may come in parts."""
        self.send_response(status)
        self.send_header("Content-Type", f"{kind}; charset=utf-8")
        if isinstance(body, bytes):
            self.send_header("Content-Length", str(len(body)))
        self.send_header("Content-Security-Policy", "default-src 'self'; img-src data:")
        self.send_header("X-Content-Type-Options", "nosniff")
        self.send_header("Cache-Control", "no-store")
        self.end_headers()
        if self.command == "HEAD":
            return
        # A finished body is paced too: sent at once, its clients take several percent more from the poller.
        parts = iter([body]) if isinstance(body, bytes) else body
        while part := self.server.paced(lambda: next(parts, b"")):
            self.wfile.write(part)

    def log_message(self, format: str, *args: Any) -> None:
        """Logs nothing, since a line for each poll of the page would fill the journal."""


class _Server(TcpServer):
    def __init__(
        self, address: Address, own: WebSettings, content: Content, settings: Settings | None, latest: Latest
    ) -> None:
        super().__init__(address, _Handler)
        self._on_loopback = ipaddress.ip_address(self.socket.getsockname()[0]).is_loopback
        self._names = {"localhost", *map(_bare, own.allow_names)}
        self._content, self._settings, self._latest = content, settings, latest
        self._seats = threading.Semaphore(MOST_CLIENTS)
        self._turn, self._rested_at = threading.Lock(), 0.0

    def answers_to(self, host: str) -> bool:
        """Returns whether to serve a request with this Host header.

        On loopback it must be localhost, an address or an allowed name, since a foreign name that resolves to
        loopback is how another site would read this page.
        """
        name = _bare(host)
        return not self._on_loopback or name in self._names or is_address(name)

    def admit_from(self, connection: socket.socket, host: str) -> bool:
        return self._seats.acquire(blocking=False)

    def release(self, connection: socket.socket) -> None:
        self._seats.release()

    def paced(self, make: Callable[[], _Made]) -> _Made:
        """Calls `make` and returns its result, one caller at a time, and with a rest between calls.

        However many clients ask, they get a tenth of the interpreter, which the poller needs too.
        """
        with self._turn:
            time.sleep(max(0.0, self._rested_at - time.monotonic()))
            began = time.thread_time()
            made = make()
            self._rested_at = time.monotonic() + min(_REST * (time.thread_time() - began), _LONGEST_REST_S)
            return made

    def answer(self, path: str, query: Mapping[str, str]) -> _Answer:
        """Returns the body and media type for a URL. Raises KeyError if there is no such thing."""
        content, span = self._content, query.get("span", "day")
        match path:
            case "/state.json":
                return content.state(trail="brief" not in query), "application/json"
            case "/history.json":
                return content.series(query["of"], span), "application/json"
            case "/events.json":
                return content.events(), "application/json"
            case "/history.csv":
                return content.history_csv(span), "text/csv"
            case "/sweep.s1p":
                return content.touchstone(), "text/plain"
            case "/metrics" if self._settings:
                from daemon.outputs.web.metrics import Metrics

                return Metrics(self._settings, self._latest).text(), "text/plain; version=0.0.4"
        name, kind = _ASSETS[path]
        return files(__package__).joinpath("page", name).read_bytes(), kind


class LivePage(Served):
    """The output that serves the web page and the metrics.

    It feeds a `Latest` of its own, unless `latest` is given, which the main loop then feeds as an output.
    """

    def __init__(
        self,
        settings: WebSettings,
        probe: str,
        whole: Settings | None = None,
        latest: Latest | None = None,
        clock: Clock | None = None,
        history: Record | None = None,
        events: Record | None = None,
    ) -> None:
        clock = clock or Clock()
        self._latest = latest or Latest(clock)
        self._feeds = Output() if latest else self._latest
        self._content = Content(probe, whole, self._latest, History(history or Record({}), clock, events))
        super().__init__(
            "web",
            settings.host,
            settings.port,
            lambda at: _Server(at, settings, self._content, whole, self._latest),
        )

    def reading(self, reading: Reading, now: float) -> None:
        self._feeds.reading(reading, now)
        self._content.add_reading(reading)

    def state(self, topic: str, payload: Mapping[str, Any]) -> None:
        self._feeds.state(topic, payload)

    def tick(self, now: float) -> None:
        self._feeds.tick(now)

    def snapshot(self) -> bytes:
        """Returns state.json with its trail of recent readings."""
        return self._content.state(trail=True)
