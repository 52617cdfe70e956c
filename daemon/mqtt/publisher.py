"""The daemon's topics: readings through the outbox, replies, and retained state that outlives a broker."""

import json
import logging
import math
from collections import deque
from collections.abc import Collection, Mapping
from typing import Any

from daemon.mqtt.broker import Broker
from daemon.mqtt.outbox import WINDOW, Outbox
from daemon.mqtt.receipts import Receipts
from daemon.mqtt.refusal import Refusal
from daemon.mqtt.size_limit import LARGE, SizeLimit
from daemon.payloads import Event, Reading, encode
from daemon.settings import MqttSettings

log = logging.getLogger(__name__)

ONLINE = {"state": "online"}
OFFLINE = {"state": "offline"}
_UNSENT_REPLIES = 4000  # the largest calibration in its smallest parts, and room to spare
_UNSENT_BYTES = 32 << 20
_ALARM_FOR_S = 60.0

_Message = tuple[str, bytes | None]  # with no payload, it is the latest retained one of that topic


class Publisher:
    """Queues all that the daemon publishes under `root`, and sends it at each `tick`.

    Retained state and replies wait in memory, and go first. Readings and events go through the outbox.
    """

    def __init__(
        self, root: str, broker: Broker, outbox: Outbox, settings: MqttSettings | None = None
    ) -> None:
        self._root = root
        self._broker = broker
        self._outbox = outbox
        self._settings = settings or MqttSettings()
        self._receipts: Receipts | None = None
        self._given_up = False
        self._retained = {f"{root}/status": encode(ONLINE)}
        self._stale: dict[str, None] = {}
        self._replies: deque[tuple[str, bytes]] = deque(maxlen=_UNSENT_REPLIES)
        self._unacknowledged: dict[int, _Message] = {}
        self._limit = SizeLimit()
        self._refusal = Refusal(f"{root}/event")  # an access list may be older than this topic
        outbox.holds_back = lambda topic: self._refusal.holds_back(topic, self._owed)
        self._withheld: set[str] = set()
        self._discarded_at = -math.inf

    @property
    def _owed(self) -> Collection[str]:
        """The topics of the messages that this connection has yet to acknowledge."""
        return self._receipts.topics.values() if self._receipts else ()

    @property
    def flushed(self) -> bool:
        """Whether waiting any longer could get nothing more to the broker."""
        pending = self._unacknowledged or self._stale or self._replies or self._outbox.in_memory
        return self._receipts is None or not pending

    def problem(self, now: float) -> str | None:
        """Returns the text for the alarm if the broker refuses, limits or ignores something, or else None."""
        if refused := self._broker.refused_topics:
            return f"the broker refuses the subscription to {refused[0]}, so no command can arrive"
        if topic := min(self._withheld, default=None) or self._outbox.oversized:
            return f"{topic} is too large for the broker, which drops the connection: raise its packet limit"
        if self._refusal.stands:
            return (
                f"the broker refuses {self._refusal.topic}, so events are only in the record: "
                "allow that topic in its access list, and restart the daemon"
            )
        if now - self._discarded_at < _ALARM_FOR_S or (
            self._outbox.spooled and self._outbox.pace.catching_up_per_s <= 0
        ):
            return (
                "the broker leaves messages unacknowledged, as at a rate limit: they are sent again, slower"
            )
        return None

    def reading(self, reading: Reading, now: float) -> None:
        """Queues a reading in the outbox, for its frequency's topic."""
        self.record(f"gamma/{reading['freq_hz']}", reading, now)

    def record(self, topic: str, payload: Mapping[str, Any], now: float) -> None:
        """Queues a message in the outbox, so that it outlives an outage. `topic` is relative to the root."""
        self._outbox.add(f"{self._root}/{topic}", encode(payload), now)

    def event(self, event: Event, now: float, *, urgent: bool) -> None:
        """Queues an event in order with the readings. An `urgent` one is spooled at the next tick."""
        self._outbox.add(self._refusal.topic, encode(event), now, urgent=urgent, precious=True)

    def retain(self, topic: str, payload: Mapping[str, Any]) -> None:
        """Sets the retained message of a topic under the root, which is sent again on a new connection.

        With `mqtt.retain` off, each `health` also has all the other state under the root sent again.
        """
        self.retain_at(f"{self._root}/{topic}", payload)
        if topic == "health" and not self._settings.retain:  # a late subscriber learns it no other way
            self._stale |= dict.fromkeys(own for own in self._retained if own.startswith(f"{self._root}/"))

    def retain_at(self, topic: str, payload: Mapping[str, Any] | None) -> None:
        """Sets the retained message of a topic that is given in full. None clears it."""
        self._retained[topic] = b"" if payload is None else encode(payload)
        self._stale[topic] = None

    def reply(self, command: str, payload: Mapping[str, Any]) -> None:
        """Queues a reply to a command, in memory only. If too much is waiting, the oldest replies go."""
        waiting = sum(len(content) for _, content in self._replies)
        while waiting > _UNSENT_BYTES:
            waiting -= len(self._replies.popleft()[1])
        self._replies.append((f"{self._root}/reply/{command}", encode(payload)))

    def tick(self, now: float) -> None:
        """Does one turn's work: takes in acknowledgements, sends state and replies, and ticks the outbox.

        It also follows changes of the connection, and asks for a new one if an acknowledgement is overdue.
        """
        for mid in self._receipts.arrived() if self._receipts else ():
            self._refusal.acknowledged(self._receipts.topics.get(mid) if self._receipts else None)
            # While readings are held back, the outbox still has the last connection's ids, which recur.
            if self._unacknowledged.pop(mid, None) is None:
                self._outbox.acknowledge(mid)
        if self._receipts:
            self._limit.delivered(self._receipts.largest_delivered)
        self._follow_connection(now)
        self._limit.tick(now)
        self._outbox.discard_from(self._limit.for_spooled)
        self._outbox.refused = self._refusal.topic if self._refusal.discards(now) else None
        if self._receipts and not self._given_up and self._receipts.overdue(now):
            self._give_up(self._receipts, now)
        receipts = None if self._given_up else self._receipts
        if receipts:
            self._send_state(receipts)
        resumed = receipts and now >= receipts.session.resume_at
        self._outbox.tick(receipts if resumed else None, now)

    def _follow_connection(self, now: float) -> None:
        """Takes note if the connection has changed, and queues again what the broker may lack.

        It also asks whether a message's size or topic caused the drop.
        """
        session, old = self._broker.session, self._receipts
        if session is None and self._broker.problem:  # it is away, and may forget everything
            self._given_up = False
        if session is (old and old.session):
            return
        if old:
            self._requeue()
            if not self._given_up and self._limit.dropped_at(old.largest, now):
                self._broker.not_a_clash()
            if old.session.answered and self._refusal.dropped(self._owed, now):
                self._broker.not_a_clash()
        if not self._given_up:
            self._stale = dict.fromkeys(self._retained)
        self._receipts = Receipts(session, self._settings.ack_timeout_s) if session else None
        self._given_up &= session is None

    def _requeue(self) -> None:
        """Puts the unacknowledged state and replies back into their queues."""
        for topic, payload in reversed(self._unacknowledged.values()):
            if payload is None:
                self._stale[topic] = None
            else:
                self._replies.appendleft((topic, payload))
        self._unacknowledged.clear()

    def _give_up(self, receipts: Receipts, now: float) -> None:
        """Asks for a new connection, since an acknowledgement is overdue. Slows down if others did arrive.

        MQTT 3.1.1 lets a message be sent again only on a new connection.
        """
        log.warning("the broker has not acknowledged a message in %g s", self._settings.ack_timeout_s)
        if receipts.broker_is_alive:
            self._outbox.pace.slow_down(now)
        self._given_up, self._discarded_at = True, now
        self._broker.reconnect()

    def _send_state(self, receipts: Receipts) -> None:
        """Publishes changed retained topics and then replies, while the window and the pace allow.

        State that is too large for the broker is withheld, and such a reply is replaced by an error.
        """
        # paho's queue has no cap, so a broker that has gone silent is given no more.
        while (self._stale or self._replies) and len(self._unacknowledged) < WINDOW:
            topic, payload = (next(iter(self._stale)), None) if self._stale else self._replies[0]
            content = self._retained[topic] if payload is None else payload
            # A large message waits for a small one's receipt, so that a drop can be put down to its size.
            if len(content) >= LARGE and self._unacknowledged and not receipts.session.answered:
                return
            if not self._outbox.pace.admit(reading=False):
                return
            if payload is None:
                del self._stale[topic]
                self._withheld.discard(topic)
            else:
                self._replies.popleft()
            if len(content) < self._limit.for_state:
                mid = receipts.publish(topic, content, retain=payload is None and self._settings.retain)
                self._unacknowledged[mid] = (topic, payload)
            elif payload is None:
                self._withheld.add(topic)
            else:
                cause = (
                    f"the answer, of {len(content)} bytes, is too large for the broker: ask with part_bytes"
                )
                self._replies.append(
                    (topic, encode({"id": json.loads(content)["id"], "status": "error", "error": cause}))
                )
