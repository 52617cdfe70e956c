"""The daemon's topics: readings through the outbox, replies, and retained state that outlives a broker."""

from collections import deque
from collections.abc import Mapping
from typing import Any

from daemon.mqtt.broker import Broker, Session
from daemon.mqtt.outbox import WINDOW, Outbox
from daemon.payloads import Reading, encode

ONLINE = {"state": "online"}
OFFLINE = {"state": "offline"}
_UNSENT_REPLIES = 200


class Publisher:
    def __init__(self, root: str, broker: Broker, outbox: Outbox) -> None:
        self._root = root
        self._broker = broker
        self._outbox = outbox
        self._session: Session | None = None
        self._retained = {f"{root}/status": encode(ONLINE)}
        self._stale: dict[str, None] = {}
        self._replies: deque[tuple[str, bytes]] = deque(maxlen=_UNSENT_REPLIES)
        self._unacknowledged: set[int] = set()

    @property
    def flushed(self) -> bool:
        """Whether waiting any longer could get nothing more to the broker."""
        pending = self._unacknowledged or self._stale or self._replies or self._outbox.in_memory
        return self._session is None or not pending

    def reading(self, reading: Reading, now: float) -> None:
        self._outbox.add(f"{self._root}/gamma/{reading['freq_hz']}", encode(reading), now)

    def retain(self, topic: str, payload: Mapping[str, Any]) -> None:
        self.retain_at(f"{self._root}/{topic}", payload)

    def retain_at(self, topic: str, payload: Mapping[str, Any] | None) -> None:
        """`topic` is whole, and None clears it."""
        self._retained[topic] = b"" if payload is None else encode(payload)
        self._stale[topic] = None

    def reply(self, command: str, payload: Mapping[str, Any]) -> None:
        self._replies.append((f"{self._root}/reply/{command}", encode(payload)))

    def tick(self, now: float) -> None:
        while self._session and self._session.acknowledged:
            mid = self._session.acknowledged.popleft()
            self._unacknowledged.discard(mid)
            self._outbox.acknowledge(mid)
        if (session := self._broker.session) is not self._session:
            self._session, self._stale = session, dict.fromkeys(self._retained)
            self._unacknowledged.clear()
        # paho's queue has no cap, so a broker that has gone silent is given no more.
        if session and len(self._unacknowledged) < WINDOW:
            self._send_state(session)
        self._outbox.tick(session, now)

    def _send_state(self, session: Session) -> None:
        for topic in self._stale:
            mid = session.publish(topic, self._retained[topic], retain=True)
            self._unacknowledged.add(mid)
        self._stale.clear()
        while self._replies:
            self._unacknowledged.add(session.publish(*self._replies.popleft()))
