"""Every command passes here, and only those that are sound, allowed, fresh and new get through."""

from collections import deque
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from paho.mqtt.client import MQTTMessage

from calib.errors import InputError
from daemon.commands import requests
from daemon.commands.requests import CommandId, Request
from daemon.runtime.clock import Clock
from daemon.runtime.pacing import RateLimit
from daemon.settings import CommandSettings

PER_SECOND = 10
BURST = 30
INBOX = 200  # past this, a flood is not even answered
_LONGEST_NAME = 64
_LONGEST_ERROR = 2000

Reply = Callable[[str, Mapping[str, Any]], None]


def refusal(command_id: CommandId | None, cause: str) -> dict[str, Any]:
    """Builds the error reply to a command, with its cause cut to a bounded length."""
    return {"id": command_id, "status": "error", "error": cause[:_LONGEST_ERROR]}


class Gate:
    """Queues incoming commands, and checks them for the main loop.

    `refused` counts those that got an error, and `ignored` those that were dropped with no reply.
    """

    def __init__(self, settings: CommandSettings, clock: Clock, reply: Reply) -> None:
        self.refused = 0
        self.ignored = 0
        self._allowed = settings.allow
        self._clock = clock
        self._reply = reply
        self._rate = RateLimit(PER_SECOND, BURST)
        self._inbox: deque[tuple[str, bytes, bool]] = deque()

    def receive(self, message: MQTTMessage) -> None:
        """Queues an MQTT message as a command.

        It runs on the network thread, so it does no more than that.
        """
        payload = bytes(message.payload[: requests.MAX_BYTES + 1])
        self.submit(message.topic.rpartition("/")[2], payload, retained=message.retain)

    def submit(self, name: str, payload: bytes, *, retained: bool = False) -> None:
        """Queues a command for `admitted`, or drops it if the inbox is full or the name too long."""
        if len(self._inbox) >= INBOX or len(name) > _LONGEST_NAME:
            self.ignored += 1
        else:
            self._inbox.append((name, payload, retained))

    def admitted(self) -> Iterator[tuple[str, Request]]:
        """Yields the name and request of each queued command that passes, and sends the others a refusal."""
        for _ in range(len(self._inbox)):
            name, payload, retained = self._inbox.popleft()
            if not payload:
                continue  # this is how a retained command is cleared
            command_id: CommandId | None = requests.leading_id(payload)
            try:
                if not retained and not self._rate.admit(self._clock.monotonic()):
                    raise InputError(f"too many commands: the limit is {PER_SECOND} a second")
                document = requests.decode(payload)
                command_id = document["id"]
                request = self._check(name, document, retained)
            except InputError as error:
                self.refused += 1
                self._reply(name, refusal(command_id, str(error)))
            else:
                yield name, request

    def _check(self, name: str, document: dict[str, Any], retained: bool) -> Request:
        """Returns a command's request. Raises InputError if it is retained, invalid or not allowed."""
        if retained:
            raise InputError("a retained command is refused, since it would run at every connection")
        request = requests.validate(name, document)
        # A job that prompts is no use without `continue`.
        permissions = {name, "recalibrate", "references"} if name == "continue" else {name}
        if name == "import" and name not in (self._allowed or ()):
            raise InputError("import is off unless commands.allow names it")
        if self._allowed is not None and not permissions & self._allowed:
            raise InputError(f"{name} is not allowed: see commands.allow")
        return request
