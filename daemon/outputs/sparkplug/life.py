"""One connection from its first birth on: the outbox's channel, and what the broker has yet to confirm."""

import itertools
import json
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from daemon.mqtt.broker import Session


class Sent(NamedTuple):
    """`vital` is a birth with nothing in it for the backlog's sake: without it there is no node."""

    size: int
    kind: str
    vital: bool = False


class Life:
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
        earlier = (one for _, sent in self._round_trips.values() for one in sent)
        return max((*earlier, *self._sent), default=None)

    def send(self, topic: str, payload: bytes, sent: Sent) -> None:
        self.session.publish(topic, payload, qos=0)
        self._sent.append(sent)

    def publish(self, topic: str, payload: bytes) -> int:
        self._send_spooled(topic, json.loads(payload))
        self._spooled.append(next(self._numbers))
        return self._spooled[-1]

    def confirmed(self) -> list[int]:
        """NBIRTH and NDATA must go at QoS 0, so a round trip behind them stands in for the receipt."""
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
