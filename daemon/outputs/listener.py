"""TCP servers on threads that polling never waits for, and which keep trying a port that is not free yet."""

import errno
import ipaddress
import socket
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from socketserver import BaseRequestHandler, ThreadingTCPServer
from typing import Any

from daemon.outputs.base import Output

_BETWEEN_ACCEPTS_S = 0.005  # every connection takes the interpreter from the poller for a moment
_RETRY_S = 2.0
_FIRST_LOOKUP_S = 1.0
_REMEDIES: dict[int | None, str] = {
    errno.EADDRINUSE: "stop the program that holds the port, or change {name}.port",
    errno.EACCES: "a port below 1024 needs CAP_NET_BIND_SERVICE: grant that, or change {name}.port",
    errno.EADDRNOTAVAIL: "give this machine that address, or change {name}.host",
}

Address = tuple[Any, ...]  # of a socket: two fields for IPv4, four for IPv6


def is_address(host: str) -> bool:
    """Returns whether `host` is a literal IPv4 or IPv6 address, and not a name."""
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True


def _family(host: str) -> socket.AddressFamily:
    return socket.AF_INET6 if ":" in host else socket.AF_INET


class TcpServer(ThreadingTCPServer, ABC):
    """A server with a thread for each connection. A subclass decides which connections are admitted."""

    allow_reuse_address = True
    daemon_threads = True
    block_on_close = False
    request_queue_size = 32
    timeout = 0.5  # how soon it notices that it is to stop

    def __init__(self, address: Address, handler: type[BaseRequestHandler]) -> None:
        self.address_family = _family(address[0])
        super().__init__(address, handler)

    @abstractmethod
    def admit_from(self, connection: socket.socket, host: str) -> bool:
        """Takes a place for a new connection from `host`. Returns False if there is no room."""

    @abstractmethod
    def release(self, connection: socket.socket) -> None:
        """Frees the place of an admitted connection, once it has ended."""

    def verify_request(self, request: Any, client_address: Any) -> bool:
        """Pauses briefly, to spare the poller, and returns whether the connection is admitted."""
        time.sleep(_BETWEEN_ACCEPTS_S)
        return self.admit_from(request, client_address[0])

    def finish_request(self, request: Any, client_address: Any) -> None:
        """Serves one connection, ignoring the client's errors, and then frees its place."""
        try:
            super().finish_request(request, client_address)
        except (OSError, ValueError):
            pass  # a client that hangs up or talks nonsense is its own affair
        finally:
            self.release(request)


class Listener(TcpServer):
    """A server that binds at once or raises OSError, for a program's own use.

    `name` is that of its table of settings, for the error's text.
    """

    def __init__(self, name: str, host: str, port: int, handler: type[BaseRequestHandler]) -> None:
        try:
            super().__init__((host, port), handler)
        except OSError as error:
            remedy = "; a port below 1024 needs CAP_NET_BIND_SERVICE" if error.errno == errno.EACCES else ""
            raise OSError(f"{name}: cannot listen on {host}:{port}: {error.strerror}{remedy}") from None
        self._name = name

    def start(self) -> None:
        threading.Thread(target=self.serve_forever, name=self._name, daemon=True).start()

    def stop(self) -> None:
        self.shutdown()
        self.server_close()

    @abstractmethod
    def admit(self, connection: socket.socket) -> bool:
        """Takes a place for a new connection. Returns False if there is no room."""

    def admit_from(self, connection: socket.socket, host: str) -> bool:
        return self.admit(connection)


class Served(Output):
    """An output that runs a server on a thread, and keeps trying to bind its port until it can.

    `name` is that of its table of settings, and `bind` makes the server for an address.
    """

    def __init__(self, name: str, host: str, port: int, bind: Callable[[Address], TcpServer]) -> None:
        self._name, self._host, self._port, self._bind = name, host, port, bind
        # One wording for a lookup that hangs and for each way in which it fails keeps the alarm steady.
        self._unresolved = f"the name does not resolve; check the name server, or change {name}.host"
        self._obstacle: str | None = self._unresolved
        self._tried, self._closing = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._serve, name=name, daemon=True)
        self._thread.start()
        # Wait for the first attempt, or every start would raise the alarm for a moment.
        self._tried.wait(None if is_address(host) else _FIRST_LOOKUP_S)

    @property
    def problem(self) -> str | None:
        obstacle = self._obstacle
        return obstacle and f"{self._name}: cannot listen on {self._host}:{self._port}: {obstacle}"

    def _try_to_bind(self) -> TcpServer | None:
        """Looks up the host and binds the port.

        Returns the server, or None with the reason in `_obstacle`.
        """
        listener = None
        try:
            found = socket.getaddrinfo(self._host, self._port, _family(self._host), socket.SOCK_STREAM)
            listener, self._obstacle = self._bind(found[0][4]), None
        except (socket.gaierror, ValueError):  # the latter for what cannot be a name
            self._obstacle = self._unresolved
        except OSError as error:
            remedy = _REMEDIES.get(error.errno, "check {name}.host and {name}.port")
            self._obstacle = f"{error.strerror}; {remedy.format(name=self._name)}"
        finally:
            self._tried.set()
        return listener

    def _serve(self) -> None:
        """Tries to bind until that works, and then accepts connections until `close`."""
        while not (listener := self._try_to_bind()):
            if self._closing.wait(_RETRY_S):
                return
        with listener:
            while not self._closing.is_set():
                listener.handle_request()

    def close(self, now: float) -> None:
        self._closing.set()
        if not self._obstacle:  # otherwise it may be in a lookup, and holds no port
            self._thread.join()
