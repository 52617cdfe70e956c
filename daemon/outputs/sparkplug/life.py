"""One connection from its first birth on: the outbox's channel, and what the broker has yet to confirm."""

import itertools
import json
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from daemon.mqtt.broker import Session


class Sent(NamedTuple):
    """The size and Sparkplug type of a message that was sent.

    `vital` marks a birth with nothing in it for the backlog's sake: without it there is no node.
    """

    size: int
    kind: str
    vital: bool = False


class Life:
    """Sends a node's messages on one connection, and finds out which of them the broker has received.

    It is the outbox's `Channel`. `send_spooled` turns the outbox's JSON into Sparkplug, and `on_delivery` is
    called for each message that is confirmed.
    """

    def __init__(
        self,
        session: Session,
        send_spooled: Callable[[str, Mapping[str, Any]], None],
        on_delivery: Callable[[Sent], None],
    ) -> None:
        self.session = session
        self.is_born = False
        self._send_spooled = send_spooled
        self._on_delivery = on_delivery
        self._numbers = itertools.count()
        self._spooled: list[int] = []  # these two are since the last round trip began
        self._sent: list[Sent] = []
        self._round_trips: dict[int, tuple[list[int], list[Sent]]] = {}

    @property
    def largest_owed(self) -> Sent | None:
        """The largest message that the broker has yet to confirm, or None."""
        earlier = (one for _, sent in self._round_trips.values() for one in sent)
        return max((*earlier, *self._sent), default=None)

    def send(self, topic: str, payload: bytes, sent: Sent) -> None:
        """Publishes a Sparkplug message at QoS 0, and notes it as unconfirmed."""
        self.session.publish(topic, payload, qos=0)
        self._sent.append(sent)

    def publish(self, topic: str, payload: bytes) -> int:
        """Passes a message of the outbox to `send_spooled`. Returns the number that `confirmed` will give."""
        self._send_spooled(topic, json.loads(payload))
        self._spooled.append(next(self._numbers))
        return self._spooled[-1]

    def confirmed(self) -> list[int]:
        """Returns the numbers of the outbox's messages that are newly confirmed, and calls `on_delivery`.

        NBIRTH and NDATA must go at QoS 0, so a round trip behind them stands in for the acknowledgement. This
        also begins the round trip for what was sent since the last call.
        """
        numbers: list[int] = []
        for _ in range(len(self.session.acknowledged)):
            spooled, sent = self._round_trips.pop(self.session.acknowledged.popleft(), ([], []))
            numbers += spooled
            for one in sent:
                self.is_born |= one.vital
                self._on_delivery(one)
        if self._spooled or self._sent:
            self._round_trips[self.session.round_trip()] = (self._spooled, self._sent)
            self._spooled, self._sent = [], []
        return numbers
