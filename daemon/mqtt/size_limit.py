"""Learns the broker's limit on a packet. MQTT 3.1.1 has no word for it: the connection is just dropped."""

import logging
import math

from daemon.runtime.pacing import Backoff

log = logging.getLogger(__name__)

LARGE = 1024  # bytes: every reading is smaller, so a limit above this can be worked round
_DROPS_TO_WITHHOLD = 2
# Discarding loses spooled messages, so it takes enough drops that a weak link does not pass for a limit.
_DROPS_TO_DISCARD, _DROPS_ONCE_PASSED = 4, 12
_FIRST_DISCARD_S, _LONGEST_DISCARD_S = 30.0, 3600.0  # and then it is tried again


class SizeLimit:
    """The sizes in bytes from which messages are not sent, as learnt from dropped connections.

    `for_state` is for retained state and replies, and `for_spooled` for the outbox. Both start infinite.
    """

    def __init__(self) -> None:
        self.for_state = self.for_spooled = math.inf
        self._suspect, self._drops = 0, 0
        self._largest_passed = 0
        self._retry_at, self._backoff = 0.0, Backoff(_FIRST_DISCARD_S, _LONGEST_DISCARD_S)

    def dropped_at(self, size: int, now: float) -> bool:
        """Takes note of a dropped connection, and lowers the limits if drops recur at about one size.

        `size` is that of the largest unacknowledged message. Returns whether the size is taken as the cause.
        """
        again = size >= LARGE and abs(size - self._suspect) < size / 10
        self._suspect, self._drops = (min(size, self._suspect), self._drops + 1) if again else (size, 1)
        if self._drops < _DROPS_TO_WITHHOLD:
            return False
        log.warning(
            "the broker has dropped the connection %d times at a message of %d bytes", self._drops, size
        )
        self.for_state = self._suspect
        if self._drops >= (_DROPS_ONCE_PASSED if self._largest_passed > 0.9 * size else _DROPS_TO_DISCARD):
            self.for_spooled, self._retry_at = self._suspect, now + self._backoff.next_delay()
        return True

    def delivered(self, size: int) -> None:
        """Takes note that a message of `size` was acknowledged, and lifts the limits that this disproves."""
        self._largest_passed = max(self._largest_passed, size)
        if size >= self._suspect:
            self._suspect, self._drops, self.for_spooled = 0, 0, math.inf
            self._backoff.reset()
        if size >= self.for_state:
            self.for_state = math.inf

    def tick(self, now: float) -> None:
        """Lifts the limit on spooled messages once it is time to try a large one again."""
        if now > self._retry_at:
            self.for_spooled = math.inf
