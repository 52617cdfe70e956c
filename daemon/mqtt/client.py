"""The other end of the topics: follows a daemon and sends it commands."""

import json
import math
import queue
import time
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Self

from paho.mqtt.client import MQTTMessage

from daemon.mqtt.broker import Broker
from daemon.mqtt.parts import joined
from daemon.payloads import encode
from daemon.settings import MqttSettings

Payload = dict[str, Any]
_POLL_S = 0.1


def login_hint(settings: MqttSettings) -> str:
    """Returns a clause for an error message, that the user may lack access, or "" with no username.

    A broker says nothing of what its ACL keeps from a user.
    """
    return f", or {settings.username} may not read it: see --username" if settings.username else ""


class Client:
    """A connection that follows `topics` and sends commands, for the length of a `with` block.

    `topics`, and the topics that it yields, are relative to the prefix, such as `probe1/status`. Entering the
    block raises ConnectionError if the broker cannot be reached, or refuses.
    """

    def __init__(self, settings: MqttSettings, topics: Sequence[str], patience_s: float = 10.0) -> None:
        self._settings = settings
        self._patience_s = patience_s
        self._online = False
        self._inbox: queue.SimpleQueue[MQTTMessage] = queue.SimpleQueue()
        self._broker = Broker(
            settings,
            f"sixport-client-{uuid.uuid4().hex[:8]}",
            topics=[f"{settings.prefix}/{topic}" for topic in topics],
            on_message=self._inbox.put,
        )

    def __enter__(self) -> Self:
        self._broker.thread.start()
        while not self._broker.connections:
            if problem := self._broker.problem:
                self._broker.stop()
                if problem.startswith("refused"):  # the daemon's own login may not send commands anyway
                    problem = f"{problem.partition('.')[0]}. Sign in as an operator, with --username"
                raise ConnectionError(f"broker {self._settings.host}:{self._settings.port}: {problem}")
            time.sleep(_POLL_S / 10)
        return self

    def __exit__(self, *_: object) -> None:
        self._broker.stop()

    def messages(self) -> Iterator[tuple[str, Payload]]:
        """Yields (topic, payload) for each message, without end.

        In a silence, or for what is no JSON object, it yields an empty topic, so the caller can keep time.
        """
        while True:
            try:
                message = self._inbox.get(timeout=_POLL_S)
                payload = json.loads(message.payload)
            except (queue.Empty, ValueError, RecursionError):
                payload = None
            if isinstance(payload, dict):
                yield message.topic.removeprefix(f"{self._settings.prefix}/"), payload
            else:
                yield "", {}

    def send(self, probe: str, name: str, arguments: Mapping[str, Any]) -> None:
        """Publishes a command to a probe, with no wait for a reply. Does nothing while disconnected."""
        if session := self._broker.session:
            request = {"id": uuid.uuid4().hex, **arguments}
            session.publish(f"{self._settings.prefix}/{probe}/cmd/{name}", encode(request))

    def call(
        self,
        probe: str,
        name: str,
        arguments: Mapping[str, Any],
        on_progress: Callable[[Payload], Payload | None],
    ) -> Payload:
        """Sends a command, and waits for its final reply, which it returns, joined if it came in parts.

        The client must follow the probe's `status` and `reply/<name>`. `on_progress` gets each reply before
        the final one, and to a `waiting` reply it returns the arguments of `continue`. Raises TimeoutError
        after `patience_s` with no reply, and ConnectionError if a subscription is refused.
        """
        request = {"id": uuid.uuid4().hex, **arguments}
        heard_at, sent_at, online = time.monotonic(), -math.inf, self._online
        messages = self.messages()
        parts: dict[int, str] = {}
        while (now := time.monotonic()) - heard_at < self._patience_s:
            if refused := self._broker.refused_topics:
                raise ConnectionError(f"the broker refuses the subscription to {refused[0]}")
            # A repeated id never runs twice, so asking again is how a lost reply is recovered.
            if online and now - sent_at > self._patience_s / 3:
                self.send(probe, name, request)
                sent_at = now
            topic, payload = next(messages)
            if topic == f"{probe}/status":
                online = self._online = payload.get("state") == "online"
            elif topic == f"{probe}/reply/{name}" and payload.get("id") == request["id"]:
                if "part" in payload:
                    parts[payload["part"]] = payload["text"]
                if payload.get("status") in ("ok", "error") and (whole := joined(payload, parts)):
                    return whole
                if (answer := on_progress(payload)) is not None:
                    self.send(probe, "continue", {"load": payload["load"], **answer})
                heard_at = sent_at = time.monotonic()
        raise TimeoutError(
            f"{probe} does not answer" if online else f"{probe} is not online{login_hint(self._settings)}"
        )
