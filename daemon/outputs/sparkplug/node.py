"""The edge node's life: birth, data, rebirth and death, on a connection of its own."""

import itertools
import json
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from typing import Any

from paho.mqtt.client import MQTTMessage

from daemon import payloads
from daemon.clock import Clock
from daemon.commands.gate import INBOX, Gate
from daemon.commands.requests import MAX_BYTES
from daemon.figures import of_result
from daemon.mqtt.broker import Broker, Session, Will
from daemon.mqtt.outbox import Outbox
from daemon.outputs.base import Output
from daemon.outputs.sparkplug import metrics
from daemon.outputs.sparkplug.payload import DataType, Metric, encode, switched_on
from daemon.payloads import Reading
from daemon.sensing.results import Found
from daemon.settings import MAX_FREQUENCIES, Settings, SparkplugSettings

_READING, _RESULT = "NDATA", "result/"  # the topics in the spool


class _Life:
    """One connection from its first birth on: the outbox's channel."""

    def __init__(self, session: Session, send: Callable[[str, Mapping[str, Any]], None]) -> None:
        self.session = session
        self._send = send
        self._numbers = itertools.count()
        self._unconfirmed: list[int] = []
        self._receipts: dict[int, list[int]] = {}

    def publish(self, topic: str, payload: bytes) -> int:
        self._send(topic, json.loads(payload))
        self._unconfirmed.append(next(self._numbers))
        return self._unconfirmed[-1]

    def confirmed(self) -> list[int]:
        """NDATA must go at QoS 0, so a round trip behind it stands in for the acknowledgement."""
        acknowledged = self.session.acknowledged
        numbers = [
            n for _ in range(len(acknowledged)) for n in self._receipts.pop(acknowledged.popleft(), ())
        ]
        if self._unconfirmed:
            self._receipts[self.session.round_trip()], self._unconfirmed = self._unconfirmed, []
        return numbers


class EdgeNode(Output):
    def __init__(
        self, settings: Settings, own: SparkplugSettings, clock: Clock, gate: Gate, wake: Callable[[], None]
    ) -> None:
        self._group, self._node, self._has_host = own.group, own.node or settings.id, bool(own.primary_host)
        self._clock, self._gate = clock, gate
        self._inbox: deque[tuple[Session | None, MQTTMessage]] = deque(maxlen=INBOX)
        self._outbox = Outbox(
            settings.state_dir / "sparkplug-spool.db",
            int(settings.spool.max_mb * 1e6),
            settings.mqtt.replay_per_s,
        )
        self._life: _Life | None = None
        self._ended: Session | None = None
        self._host_seen_on: Session | None = None
        self._host_time_ms = 0
        self._birth_due = False
        self._seq = 0
        self._frequencies: tuple[int, ...] = ()
        self._latest: dict[int, Mapping[str, Any]] = {}
        self._newest: tuple[str, int] = ("", -1)
        self._newest_at_birth = -1
        self._figures, self._foreign = settings.figures, settings.interference is not None
        self._results: dict[str, Mapping[str, Any]] = {name: {} for name in self._figures}
        self._results_at_birth = dict(self._results)
        self._health: list[Metric] = []
        self._broker = Broker(
            settings.mqtt,
            f"{settings.client_id}-sparkplug",
            topics=[
                self._topic("NCMD"),
                *([f"spBv1.0/STATE/{own.primary_host}"] if own.primary_host else []),
            ],
            on_message=self._receive,
            wake=wake,
            will=lambda number: Will(self._topic("NDEATH"), encode([metrics.bd_seq(number)]), retain=False),
        )
        self._broker.thread.start()

    @property
    def spool_problem(self) -> str | None:
        return self._outbox.problem

    @property
    def problem(self) -> str | None:
        refusals = (f"refuses the subscription to {topic}" for topic in self._broker.refused_topics)
        cause = self._broker.problem or next(refusals, None)
        return cause and f"Sparkplug's connection to the broker: {cause}"

    def _topic(self, kind: str) -> str:
        return f"spBv1.0/{self._group}/{kind}/{self._node}"

    def _receive(self, message: MQTTMessage) -> None:
        if len(message.payload) <= MAX_BYTES:
            self._inbox.append((self._broker.session, message))

    def reading(self, reading: Reading, now: float) -> None:
        self._newest = (reading["run"], reading["seq"])
        if reading["freq_hz"] in self._latest:
            self._latest[reading["freq_hz"]] = reading
        self._outbox.add(_READING, payloads.encode(reading), now)

    def result(self, found: Found, now: float) -> None:
        single = {key: value for key, value in found.payload.items() if not isinstance(value, list)}
        self._results[found.name] = single
        self._outbox.add(_RESULT + found.name, payloads.encode(single), now)

    def state(self, topic: str, payload: Mapping[str, Any]) -> None:
        if topic != "health":
            return
        if (frequencies := payload["measure"]["frequencies_hz"]) != self._frequencies:
            self._frequencies, self._birth_due = frequencies, True
            self._latest = {freq_hz: self._latest.get(freq_hz, {}) for freq_hz in frequencies}
        health = [*metrics.of_health(payload), Metric("Health/Dropped", DataType.INT64, self._outbox.dropped)]
        changed, self._health = [metric for metric in health if metric not in self._health], health
        if changed and not self._birth_due:
            self._send("NDATA", changed)

    def tick(self, now: float) -> None:
        for _ in range(len(self._inbox)):
            self._handle(*self._inbox.popleft())
        session = self._broker.session
        if self._life and self._life.session is not session:
            self._settle()
            self._life = None
        may_live = session is not self._ended and (not self._has_host or session is self._host_seen_on)
        if session and may_live and self._health and self._life is None:
            self._life, self._birth_due = _Life(session, self._send_spooled), True
            self._results_at_birth = dict(self._results)
            self._newest_at_birth = self._newest[1]
        if self._life and self._birth_due:
            self._birth(self._life.session)
        self._outbox.tick(self._life if self._life and now >= self._life.session.resume_at else None, now)
        self._settle()

    def close(self, now: float) -> None:
        self.tick(now)
        self._outbox.close(now)
        self._die()
        self._broker.stop()

    def _settle(self) -> None:
        for number in self._life.confirmed() if self._life else ():
            self._outbox.acknowledge(number)

    def _handle(self, session: Session | None, message: MQTTMessage) -> None:
        if message.topic != self._topic("NCMD"):
            with suppress(ValueError, KeyError, TypeError, RecursionError):
                state = json.loads(message.payload)
                self._follow_host(session, state["online"] is True, state["timestamp"])
        elif not message.retain:
            controls = switched_on(bytes(message.payload))
            self._birth_due |= metrics.REBIRTH in controls
            if metrics.RECALIBRATE in controls:
                self._gate.submit(
                    "recalibrate",
                    payloads.encode({"id": f"sparkplug-{uuid.uuid4().hex}", "unattended": True}),
                )

    def _follow_host(self, session: Session | None, online: bool, time_ms: int) -> None:
        if time_ms < self._host_time_ms:
            return  # the late will of an earlier connection of the host
        self._host_time_ms, self._host_seen_on = time_ms, session if online else None
        if not online and self._life:
            self._die()
            self._broker.reconnect()

    def _birth(self, session: Session) -> None:
        self._birth_due, self._seq = False, 0
        values = [
            m
            for freq, reading in self._latest.items()
            for m in metrics.of_reading(freq, reading, birth=True, foreign=self._foreign)
        ]
        for name, figures in self._figures.items():
            values += metrics.of_result(name, figures, self._results[name], birth=True)
        self._send("NBIRTH", [metrics.bd_seq(session.number), *metrics.CONTROLS, *self._health, *values])

    def _die(self) -> None:
        """A DISCONNECT discards the will, so the node sends it itself."""
        if session := self._broker.session:
            session.publish(self._topic("NDEATH"), encode([metrics.bd_seq(session.number)]))
        self._life, self._ended = None, session

    def _send_spooled(self, topic: str, content: Mapping[str, Any]) -> None:
        if topic == _READING:
            self._send_reading(content)
            return
        name = topic.removeprefix(_RESULT)
        if self._life and name not in self._figures:  # from before a change of the configuration
            self._figures[name] = of_result(name, content)
            self._results[name] = {}
            self._birth(self._life.session)
        born_with = self._results_at_birth.get(name, {}).get("seq", -1)
        historical = content["run"] != self._newest[0] or content["seq"] <= born_with
        self._send("NDATA", metrics.of_result(name, self._figures[name], content, historical=historical))

    def _send_reading(self, reading: Mapping[str, Any]) -> None:
        if self._life and reading["freq_hz"] not in self._latest:
            # From before a change of frequencies, and a host takes only metrics that it has seen born.
            ahead = self._outbox.upcoming(2 * MAX_FREQUENCIES, self._clock.monotonic())
            for freq_hz in (
                reading["freq_hz"],
                *(json.loads(message.payload)["freq_hz"] for message in ahead if message.topic == _READING),
            ):
                self._latest.setdefault(freq_hz, {})
            self._birth(self._life.session)
        historical = reading["run"] != self._newest[0] or reading["seq"] <= self._newest_at_birth
        self._send(
            "NDATA",
            metrics.of_reading(reading["freq_hz"], reading, historical=historical, foreign=self._foreign),
        )

    def _send(self, kind: str, content: Iterable[Metric]) -> None:
        if self._life:
            payload = encode(content, time_ms=round(self._clock.wall() * 1000), seq=self._seq)
            self._life.session.publish(self._topic(kind), payload, qos=0)
            self._seq = (self._seq + 1) % 256
