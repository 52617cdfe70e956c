"""Which masters are served when there are too many.

The host with the most connections, the newcomer counted, gives up the one that has been silent longest.
Among equals that is the newcomer's own host, if it has one to give. A connection in use goes only to a
host that will then still have no more than the loser; otherwise the newcomer is refused.
And it never goes while there is one that has never asked.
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
    """Counted on the server's thread, and logged from the main loop: the first at once, then in sums."""

    def __init__(self, what: str) -> None:
        self._what = what
        self.count, self._host = 0, ""
        self._logged, self._quiet_until = 0, -math.inf

    def add(self, host: str) -> None:
        self._host = host
        self.count += 1

    def report(self, now: float) -> None:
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
    def __init__(self, most: int) -> None:
        self._most = most
        self._lock = threading.Lock()
        self._seats: dict[socket.socket, _Seat] = {}
        self.refused, self.evicted = Losses("refused for lack of room"), Losses("closed to make room")

    def _loser(self, newcomer: str, now: float) -> socket.socket | None:
        held = Counter(seat.host for seat in self._seats.values())
        held[newcomer] += 1

        def claim(connection: socket.socket) -> tuple[int, bool, float]:
            seat = self._seats[connection]
            return -held[seat.host], seat.host != newcomer, seat.in_use_until

        weakest = min(self._seats, key=claim)
        if self._seats[weakest].in_use_until <= now:
            return weakest
        if held[self._seats[weakest].host] <= held[newcomer]:
            return None
        unused = (connection for connection, seat in self._seats.items() if not seat.has_asked)
        return next(unused, weakest)

    def admit(self, connection: socket.socket, host: str, now: float) -> bool:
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
        with self._lock:
            if seat := self._seats.get(connection):
                self._seats[connection] = _Seat(seat.host, now + _IN_USE_S, has_asked=True)

    def release(self, connection: socket.socket) -> None:
        with self._lock:
            self._seats.pop(connection, None)
