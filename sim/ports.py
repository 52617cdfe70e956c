"""The board's end of a pseudo-terminal or a TCP connection. Nothing here blocks."""

import fcntl
import os
import socket
import struct
import termios
import tty
from contextlib import suppress
from pathlib import Path

_CHUNK = 4096


class Pty:
    """The board's end of a raw pseudo-terminal. The host opens `name`, which is the `link` if given."""

    def __init__(self, link: Path | None) -> None:
        """Opens a pty and points `link` at it. Raises FileExistsError if that is there and is no symlink."""
        if link and link.exists() and not link.is_symlink():
            raise FileExistsError(f"{link} exists and is not a symbolic link")
        # Holding the host's end too keeps the terminal alive and raw between one host and the next.
        self._board_end, self._host_end = os.openpty()
        tty.setraw(self._host_end)
        os.set_blocking(self._board_end, False)
        # A pty has no DTR. Packet mode reports the flush with which a host opens the port instead.
        fcntl.ioctl(self._board_end, termios.TIOCPKT, struct.pack("i", 1))
        self._device = os.ttyname(self._host_end)
        self._link = link
        self.name = str(link or self._device)
        if link:
            try:
                link.unlink(missing_ok=True)
                link.symlink_to(self._device)
            except OSError:
                self.close()
                raise

    def descriptors(self) -> list[int]:
        """Returns the file descriptors to wait on for input."""
        return [self._board_end]

    def receive(self) -> tuple[bytes, bool]:
        """Returns what the host has sent, if anything, and whether it has just opened the port."""
        try:
            packet = os.read(self._board_end, _CHUNK)
        except BlockingIOError:
            return b"", False
        return packet[1:], bool(packet[0] & termios.TIOCPKT_FLUSHREAD)

    def send(self, data: bytes) -> None:
        """Writes to the host. Like a UART, it loses what the host has no room for."""
        with suppress(BlockingIOError):
            os.write(self._board_end, data)

    def close(self) -> None:
        """Closes the terminal, and removes the link if that still points to it."""
        if self._link and self._link.is_symlink() and str(self._link.readlink()) == self._device:
            self._link.unlink()
        os.close(self._board_end)
        os.close(self._host_end)


class Tcp:
    """The board's end of a TCP port on loopback, which serves one host at a time."""

    def __init__(self, number: int) -> None:
        self._listener = socket.create_server(("127.0.0.1", number))
        self._listener.setblocking(False)
        self._host: socket.socket | None = None
        self.number: int = self._listener.getsockname()[1]
        self.name = f"socket://127.0.0.1:{self.number}"

    def descriptors(self) -> list[int]:
        """Returns the file descriptors to wait on for input or for a new host."""
        return [end.fileno() for end in (self._listener, self._host) if end]

    def receive(self) -> tuple[bytes, bool]:
        """Returns what the host has sent, if anything, and whether a host has just connected."""
        data = self._read()
        return data, not data and self._accept()

    def _read(self) -> bytes:
        """Returns the bytes that are waiting, if any. Drops a host that has hung up."""
        if self._host:
            try:
                with suppress(ConnectionError):
                    if data := self._host.recv(_CHUNK):
                        return data
            except BlockingIOError:
                return b""
            self._host.close()
            self._host = None
        return b""

    def _accept(self) -> bool:
        """Accepts a waiting host, and returns whether it did. A second host is turned away."""
        try:
            newcomer, _ = self._listener.accept()
        except (BlockingIOError, ConnectionError):
            return False
        if self._host:
            newcomer.close()
            return False
        newcomer.setblocking(False)
        newcomer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._host = newcomer
        return True

    def send(self, data: bytes) -> None:
        """Writes to the host. What it has no room for is lost, and so is everything if there is no host."""
        if self._host:
            with suppress(BlockingIOError, ConnectionError):
                self._host.send(data)

    def close(self) -> None:
        self._listener.close()
        if self._host:
            self._host.close()
