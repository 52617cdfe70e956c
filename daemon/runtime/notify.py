"""Readiness and watchdog messages to systemd, as sd_notify(3) describes them."""

import os
import socket
from contextlib import suppress


class Notifier:
    """Sends messages to systemd's notification socket. Outside systemd it does nothing."""

    def __init__(self) -> None:
        address = os.environ.get("NOTIFY_SOCKET", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address
        self._feed_every_s = int(os.environ.get("WATCHDOG_USEC", "0")) / 1e6 / 4
        self._fed_at = 0.0
        self._progress = -1

    def send(self, message: str) -> None:
        if self._address:
            with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock:
                sock.sendto(message.encode(), socket.MSG_DONTWAIT, self._address)

    def feed_watchdog(self, progress: int, now: float) -> None:
        """Feeds systemd's watchdog when that is due, but only if `progress` has changed since the last time.

        A stuck poller then gets the daemon restarted.
        """
        if self._feed_every_s and progress != self._progress and now - self._fed_at >= self._feed_every_s:
            self._progress, self._fed_at = progress, now
            self.send("WATCHDOG=1")
