"""A connection to the MQTT broker that comes back by itself and says why it is down.

Every attempt gets a new paho client. Its in-memory queue dies with it, so what is sent again after
an outage, and in which order, is decided by the outbox alone.
"""

import logging
import socket
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion

from calib.errors import InputError
from daemon.mqtt.tls import tls_context
from daemon.runtime.pacing import Backoff
from daemon.settings import MqttSettings

log = logging.getLogger(__name__)

# A broker drops the older of two clients with one id. Each then comes back within its longest
# back-off and evicts the other, so a run of short sessions gives the clash away.
_SHORT_SESSION_S = 30.0
_SHORT_SESSIONS_OF_A_CLASH = 3
_SUBSCRIBERS_FIRST_RETRY_S = 1.5
_DROPS_OF_A_REFUSAL = 2  # some brokers refuse a subscription by closing the connection
_TURNED_AWAY = (
    "closes the connection at once. Check mqtt.tls and mqtt.transport; if the broker allows no retained "
    "messages, set mqtt.retain = false; or it may limit the size of a packet"
)
_NO_PASSWORD = (
    ". There is no password: set mqtt.password_file or, as a service, write it to /etc/sixport/mqtt-password"
)


class Will(NamedTuple):
    """The MQTT will: the message that the broker publishes if the connection is lost."""

    topic: str
    payload: bytes
    retain: bool


class Session:
    """One accepted connection. `number` counts the CONNECT packets sent before its own."""

    def __init__(self, client: Client, number: int) -> None:
        self.resume_at = 0.0  # for readings: by then, subscribers should be back too
        self.answered = False
        self.number = number
        self.acknowledged: deque[int] = deque()
        self._client = client

    def publish(self, topic: str, payload: bytes, *, retain: bool = False, qos: int = 1) -> int:
        """Sends a message, and returns its id.

        At QoS 1, the id shows up in `acknowledged` once the broker has the message.
        """
        return self._client.publish(topic, payload, qos=qos, retain=retain).mid

    def round_trip(self) -> int:
        """Sends an UNSUBSCRIBE that changes nothing, and returns its id.

        The id shows up in `acknowledged` once the broker has read all that was sent before.
        """
        return self._client.unsubscribe("sixport-round-trip")[1] or 0


def _pass_on(
    on_message: Callable[[MQTTMessage], None], _client: Client, _userdata: Any, message: MQTTMessage
) -> None:
    """Adapts a callback that takes only the message to paho's signature."""
    on_message(message)


class Broker:
    """Keeps a connection to the broker on a thread of its own, which the caller starts.

    `session` is the present connection, or None, and `problem` says why the last one ended. `wake` is called
    at each change and acknowledgement. `will` makes the will from the session's number.
    """

    def __init__(
        self,
        settings: MqttSettings,
        client_id: str,
        *,
        topics: Sequence[str],
        on_message: Callable[[MQTTMessage], None],
        wake: Callable[[], None] = lambda: None,
        will: Callable[[int], Will] | None = None,
    ) -> None:
        self.session: Session | None = None
        self.problem: str | None = None
        self.client_id = client_id
        self.connections = 0
        self.refused_topics: list[str] = []
        self._away_since: float | None = None
        self._settings = settings
        self._password = settings.read_password()
        self._tls = tls_context(settings) if settings.tls else None
        self._topics = topics
        self._on_message = on_message
        self._optional: dict[str, Callable[[MQTTMessage], None]] = {}
        self._optional_unanswered = 0  # connections in a row
        self._wake = wake
        self._will = will
        self._connects = 0
        self._leaving = False
        self._short_sessions = 0
        self._connected_at = 0.0
        self._stopping = threading.Event()
        self._ended = threading.Event()
        self.thread = threading.Thread(target=self._run, name="broker", daemon=True)

    @property
    def id_clash(self) -> bool:
        """Whether a run of short connections suggests that another client uses the same id."""
        settled = self.session is not None and time.monotonic() - self._connected_at > _SHORT_SESSION_S
        return self._short_sessions >= _SHORT_SESSIONS_OF_A_CLASH and not settled

    def not_a_clash(self) -> None:
        """Clears the count of short connections, since another cause than a clash of ids is now known."""
        self._short_sessions = 0

    def listen(self, topic: str, on_message: Callable[[MQTTMessage], None]) -> None:
        """Adds a subscription that the daemon can do without. Call it before the thread starts."""
        self._optional[topic] = on_message

    def reconnect(self) -> None:
        """Has the thread end the connection and make a new one at once, with no `problem` reported."""
        self._leaving = True
        self._ended.set()

    def stop(self) -> None:
        """Has the thread disconnect and end, and waits up to 2 s for that."""
        self._stopping.set()
        self._ended.set()
        self.thread.join(2.0)

    def _run(self) -> None:
        """Connects again and again, with a back-off, until stopped.

        Puts each cause of an end in `problem`.
        """
        backoff = Backoff(0.25, 8.0)
        while not self._stopping.is_set():
            connections = self.connections
            problem = self._serve()
            if self._stopping.is_set():
                return
            if self._leaving:
                self._leaving = False
                continue
            self._away_since = self._away_since or time.monotonic()
            served = self.connections > connections and problem != _TURNED_AWAY
            if served and time.monotonic() - self._connected_at < _SHORT_SESSION_S:
                self._short_sessions += 1
            else:
                self._short_sessions = 0
            if served and self._short_sessions <= 1:
                backoff.reset()
            if self.id_clash:
                problem = f"dropped again and again: does another client use the id {self.client_id!r}?"
            if problem != self.problem:
                log.warning("broker %s:%d: %s", self._settings.host, self._settings.port, problem)
            self.problem = problem
            self._wake()
            self._stopping.wait(backoff.next_delay())

    def _new_client(self) -> Client:
        """Makes the paho client for one attempt, with the password and certificates read afresh."""
        settings = self._settings
        client = Client(
            CallbackAPIVersion.VERSION2,
            self.client_id,
            transport=settings.transport,
            reconnect_on_failure=False,
        )
        client.ws_set_options(settings.path)
        with suppress(InputError):  # files in mid-renewal: what was loaded before may still do
            self._password = settings.read_password()
            self._tls = tls_context(settings) if settings.tls else None
        client.max_inflight_messages_set(0)  # the outbox keeps the window
        if self._settings.username:
            client.username_pw_set(self._settings.username, self._password)
        if self._tls:
            client.tls_set_context(self._tls)
        if self._will:
            will = self._will(self._connects)
            client.will_set(will.topic, will.payload, qos=1, retain=will.retain and settings.retain)
        # By topic, since the embedded broker also sends retained messages that others subscribed to.
        for topic in self._topics:
            client.message_callback_add(topic, lambda _client, _userdata, message: self._on_message(message))
        for topic, hear in self._optional.items():
            client.message_callback_add(topic, partial(_pass_on, hear))
        return client

    def _ask_for_optional(self, client: Client) -> None:
        """Subscribes to the topics of `listen`, unless the broker keeps dropping the connection at that.

        They go in a packet of their own, once the others are answered, so that a drop can be put down to
        them. A refusal is only logged.
        """

        def warn() -> None:
            log.warning("the broker refuses the subscription to %s", ", ".join(self._optional))

        def on_subscribe(_client: Client, _userdata: Any, _mid: int, reasons: Any, _properties: Any) -> None:
            self._optional_unanswered = 0
            if any(reason.is_failure for reason in reasons):
                warn()

        if self._optional_unanswered >= _DROPS_OF_A_REFUSAL:
            warn()
        elif self._optional:
            self._optional_unanswered += 1
            client.on_subscribe = on_subscribe
            client.subscribe([(topic, 0) for topic in self._optional])

    def _serve(self) -> str:
        """Connects, and blocks until that connection ends. Returns why it failed or ended, in words."""
        client = self._new_client()
        session = Session(client, self._connects)
        causes: list[str] = []
        ended = self._ended = threading.Event()

        def on_connect(_client: Client, _userdata: Any, _flags: Any, reason: Any, _properties: Any) -> None:
            if reason.is_failure:
                unsigned = self._settings.username and not self._password
                causes.append(f"refused the connection: {reason}{_NO_PASSWORD if unsigned else ''}")
                return
            client.subscribe([(topic, 1) for topic in self._topics])
            self._connected(session)

        def on_subscribe(_client: Client, _userdata: Any, _mid: int, reasons: Any, _properties: Any) -> None:
            session.answered |= self._will is None  # a client that only listens gets no other answer
            self.refused_topics = [
                topic for topic, reason in zip(self._topics, reasons, strict=False) if reason.is_failure
            ]
            self._ask_for_optional(client)
            self._wake()

        def on_publish(_client: Client, _userdata: Any, mid: int, *_: Any) -> None:
            session.answered = True
            session.acknowledged.append(mid)
            self._wake()

        def on_disconnect(
            _client: Client, _userdata: Any, _flags: Any, reason: Any, _properties: Any
        ) -> None:
            if reason == "Keep alive timeout":
                causes.append("stopped answering")
            causes.append("closed the connection" if session.answered else _TURNED_AWAY)
            ended.set()

        client.on_connect, client.on_publish, client.on_disconnect = on_connect, on_publish, on_disconnect
        try:
            client.connect(self._settings.host, self._settings.port, self._settings.keepalive_s)
            if isinstance(sock := client.socket(), socket.socket):
                sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        except (OSError, UnicodeError) as error:
            return f"cannot connect: {error}"
        self._connects += 1
        client.on_unsubscribe, client.on_subscribe = on_publish, on_subscribe
        client.loop_start()
        # paho's thread can also die of a malformed packet, with no callback.
        network = client._thread
        while not ended.wait(1.0) and not self._stopping.is_set() and network and network.is_alive():
            pass
        self.session = None
        client.disconnect()
        with suppress(AttributeError):  # loop_stop races with a thread that is ending by itself
            client.loop_stop()
        return causes[0] if causes else "sent something that is not MQTT"

    def _connected(self, session: Session) -> None:
        """Makes an accepted connection the current `session`, and sets when readings may resume on it."""
        if self._short_sessions < _SHORT_SESSIONS_OF_A_CLASH:
            log.info("broker %s:%d: connected", self._settings.host, self._settings.port)
            self.problem = None
        self._connected_at = now = time.monotonic()
        # A subscriber that backs off returns within about as long again as the broker was away.
        away_s, self._away_since = now - (self._away_since or now), None
        session.resume_at = now + min(
            self._settings.resume_after_s, away_s and away_s + _SUBSCRIBERS_FIRST_RETRY_S
        )
        self.connections += 1
        self.session = session
        self._wake()
