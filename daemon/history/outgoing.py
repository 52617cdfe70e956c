"""The events on their way to the topic `event`."""

from collections import deque
from itertools import count
from typing import NamedTuple

from daemon.payloads import Event
from daemon.runtime.clock import rfc3339
from daemon.storage.record import Row
from hw.link import without_login

_MOST_WAITING = 1000  # the main loop takes them at every turn


class Told(NamedTuple):
    """An event's payload, and whether it is `urgent`: worth a write to the card of its own."""

    payload: Event
    urgent: bool


class Outgoing:
    """Numbers the events of one run, and holds them until the main loop takes them."""

    def __init__(self) -> None:
        self.run = ""
        self._numbers = count()
        self._waiting: deque[Told] = deque(maxlen=_MOST_WAITING)

    def add(self, row: Row, name: str, text: str, *, urgent: bool = False) -> Event:
        """Queues an event with the time of its row. Returns the payload, which may take further fields."""
        payload: Event = {
            "time": rfc3339(row.times[0]),
            "time_synced": bool(row.synced),
            "run": self.run,
            "seq": next(self._numbers),
            "name": name,
            "text": without_login(text),
        }
        self._waiting.append(Told(payload, urgent))
        return payload

    def take(self) -> list[Told]:
        """Removes and returns all the queued events, oldest first."""
        return [self._waiting.popleft() for _ in range(len(self._waiting))]
