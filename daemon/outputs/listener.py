"""A TCP server on threads that polling never waits for."""

import errno
import socket
import threading
import time
from abc import ABC, abstractmethod
from socketserver import BaseRequestHandler, ThreadingTCPServer
from typing import Any

_BETWEEN_ACCEPTS_S = 0.005  # every connection takes the interpreter from the poller for a moment


class Listener(ThreadingTCPServer, ABC):
    """`name` is that of the table of settings."""

    allow_reuse_address = True
    daemon_threads = True
    block_on_close = False
    request_queue_size = 32

    def __init__(self, name: str, host: str, port: int, handler: type[BaseRequestHandler]) -> None:
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        try:
            super().__init__((host, port), handler)
        except OSError as error:
            remedy = "; a port below 1024 needs CAP_NET_BIND_SERVICE" * (error.errno == errno.EACCES)
            raise OSError(f"{name}: cannot listen on {host}:{port}: {error.strerror}{remedy}") from None
        self._name = name

    def start(self) -> None:
        threading.Thread(target=self.serve_forever, name=self._name, daemon=True).start()

    def stop(self) -> None:
        self.shutdown()
        self.server_close()

    @abstractmethod
    def admit(self, connection: socket.socket) -> bool:
        """Whether there is room for it."""

    @abstractmethod
    def release(self, connection: socket.socket) -> None:
        """For each that was admitted, once it has ended."""

    def verify_request(self, request: Any, client_address: Any) -> bool:
        time.sleep(_BETWEEN_ACCEPTS_S)
        return self.admit(request)

    def finish_request(self, request: Any, client_address: Any) -> None:
        try:
            super().finish_request(request, client_address)
        except (OSError, ValueError):
            pass  # a client that hangs up or talks nonsense is its own affair
        finally:
            self.release(request)
