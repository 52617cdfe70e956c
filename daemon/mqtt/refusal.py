"""Learns that the broker refuses a topic which its access list may lack.

MQTT 3.1.1 has no word for that. Some brokers acknowledge the message and discard it, which is harmless.
Others drop the connection or stay silent, and that message would then hold up every reading behind it.
Mosquitto 2.0.11 with `max_queued_messages 0` acknowledges it first, and then drops the connection.
"""

import logging
import math
from collections.abc import Collection

from daemon.runtime.pacing import Backoff

log = logging.getLogger(__name__)

# Discarding loses the messages, so it takes enough drops that a weak link does not pass for a refusal.
_DROPS_TO_DISCARD, _DROPS_ONCE_PASSED = 3, 12
_FIRST_DISCARD_S, _LONGEST_DISCARD_S = 60.0, 3600.0  # and then it is tried again


class Refusal:
    """Works out from dropped connections whether the broker refuses `topic`; `stands` is then True.

    After a connection has ended with a message of `topic` unacknowledged, such a message is sent alone. A
    further drop can then be put down to it. `owed` are the topics of the unacknowledged messages.
    """

    def __init__(self, topic: str) -> None:
        self.topic = topic
        self.stands = False
        self._suspected = self._has_passed = False
        self._acknowledged_last = False
        self._drops = 0
        self._retry_at, self._backoff = -math.inf, Backoff(_FIRST_DISCARD_S, _LONGEST_DISCARD_S)

    def holds_back(self, topic: str, owed: Collection[str]) -> bool:
        """Returns whether a message of `topic` must wait, so that the suspected topic is in flight alone."""
        return self._suspected and bool(owed) and (topic == self.topic or self.topic in owed)

    def discards(self, now: float) -> bool:
        """Returns whether the refused topic's messages are to be discarded at present."""
        return now < self._retry_at

    def dropped(self, owed: Collection[str], now: float) -> bool:
        """Takes note of the end of a connection that had worked. Returns whether the topic is to blame."""
        involved, self._acknowledged_last = self._acknowledged_last or self.topic in owed, False
        if not involved:
            return False
        if not self._suspected:
            self._suspected = True
            return False
        self._drops += 1
        if self._drops >= (_DROPS_ONCE_PASSED if self._has_passed else _DROPS_TO_DISCARD):
            log.warning("the broker has refused %s %d times", self.topic, self._drops)
            self.stands, self._retry_at = True, now + self._backoff.next_delay()
        return True

    def acknowledged(self, topic: str | None) -> None:
        """Takes note of an acknowledgement of any topic.

        One that follows the watched topic's shows that the connection outlived it, which ends the suspicion.
        """
        if self._acknowledged_last:
            self.stands, self._suspected, self._has_passed, self._drops = False, False, True, 0
            self._backoff.reset()
        self._acknowledged_last = topic == self.topic
