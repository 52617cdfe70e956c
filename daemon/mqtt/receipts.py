"""What one connection still owes: the acknowledgement of each message, in order and within a deadline."""

import math
from collections.abc import Iterator

from daemon.mqtt.broker import Session

_SLOWEST_BYTES_PER_S = 2000  # so that a large message on a slow link is not overdue


class Receipts:
    """Publishes on one connection, and tracks the messages that the broker has yet to acknowledge."""

    def __init__(self, session: Session, timeout_s: float) -> None:
        self.session = session
        self.broker_is_alive = False  # it has acknowledged something since the oldest message was sent
        self.largest_delivered = 0
        self.topics: dict[int, str] = {}  # of the messages that are owed
        self._timeout_s = timeout_s
        self._owed: dict[int, tuple[int, int]] = {}  # the size, and how many had been acknowledged by then
        self._count = 0
        self._oldest: int | None = None
        self._oldest_since = math.inf

    @property
    def largest(self) -> int:
        """The size in bytes of the largest unacknowledged message, or 0."""
        return max((size for size, _ in self._owed.values()), default=0)

    def publish(self, topic: str, payload: bytes, *, retain: bool = False) -> int:
        """Sends a message at QoS 1, notes that its acknowledgement is owed, and returns its id."""
        mid = self.session.publish(topic, payload, retain=retain)
        self._owed[mid], self.topics[mid] = (len(payload), self._count), topic
        return mid

    def arrived(self) -> Iterator[int]:
        """Yields the id of each message that is newly acknowledged, while `topics` still has it."""
        while self.session.acknowledged:
            mid = self.session.acknowledged.popleft()
            self.largest_delivered = max(self.largest_delivered, self._owed.pop(mid, (0, 0))[0])
            self._count += 1
            yield mid
            self.topics.pop(mid, None)

    def overdue(self, now: float) -> bool:
        """Returns whether the oldest message has gone unacknowledged too long. Updates `broker_is_alive`.

        The time runs from when it became the oldest, so that a queue on a slow link does not count.
        """
        if (oldest := next(iter(self._owed), None)) != self._oldest:
            self._oldest, self._oldest_since = oldest, now
        if oldest is None:
            return False
        size, count = self._owed[oldest]
        self.broker_is_alive = self._count > count
        return now - self._oldest_since > self._timeout_s + size / _SLOWEST_BYTES_PER_S
