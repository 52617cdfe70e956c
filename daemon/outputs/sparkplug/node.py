"""The edge node's life: birth, data, rebirth and death, on a connection of its own.

Readings and results wait as JSON in an outbox of their own, and become NDATA only as they are sent. A host
takes only metrics that it has seen in a birth, so a backlog from other settings first causes a birth that
names its metrics too. Data older than what the host has been told goes as historical.
"""

import json
import logging
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from typing import Any

from paho.mqtt.client import MQTTMessage

from calib import Quality
from daemon import payloads
from daemon.commands.gate import INBOX, Gate
from daemon.commands.requests import MAX_BYTES
from daemon.figures import Figure, of_result
from daemon.mqtt.broker import Broker, Session, Will
from daemon.mqtt.outbox import Outbox
from daemon.outputs.base import Output
from daemon.outputs.latest import Key, Latest
from daemon.outputs.sparkplug import metrics
from daemon.outputs.sparkplug.life import Life, Sent
from daemon.outputs.sparkplug.oversize import Oversize
from daemon.outputs.sparkplug.payload import DataType, Metric, encode, switched_on
from daemon.payloads import Reading
from daemon.runtime.clock import Clock
from daemon.sensing.results import Found
from daemon.settings import MAX_FREQUENCIES, Settings, SparkplugSettings

log = logging.getLogger(__name__)

_READING, _RESULT = "NDATA", "result/"  # the topics in the spool
_CHECK_AGES_EVERY_S = 0.5  # not at every turn, since there may be a thousand frequencies


class EdgeNode(Output):
    """Publishes readings, results and health as Sparkplug B, and obeys Rebirth and Recalibrate."""

    def __init__(
        self, settings: Settings, own: SparkplugSettings, clock: Clock, gate: Gate, wake: Callable[[], None]
    ) -> None:
        self._group, self._node, self._has_host = own.group, own.node or settings.id, bool(own.primary_host)
        self._clock, self._gate, self._chosen = clock, gate, own
        self._inbox: deque[tuple[Session | None, MQTTMessage]] = deque(maxlen=INBOX)
        self._outbox = Outbox(
            settings.state_dir / "sparkplug-spool.db",
            int(settings.spool.max_mb * 1e6),
            settings.mqtt.replay_per_s,
        )
        self._life: Life | None = None
        self._oversize = Oversize()
        self._left_out = 0
        self._ended: Session | None = None
        self._host_seen_on: Session | None = None
        self._host_time_ms = 0
        self._birth_due = False
        self._seq = 0
        self._polled: tuple[int, ...] = ()
        self._latest: dict[int, Mapping[str, Any]] = {}
        self._ages, self._check_ages_at = Latest(clock), 0.0
        self._withdrawn: dict[Key, int] = {}  # the `seq` of each metric's last withdrawn value
        self._newest: tuple[str, int] = ("", -1)
        self._newest_at_birth = -1
        self._figures = settings.figures if own.carries_results else {}
        self._foreign = settings.interference is not None
        # What the last birth has only for the backlog's sake.
        self._former_frequencies: set[int] = set()
        self._former_figures: dict[str, tuple[Figure, ...]] = {}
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
        # A drop for a message's size is no news, but a clash of ids shows while nothing large is sent.
        too_large = None if self._broker.id_clash else self._oversize.problem
        cause = too_large or self._broker.problem or next(refusals, None)
        return cause and f"Sparkplug's connection to the broker: {cause}"

    def _topic(self, kind: str) -> str:
        return f"spBv1.0/{self._group}/{kind}/{self._node}"

    def _receive(self, message: MQTTMessage) -> None:
        """Queues a message for the main loop, with the connection that it came on. Drops a large one."""
        if len(message.payload) <= MAX_BYTES:
            self._inbox.append((self._broker.session, message))

    def reading(self, reading: Reading, now: float) -> None:
        """Notes that a reading has come, and queues it if this output carries its frequency."""
        self._newest = (reading["run"], reading["seq"])
        self._ages.reading(reading, now)
        if not self._chosen.carries_reading(reading["freq_hz"]):
            return
        if reading["freq_hz"] in self._latest:
            self._latest[reading["freq_hz"]] = reading
        self._outbox.add(_READING, payloads.encode(reading), now)

    def result(self, found: Found, now: float) -> None:
        """Queues a result without its lists, if this output carries results. A stale one is withdrawn."""
        if not self._chosen.carries_results:
            return
        self._ages.result(found, now)
        single = {key: value for key, value in found.payload.items() if not isinstance(value, list)}
        self._results[found.name] = single
        self._outbox.add(_RESULT + found.name, payloads.encode(single), now)
        self._withdraw_stale((), [found.name])  # its analysis may have outlasted the board, or the plane

    def state(self, topic: str, payload: Mapping[str, Any]) -> None:
        """Takes `health`, and sends its changed metrics.

        A change of the carried frequencies needs a birth.
        """
        if topic != "health":
            return
        self._ages.state(topic, payload)
        if (polled := payload["measure"]["frequencies_hz"]) != self._polled:
            self._polled, carried = polled, list(filter(self._chosen.carries_reading, polled))
            if carried != list(self._latest):
                self._latest = {freq_hz: self._latest.get(freq_hz, {}) for freq_hz in carried}
                self._birth_due = True
                self._oversize.birth_changed()
        dropped = self._outbox.dropped + self._left_out
        health = [*metrics.of_health(payload), Metric("Health/Dropped", DataType.INT64, dropped)]
        changed, self._health = [metric for metric in health if metric not in self._health], health
        if changed and not self._birth_due:
            self._send("NDATA", changed)

    def plane_changed(self) -> None:
        self._ages.plane_changed()

    def tick(self, now: float) -> None:
        """Handles commands and the connection's changes, sends a birth if one is due, and then the data."""
        for _ in range(len(self._inbox)):
            self._handle(*self._inbox.popleft())
        self._ages.tick(now)
        session = self._broker.session
        if self._life and self._life.session is not session:
            self._acknowledge_confirmed()
            if self._oversize.dropped_at(self._life.largest_owed, now):
                self._broker.not_a_clash()
            self._life = None
        self._oversize.tick(now)
        may_live = session is not self._ended and (not self._has_host or session is self._host_seen_on)
        if session and may_live and self._health and self._life is None and self._oversize.may_try(now):
            self._life = Life(session, self._send_spooled, self._oversize.delivered)
            self._birth_due = True
            self._results_at_birth = dict(self._results)
            self._newest_at_birth = self._newest[1]
        if self._life and self._birth_due:
            self._former_frequencies, self._former_figures = set(), {}
            self._birth(self._life.session)
        self._acknowledge_confirmed()
        # Data waits for the first birth's receipt, so that a drop can be put down to one or the other.
        ready = self._life and self._life.is_born and now >= self._life.session.resume_at
        self._outbox.tick(self._life if ready else None, now)
        if now >= self._check_ages_at:
            self._check_ages_at = now + _CHECK_AGES_EVERY_S
            self._withdraw_stale(self._latest, self._results)
        self._acknowledge_confirmed()

    def close(self, now: float) -> None:
        """Sends what it still can, spools the rest, publishes the node's death and disconnects."""
        self.tick(now)
        self._outbox.close(now)
        self._die()
        self._broker.stop()

    def _withdraw_stale(self, frequencies: Iterable[int], results: Iterable[str]) -> None:
        """Sends nulls for the given frequencies and results whose last values have become stale.

        A host would otherwise show a last value for as long as the node lives. This cannot wait behind a
        backlog, so what is still spooled of those metrics then goes as history.
        """
        self._ages.tick(self._clock.monotonic())  # the present, or a slow turn would pass for a stall
        nulls: list[Metric] = []
        for freq_hz in frequencies:
            if stale := self._newly_stale(freq_hz, self._latest[freq_hz]):
                self._latest[freq_hz], self._withdrawn[freq_hz] = stale, stale["seq"]
                nulls += metrics.of_reading(freq_hz, stale, foreign=self._foreign)
        for name in results:
            if stale := self._newly_stale(name, self._results[name]):
                self._results[name], self._withdrawn[name] = stale, stale["seq"]
                nulls += metrics.of_result(name, self._figures[name], stale)
        if nulls and not self._birth_due:
            self._send("NDATA", nulls)

    def _newly_stale(self, key: Key, last: Mapping[str, Any]) -> Mapping[str, Any] | None:
        """Returns a copy of `last` with the flag STALE if it has just become stale, or else None."""
        if not last or metrics.is_stale(last):
            return None
        quality = self._ages.get(key).quality
        return {**last, "quality": quality} if quality & Quality.STALE else None

    def _acknowledge_confirmed(self) -> None:
        """Tells the outbox which of its messages the broker has confirmed."""
        for number in self._life.confirmed() if self._life else ():
            self._outbox.acknowledge(number)

    def _handle(self, session: Session | None, message: MQTTMessage) -> None:
        """Acts on one received message: the primary host's STATE, or an NCMD that is not retained."""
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
        """Notes whether the primary host is online. If it is not, a living node dies and reconnects."""
        if time_ms < self._host_time_ms:
            return  # the late will of an earlier connection of the host
        self._host_time_ms, self._host_seen_on = time_ms, session if online else None
        if not online and self._life:
            self._die()
            self._broker.reconnect()

    def _birth(self, session: Session) -> None:
        """Sends NBIRTH with every metric's latest value, and restarts the sequence numbers."""
        self._birth_due, self._seq = False, 0
        carried = (*self._latest, *sorted(self._former_frequencies))
        values = [
            m
            for freq in carried
            for m in metrics.of_reading(freq, self._latest.get(freq, {}), birth=True, foreign=self._foreign)
        ]
        for name, figures in (self._figures | self._former_figures).items():
            values += metrics.of_result(name, figures, self._results.get(name, {}), birth=True)
        self._send("NBIRTH", [metrics.bd_seq(session.number), *metrics.CONTROLS, *self._health, *values])

    def _die(self) -> None:
        """Publishes NDEATH, and ends the node's life on this connection.

        A DISCONNECT discards the will, so the node sends its death itself.
        """
        if session := self._broker.session:
            session.publish(self._topic("NDEATH"), encode([metrics.bd_seq(session.number)]))
        self._life, self._ended = None, session

    def _send_spooled(self, topic: str, content: Mapping[str, Any]) -> None:
        """Sends a reading or result of the outbox as NDATA, or counts it as left out."""
        if topic == _READING:
            sent = self._send_reading(content)
        else:
            sent = self._send_result(topic.removeprefix(_RESULT), content)
        if not sent:
            if not self._left_out:
                log.warning("Sparkplug leaves out what it no longer carries, or the broker finds too large")
            self._left_out += 1
            self._outbox.pace.refund()  # or a long backlog of these would hold up the rest

    def _send_result(self, name: str, result: Mapping[str, Any]) -> bool:
        """Sends a result, after a new birth if the last one lacks its metrics.

        Returns whether it was sent.
        """
        if not self._chosen.carries_results:
            return False
        if self._life and name not in self._figures and name not in self._former_figures:
            # From before a change of the configuration.
            if not self._oversize.admits_wider_birth():
                return False
            self._former_figures[name] = of_result(name, result)
            self._birth(self._life.session)
        figures = self._figures.get(name) or self._former_figures[name]
        born_with = self._results_at_birth.get(name, {}).get("seq", -1)
        historical = self._is_history(name, result, born_with)
        return self._send("NDATA", metrics.of_result(name, figures, result, historical=historical))

    def _send_reading(self, reading: Mapping[str, Any]) -> bool:
        """Sends a reading, after a new birth if the last lacks its frequency. Returns whether it was sent."""
        if not self._chosen.carries_reading(freq_hz := reading["freq_hz"]):
            return False
        if self._life and freq_hz not in self._latest and freq_hz not in self._former_frequencies:
            # From before a change of frequencies, and a host takes only metrics that it has seen born.
            if not self._oversize.admits_wider_birth():
                return False
            ahead = self._outbox.upcoming(2 * MAX_FREQUENCIES, self._clock.monotonic())
            coming = {json.loads(one.payload)["freq_hz"] for one in ahead if one.topic == _READING}
            self._former_frequencies |= {freq_hz, *filter(self._chosen.carries_reading, coming)}
            self._former_frequencies -= self._latest.keys()
            self._birth(self._life.session)
        historical = self._is_history(freq_hz, reading, self._newest_at_birth)
        return self._send(
            "NDATA", metrics.of_reading(freq_hz, reading, historical=historical, foreign=self._foreign)
        )

    def _is_history(self, key: Key, spooled: Mapping[str, Any], born_with: int) -> bool:
        """Says whether a spooled value is historical: it is of an earlier run, or the host has later word.

        Such word came in the birth, which had the `seq` `born_with`, or by a withdrawal.
        """
        told = max(born_with, self._withdrawn.get(key, -1))
        return bool(spooled["run"] != self._newest[0] or spooled["seq"] <= told)

    def _send(self, kind: str, content: Iterable[Metric]) -> bool:
        """Publishes metrics as a message of type `kind`, with the next sequence number.

        Returns False, and sends nothing, if the node is not alive or the NDATA is too large for the broker.
        """
        if not self._life:
            return False
        payload = encode(content, time_ms=round(self._clock.wall() * 1000), seq=self._seq)
        vital = kind == "NBIRTH" and not (self._former_frequencies or self._former_figures)
        sent = Sent(len(payload), kind, vital)
        if kind == "NDATA" and not self._oversize.admits(sent):
            return False
        self._life.send(self._topic(kind), payload, sent)
        self._seq = (self._seq + 1) % 256
        return True
