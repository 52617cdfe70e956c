"""Decides which Modbus masters are served when there are too many. A *seat* is one connection's place.

The host with the most connections, the newcomer counted, loses the one that has been silent longest. Among
equal hosts that is the newcomer's own, if it has one to lose. A connection in use is closed only if its host
has more connections than the newcomer's host would then have; otherwise the newcomer is refused. Even then, a
connection that has never sent a request is closed in its place, if there is one.
"""

import logging
import math
import socket
import threading
from collections import Counter
from contextlib import suppress
from typing import NamedTuple

log = logging.getLogger(__name__)

_IN_USE_S = 10.0  # after each request
_BETWEEN_LINES_S = 600.0


class _Seat(NamedTuple):
    host: str
    in_use_until: float
    has_asked: bool = False


class Losses:
    """Counts the connections that were refused or closed, and logs the first at once and the rest in sums.

    They are counted on the server's thread, and logged from the main loop.
    """

    def __init__(self, what: str) -> None:
        self._what = what
        self.count, self._host = 0, ""
        self._logged, self._quiet_until = 0, -math.inf

    def add(self, host: str) -> None:
        self._host = host
        self.count += 1

    def report(self, now: float) -> None:
        """Logs how many are new since the last line, unless that line is less than ten minutes old."""
        if (new := self.count - self._logged) and now >= self._quiet_until:
            self._logged, self._quiet_until = self._logged + new, now + _BETWEEN_LINES_S
            log.warning(
                "modbus: connections %s: %d, the last from %s; "
                "raise modbus.max_masters, or mend a master that leaves connections open",
                self._what,
                new,
                self._host,
            )


class Seats:
    """The open connections, of which there are at most `most`. Any thread may call it."""

    def __init__(self, most: int) -> None:
        self._most = most
        self._lock = threading.Lock()
        self._seats: dict[socket.socket, _Seat] = {}
        self.refused, self.evicted = Losses("refused for lack of room"), Losses("closed to make room")

    def _loser(self, newcomer: str, now: float) -> socket.socket | None:
        """Returns the connection to close for one from the host `newcomer`, or None to refuse that one."""
        held = Counter(seat.host for seat in self._seats.values())
        held[newcomer] += 1

        def right_to_stay(connection: socket.socket) -> tuple[int, bool, float]:
            seat = self._seats[connection]
            return -held[seat.host], seat.host != newcomer, seat.in_use_until

        weakest = min(self._seats, key=right_to_stay)
        if self._seats[weakest].in_use_until <= now:
            return weakest
        if held[self._seats[weakest].host] <= held[newcomer]:
            return None
        unused = (connection for connection, seat in self._seats.items() if not seat.has_asked)
        return next(unused, weakest)

    def admit(self, connection: socket.socket, host: str, now: float) -> bool:
        """Seats a new connection, and shuts another down if need be. Returns False if it is refused."""
        with self._lock:
            if len(self._seats) >= self._most:
                if (loser := self._loser(host, now)) is None:
                    self.refused.add(host)
                    return False
                self.evicted.add(self._seats.pop(loser).host)
                with suppress(OSError):
                    loser.shutdown(socket.SHUT_RDWR)
            self._seats[connection] = _Seat(host, now)
            return True

    def use(self, connection: socket.socket, now: float) -> None:
        """Notes a request on a connection, which counts as in use for a while after it."""
        with self._lock:
            if seat := self._seats.get(connection):
                self._seats[connection] = _Seat(seat.host, now + _IN_USE_S, has_asked=True)

    def release(self, connection: socket.socket) -> None:
        with self._lock:
            self._seats.pop(connection, None)
