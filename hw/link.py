"""A serial port on which every call has a deadline, and every failure is a LinkError with a remedy."""

import errno
import os
import re
import select
import termios
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import serial
from serial.urlhandler import protocol_socket

from hw.driver import LinkError

_CHUNK = 4096
_POLL_S = 0.02  # how far a port with no file descriptor can overrun a deadline
_PORT_ERRORS = (OSError, termios.error)  # SerialException is an OSError; termios.error is not

# Greedy, since a password may have any character. An event may have cut a long URL short within its login.
_LOGIN = re.compile(r"(?<=://)(?:.*@|\S*(?=…))", re.DOTALL)

_IN_USE = "is held by another program: stop that one (a second sixport, a terminal, ModemManager)"
_ABSENT = "is not there: plug the board in, or look for its name in /dev/serial/by-id"
_OPEN_FAILURES = {
    errno.ENOENT: _ABSENT,
    errno.ENODEV: _ABSENT,
    errno.ENXIO: _ABSENT,
    errno.EACCES: "may not be opened by this user: add the user to the port's group, usually dialout",
    errno.EPERM: "may not be opened by this process: check the service's DeviceAllow",
    errno.EAGAIN: _IN_USE,
    errno.EBUSY: _IN_USE,
}


def without_login(text: str) -> str:
    """Removes the user and password from a URL in the text. Alarms quote it, and anyone may read those."""
    return _LOGIN.sub("", text)


def _open(name: str, baud: int) -> serial.Serial:
    """Opens a device or a pyserial URL exclusively, or raises LinkError with a remedy."""
    try:
        return serial.serial_for_url(name, baud, timeout=_POLL_S, exclusive=True)
    except (*_PORT_ERRORS, ValueError, OverflowError) as error:
        cause = _OPEN_FAILURES.get(getattr(error, "errno", 0))
        detail = without_login(str(error))
        cause = cause or f"cannot be opened as a serial port: check its name and baud rate ({detail})"
        raise LinkError(f"{without_login(name)} {cause}") from error


class Link:
    """An exclusively opened port. Deadlines are on `time.monotonic`."""

    def __init__(self, name: str, baud: int) -> None:
        self.name = without_login(name)
        self.baud = baud
        self._port = _open(name, baud)
        if type(self._port) is serial.Serial:
            with suppress(*_PORT_ERRORS, ValueError):  # only some adapters have the setting
                self._port.set_low_latency_mode(True)  # or an FTDI keeps each reply back for 16 ms
        # pyserial's own timeout cannot follow a deadline without reconfiguring the port, and its socket
        # reports one waiting byte at a time. So plain devices and sockets are driven by their descriptor.
        plain = type(self._port) in (serial.Serial, protocol_socket.Serial)
        self._fd = self._port.fileno() if plain else None
        self._readable = select.poll()
        if self._fd is not None:
            self._readable.register(self._fd, select.POLLIN)

    def read(self, deadline: float) -> bytes:
        """Returns the bytes that are waiting or that come first, or b"" if none come by the deadline.

        Raises LinkError if the port is closed or has vanished.
        """
        self._require_open()
        try:
            return self._read_port(deadline) if self._fd is None else self._read_fd(self._fd, deadline)
        except _PORT_ERRORS as error:
            raise self._lost(error) from error

    def _read_fd(self, fd: int, deadline: float) -> bytes:
        """Polls the descriptor until the deadline, and returns what it has. End of file raises LinkError."""
        if not self._readable.poll(max(deadline - time.monotonic(), 0) * 1000):
            return b""
        if data := os.read(fd, _CHUNK):
            return data
        raise self._lost("end of file")

    def _read_port(self, deadline: float) -> bytes:
        """Reads through pyserial, for a port that has no file descriptor to poll."""
        while not (waiting := self._port.in_waiting) and time.monotonic() < deadline:
            if data := self._port.read(1):
                return data
        return self._port.read(waiting)

    def write(self, data: bytes, deadline: float) -> None:
        """Sends all the data. Raises LinkError if the port is closed, has vanished or stays full too long."""
        self._require_open()
        try:
            if self._fd is None:
                self._port.write(data)  # rfc2217 refuses a write timeout, and has its own of 5 s
            else:
                self._write_fd(self._fd, data, deadline)
        except _PORT_ERRORS as error:
            raise self._lost(error) from error

    def _write_fd(self, fd: int, data: bytes, deadline: float) -> None:
        """Writes all the data to the descriptor, or raises LinkError if it is still full at the deadline."""
        while True:
            with suppress(BlockingIOError):
                data = data[os.write(fd, data) :]
            if not data:
                return
            if time.monotonic() >= deadline:
                raise LinkError(f"{self.name} takes no more data: reset the board")
            time.sleep(_POLL_S)

    def close(self) -> None:
        """Closes the port without waiting for unsent data, and ignores any error of the port."""
        if type(self._port) is serial.Serial:
            with suppress(*_PORT_ERRORS):
                self._port.reset_output_buffer()  # or the kernel waits up to 30 s for a hung board
        with suppress(*_PORT_ERRORS):
            self._port.close()

    @contextmanager
    def closed_on_error(self) -> Iterator[None]:
        """Closes the port if the `with` block raises, and otherwise leaves it open."""
        try:
            yield
        except BaseException:
            self.close()
            raise

    def _require_open(self) -> None:
        # The descriptor's number may belong to another file by now.
        if not self._port.is_open:
            raise LinkError(f"{self.name} is closed")

    def _lost(self, cause: object) -> LinkError:
        """Returns the LinkError for a port that has vanished."""
        return LinkError(
            f"{self.name} vanished ({cause}): check the cable, and that no other program reads the port"
        )
